"""A table's predictors, and the axes that they give the trees."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_bart_tree._limits import MAX_COLUMNS
from pymc_bart_tree.common import Array
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.features.columns import DEFAULT_CUTS, Column
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.features.fields import field, require
from pymc_bart_tree.features.raw import DURATION, NUMBER, ORDERED, UNORDERED, RawColumn
from pymc_bart_tree.features.suspicions import warn_about_levels, warn_about_ordered_levels
from pymc_bart_tree.features.tables import Table, match_columns, read_table


def describe_columns(
    table: Table, categorical: Collection[int]
) -> Iterator[tuple[Column, RawColumn]]:
    """Return each column's kind and levels, with its values. `categorical` makes some unordered."""
    table.check_has_rows()
    for position, name in enumerate(table.column_names):
        raw = table.column(position)
        checked = table.checked and raw.kind == UNORDERED
        if position in categorical:
            raw = replace(raw.as_labels(), kind=UNORDERED, declared=True)
        column = Column.describe(name, raw)
        if column.kind == UNORDERED and not checked:
            present = int(np.count_nonzero(raw.values >= 0))
            warn_about_levels(name, column.levels or [], present, raw.declared)
        elif column.kind == ORDERED and not table.checked:
            warn_about_ordered_levels(name, column.levels or [])
        yield column, raw


class Score(Protocol):
    """A column that is computed from the others and saved with them, so that X need not hold it."""

    @property
    def name(self) -> str: ...

    @property
    def held(self) -> Sequence[int]:
        """The positions of the columns that it does not vary with."""

    def __call__(self, table: Table) -> Array: ...

    def to_json(self) -> dict[str, Any]: ...


class Timing(NamedTuple):
    """What a hazard's table of covariates and periods does not show."""

    edges: Array  # The inner ones are the cuts of time, and the outer ones its range.
    extents: list[Extent | None]  # The covariates', over subjects and not over their periods.


