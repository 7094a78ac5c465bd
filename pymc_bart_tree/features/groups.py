"""Vectors that go with the rows of a table, and the groups that they define."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_bart_tree.features.columns import Column
from pymc_bart_tree.features.labels import warn_about_order
from pymc_bart_tree.features.raw import NUMBER, RawColumn, label
from pymc_bart_tree.features.schema import find_column
from pymc_bart_tree.features.tables import Table, read_table
from pymc_bart_tree.kernels.jit import Array


def beside(table: Table, values: Any, argument: str) -> RawColumn:
    """Return a column of the table by its name, or a vector with a value for each of its rows."""
    if isinstance(values, str):
        return table.column(find_column(table.column_names, values, argument))
    wanted = f"`{argument}` must name a column of X, or have a value for each of its rows"
    try:
        own = read_table(values)
        column = own.column(0)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {values!r:.60}.") from None
    if (own.n_rows, len(own.sources)) != (table.n_rows, 1):
        raise ValueError(
            f"{wanted}. X has {table.n_rows} rows, and `{argument}` has {own.n_rows} of "
            f"{len(own.sources)} column(s)."
        )
    warn_about_order("X", table.index, f"`{argument}`", own.index)
    return column


def missing_in(column: RawColumn) -> Array:
    """Say whether each value is missing."""
    return np.isnan(column.values) if column.labels is None else column.values < 0


def values_in(column: RawColumn) -> list[str]:
    """Return the distinct values as text, for a message. None may be missing."""
    found = np.unique(column.values)
    return [column.labels[at] for at in found] if column.labels else list(map(label, found))


class Groups(NamedTuple):
    """The groups of a table's rows."""

    membership: Array  # int (row,): positions in `labels`.
    labels: list[Any]  # Of the groups that have rows, in their order.


def read_groups(by: Any, table: Table) -> Groups:
    """Return the groups that `by` gives. With None, all rows form one."""
    if by is None:
        return Groups(np.zeros(table.n_rows, int), ["all"])
    column = beside(table, by, "by")
    if (missing := missing_in(column)).any():
        raise ValueError(f"`by` has {missing.sum()} missing value(s). Give those rows a label.")
    if column.labels is None and column.kind != NUMBER:
        raise ValueError("`by` holds times. Turn them into labels, such as the year.")
    described = Column.describe("by", column)
    values = column.values if column.labels is None else described.numbers(column, False)
    membership, present = pd.factorize(values, sort=True)
    levels = described.levels
    labels = present.tolist() if levels is None else [levels[int(x)] for x in present]
    return Groups(membership, labels)
