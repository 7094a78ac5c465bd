"""What the effects are computed from: a variable's draws at rows whose features can be set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._lock import others_may_run
from pymc_bart_tree.analysis.blocks import MOST_ROWS, with_progress
from pymc_bart_tree.features.columns import Column
from pymc_bart_tree.features.groups import Groups
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.fit import Layout
from pymc_bart_tree.kernels.jit import Array

Func = Callable[[Array], Array] | None
# The numbers to put in place of some features, by their positions. Each is (point, row), or
# (point, 1) if all rows get the same. The variable is evaluated at each point and row.
Changes = dict[int, Array]


class Feature(NamedTuple):
    """A column that the variable reads."""

    column: Column
    numbers: Array  # At the table's rows.
    levels: Array | None  # The numbers that it can take, if it is a factor, an index or binary.
    resolution: float  # The typical distance between the steps of hard trees along it, or 0.

    @classmethod
    def of_forest(cls, column: Column, numbers: Array) -> "Feature":
        """Describe a column of a fitted forest."""
        levels, extent = None, column.extent
        if column.levels is not None:
            levels = np.arange(len(column.levels), dtype=float)
        elif extent and column.cuts.size == 1 and {*extent[1:]} == {extent.least, extent.greatest}:
            levels = np.array([extent.least, extent.greatest])
        gaps = np.diff(column.cuts[np.isfinite(column.cuts)])
        is_stepped = gaps.size and not column.ruler
        return cls(column, numbers, levels, float(np.median(gaps)) if is_stepped else 0.0)


def count_points(changes: Changes) -> int:
    """Return the number of settings of the features."""
    return max(map(len, changes.values()), default=1)


@others_may_run()
def apply_func(func: Func, values: Array, layout: Layout) -> Array:
    """Take (draw and output, ...) to the response scale in place, one draw at a time."""
    if func is not None:
        for first in range(0, len(values), layout.n_outputs):
            draw = values[first : first + layout.n_outputs]
            given = draw[0] if layout.outputs is None else draw
            result = np.asarray(func(given))
            if result.shape != given.shape or result.dtype == object:
                raise ValueError("`func` must map a NumPy array to one of the same shape.")
            given[...] = result
    return values


def describe(name: str, is_forest: bool, func: Func = None) -> dict[str, str]:
    """Return the attributes by which a result says which variable it is about."""
    function = getattr(func, "__name__", "")
    words = name if func is None else f"{function if function.isidentifier() else 'func'}({name})"
    return {"term": name, "describes": words + ", the forest alone" * is_forest}


class Response(ABC):
    """A variable with a value for each row of a table, draw for draw with the posterior."""

    layout: Layout
    table: Table  # It has at least one row.
    names: list[str]  # Of the features, by position.
    is_forest: bool  # Whether the variable is one sum of trees and nothing more.

    @abstractmethod
    def feature(self, position: int) -> Feature:
        """Describe a feature, or raise if it cannot be changed."""

    @abstractmethod
    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        """Warn if these values of a feature lie where a forest is flat for lack of data."""

    @abstractmethod
    def _pairs_at_once(self, changes: Changes) -> int:
        """Return how many pairs of a point and a row can be evaluated in bounded memory."""

    @abstractmethod
    def _draws(self, rows: Array, changes: Changes) -> Iterator[Array]:
        """Yield each draw's values at some rows as a new array, (output, point, row)."""

    def attrs(self, func: Func = None) -> dict[str, Any]:
        """Return the attributes of a result."""
        return describe(self.layout.name, self.is_forest, func)

    def _pieces(
        self, rows: Array, changes: Changes, title: str
    ) -> Iterator[tuple[slice, slice, Array]]:
        """Yield one draw at a run of the rows, after the places of both."""
        outputs = self.layout.n_outputs
        step = int(np.clip(self._pairs_at_once(changes) // count_points(changes), 1, MOST_ROWS))
        chunks = [slice(start, start + step) for start in range(0, rows.size, step)]

        def of_chunk(chunk: slice) -> Iterator[tuple[slice, slice, Array]]:
            own = {at: x if x.shape[1] == 1 else x[:, chunk] for at, x in changes.items()}
            for draw, values in enumerate(self._draws(rows[chunk], own)):
                yield slice(draw * outputs, (draw + 1) * outputs), chunk, values

        total = len(chunks) * self.layout.samples.size
        return with_progress(chain.from_iterable(map(of_chunk, chunks)), total, title)

    def at_rows(self, changes: Changes, func: Func, title: str) -> Array:
        """Return the variable as (draw and output, row, point)."""
        n_rows = self.table.n_rows
        out = np.empty((self.layout.size, n_rows, count_points(changes)))
        for place, chunk, values in self._pieces(np.arange(n_rows), changes, title):
            out[place, chunk] = apply_func(func, values, self.layout).transpose(0, 2, 1)
        return out

    def differences(self, changes: Changes, func: Func, title: str) -> Array:
        """Return the variable at the second of two points less that at the first, by row."""
        out = np.empty((self.layout.size, self.table.n_rows))
        for place, chunk, values in self._pieces(np.arange(self.table.n_rows), changes, title):
            by_point = np.ascontiguousarray(values.swapaxes(0, 1))
            first, second = (apply_func(func, own, self.layout) for own in by_point)
            out[place, chunk] = second - first
        return out

    def means(
        self, changes: Changes, func: Func, title: str, groups: Groups, rows: Array | None = None
    ) -> Array:
        """Return the variable's means as (draw and output, group, point), or 0 for an empty group.

        `rows` picks rows of the table, which `changes` and `groups` then follow.
        """
        order = np.argsort(groups.membership, kind="stable")
        rows, membership = order if rows is None else rows[order], groups.membership[order]
        changes = {at: x if x.shape[1] == 1 else x[:, order] for at, x in changes.items()}
        sums = np.zeros((self.layout.size, len(groups.labels), count_points(changes)))
        for place, chunk, values in self._pieces(rows, changes, title):
            if not place.start:
                present, starts = np.unique(membership[chunk], return_index=True)
            values = apply_func(func, values, self.layout)
            sums[place, present] += np.add.reduceat(values, starts, axis=2).transpose(0, 2, 1)
        sums /= np.maximum(np.bincount(membership, minlength=len(groups.labels)), 1)[:, None]
        return sums

    def curves(self, grids: dict[str, Changes], func: Func, groups: Groups) -> dict[str, Array]:
        """Return `means` for each of several grids, whose points are the same for all rows."""
        return {name: self.means(changes, func, name, groups) for name, changes in grids.items()}
