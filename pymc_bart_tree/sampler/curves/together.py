"""Several curves at once, given their sds. Curves of collinear columns hold each other still.

Their conditional is normal, and its Cholesky factor costs the cube of their cells. So a wide
table's curves are taken in blocks of neighbouring columns.
"""

import math
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import ThreadpoolController

from pymc_bart_tree.forest.curves import CurvePrior, times_precision
from pymc_bart_tree.kernels.jit import Array, compiled
from pymc_bart_tree.sampler.curves.single import WorkingRows

_MOST_CELLS, _MOST_CURVES = 1024, 32  # The cross-tables of a block cost the square of its curves.
MOST_INFORMATION = 1e11  # Over the prior's. Beyond it, the prior would be lost to rounding.
_libraries = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[object]:
    """Keep linear algebra to one thread, or its rounding and the draws would depend on how many."""
    return _libraries().limit(limits=1, user_api="blas")


@compiled
def add_up(cells: Array, chosen: Array, values: Array, sums: Array) -> None:
    """Add some curves' values to each row's sum."""
    for curve in chosen:
        for row in range(sums.size):
            sums[row] += values[cells[curve, row]]


@compiled
def _sum_in_cells(cells: Array, chosen: Array, by_row: Array, sums: Array) -> None:
    for curve in chosen:
        for row in range(cells.shape[1]):
            sums[cells[curve, row]] += by_row[row]


@compiled
def _cross_tables(cells: Array, chosen: Array, weight: Array, place: Array, tables: Array) -> None:
    """Add up the weight of the rows in each pair of cells, on and above the diagonal."""
    for first in range(chosen.size):
        for second in range(first, chosen.size):
            ours, theirs = cells[chosen[first]], cells[chosen[second]]
            for row in range(ours.size):
                tables[place[ours[row]], place[theirs[row]]] += weight[row]


class Block:
    """The level and some curves. Its matrices are kept for as long as they hold."""

    def __init__(self, prior: CurvePrior, curves: list[int]) -> None:
        self._prior, self.curves = prior, np.array([0, *curves])
        self._owner = np.repeat(np.arange(prior.axis.size), np.diff(prior.start))
        self._own = np.flatnonzero(np.isin(self._owner, self.curves))
        self._weight = self._tables = self._settings = self._factor = np.zeros(0)

    def _factorise(self, rows: WorkingRows, sds: Array) -> None:
        """Find the Cholesky factor of the conditional's precision. It is empty if inaccurate."""
        prior, own, settings = self._prior, self._own, np.append(sds[self.curves], rows.precision)
        if not np.array_equal(rows.weight, self._weight):
            self._weight, self._tables = rows.weight.copy(), np.zeros((own.size, own.size))
            place = np.searchsorted(own, np.arange(self._owner.size)).astype(np.uint16)
            _cross_tables(rows.cells, self.curves, rows.weight, place, self._tables)
        elif np.array_equal(settings, self._settings):
            return
        self._settings, self._factor = settings, np.zeros(0)
        if rows.precision * self._tables[0, 0] * settings[:-1].max() ** 2 < MOST_INFORMATION:
            matrix, variance = rows.precision * self._tables, sds[self._owner[own]] ** 2
            matrix.flat[:: own.size + 1] += prior.diagonal[own] / variance
            matrix.flat[1 :: own.size + 1] += (prior.below[own] / variance)[1:]
            self._factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def change(
        self, rows: WorkingRows, values: Array, sds: Array, step: float, noise: Array | float
    ) -> Array:
        """Return the change in all the values, for a step as in `single`.

        A step of 1 without noise goes to the conditional mean.
        """
        change, gradient = np.zeros(values.size), np.zeros(values.size)
        _sum_in_cells(rows.cells, self.curves, rows.residual, gradient)
        gradient = rows.precision * gradient - times_precision(self._prior, sds, values)
        with one_thread():
            self._factorise(rows, sds)
            if self._factor.size:
                options = {"lower": True, "check_finite": False}
                solved = solve_triangular(self._factor, gradient[self._own], **options)
                moved = (1 - math.sqrt(1 - step * step)) * solved + step * noise
                change[self._own] = solve_triangular(self._factor, moved, trans="T", **options)
        return change

    @property
    def size(self) -> int:
        """The number of its values."""
        return self._own.size


def blocks_of(prior: CurvePrior) -> list[Block]:
    """Divide the curves into blocks. One that has too many cells is in none."""
    sizes, blocks = np.diff(prior.start), list[list[int]]([[]])
    for curve in np.flatnonzero(sizes <= _MOST_CELLS)[1:].tolist():
        if len(blocks[-1]) == _MOST_CURVES or sizes[[curve, *blocks[-1]]].sum() > _MOST_CELLS:
            blocks.append([])
        blocks[-1].append(curve)
    return [Block(prior, curves) for curves in blocks]
