"""Read `by` and `weights`, for every function that takes them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features import NUMBER, Table, column_or_vector, read_table
from pymc_bart_tree.features.columns import sorted_levels
from pymc_bart_tree.features.raw import ORDERED, label


def weights_apart(X: Any, weights: Any) -> Any:
    """Return X, in which a column that `weights` names is marked as no feature."""
    return replace(read_table(X, [weights]), weights=weights) if isinstance(weights, str) else X


def read_groups(table: Table, by: Any = None, weights: Any = None) -> Groups:
    """Return the groups that `by` gives. With None, all rows form one."""
    table.check_has_rows()
    groups = Groups(np.arange(table.n_rows), np.zeros(table.n_rows, int), 1)
    if weights is not None:
        counts = _read_weights(table, weights)
        groups = replace(groups, weights=counts).subset(counts > 0)
    if by is None:
        return groups
    if _is_several(by, table):
        return _combined(table, by, groups)
    membership, labels = _read_labels(table, by, groups.rows)
    coords = xr.Variable("group", labels, {"long_name": _name_of(by)} if _name_of(by) else {})
    return replace(groups.subdivided(membership, len(labels)), coords=coords)


def _combined(table: Table, by: tuple[Any, ...], groups: Groups) -> Groups:
    """Return a group for each combination of several columns' labels that occurs."""
    names = [_name_of(own) or f"by_{at}" for at, own in enumerate(by)]
    if not 0 < len(set(names)) == len(names):
        raise ValueError(f"A tuple `by` must have one or more different columns; got {names}.")
    codes, levels = zip(*(_read_labels(table, own, groups.rows) for own in by), strict=True)
    present, membership = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    values = [np.array(own)[at] for own, at in zip(levels, present.T, strict=True)]
    groups = groups.subdivided(membership.ravel(), len(present))
    return joined(groups, dict(zip(names, values, strict=True)))


def joined(groups: Groups, columns: dict[str, Array]) -> Groups:
    """Label groups by their values in several columns."""
    each = [tuple(map(label, own)) for own in zip(*columns.values(), strict=True)]
    labels = [", ".join(own) for own in each]
    if len(set(labels)) < len(labels):  # Some labels hold the separator.
        labels = list(map(repr, each))
    coords = xr.Variable("group", labels, {"long_name": ", ".join(columns)})
    return replace(groups, coords=coords, columns=columns)


def _read_weights(table: Table, weights: Any) -> Array:
    """Return whole weights as they are, and others scaled so that the positive ones average 1."""
    column = column_or_vector(table, weights, "weights", strict=True)
    if column.missing.any():
        raise ValueError(
            f"`weights` has {column.missing.sum()} missing value(s). To leave a row out, give it 0."
        )
    if (values := column.as_numbers()) is None:
        raise ValueError(f"`weights` must hold numbers, and holds {some(column.distinct(), 3)}.")
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(f"`weights` must be finite and not negative, and {bad.sum()} are not.")
    if not values.any():
        raise ValueError("`weights` are all zero, so there is nothing to average.")
    if values.max() < 2**53 / values.size and not (values % 1).any():
        return values
    relative = values / values.max()  # Their sum might overflow.
    return relative / relative[relative > 0].mean()


def _is_several(by: Any, table: Table) -> bool:
    """Say whether `by` lists columns. A tuple may also hold a label for each row."""
    if not isinstance(by, tuple) or len(by) != table.n_rows or any(map(np.ndim, by)):
        return isinstance(by, tuple)
    if len(set(by)) < len(by) or not set(by) <= set(table.column_names):
        return False
    warn(f"`by`={by} is read as columns of X. For a label for each row, pass a list.")
    return True


def _name_of(by: Any) -> str:
    return str(by if isinstance(by, str) else getattr(by, "name", None) or "")


def _read_labels(table: Table, by: Any, rows: Array) -> tuple[Array, list[Any]]:
    """Return the labels that occur among some rows, in order, after each row's place in them."""
    column = column_or_vector(table, by, "by")
    column = replace(column, values=column.values[rows])
    if missing := column.missing.sum():
        raise ValueError(f"`by` has {missing} missing value(s). Give those rows a label.")
    if column.labels is None and column.kind != NUMBER:
        raise ValueError("`by` holds times. Turn them into labels, such as the year.")
    if column.labels is None:
        places, present = pd.factorize(column.values, sort=True)
        return places, present.tolist()
    levels = column.labels if column.kind == ORDERED else sorted_levels(column.distinct())
    ranks = pd.Index(levels).get_indexer(column.labels)
    places, present = pd.factorize(ranks[column.values], sort=True)
    return places, [levels[at] for at in present]
