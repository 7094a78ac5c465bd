"""The forest's table: the covariates, and time as its last column."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array, some
from pymc_bart_tree.features import RawColumn, Table, has_no_columns, read_table
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.features.lookup import chosen_columns, keyed_by_name
from pymc_bart_tree.features.schema import describe_columns
from pymc_bart_tree.survival.periods import Pieces

TIME = "time"


class Covariates(NamedTuple):
    """The columns of X that the forest reads, before the one for time."""

    table: Table  # All of X.
    names: list[str]  # Of the columns that are no part of the follow-up.
    time: str  # The name of the forest's last column.
    given: list[str]  # The names of all the columns of X.

    @property
    def positions(self) -> list[int]:
        """Where the covariates are in X."""
        return list(map(self.given.index, self.names))

    def with_time(self, rows: Array, times: RawColumn | Array) -> Table:
        """Return the covariates at some rows, each with a time."""
        own = map(self.table.column, self.positions)
        sources = [*(replace(column, values=column.values[rows]) for column in own), times]
        names = [*self.names, self.time]
        return Table(names, sources, rows.size, None, self.table.from_array, checked=True)

    def extents(self, rows: Array, subjects: Array) -> list[Extent | None]:
        """Return how far each covariate reaches, counting a value once for each subject."""
        columns = (self.table.column(at).values[rows].astype(float) for at in self.positions)
        pairs = (pd.DataFrame({"subject": subjects, "x": x}).drop_duplicates() for x in columns)
        return [Extent.learn(own["x"].to_numpy()) for own in pairs]

    def unordered(self, categorical: Any) -> set[int]:
        """Return the forest's positions of the `categorical` columns, and check their levels."""
        known = list(dict.fromkeys([*self.given, self.time]))
        chosen = [known[at] for at in chosen_columns(categorical, known, "categorical")]
        self._check_are_read(chosen, "categorical")
        if self.time in chosen:
            raise ValueError(f"`categorical` cannot have {self.time!r}: the periods are in order.")
        positions, rows = set(map(self.names.index, chosen)), np.arange(self.table.n_rows)
        list(describe_columns(replace(self.with_time(rows, 0.0 * rows), checked=False), positions))
        return positions

    def by_name(self, values: Any, argument: str) -> Any:
        """Key a mapping by the columns' names. Anything else is left as it is."""
        named = keyed_by_name(values, list(dict.fromkeys([*self.given, self.time])), argument)
        self._check_are_read([] if named is None else named.index, argument)
        return values if named is None else named

    def weights(self, weights: Any) -> dict[Any, Any]:
        """Return a `split_prior` by name. It may lack that of time."""
        if weights is None:
            return dict.fromkeys(self.names, 1.0)
        if isinstance(named := self.by_name(weights, "split_prior"), pd.Series):
            return named.to_dict()
        if np.ndim(weights) != 1 or len(weights) != len(self.given):
            raise ValueError(
                f"`split_prior` must have a weight for each of the {len(self.given)} columns of X, "
                f"or map names to weights. {self.time!r} may then be among them."
            )
        pairs = zip(self.given, weights, strict=True)
        return {name: x for name, x in pairs if name in (*self.names, self.time)}

    def _check_are_read(self, names: Iterable[str], argument: str) -> None:
        if others := [name for name in names if name not in (*self.names, self.time)]:
            raise ValueError(
                f"`{argument}` has the column {others[0]!r}, which is part of the follow-up, and "
                "no covariate. Positions count all the columns of X."
            )


class PersonPeriods(NamedTuple):
    """The distinct pairs of covariates and a period, first those in which someone was at risk."""

    of_piece: Array  # int (piece,): a place in `at_risk` and then `not_at_risk`.
    at_risk: Array  # int: a piece in each of the first kind. They are the forest's rows.
    not_at_risk: Array  # int: a piece in each of the others.


def open_covariates(X: Any, time: Any, others: Sequence[Any]) -> Covariates:
    """Open X, or if it has no columns a table of the times, and say which are the covariates."""
    if has_no_columns(X):
        if isinstance(time, str):
            raise ValueError("X has no columns, so `time` and `event` must be vectors.")
        return Covariates(replace(read_table(time), index=None), [], TIME, [])
    table = read_table(X)
    table.check_has_rows()
    taken = [x for x in (time, *others) if isinstance(x, str)]
    if len(set(taken)) < len(taken):
        raise ValueError(f"`time`, `event`, `entry` and `subject` repeat a column: {some(taken)}.")
    names = [name for name in table.column_names if name not in taken]
    if not isinstance(time, str) and TIME in names:
        raise ValueError(
            f"X has a column {TIME!r}, which is the forest's own name for time. If it holds the "
            f"outcome, pass time={TIME!r}, and it is taken out of the covariates. Otherwise rename "
            "it."
        )
    return Covariates(table, names, time if isinstance(time, str) else TIME, table.column_names)


def person_periods(covariates: Covariates, rows: Array, pieces: Pieces) -> PersonPeriods:
    """Find the distinct pairs of covariates and a period among pieces at these rows."""
    numbers = np.zeros(covariates.table.n_rows, int)  # One for all rows whose covariates are equal.
    for position in covariates.positions:
        values = pd.factorize(covariates.table.column(position).values)[0] + 1
        numbers = pd.factorize(numbers * (values.max() + 1) + values)[0]
    pairs, at_risk = numbers[rows] * (pieces.period.max() + 1) + pieces.period, pieces.at_risk
    order = np.argsort(~at_risk, kind="stable")
    place = np.empty_like(order)
    place[order] = pd.factorize(pairs[order])[0]
    first, count = np.unique(place, return_index=True)[1], place[at_risk].max(initial=0) + 1
    return PersonPeriods(place, first[:count], first[count:])
