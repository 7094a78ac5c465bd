"""Checks of what users pass at declaration."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree._limits import MAX_LEAVES, MAX_OUTPUTS
from pymc_bart_tree.common import Array, whole_number
from pymc_bart_tree.features import UNORDERED, Column, Schema, Table, axis_labels, warn_about_order
from pymc_bart_tree.features.lookup import keyed_by_name
from pymc_bart_tree.features.suspicions import warn_about_monotone_levels
from pymc_bart_tree.model.graphs import current_value


def read_response(Y: Any, table: Table, outputs: int = 1, labels: Any = None) -> Array:
    """Y as float64 (output, row), with NaN where it is masked. `labels` are the outputs'."""
    Y, n_rows = current_value(Y, "Y"), table.n_rows
    for index in axis_labels(Y):
        table.pair_with("`Y`", index)
        warn_about_order("the outputs in `dims`", labels, "`Y`", index)
    masked = np.ma.getmaskarray(Y) if isinstance(Y, np.ma.MaskedArray) else np.array(False)
    try:
        values = np.asarray(Y)
        if values.dtype.kind in "cMm":
            raise TypeError(f"its type is {values.dtype}")
        if values.dtype == object:
            values = np.where(pd.isna(values), np.nan, values)
        values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`Y` must hold numbers; code classes as 0 and 1 ({error}).") from None
    bad = ~np.isfinite(values) & ~masked
    if bad.any():
        raise ValueError(
            f"`Y` must be finite, and has {bad.sum()} NaN or infinite value(s). For the log of "
            "counts with zeros, pass the counts with link='log'. For a partly missing response, "
            "pass np.ma.masked_invalid(y)."
        )
    values = np.where(masked, np.nan, values)
    if values.shape not in ((outputs, n_rows), (1, n_rows), (n_rows,)):
        if values.shape not in ((n_rows, outputs), (n_rows, 1)):
            raise ValueError(
                f"`Y` has shape {values.shape}, and X has {n_rows} rows. Give one value a row, or "
                "for k outputs a (k, n) array together with `shape=(k, n)`. In a model that only "
                "predicts, leave `Y` out."
            )
        values = values.T
    values = np.broadcast_to(values, (outputs, n_rows))
    if np.isnan(values).all(axis=1).any():
        raise ValueError("`Y` is all masked. Leave it out, and pass `center` and `scale`.")
    return values


def read_exposure(exposure: Any, y: Array | None, table: Table) -> Array | None:
    """Return the exposure in the shape of the counts `y`."""
    if exposure is None:
        return None
    if y is None:
        raise ValueError(
            "`exposure` needs the counts as `Y`. In a model that only predicts, leave both out."
        )
    exposure = current_value(exposure, "exposure")
    for index in axis_labels(exposure):
        table.pair_with("`exposure`", index)
    given = np.ma.asarray(exposure)
    if given.dtype.kind not in "iuf":
        raise TypeError(
            f"`exposure` must hold numbers, in the likelihood's unit; got {given.dtype}."
        )
    if given.shape not in ((), y.shape, y.shape[1:]):
        raise ValueError(
            f"`exposure` has shape {given.shape}, and X has {table.n_rows} rows. Give one number, "
            "one for each row, or for k outputs a (k, n) array."
        )
    values = np.where(np.isnan(y), 0.0, np.ma.filled(given.astype(float), np.nan))
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("`exposure` must be finite and not negative. Do not pass its logarithm.")
    if (y < 0).any():
        raise ValueError("With `exposure`, `Y` must hold the counts, and some are negative.")
    if (impossible := (y > 0) & (values == 0)).any():
        raise ValueError(f"`exposure` is 0 in {impossible.sum()} row(s) whose count is not.")
    return values


def per_output(value: Any, name: str, outputs: int) -> Array:
    """Finite numbers, one an output."""
    try:
        values = np.broadcast_to(np.squeeze(np.asarray(value, float)), (outputs,))
        if np.isfinite(values).all():
            return values.copy()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`{name}` must be one finite number, or one for each of the {outputs} output(s); "
        f"got {value!r}."
    )


def check_tree_size(alpha: float, beta: float) -> None:
    """Refuse a prior that the cap on tree size would distort."""
    nodes_at_depth, rules = 1.0, 0.0
    for depth in range(MAX_LEAVES):
        nodes_at_depth *= alpha * (1 + depth) ** -beta
        rules += nodes_at_depth
        nodes_at_depth *= 2
        if rules > MAX_LEAVES and alpha > 0.99:
            raise ValueError(
                f"With `alpha`={alpha} and `beta`={beta}, nearly every tree would exceed the limit "
                f"of {MAX_LEAVES} leaves. Lower `alpha` or raise `beta`."
            )


def split_probabilities(split_prior: Any, schema: Schema) -> Array:
    """Weights by position or by name, as probabilities over the columns that can split."""
    columns = len(schema.columns)
    if (named := keyed_by_name(split_prior, schema.names, "split_prior")) is not None:
        split_prior = list(map(dict(named.items()).get, schema.names))
    try:
        weights = np.ones(columns) if split_prior is None else np.asarray(split_prior, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (columns,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"`split_prior` must have one finite, non-negative weight for each of the {columns} "
            "columns of X."
        )
    if not weights.any():
        raise ValueError("`split_prior` is all zeros. Give some column a positive weight.")
    weights = weights / weights.max() * np.isin(np.arange(columns), schema.axes.column)
    return weights / (weights.sum() or 1.0)


def directions(monotone: Any, columns: Sequence[Column], soft: bool) -> list[int] | None:
    """Each column's direction, or None if all are free."""
    if monotone is None:
        return None
    by_name, found = {column.name: column for column in columns}, dict[str, int]()
    if (named := keyed_by_name(monotone, list(by_name), "monotone")) is None:
        raise TypeError(
            "`monotone` must map names or positions of columns to 1 or -1, as in "
            f"{{'dose': 1, 'price': -1}}; got {monotone!r}."
        )
    for name, direction in zip(named.index, named, strict=True):
        is_number = isinstance(direction, numbers.Real) and not isinstance(direction, bool)
        if not (is_number and direction in (-1, 0, 1)):
            raise ValueError(
                f"`monotone` gives column {name!r} the direction {direction!r}. Use 1 for rising, "
                "-1 for falling, or 0 for free."
            )
        if found.setdefault(name, int(direction)) != direction:
            raise ValueError(f"`monotone` gives column {name!r} two directions.")
        if direction and by_name[name].kind == UNORDERED:
            raise ValueError(
                f"`monotone` names column {name!r}, whose levels have no order. Give it as numbers "
                "or as an ordered categorical, and leave it out of `categorical`."
            )
        if direction and (levels := by_name[name].levels):
            warn_about_monotone_levels(name, levels)
    if not any(found.values()):
        return None
    if soft:
        raise ValueError(
            "`monotone` needs hard trees: the guarantee is not made for the gates of `soft=True`. "
            "Drop one of the two, or give the monotone columns a hard term of their own."
        )
    return [found.get(name, 0) for name in by_name]


def read_dims(dims: Any) -> tuple[Any, ...] | None:
    """Return `dims` as a tuple, if it was given."""
    return (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)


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
    return whole_number(sizes[0], "shape[0]", MAX_OUTPUTS)
