"""What the plots share: axes, labels and posterior intervals."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.common import Array

MOST_COLORS = 10  # Matplotlib's cycle repeats after these.


def plain(name: Any, width: int = 34) -> str:
    """A name as a label: wrapped, never read as mathematics, and whole, so that none look alike."""
    return "\n".join(textwrap.wrap(str(name), width)).replace("$", r"\$")


def expect(result: Any, kind: type, names: Iterable[str], maker: str, plot: str = "") -> None:
    """Refuse anything but what `maker` returns, which has these dims or variables."""
    present = {x for part in ("dims", "variables") for x in getattr(result, part, ())}
    if not (isinstance(result, kind) and set(names) <= present):
        plot = plot or f"plot_{maker}"
        raise TypeError(f"{plot} draws the result of {maker}: call {plot}({maker}(idata, ...)).")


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


class Interval(NamedTuple):
    """A kind of interval."""

    prob: float
    is_hdi: bool

    @classmethod
    def read(cls, prob: float | None, ci_kind: str | None, usual: str = "eti") -> "Interval":
        """Fill in None from ArviZ's settings. ArviZ 0 has none for the kind, which is `usual`."""
        prob = az.rcParams["stats.ci_prob"] if prob is None else prob
        ci_kind = dict(az.rcParams).get("stats.ci_kind", usual) if ci_kind is None else ci_kind
        if not 0 < prob < 1:
            raise ValueError(f"`prob` must be strictly between 0 and 1; got {prob!r}.")
        if ci_kind not in ("eti", "hdi"):
            raise ValueError(f"`ci_kind` must be 'eti' (equal-tailed) or 'hdi'; got {ci_kind!r}.")
        return cls(prob, ci_kind == "hdi")

    def __str__(self) -> str:
        return f"{100 * self.prob:.4g}% {'HDI' if self.is_hdi else 'equal-tailed interval'}"

    def summarise(self, values: xr.DataArray) -> tuple[Array, Array, Array]:
        """Return the posterior mean, and the ends of the interval."""
        dims = over_draws(values)
        mean = values.mean(dims).values
        if not self.is_hdi:
            low, high = values.quantile([(1 - self.prob) / 2, (1 + self.prob) / 2], dims).values
            return mean, low, high
        pooled = values.transpose(*dims, ...).values.reshape(1, -1, mean.size)
        ends = az.hdi(xr.Dataset({"x": (("chain", "draw", "point"), pooled)}), self.prob)["x"]
        low, high = np.moveaxis(ends.values.reshape(*mean.shape, 2), -1, 0)
        return mean, low, high


def dots(values: xr.DataArray, names: list[str], interval: Interval, ax: Any) -> Any:
    """Draw means and intervals: a line for each of the names, and a color for each output."""
    parts, names = by_output(values), [plain(name, 70) for name in names]
    lines = max(len(parts), *(1.5 * name.count("\n") + 1 for name in names))
    width = 5.5 + 0.06 * min(max(map(len, names)), 70)
    (ax,), _ = panels(1, ax, (width, 1.3 + len(names) * (0.1 + 0.12 * lines)))
    for number, (label, part) in enumerate(parts):
        mean, low, high = map(np.ravel, interval.summarise(part))
        y = np.arange(len(names)) + 0.7 * (number - (len(parts) - 1) / 2) / len(parts)
        ax.hlines(y, low, high, color=f"C{number}")
        ax.plot(mean, y, "o", color=f"C{number}", markersize=4, label=label)
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(axis="y", alpha=0.2)
    if len(parts) > 1:
        ax.legend(fontsize="small")
    return ax


def mean_over_rows(values: xr.DataArray) -> xr.DataArray:
    """Average a result over its rows, by their coord `weight` if they have one."""
    rows, weights = np.arange(values.sizes["row"]), values.coords.get("weight")
    everyone = Groups(rows, 0 * rows, 1, None if weights is None else weights.values)
    return values.reduce(lambda x, axis: everyone.mean(x, axis).squeeze(axis), "row")
