"""A table as the design matrix of a linear regression."""

import numpy as np

from pymc_bart_tree._warn import quietly
from pymc_bart_tree.features.raw import UNORDERED
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.kernels.jit import Array

_MAX_ENTRIES = 20_000_000


def linear_design(table: Table, rows: Array) -> tuple[Array | None, Array]:
    """Return an intercept, scaled numbers, indicators of levels and missing values, and the rows.

    A very large table is thinned evenly. The design is None if that would leave too few rows.
    """
    with quietly():  # BART warns about the same table.
        schema = Schema.learn(table)
    width = 1 + sum(
        column.has_missing + (len(column.levels or []) if column.kind == UNORDERED else 1)
        for column in schema.columns
    )
    if rows.size * width > _MAX_ENTRIES:
        if 2 * width * width > _MAX_ENTRIES:
            return None, rows
        rows = rows[np.linspace(0, rows.size - 1, _MAX_ENTRIES // width).astype(int)]
    parts = [np.ones(rows.size)]
    for column, numbers in zip(schema.columns, schema.each_numbers(table), strict=True):
        numbers = numbers[rows]
        finite = numbers[np.isfinite(numbers)]
        if column.kind == UNORDERED:
            parts += [numbers == level for level in np.unique(finite)]
        elif finite.size and finite.min() < finite.max():
            low, high = finite.min(), finite.max()
            numbers_in_range = np.clip(np.where(np.isnan(numbers), low, numbers), low, high)
            parts.append((numbers_in_range / 2 - low / 2) / (high / 2 - low / 2))
        if column.has_missing:
            parts.append(np.isnan(numbers))
    return np.column_stack(parts), rows
