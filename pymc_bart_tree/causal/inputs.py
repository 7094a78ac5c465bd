"""Values that go with the rows of X: the treatment and its probability."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_bart_tree._warn import some
from pymc_bart_tree.features.groups import beside, missing_in, values_in
from pymc_bart_tree.features.raw import NUMBER, RawColumn
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.kernels.jit import Array

PROPENSITY = "propensity"  # The name of the baseline's last column.
_TRUTH = {"False": 0.0, "True": 1.0, "0": 0.0, "1": 1.0}


def read_treated(column: RawColumn) -> Array:
    """Say whether each row is treated. Which of two labels means treated is never guessed."""
    if (missing := missing_in(column)).any():
        raise ValueError(f"`treated` has {missing.sum()} missing value(s). Drop those rows.")
    values = column.values
    if column.labels is not None:
        values = np.array([_TRUTH.get(level, np.nan) for level in column.labels])[values]
    if not np.isin(values, (0, 1)).all():
        levels = values_in(column)
        raise ValueError(
            f"`treated` must be binary, as 0 and 1 or False and True, and holds {some(levels)}. "
            "Say which rows are treated with a comparison, such as `arm == 'drug'`."
        )
    return values == 1


def check_arms(share: float) -> None:
    """Refuse a study in which this share of the rows is treated, if one arm is empty."""
    if share in (0, 1):
        raise ValueError(
            f"`treated` has an empty arm: {'every' if share else 'no'} row of the study is "
            "treated, so there is nothing to compare."
        )


def read_propensity(table: Table, propensity: Any) -> Array:
    """Return each row's probability of treatment, from a name, a vector, or one number for all."""
    if isinstance(propensity, numbers.Real):
        if not 0 < float(propensity) < 1:
            raise ValueError(
                f"One `propensity` for all rows must be strictly between 0 and 1; got {propensity}."
                " Give a column by its name."
            )
        return np.full(table.n_rows, float(propensity))
    column = beside(table, propensity, "propensity")
    if column.kind != NUMBER or not ((column.values >= 0) & (column.values <= 1)).all():
        raise ValueError("`propensity` must hold probabilities, from 0 to 1, with none missing.")
    return column.values.astype(float)


def columns_of(table: Table, positions: list[int]) -> Table:
    """Return some columns."""
    names = table.names and [table.names[at] for at in positions]
    return replace(table, names=names, sources=[table.sources[at] for at in positions])


def with_propensity(table: Table, values: Array) -> Table:
    """Return the table with one more column."""
    names = table.names and [*table.names, PROPENSITY]
    return replace(table, names=names, sources=[*table.sources, values])
