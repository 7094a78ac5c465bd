"""A term's outputs, from its `shape` and `dims`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._limits import MAX_OUTPUTS
from pymc_bart_tree.model import arguments
from pymc_bart_tree.model.graphs import current_value, has_dims


def plain_labels(labels: Sequence[Any] | None) -> list[Any] | None:
    """The outputs' coords, as values that JSON can hold."""
    if labels is None:
        return None
    values = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return [value if isinstance(value, int | float) else str(value) for value in values]


def count_outputs(model: Any, shape: Any, dims: tuple[Any, ...] | None, rows: int) -> int | None:
    """The k of a term of shape (k, n), or None for one of shape (n,)."""
    sizes = None
    if shape is not None:
        parts = shape if isinstance(shape, tuple | list) else [shape]
        sizes = [n for part in parts for n in np.ravel(current_value(part, "shape"))]
        if len(sizes) not in (1, 2) or sizes[-1] != rows:
            raise ValueError(
                f"`shape` must be ({rows},), or (k, {rows}) for k outputs, since X has {rows} "
                f"rows; got {tuple(np.array(sizes).tolist())}."
            )
    if dims is not None:
        if len(dims) not in (1, 2) or (sizes and len(sizes) != len(dims)):
            raise ValueError(
                f"`dims` must be (rows,) or (outputs, rows), like `shape`; got {dims}."
            )
        sizes = sizes or [None, rows][-len(dims) :]
        for position, dim in enumerate(dims):
            if dim in model.dim_lengths:
                length = int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))
                if sizes[position] not in (None, length):
                    raise ValueError(
                        f"In `dims`, '{dim}' has length {length}, and must have {sizes[position]}: "
                        "the order is (outputs, rows of X)."
                    )
                sizes[position] = length
            elif sizes[position] is None:
                raise ValueError(f"In `dims`, '{dim}' has no coords. Add them, or pass `shape`.")
    if sizes is None or len(sizes) == 1:
        return None
    return arguments.whole_number(sizes[0], "shape[0]", MAX_OUTPUTS)


def rows_first(X: Any, dims: tuple[Any, ...] | None, Y: Any) -> tuple[Any, str | None]:
    """An X with named dims, with its rows first; and for a variable of `pymc.dims`, their dim.

    The rows are the last of `dims`, or the one dim that X shares with Y, or else X's first.
    """
    if not (has_dims(X) or isinstance(X, xr.DataArray)):
        return X, None
    shared = [dim for dim in X.dims if dim in getattr(Y, "dims", ())]
    rows = dims[-1] if dims else shared[0] if len(shared) == 1 else next(iter(X.dims), None)
    if not has_dims(X):
        return X.transpose(rows, ...) if rows in X.dims else X, None
    if rows not in X.dims:
        raise ValueError(f"The rows' dim, the last of `dims`, must be one of X's: {X.dims}.")
    return X.transpose(rows, ...).values, rows
