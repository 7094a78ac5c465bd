"""Axes and labels."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

MOST_COLORS = 10  # Matplotlib's cycle repeats after these.


def plain(name: Any, width: int = 34) -> str:
    """A name as a label: wrapped, never read as mathematics, and whole, so that none look alike."""
    return "\n".join(textwrap.wrap(str(name), width)).replace("$", r"\$")


def expect(result: Any, kind: type, dims: Iterable[str], maker: str) -> None:
    """Refuse anything but what `maker` returns."""
    if not isinstance(result, kind) or not set(dims) <= set(getattr(result, "dims", ())):
        raise TypeError(
            f"plot_{maker} draws the result of {maker}: call plot_{maker}({maker}(idata, ...))."
        )


def panels(count: int, ax: Any, size: tuple[float, float] = (3.6, 2.9)) -> tuple[list[Any], Any]:
    """`count` axes as a list, and as they are to be returned."""
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(f"`ax` has {np.size(ax)} axes, and this plot needs {count}.")
        return list(np.ravel(ax))[:count], ax
    columns = 2 if count == 4 else min(count, max(3, math.ceil(math.sqrt(count) * 0.75)))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    return axes, axes[0] if count == 1 else np.array(axes)


def by_output(values: Any) -> list[tuple[str | None, Any]]:
    """Each output's label and values."""
    if "output" not in values.dims:
        return [(None, values)]
    return [
        (plain(part["output"].item()), part)
        for part in (values.isel(output=i) for i in range(values.sizes["output"]))
    ]


def over_draws(values: xr.DataArray) -> list[str]:
    """The dims that hold draws."""
    return [dim for dim in ("chain", "draw", "sample") if dim in values.dims]


def variable_of(result: Any) -> str:
    """Return the words for the variable that a result describes, or none if it has lost them."""
    return str(result.attrs.get("describes", ""))


def group_title(values: xr.DataArray) -> str:
    """Return the name of the column that gave the groups."""
    return str(values["group"].attrs.get("long_name", "group"))
