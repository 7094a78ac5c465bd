"""The rest of a linear predictor, which the user gives beside a forest's draws."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree.features.labels import axis_labels, warn_about_order
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.fit import Layout
from pymc_bart_tree.kernels.jit import Array


def read_offset(offset: Any, layout: Layout, table: Table, output: str = "output") -> Array:
    """Return the offset as (draw, output, row), without copies where it repeats.

    Draws are matched by their labels. In a DataArray, the outputs' dim is called `output`.
    """
    samples, shape = layout.samples, (layout.n_outputs, table.n_rows)
    if isinstance(offset, xr.DataArray):
        values, labels = _from_labelled(offset, layout, output)
    else:
        try:
            values, labels = np.asarray(offset, float)[None], axis_labels(offset)[-1]
        except (TypeError, ValueError):
            raise TypeError(
                "`offset` must hold numbers, or draws from `idata.posterior`, and not the model's "
                f"tensor; got {offset!r:.60}."
            ) from None
    by_output = (shape, (shape[0], 1)) if layout.outputs is not None else ()
    if values.shape[1:] not in ((), shape[1:], *by_output) or not np.isfinite(values).all():
        raise ValueError(
            f"`offset` must be finite, with one value or one for each of the {table.n_rows} rows "
            f"of X, and has shape {values.shape[1:]}. Pass draws as a DataArray with dims chain "
            "and draw." + f" To differ by {output}, it needs a dim '{output}'." * bool(by_output)
        )
    warn_about_order("X", table.index, "`offset`", labels)
    values = np.expand_dims(values, tuple(range(1, 4 - values.ndim)))
    return np.broadcast_to(values, (samples.size, *shape))


def _from_labelled(offset: xr.DataArray, layout: Layout, output: str) -> tuple[Array, Any]:
    """Return the values with the draws, or one line for all, on a first axis; and rows' labels."""
    samples = layout.samples
    draws = samples.dims if set(samples.dims) & set(offset.dims) else ()
    try:
        offset = offset.sel({dim: samples[dim].values for dim in draws})
    except (KeyError, ValueError):
        raise ValueError("`offset` must have every chain and draw of `idata`.") from None
    rest = [dim for dim in offset.dims if dim not in (*draws, output)]
    labels = offset.indexes.get(rest[0]) if rest else None
    if output in offset.dims:
        if set(offset.indexes.get(output, ())) == set(layout.outputs or [None]):
            offset = offset.sel({output: list(layout.outputs or ())})
        values = offset.transpose(*draws, output, *rest).to_numpy()
        values = values if rest else values[..., None]
    else:
        values = offset.transpose(*draws, *rest).to_numpy()
        values = values[..., None] if len(rest) > 1 else values  # A shape that is refused.
    return values.reshape(samples.size if draws else 1, *values.shape[len(draws) :]), labels
