"""A table as a matrix of numbers, which is all that a PyMC graph can hold, and back again."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array
from pymc_bart_tree.features.columns import Column
from pymc_bart_tree.features.raw import MISSING, NUMBER, RawColumn, code_levels
from pymc_bart_tree.features.schema import Schema, describe_columns
from pymc_bart_tree.features.tables import Table, match_columns, read_table


@dataclass(eq=False)
class ColumnCode:
    """One column's code. A level is coded by its position in `labels`.

    Labels are only ever appended. So nothing is lost and no code changes its meaning, and a
    matrix can be read under any fit's levels, whenever it was made.
    """

    column: Column  # What new values are checked against.
    period: str | None = None
    labels: list[str] = field(default_factory=list)

    @classmethod
    def of_numbers(cls, name: str) -> "ColumnCode":
        """Return the code of a column that stands for itself."""
        return cls(Column(name, NUMBER, None, np.zeros(0)))

    def pack(self, raw: RawColumn, from_array: bool) -> Array:
        """Return a column's numbers or codes."""
        raw = self.unpack(raw) if raw.level_codes() is not None else raw
        numbers = self.column.numbers(raw, from_array)  # It also warns of new levels.
        if self.column.levels is None:
            return np.where(np.isnan(numbers), MISSING, numbers)
        raw, place = raw.as_labels(), {label: at for at, label in enumerate(self.labels)}
        positions = np.full(len(raw.labels or []) + 1, -1)
        for present in np.unique(raw.values[raw.values >= 0]):
            positions[present] = place.setdefault((raw.labels or [])[present], len(place))
        self.labels = list(place)
        return code_levels(positions[raw.values])

    def unpack(self, raw: RawColumn) -> RawColumn:
        """Undo `pack`. Numbers that are not codes stay as they are."""
        if self.column.levels is None:
            return replace(raw, kind=self.column.kind, period=self.period)
        positions = raw.level_codes()
        if positions is None:
            return raw
        if positions.max() >= len(self.labels):
            raise ValueError(f"Column {self.column.name!r} holds codes made for another container.")
        return RawColumn(self.column.kind, positions, self.labels)


@dataclass(frozen=True, eq=False)
class Codes:
    """What the columns of a matrix stand for."""

    columns: list[ColumnCode]
    names: list[str]
    named: bool  # Whether the names are the user's.
    from_array: bool = True
    index: pd.Index | None = None  # The labels of the rows that were declared.

    @classmethod
    def learn(cls, table: Table, categorical: Collection[int]) -> "Codes":
        """Return the codes of a table."""
        columns = [
            ColumnCode(column, raw.period, list(column.levels or []))
            for column, raw in describe_columns(table, categorical)
        ]
        return cls(
            columns, table.column_names, table.names is not None, table.from_array, table.index
        )

    def pack(self, X: Any) -> Array:
        """Match a table by name, and write it as a matrix."""
        table = read_table(X, self.names)
        pairs = zip(self.columns, match_columns(self.names, self.named, table), strict=True)
        return np.column_stack([c.pack(table.column(at), table.from_array) for c, at in pairs])

    def unpack(self, matrix: Array) -> Table:
        """Undo `pack`."""
        table = read_table(matrix)
        match_columns(self.names, self.named, table)
        sources = [code.unpack(table.column(at)) for at, code in enumerate(self.columns)]
        index = self.index if self.index is not None and len(self.index) == table.n_rows else None
        names = self.names if self.named else None
        return Table(names, sources, table.n_rows, index, self.from_array, checked=True)

    def expect_levels(self, schema: Schema, positions: list[int]) -> None:
        """Stop warning about the levels of a fit, whose columns are at `positions` here."""
        for column, position in zip(schema.columns, positions, strict=True):
            code = self.columns[position]
            if code.column.levels is not None and column.levels is not None:
                levels = list(dict.fromkeys([*code.column.levels, *column.levels]))
                code.column = replace(code.column, levels=levels)