@dataclass(frozen=True, eq=False)
class Schema:
    """The predictors as they were in training."""

    columns: list[Column]
    named: bool  # Whether the names are the user's, and so can be matched.
    soft: bool = False  # Whether it serves soft trees.
    score: Score | None = None  # It gives the last column.
    timed: bool = False  # Whether the last column is the time of a hazard.

    @classmethod
    def learn(
        cls,
        table: Table,
        categorical: Collection[int] = (),
        cuts: int = DEFAULT_CUTS,
        soft: bool = False,
        score: Score | None = None,
        timing: Timing | None = None,
    ) -> "Schema":
        """Describe a training table, and fix each column's grid.

        With `timing`, the last column is the time of a hazard.
        """
        columns = [
            column.calibrate(column.numbers(raw, table.from_array), cuts, soft)
            for column, raw in describe_columns(table, categorical)
        ]
        if timing is not None:
            edges, times = timing.edges, np.unique(table.column(len(columns) - 1).values)
            time = columns.pop().calibrate(np.r_[edges, times], edges[1:-1], soft)
            pairs = zip(columns, timing.extents, strict=True)
            columns = [replace(column, extent=column.extent and own) for column, own in pairs]
            columns.append(replace(time, by_period=True))
        if score is not None:
            column = Column(score.name, NUMBER, None, np.zeros(0))
            columns.append(column.calibrate(score(table), cuts, soft))
        return cls(columns, table.names is not None, soft, score, timing is not None)

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    @property
    def given(self) -> "Schema":
        """The columns that a table must hold: all but the score."""
        return replace(self, columns=self.columns[:-1], score=None) if self.score else self

    @cached_property
    def axes(self) -> Axes:
        """The axes of all columns, in order."""
        cells: list[int] = []
        unordered, owner, twin = [], [], []
        for position, column in enumerate(self.columns):
            own, first = column.axis_cells, len(cells)
            cells += own
            unordered += [column.kind == UNORDERED] * len(own)
            owner += [position] * len(own)
            twin += [first + 1, first, -1] if len(own) == 3 else [-1] * len(own)
        positions = [x for column in self.columns if self.soft for x in column.cut_positions]
        return Axes(
            np.array(cells, np.int64),
            np.array(unordered, bool),
            np.array(owner, np.int64),
            np.array(twin, np.int64),
            self.soft,
            np.concatenate([np.zeros(0), *positions]).astype(np.float32),
        )

    def axis_directions(self, by_column: Sequence[int]) -> Array:
        """Return each axis's direction. A column's holds for its values, not for missingness."""
        axes = self.axes
        has_missing = np.array([column.has_missing for column in self.columns])[axes.column]
        return np.array(by_column, np.int8)[axes.column] * (~has_missing | (axes.twin >= 0))

    def match(self, X: Any) -> Table:
        """Return the columns of a table that the fit reads, in the fit's order."""
        names = self.given.names
        table = read_table(X, names)
        if self.timed and table.names and names[-1] not in table.names:
            raise ValueError(
                f"This forest is a log hazard, so X needs a column {names[-1]!r} with the time at "
                f"which to evaluate it, as in X.assign({names[-1]}=...). For survival, call "
                "survival_curves."
            )
        return table.select(match_columns(names, self.named, table), names if self.named else None)

    def numbers(self, matched: Table, position: int) -> Array:
        """Return one column's numbers, at a table that `match` gave."""
        if self.score is not None and position == len(self.columns) - 1:
            return self.score(matched)
        return self.columns[position].numbers(matched.column(position), matched.from_array)

    def each_numbers(self, X: Any) -> Iterator[Array]:
        """Match a table to the schema, one column of numbers at a time."""
        matched = self.match(X)
        return (self.numbers(matched, position) for position in range(len(self.columns)))

    def blank_codes(self, n_rows: int) -> Array:
        """Allocate what rules read, (axis, row): uint16 cells, or float32 for soft trees."""
        return np.zeros((self.axes.cells.size, n_rows), np.float32 if self.soft else np.uint16)

    def bin(self, X: Any, check: Callable[[int, Array], None] | None = None) -> Array:
        """Return what rules read of a table, (axis, row). `check` sees each column's numbers."""
        table, axis = self.match(X), 0
        codes = self.blank_codes(table.n_rows)
        for position, column in enumerate(self.columns):
            numbers = self.numbers(table, position)
            if check and position < len(table.sources):
                check(position, numbers)
            for own in column.codes(numbers, self.soft):
                codes[axis], axis = own, axis + 1
        return codes

    def digest(self, X: Any) -> bytes:
        """Return eight bytes that agree for two tables when their rows hold the same values."""
        digest = hashlib.sha256()
        for numbers in self.given.each_numbers(X):
            digest.update(np.where(np.isnan(numbers), np.nan, numbers + 0.0).tobytes())
        return digest.digest()[:8]

    def to_json(self) -> dict[str, Any]:
        """Return plain values. Fingerprints are made of them, so they must not change."""
        fields = {"named": self.named, "columns": [column.to_json() for column in self.columns]}
        fields |= {"score": self.score.to_json()} if self.score else {}
        return fields | {flag: True for flag in ("soft", "timed") if getattr(self, flag)}

    @classmethod
    def from_json(cls, fields: Any, extents: Any, score: Score | None = None) -> "Schema":
        """Undo `to_json`, given the columns' extents and the score that the fields describe."""
        stored, soft = field(fields, "columns", list), bool(field(fields, "soft", bool, None))
        require(0 < len(stored) - bool(score) <= MAX_COLUMNS, "it has too few or too many columns")
        pairs = zip(stored, extents or [None] * len(stored), strict=True)
        columns = [Column.from_json(column, Extent.from_json(extent)) for column, extent in pairs]
        ruled = all(bool(column.ruler) == (soft and column.cuts.size > 0) for column in columns)
        require(ruled, "the positions of a column's cuts are missing or misplaced")
        require(len({column.name for column in columns}) == len(columns), "a name repeats")
        require(not score or columns[-1].kind == NUMBER, "its propensity is not a number")
        timed = bool(field(fields, "timed", bool, None))
        require(not timed or columns[-1].kind in (NUMBER, DURATION), "its time is not a number")
        columns[-1] = replace(columns[-1], by_period=timed)
        return cls(columns, field(fields, "named", bool), soft, score, timed)
