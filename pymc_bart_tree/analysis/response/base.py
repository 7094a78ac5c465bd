"""What every answer is computed from: a variable's draws at rows whose features can be set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import numpy as np
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from pymc_bart_tree.common import Array, slices
from pymc_bart_tree.features import Column, Table
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.forest.fit import DrawLabels

# The numbers to put in place of some features, by their positions. Each is (point, row), or
# (point, 1) if all rows get the same. The variable is evaluated at each point and row.
Changes = dict[int, Array]
Evaluate = Callable[[slice], Array]  # From a run of draws to a new (draw, output, point, row).
Prepare = Callable[[slice], Callable[[slice], Any]]  # From a chunk of rows to such a function.
Piece = tuple[slice, slice, Any]  # What that returns, after the places of its draws and its rows.
VALUES_IN_CACHE = 2**19  # Several draws are taken together up to this size.
_QUIET_SECONDS = 3.0
_BRIEF_SECONDS = 0.1  # Compiled code cannot see Ctrl-C, so a piece should take about this long.
T = TypeVar("T")


class Feature(NamedTuple):
    """A column that the variable reads."""

    column: Column
    numbers: Array  # At the table's rows.
    levels: Array | None  # The numbers that it can take, if it is a factor, an index or binary.
    resolution: float  # The typical distance between the steps of hard trees along it, or 0.
    limits: tuple[float, float] | None  # Beyond them a forest is flat, if that is known.
    unit: float = 0.0  # If positive, the variable has a meaning only at its multiples.

    @staticmethod
    def limits_of(extent: Extent | None) -> tuple[float, float] | None:
        """Return the least and the greatest training value, if they differ."""
        return (
            (extent.least, extent.greatest) if extent and extent.least < extent.greatest else None
        )

    @classmethod
    def of_forest(cls, column: Column, numbers: Array) -> "Feature":
        """Describe a column of a fitted forest."""
        levels, extent = None, column.extent
        if column.levels is not None:
            levels = np.arange(len(column.levels), dtype=float)
        elif extent and column.cuts.size == 1 and {*extent[1:]} == {extent.least, extent.greatest}:
            levels = np.array([extent.least, extent.greatest])
        gaps = np.diff(column.cuts[np.isfinite(column.cuts)])
        is_stepped = gaps.size and (column.by_period or not column.ruler)
        limits = cls.limits_of(column.training_extent)
        return cls(column, numbers, levels, float(np.median(gaps)) if is_stepped else 0.0, limits)


def count_points(changes: Changes) -> int:
    """Return the number of settings of the features."""
    return max(map(len, changes.values()), default=1)


class Response(ABC):
    """A variable with a value for each row of a table, draw for draw with the posterior."""

    labels: DrawLabels
    table: Table
    names: list[str]  # Of the features, by position.
    words: str  # What it is, for a reader.
    is_forest: bool  # Whether it is one sum of trees and nothing more.
    draws_at_once: int

    @abstractmethod
    def feature(self, position: int) -> Feature:
        """Describe a feature, or raise if it cannot be changed."""

    @abstractmethod
    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        """Warn if these values of a feature lie where a forest is flat for lack of data."""

    @abstractmethod
    def rows_at_once(self, changes: Changes) -> int:
        """Return at how many rows a draw can be evaluated in bounded memory."""

    @abstractmethod
    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        """Return the function that evaluates it at some rows."""

    def n_points(self, changes: Changes) -> int:
        """Return how many values it has for each row, draw and output."""
        return count_points(changes)

    @property
    def dtype(self) -> Any:
        """The type of its values."""
        return float

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes by which a result says which variable it is about."""
        alone = ", the forest alone" * self.is_forest
        return {"term": self.labels.name, "describes": self.words + alone}

    def _cut(
        self, prepare: Prepare, n_rows: int, step: int, most: int, title: str
    ) -> Iterator[Piece]:
        """Yield `prepare(chunk)(draws)`, for chunks of `step` rows and runs of one chain's draws.

        Runs start with one draw, and double up to `most` while the caller is quick with them.
        """
        samples, chunks = self.labels.samples, slices(n_rows, step)

        def pieces() -> Iterator[Piece]:
            size, length = 1, samples.shape[-1] if samples.ndim else 1
            for chunk in chunks:
                evaluate, first = prepare(chunk), 0
                while first < samples.size:
                    stop, started = min(first + size, (first // length + 1) * length), monotonic()
                    yield slice(first, stop), chunk, evaluate(slice(first, stop))
                    is_quick = stop - first == size and monotonic() - started < _BRIEF_SECONDS
                    if is_quick and chunk is chunks[0]:
                        size = max(min(2 * size, most, self.draws_at_once), 1)
                    first = stop

        total = samples.size * len(chunks)
        return with_progress(pieces(), total, title, lambda piece: piece[0].stop - piece[0].start)

    def pieces(self, changes: Changes, title: str, rows: Array) -> Iterator[Piece]:
        """Evaluate it piece by piece at some rows, which `changes` follow."""

        def prepare(chunk: slice) -> Evaluate:
            own = {at: x if x.shape[1] == 1 else x[:, chunk] for at, x in changes.items()}
            return self.prepare(rows[chunk], own)

        step = min(self.rows_at_once(changes), rows.size)
        values = max(step, 1) * count_points(changes) * self.labels.n_outputs
        return self._cut(prepare, rows.size, step, VALUES_IN_CACHE // values, title)

    def at_rows(self, changes: Changes, title: str, rows: Array | None = None) -> Array:
        """Return it as (draw, output, row, point), at all rows or at some."""
        rows = np.arange(self.table.n_rows) if rows is None else rows
        out = np.empty((*self.labels.shape, rows.size, self.n_points(changes)), self.dtype)
        for draws, chunk, values in self.pieces(changes, title, rows):
            out[draws, :, chunk] = values.swapaxes(2, 3)
        return out


def with_progress(
    items: Iterable[T], total: int, title: str, size: Callable[[T], int] = lambda item: 1
) -> Iterator[T]:
    """Iterate, and show a progress bar once the job has turned out long.

    Loop over the result directly. Held in a variable, its bar would outlive an interruption.
    """
    due = monotonic() + _QUIET_SECONDS
    progress = Progress(  # With no thread of its own, and the process's streams left alone.
        console=Console(stderr=True, force_jupyter=False),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = progress.add_task(escape(title), total=total)
    try:
        for item in items:
            yield item
            progress.advance(task, size(item))
            if monotonic() > due:
                progress.start()
                progress.refresh()
                due = monotonic() + _BRIEF_SECONDS
    finally:
        if progress.live.is_started:
            progress.stop()
