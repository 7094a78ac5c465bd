"""The additive part of a term: a level, and a curve for each column. This is their prior.

A curve has a value in each cell of its column. The values are normal with mean 0 and the curve's
own sd, and along an ordered column they are a stationary autoregression. So a curve's precision
matrix is tridiagonal. All the values lie in one vector, whose first "curve" is the level.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.tree import ROUNDER
from pymc_bart_tree.kernels.jit import Array, compiled

_SD_DEGREES = 3.0  # A curve's sd is half-t. One column of hundreds may have all of the effect.


class CurvePrior(NamedTuple):
    """On the scale where the level's sd is 1. Its curve has one cell, and no axis."""

    start: Array  # int64 (curve + 1,): where each curve's values begin.
    axis: Array  # int64 (curve,): the first axis of its column.
    sd_scale: Array  # float64 (curve,): the scale of its sd's prior.
    correlation: Array  # float64 (value,): with the value before.
    diagonal: Array  # float64 (value,): of the precision matrix, at an sd of 1.
    below: Array  # float64 (value,): that matrix's entry for this value and the one before.


def curve_prior(axes: Axes, has_curve: Array) -> CurvePrior:
    """Tabulate the prior for the columns that are marked. On average their variances sum to 1."""
    columns, first = np.unique(axes.column, return_index=True)
    first, links = first[has_curve[columns]], [np.zeros(1)]
    for axis in first:
        cells, is_unordered = axes.cells[axis], axes.unordered[axis]
        along = np.full(cells - 1, 0.0 if is_unordered else np.exp(-1 / (cells - 1)))
        # Levels not seen in training have one more cell, and so have an ordered column's gaps.
        links.append(np.r_[0.0, along, [0.0] * bool(is_unordered or axes.twin[axis] >= 0)])
    correlation = np.concatenate(links)
    precision = 1 / (1 - correlation**2)  # Of each value, given the one before.
    return CurvePrior(
        start=np.cumsum([0] + [x.size for x in links]),
        axis=np.r_[-1, first],
        sd_scale=np.r_[1, np.sqrt(np.full(first.size, 1 - 2 / _SD_DEGREES) / first.size)],
        correlation=correlation,
        diagonal=precision + np.append(precision[1:] - 1, 0),
        below=-correlation * precision,
    )


def cells_of(prior: CurvePrior, codes: Array, axes: Axes) -> Array:
    """Return the place of each row's value in each curve, uint16 (curve, row)."""
    cells = np.zeros((prior.axis.size, codes.shape[1]), np.uint16)
    for curve, axis in enumerate(prior.axis[1:], 1):
        cells[curve] = prior.start[curve] + codes[axis]
        if axes.twin[axis] >= 0:
            cells[curve, codes[axis + 2] > 0] = prior.start[curve + 1] - 1
    return cells


def times_precision(prior: CurvePrior, sds: Array, values: Array) -> Array:
    """Return the prior's precision matrix times a vector."""
    product = prior.diagonal * values
    product[1:] += prior.below[1:] * values[:-1]
    product[:-1] += prior.below[1:] * values[1:]
    return product / np.repeat(sds, np.diff(prior.start)) ** 2


def as_stored(values: Array) -> Array:
    """Round values as leaves are rounded, so that their sums are exact too."""
    return ((values + ROUNDER) - ROUNDER).astype(np.float32).astype(float)


@register_jitable
def log_prior_of_log_sd(sd: float, scale: float) -> float:
    """Return the log density of the log of a curve's sd, up to a constant."""
    return math.log(sd) - math.log1p((sd / scale) ** 2 / _SD_DEGREES) * (_SD_DEGREES + 1) / 2


def correlations(prior: CurvePrior, curve: int) -> Array:
    """Return a curve's correlation matrix."""
    links = prior.correlation[prior.start[curve] : prior.start[curve + 1]]
    position = np.log(np.maximum(links, 1e-100)).cumsum()
    return np.exp(-np.abs(position - position[:, None]))


@compiled
def draw_curve(prior: CurvePrior, curve: int, rng: np.random.Generator) -> Array:
    """Draw a curve's values at an sd of 1."""
    links, last = prior.correlation[prior.start[curve] : prior.start[curve + 1]], 0.0
    values = np.empty(links.size)
    for at in range(links.size):
        last = values[at] = links[at] * last + math.sqrt(1 - links[at] ** 2) * rng.standard_normal()
    return values


def draw_curves(prior: CurvePrior, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the level and the curves, and return them with their sds."""
    sds = prior.sd_scale * np.r_[1, np.abs(rng.standard_t(_SD_DEGREES, prior.axis.size - 1))]
    curves = [sd * draw_curve(prior, curve, rng) for curve, sd in enumerate(sds)]
    return as_stored(np.concatenate(curves)), sds
