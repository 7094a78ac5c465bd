"""The forest's table: the covariates, and time as its last column."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._warn import some
from pymc_bart_tree.features.labels import axis_labels, column_labels
from pymc_bart_tree.features.schema import find_column
from pymc_bart_tree.features.tables import Table, has_no_columns, read_table
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.survival.periods import Pieces

TIME = "time"


class Columns(NamedTuple):
    """How the forest's columns come from those of X."""

    given: list[str]  # The names of X's.
    covariates: list[str]  # Those that are no part of the follow-up.
    time: str  # The name of the forest's last column.

    @property
    def known(self) -> list[str]:
        """The names that an option may use: those of X, and that of time."""
        return list(dict.fromkeys([*self.given, self.time]))

    def name_of(self, key: Any, argument: str) -> str:
        """Return the name of a column that is given by its name, or by its position in X."""
        name = self.known[find_column(self.known, key, argument)]
        if name not in (*self.covariates, self.time):
            raise ValueError(
                f"`{argument}` has the column {name!r}, which is part of the follow-up, and no "
                "covariate. Positions count all the columns of X."
            )
        return name

    def by_name(self, values: Any, argument: str) -> Any:
        """Key a mapping by the columns' names. Anything else is left for BART to refuse."""
        if not isinstance(values, Mapping | pd.Series):
            return values
        names = [self.name_of(key, argument) for key in dict(values)]
        return pd.Series(list(dict(values).values()), names, dtype=object)

    def weights(self, weights: Any) -> dict[str, Any]:
        """Return a `split_prior` by name. It may lack that of time."""
        if weights is None:
            return dict.fromkeys(self.covariates, 1.0)
        if isinstance(weights, xr.DataArray) and column_labels(axis_labels(weights)[0]):
            weights = weights.to_series()
        if isinstance(weights, Mapping | pd.Series):
            return dict(self.by_name(weights, "split_prior").items())
        if np.ndim(weights) != 1 or len(weights) != len(self.given):
            raise ValueError(
                f"`split_prior` must have a weight for each of the {len(self.given)} columns of X, "
                f"or map names to weights. {self.time!r} may then be among them."
            )
        pairs = zip(self.given, weights, strict=True)
        return {name: x for name, x in pairs if name in (*self.covariates, self.time)}


class Cells(NamedTuple):
    """The distinct pairs of covariates and a period, first those in which someone was at risk."""

    of_piece: Array  # int (piece,): a place in `seen` and then `unseen`.
    seen: Array  # int: a piece in each of the first kind. They are the forest's rows.
    unseen: Array  # int: a piece in each of the others.


def open_covariates(X: Any, time: Any, others: Sequence[Any]) -> tuple[Table, Columns]:
    """Open X, or if it has no columns a table of the times, and say which are the covariates."""
    if has_no_columns(X):
        if isinstance(time, str):
            raise ValueError("X has no columns, so `time` and `event` must be vectors.")
        return read_table(time), Columns([], [], TIME)
    table = read_table(X)
    if not table.n_rows:
        raise ValueError("X has no rows.")
    taken = [x for x in (time, *others) if isinstance(x, str)]
    if len(set(taken)) < len(taken):
        raise ValueError(f"`time`, `event`, `entry` and `subject` repeat a column: {some(taken)}.")
    names = table.column_names
    covariates = [name for name in names if name not in taken]
    columns = Columns(names, covariates, time if isinstance(time, str) else TIME)
    if columns.time in covariates:
        raise ValueError(
            f"X has a column {TIME!r}, which is the forest's own name for time. If it holds the "
            f"outcome, pass time={TIME!r}, and it is taken out of the covariates. Otherwise rename "
            "it."
        )
    return table, columns


def number_cells(table: Table, columns: Columns, rows: Array, pieces: Pieces) -> Cells:
    """Find the distinct pairs of covariates and a period among pieces at these rows."""
    pairs = _distinct_rows(table, columns)[rows] * (pieces.period.max() + 1) + pieces.period
    seen = pieces.exposure > 0
    order = np.argsort(~seen, kind="stable")
    cell = np.empty_like(order)
    cell[order] = pd.factorize(pairs[order])[0]
    first, count = np.unique(cell, return_index=True)[1], cell[seen].max() + 1
    return Cells(cell, first[:count], first[count:])


def _distinct_rows(table: Table, columns: Columns) -> Array:
    """Number the rows, with one number for those whose covariates are all equal."""
    numbers = np.zeros(table.n_rows, int)
    for name in columns.covariates:
        values = pd.factorize(table.column(columns.given.index(name)).values)[0] + 1
        numbers = pd.factorize(numbers * (values.max() + 1) + values)[0]
    return numbers


def with_time(table: Table, columns: Columns, rows: Array, times: Array) -> Table:
    """Return the covariates at some rows, each with a time."""
    own = [table.column(columns.given.index(name)) for name in columns.covariates]
    sources = [*(replace(column, values=column.values[rows]) for column in own), times]
    names = [*columns.covariates, columns.time]
    return Table(names, sources, rows.size, None, table.from_array, checked=True)
