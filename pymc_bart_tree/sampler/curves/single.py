"""One curve and its sd, given the trees and the other curves.

The curve is integrated out, and its sd takes Metropolis steps. The curve then has a normal
conditional with a tridiagonal precision matrix. Its standardised deviation z from that
conditional's mean goes to sqrt(1 - step**2) z + step * noise. At a `step` of 1 that is a fresh
draw. At any step the update is reversible, so it can serve as a proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.curves import CurvePrior, log_prior_of_log_sd
from pymc_bart_tree.forest.tree import on_grid
from pymc_bart_tree.kernels.jit import Array, compiled, kernel

# The steps in log sd, whose posterior sd is from about 1 with no effect to 0.05 with many levels.
_TRIES, _WIDEST, _NARROWEST = 8, 2.0, 0.1
_GRADIENT, _WEIGHT, _PULL, _ROOT, _BELOW, _SOLVED, _DEVIATION = range(7)  # Lines of the work.


class WorkingRows(NamedTuple):
    """The working likelihood, with the rows in the sweeps' order."""

    cells: Array  # uint16 (curve, row)
    residual: Array  # float32 (padded row,): times the row's weight.
    weight: Array  # float32 (padded row,)
    precision: float


@kernel
def _log_marginal(prior: CurvePrior, curve: int, values: Array, sd: float, work: Array) -> float:
    """Return the log density of log sd, and leave the conditional's Cholesky factor in `work`.

    All is reckoned from the present values, so that precise data cost no digits.
    """
    first, last, precision = prior.start[curve], prior.start[curve + 1], 1 / (sd * sd)
    root, solved, squares, product = 1.0, 0.0, 0.0, 1.0
    for at in range(first, last):
        below = precision * prior.below[at] / root
        root = math.sqrt(work[_WEIGHT, at] + precision * prior.diagonal[at] - below * below)
        solved = (work[_GRADIENT, at] - precision * work[_PULL, at] - below * solved) / root
        work[_ROOT, at], work[_BELOW, at], work[_SOLVED, at] = root, below, solved
        squares += solved * solved - precision * work[_PULL, at] * values[at]
        product *= root * sd
        if product > 1e100:  # One logarithm serves many cells.
            squares, product = squares - 2 * math.log(product), 1.0
    return squares / 2 - math.log(product) + log_prior_of_log_sd(sd, prior.sd_scale[curve])


@kernel
def _gather(prior: CurvePrior, curve: int, values: Array, rows: WorkingRows, work: Array) -> None:
    """Find the likelihood's gradient and weight in each cell, and the prior's pull at sd 1."""
    first, last, cells = prior.start[curve], prior.start[curve + 1], rows.cells[curve]
    for at in range(first, last):
        work[_GRADIENT, at] = work[_WEIGHT, at] = 0.0
        work[_PULL, at] = prior.diagonal[at] * values[at]
        if at > first:
            work[_PULL, at] += prior.below[at] * values[at - 1]
            work[_PULL, at - 1] += prior.below[at] * values[at]
    for row in range(cells.size):
        work[_GRADIENT, cells[row]] += rows.precision * rows.residual[row]
        work[_WEIGHT, cells[row]] += rows.precision * rows.weight[row]


@compiled
def update_each(
    prior: CurvePrior,
    chosen: Array,
    values: Array,
    sds: Array,
    rows: WorkingRows,
    step: float,
    rng: np.random.Generator,
) -> None:
    """Update some curves in turn. `values`, `sds` and the residual change in place."""
    work, kept = np.empty((_DEVIATION + 1, values.size)), math.sqrt(1 - step * step)
    for curve in chosen:
        first, last, cells = prior.start[curve], prior.start[curve + 1], rows.cells[curve]
        _gather(prior, curve, values, rows, work)
        current = _log_marginal(prior, curve, values, sds[curve], work)
        for at in range(first, last):
            work[_DEVIATION, at] = step * rng.standard_normal() - kept * work[_SOLVED, at]
        for _ in range(_TRIES if curve else 0):  # The level's sd is fixed.
            width = step * _NARROWEST * (_WIDEST / _NARROWEST) ** rng.random()
            sd = sds[curve] * math.exp(width * rng.standard_normal())
            proposed = _log_marginal(prior, curve, values, sd, work)
            if -rng.standard_exponential() < proposed - current:
                sds[curve], current = sd, proposed
        _log_marginal(prior, curve, values, sds[curve], work)
        carried = 0.0
        for at in range(last - 1, first - 1, -1):
            change = (work[_SOLVED, at] + work[_DEVIATION, at] - carried) / work[_ROOT, at]
            carried, value = work[_BELOW, at] * change, np.float32(on_grid(values[at] + change))
            work[_DEVIATION, at], values[at] = value - values[at], value
        for row in range(cells.size):
            rows.residual[row] -= rows.weight[row] * work[_DEVIATION, cells[row]]
