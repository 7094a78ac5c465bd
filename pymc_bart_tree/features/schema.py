"""A table's predictors, and the axes that they give the trees."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_bart_tree._limits import MAX_COLUMNS
from pymc_bart_tree._warn import some
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.features.columns import Column, without_gap_marks
from pymc_bart_tree.features.suspicions import warn_about_levels
from pymc_bart_tree.features.tables import UNORDERED, RawColumn, Table, read_table
from pymc_bart_tree.kernels.jit import Array


def find_column(names: Sequence[str], key: Any, argument: str) -> int:
    """The position of a column that is given by name or by position."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        if str(key) in names and names.index(str(key)) != key:
            raise ValueError(
                f"In `{argument}`, {key} is both a position and another column's name. "
                f"Give the name as a string, such as '{key}'."
            )
        return int(key)
    raise ValueError(
        f"`{argument}` has {key!r}, which is not a column of X. Give a position from 0 to "
        f"{len(names) - 1}, or one of: {some(list(names), 100)}."
    )


def column_names(table: Table) -> list[str]:
    """The table's names, or x0, x1, ..."""
    return table.names or [f"x{position}" for position in range(len(table.sources))]


@dataclass(frozen=True, eq=False)
class Schema:
    """The predictors as they were in training."""

    columns: list[Column]
    named: bool  # Whether the names are the user's, and so can be matched.

    @classmethod
    def learn(
        cls, table: Table, categorical: Collection[int] = (), known: "Schema | None" = None
    ) -> "Schema":
        """Describe a training table. `known` has the levels behind a packed table's numbers."""
        if table.n_rows == 0:
            raise ValueError("X has no rows.")
        columns = []
        for position, name in enumerate(known.names if known else column_names(table)):
            raw = without_gap_marks(table.column(position))
            column = known.columns[position] if known else Column.describe(name, raw)
            fresh = known is None
            if position in categorical and column.kind != UNORDERED:
                if known and column.levels is not None:
                    column = Column(name, UNORDERED, column.levels, np.zeros(0))
                else:
                    raw = raw.as_labels()
                    column = Column.describe(name, RawColumn(UNORDERED, raw.values, raw.labels))
                fresh = True
            numbers = column.numbers(raw, from_array=table.names is None or known is not None)
            if fresh and column.kind == UNORDERED:
                declared = position in categorical or table.is_categorical(position)
                present = int(np.count_nonzero(~np.isnan(numbers)))
                warn_about_levels(name, column.levels or [], present, declared)
            columns.append(column.calibrate(numbers))
        return cls(columns, known.named if known else table.names is not None)

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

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
        return Axes(
            np.array(cells, np.int64),
            np.array(unordered, bool),
            np.array(owner, np.int64),
            np.array(twin, np.int64),
        )

    def _positions(self, table: Table) -> list[int]:
        if self.named and table.names is not None:
            place = {name: position for position, name in enumerate(table.names)}
            missing = [name for name in self.names if name not in place]
            if missing:
                raise ValueError(f"X lacks the column(s) {some(missing)} that the fit used.")
            return [place[name] for name in self.names]
        if len(table.sources) != len(self.columns):
            raise ValueError(
                f"X has {len(table.sources)} column(s), and the fit used {len(self.columns)}: "
                f"{some(self.names)}. A single row must have shape (1, {len(self.columns)})."
            )
        if table.names is not None and sorted(table.names) == sorted(self.names):
            return [table.names.index(name) for name in self.names]
        return list(range(len(self.columns)))

    def each_numbers(self, X: Any) -> Iterator[Array]:
        """Match a table to the schema, one column of numbers at a time."""
        table = read_table(X)
        for column, position in zip(self.columns, self._positions(table), strict=True):
            yield column.numbers(table.column(position), from_array=table.names is None)

    def numbers(self, X: Any) -> Array:
        """A table's numbers, float64 (column, row)."""
        return np.array(list(self.each_numbers(X)))

    def cells(self, numbers: Array | Iterator[Array], n_rows: int) -> Array:
        """Bin numbers to cells, uint16 (axis, row)."""
        codes, axis = np.empty((self.axes.cells.size, n_rows), np.uint16), 0
        for column, values in zip(self.columns, numbers, strict=True):
            for cells in column.cells(values):
                codes[axis], axis = cells, axis + 1
        return codes

    def bin(self, X: Any) -> Array:
        """A table's cells, uint16 (axis, row)."""
        table = read_table(X)
        return self.cells(self.each_numbers(table), table.n_rows)

    def pack(self, X: Any) -> Array:
        """A table as a matrix that a PyMC data container can hold."""
        pairs = zip(self.columns, self.each_numbers(X), strict=True)
        return np.column_stack([column.pack(numbers) for column, numbers in pairs])

    def to_json(self) -> dict[str, Any]:
        """Plain values."""
        return {"named": self.named, "columns": [column.to_json() for column in self.columns]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Schema":
        """The reverse of `to_json`."""
        if not 0 < len(fields["columns"]) <= MAX_COLUMNS:
            raise ValueError("the number of columns is out of range")
        return cls([Column.from_json(column) for column in fields["columns"]], fields["named"])
