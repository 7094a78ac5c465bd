"""One sum of trees as a response. It needs the trace and no model."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.kernels import soft_walks, walks
from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Feature, Response, count_points
from pymc_bart_tree.common import Array, others_may_run, quietly
from pymc_bart_tree.features import Schema, read_table
from pymc_bart_tree.forest import Fit, Forests, Tabled, evaluate, tabulate
from pymc_bart_tree.forest.gates import Positions
from pymc_bart_tree.kernels.lanes import LANES

VALUES_AT_ONCE, _MOST_ROWS, _TABLED_BITS = 2**21, 2**16, 2**29  # For one draw.
Recoded = dict[int, Array]  # New codes by axis. Each is (point, row), or (point, 1) for all rows.
Crossing = tuple[Tabled, Array]  # The points as a table, and the axes that are read from it.


def recode(schema: Schema, changes: dict[int, Array]) -> Recoded:
    """Return the codes of new numbers for some columns, which are given by their positions."""
    recoded: Recoded = {}
    for position, numbers in changes.items():
        axes = np.flatnonzero(schema.axes.column == position).tolist()
        codes = schema.columns[position].codes(numbers.ravel(), schema.soft)
        recoded |= {at: x.reshape(numbers.shape) for at, x in zip(axes, codes, strict=True)}
    return recoded


def crossing_of(fit: Fit, recoded: Recoded, points: int) -> Crossing:
    """Lay out points that give all rows the same codes."""
    schema = fit.spec.schema
    codes = schema.blank_codes(points)
    for axis, values in recoded.items():
        codes[axis] = values[:, 0]
    return tabulate(codes, schema.axes), np.isin(np.arange(len(codes)), list(recoded))


def padded(weights: Array | None, chunk: slice) -> Array:
    """Return the weights of some rows as the walks take them."""
    own = np.zeros(0) if weights is None else weights[chunk]
    return np.append(own, np.zeros(-own.size % LANES))


@others_may_run()
def cross(forests: Forests, table: Tabled, crossing: Crossing, rows: int, weights: Array) -> Array:
    """Return the forests as (forest, point, row). With one for `rows`, add the rows up."""
    out = np.empty((forests.center.size, crossing[0].n_rows, rows))
    kernels = soft_walks if isinstance(table, Positions) else walks
    kernels.cross(forests, table, *crossing, weights, out)
    return out


def most_rows(fit: Fit) -> int:
    """Return how many rows can be laid out for a fit's rules in bounded memory."""
    return min(_TABLED_BITS // int(1 + fit.spec.schema.axes.cells.sum()), _MOST_ROWS)


def prepare_forest(fit: Fit, codes: Array, recoded: Recoded, points: int) -> Evaluate:
    """Return the function that evaluates a term at every pair of a point and a row."""
    sums = _prepare_sums(fit, codes, recoded, points)
    return lambda draws: fit.spec.linked(sums(draws))


def _prepare_sums(fit: Fit, codes: Array, recoded: Recoded, points: int) -> Evaluate:
    """Return the same for the sum of its trees.

    A tree is walked once for all the points, unless they give each row codes of its own.
    """
    rows, outputs, crossing = codes.shape[1], fit.spec.n_outputs, None
    if any((values != values[:, :1]).any() for values in recoded.values()):
        codes = np.tile(codes, points)
        for axis, values in recoded.items():
            codes[axis] = np.broadcast_to(values, (points, rows)).ravel()
    elif recoded:
        crossing = crossing_of(fit, recoded, points)
    table = tabulate(codes, fit.spec.schema.axes)

    def at_draws(draws: slice) -> Array:
        forests = fit.read(draws).forests
        if crossing:
            values = cross(forests, table, crossing, rows, np.zeros(0))
            return values.reshape(-1, outputs, points, rows)
        values = evaluate(forests, table, np.empty((forests.center.size, table.n_rows)))
        values = values.reshape(-1, outputs, table.n_rows // rows, rows)
        return values if recoded or points == 1 else values.repeat(points, axis=2)

    return at_draws


class ForestAlone(Response):
    """A BART term. Its features are the columns of its fit."""

    def __init__(self, fit: Fit, X: Any, as_sum: bool = False) -> None:
        """With `as_sum`, a scale of noise is the sum of trees behind it."""
        self.is_forest = as_sum or not fit.spec.is_scale
        self.fit, self.schema, self.draws_at_once = fit, fit.spec.schema, fit.draws_at_once
        self.labels, self.names, self.words = fit.labels, self.schema.names, fit.spec.name
        self.table = read_table(X, self.schema.given.names)
        self.columns = self.schema.match(self.table)  # Those that the fit reads.
        self.codes = fit.spec.bin_new(self.columns)

    def feature(self, position: int) -> Feature:
        with quietly():
            numbers = self.schema.numbers(self.columns, position)
        return Feature.of_forest(self.schema.columns[position], numbers)

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        self.fit.spec.warn_if_beyond(position, numbers, what)

    def rows_at_once(self, changes: Changes) -> int:
        points, is_crossed = count_points(changes), all(x.shape[1] == 1 for x in changes.values())
        tabled = most_rows(self.fit) // (1 if is_crossed else points)
        return min(VALUES_AT_ONCE // (points * self.labels.n_outputs), tabled)

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        recoded = recode(self.schema, changes)
        prepare = _prepare_sums if self.is_forest else prepare_forest
        return prepare(self.fit, self.codes.take(rows, 1), recoded, count_points(changes))

    def trees(self, title: str, width: int = 0) -> Iterator[tuple[slice, slice, Any]]:
        """Yield pieces as the forests and the rows themselves, for walks other than prediction.

        The walk needs room for `width` numbers for each row and forest.
        """

        def prepare(chunk: slice) -> Callable[[slice], tuple[Forests, Tabled]]:
            table = tabulate(self.codes[:, chunk], self.schema.axes)
            return lambda draws: (self.fit.read(draws).forests, table)

        room = VALUES_AT_ONCE // (width * self.labels.n_outputs) if width else sys.maxsize
        step = max(min(most_rows(self.fit), room, self.table.n_rows), 1)
        return self._cut(prepare, self.table.n_rows, step, room // step, title)

    def sums(self, grids: list[Changes], weights: Array | None) -> list[Array]:
        """Return its sum over the rows on each grid, which needs only their weight in each leaf."""
        crossings = [crossing_of(self.fit, recode(self.schema, x), count_points(x)) for x in grids]
        sums = [np.zeros((*self.labels.shape, 1, count_points(grid))) for grid in grids]
        for draws, chunk, (forests, table) in self.trees("Dependence"):
            own = padded(weights, chunk)
            for total, crossing in zip(sums, crossings, strict=True):
                total[draws] += cross(forests, table, crossing, 1, own).reshape(total[draws].shape)
        return sums
