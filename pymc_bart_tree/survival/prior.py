"""The default prior of a hazard's forest, from tables of crude rates. docs/model.md states it."""

import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array
from pymc_bart_tree.features import UNORDERED, RawColumn
from pymc_bart_tree.forest.hyperpriors import BASE_K
from pymc_bart_tree.model.declare import Options
from pymc_bart_tree.survival.cohort import Layout
from pymc_bart_tree.survival.covariates import Covariates

_TREES = {"m": 75, "beta": 1.0}
_COVARIATE_SD = 1.0
_TIME_SD = 0.9  # If the periods' crude rates are all equal.
# Few trees split on both time and a given covariate, so a hazard ratio that changes with time
# needs more prior variance than its own. benchmarks/survival.py has the coverage that this gives.
_ROOM_FOR_CROSSING = 2.0


def with_defaults(
    options: Options, covariates: Covariates, layout: Layout, offset: Array
) -> Options:
    """Fill in the options that were left out. `offset` is what is known of it, (cause, row)."""
    halves = [_upper_half(covariates.table.column(at)) for at in covariates.positions]
    crude = [_crude(layout, 1 + at, own, halves) for at, own in enumerate(offset)]
    center, spread, crossing = np.transpose(crude)
    in_time = _TIME_SD**2 + spread
    variance = _COVARIATE_SD**2 + in_time + _ROOM_FOR_CROSSING * crossing
    weights = covariates.weights(options.split_prior)
    if covariates.time not in weights:
        total = pd.to_numeric(pd.Series(weights, dtype=object), errors="coerce").sum()
        weights[covariates.time] = (total or 1.0) * in_time.mean() / _COVARIATE_SD**2
    scale = np.sqrt(variance) * BASE_K / options.fixed_k
    options = options.filled(center=center, scale=scale, **({} if options.is_wide else _TREES))
    monotone = covariates.by_name(options.monotone, "monotone")
    return options._replace(split_prior=weights, monotone=monotone)


def _upper_half(column: RawColumn) -> Array:
    """Say which rows rank above the middle. Unordered levels go by their names."""
    values = np.where(column.missing, np.nan, column.values)
    if column.kind == UNORDERED:
        values = np.append(np.argsort(np.argsort(column.labels or [])), np.nan)[column.values]
    ranks = pd.Series(values).rank()
    return (ranks > ranks.mean()).to_numpy()


def _crude(layout: Layout, cause: int, offset: Array, halves: list[Array]) -> list[float]:
    """Return the log of the crude rate, and two measures of how the rates vary.

    One is over the periods. The other is over the periods in each half of a covariate, about
    proportional hazards, for the covariate in which that is greatest.
    """
    pieces, periods = layout.pieces, len(layout.design.breaks) + 1
    exposure = (pieces.exposure + pieces.window / 2) * np.exp(offset[layout.row])

    def table(half: Array) -> list[Array]:
        cells = half[layout.row] * periods + pieces.period
        own = pieces.event == cause, exposure
        return [np.bincount(cells, x, 2 * periods).reshape(2, periods) for x in own]

    events, times = table(np.zeros(offset.size, bool))
    if not (events.any() and times.any()):  # Such subjects can only be scored.
        return [0.0, 0.0, 0.0]
    rate, crossing = events.sum() / times.sum(), 0.0
    spread = _mean_square(events, rate * times, times > 0)
    by_period = _ratio(events[0], times[0])
    for events, times in map(table, halves):
        expected = by_period * times
        expected *= _ratio(events.sum(axis=1), expected.sum(axis=1))[:, None]
        crossing = max(crossing, _mean_square(events, expected, times > 0))
    return [np.log(rate), spread, crossing]


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, 1)


def _mean_square(events: Array, expected: Array, seen: Array) -> float:
    """Return the mean square of the log of the observed over the expected events."""
    return float(np.mean(np.log((events[seen] + 0.5) / (expected[seen] + 0.5)) ** 2))
