"""Deal observations, or groups of them, into folds."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array, whole_number
from pymc_bart_tree.features import column_or_vector, read_table
from pymc_bart_tree.model.table_model import TableModel


def read_groups(groups: Any, shape: tuple[int, ...], model: Any, name: str) -> Array:
    """Return each observation's group, numbered as they first occur."""
    if groups is None:
        return np.arange(np.prod(shape)).reshape(shape)
    table = read_table(model.data) if isinstance(model, TableModel) else None
    if isinstance(groups, str) and table is None:
        raise TypeError(
            f"`groups` can name a column only in a TableModel. Pass the labels: data[{groups!r}]."
        )
    given = (table.n_rows,) if table and isinstance(groups, str) else np.shape(groups)
    if len(given) != len(shape) or any(a not in (1, b) for a, b in zip(given, shape, strict=True)):
        raise ValueError(
            f"`groups` must have a label for each observation of '{name}', whose shape is {shape}; "
            f"got {given}. Missing outcomes are no observations, so leave their labels out."
        )
    labels = groups if len(given) == 1 else np.ravel(groups)
    if not (table and given == (table.n_rows,)):
        table = read_table(np.zeros(np.prod(given)))
    column = column_or_vector(table, labels, "groups", strict=table.names is not None)
    if missing := column.missing.sum():
        raise ValueError(f"`groups` has {missing} missing value(s). Give those rows a label.")
    return np.broadcast_to(pd.factorize(column.values)[0].reshape(given), shape)


def assign_folds(groups: Array, k: Any, rng: np.random.Generator, unit: str) -> Array:
    """Return each observation's fold. Groups go, the largest first, to the emptiest one."""
    sizes, k = np.bincount(groups.ravel()), whole_number(k, "k", 10**9)
    if not 2 <= k <= sizes.size:
        raise ValueError(f"`k` must be from 2 to the number of {unit}, {sizes.size}; got {k}.")
    order = rng.permutation(sizes.size)
    folds, filled = np.empty(sizes.size, int), np.zeros(k, int)
    for group in order[np.argsort(-sizes[order], kind="stable")]:
        folds[group] = fold = filled.argmin()
        filled[fold] += sizes[group]
    return folds[groups]
