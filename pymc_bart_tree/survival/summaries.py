"""Survival and its summaries: in closed form from hazards by period, and without a model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.common import Array

_MOST_STEPS, _TOLERANCE = 100, 1e-12
_LOG_HALF = np.log(0.5)
MOST_LOG_HAZARD = 300  # Beyond it, products of hazards and times would leave float64.


class Curves:
    """The mean curves of groups of rows, which may each be a single row.

    Time runs from `knots[0]`, where all are alive. Each knot starts a period, and the last period
    has no end. Results have the axes (draw, [cause,] group[, time]).
    """

    def __init__(self, log_hazards: Array, knots: Array, groups: Groups) -> None:
        """Take log hazards as (draw, cause, row, period), with the rows of the groups."""
        self._hazards = np.exp(log_hazards.clip(-MOST_LOG_HAZARD, MOST_LOG_HAZARD))
        self._total, self._knots, self._groups = self._hazards.sum(axis=1), knots, groups
        self._sizes, self._is_by_row = groups.sizes, groups.count == groups.rows.size
        self._at_knots = _running_sum(self._total[..., :-1] * np.diff(knots))

    def _mean(self, values: Array) -> Array:
        """Average (..., row, time) within the groups."""
        return values if self._is_by_row else self._groups.mean(values, axis=-2)

    def _of_groups(self, cumulative: Array) -> Array:
        """Return minus the log of the mean survival, from the rows' cumulative hazards."""
        if self._is_by_row:
            return cumulative
        least = np.minimum.reduceat(cumulative, self._groups.starts, axis=-2)  # Against underflow.
        return least - np.log(self._mean(np.exp(least.repeat(self._sizes, axis=-2) - cumulative)))

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """Return each time's period, and how far into it the time lies."""
        period = np.maximum(np.searchsorted(self._knots, times) - 1, 0)
        return period, np.maximum(times - self._knots[period], 0)

    @cached_property
    def _alive(self) -> Array:
        return np.exp(-self._at_knots)

    def _time_alive(self, period: Array, length: Array) -> Array:
        """Return the expected time alive in the first `length` of each period."""
        total = self._total[..., period]
        return self._alive[..., period] * -np.expm1(-total * length) / total

    def cumulative_hazard(self, times: Array) -> Array:
        """Return minus the log of the survival."""
        period, into = self._locate(times)
        return self._of_groups(self._at_knots[..., period] + self._total[..., period] * into)

    def incidence(self, times: Array) -> Array:
        """Return the chance of each cause by each time: its hazard times the time alive."""
        whole = self._time_alive(np.arange(self._knots.size - 1), np.diff(self._knots))
        before = _running_sum(self._hazards[..., :-1] * whole[:, None])
        period, into = self._locate(times)
        within = self._hazards[..., period] * self._time_alive(period, into)[:, None]
        return self._mean(before[..., period] + within)

    def restricted_mean(self, horizon: float) -> Array:
        """Return the area under the survival curve, from time 0 to the horizon."""
        lengths = np.diff(np.minimum(np.r_[self._knots, np.inf], horizon))
        alive = self._time_alive(np.arange(lengths.size), lengths).sum(axis=-1, keepdims=True)
        return min(self._knots[0], horizon) + self._mean(alive)[..., 0]

    def median(self, end: float) -> Array:
        """Return the time at which survival is a half, or inf if that is after `end`.

        Within a period the log of the mean survival is convex, so Newton's steps from the period's
        start never overshoot. For one row it is linear, and the first step is exact.
        """
        is_before = self._of_groups(self._at_knots) < -_LOG_HALF
        period = is_before.sum(axis=-1, keepdims=True) - 1
        by_row = period.repeat(self._sizes, axis=-2)
        alive, total = (np.take_along_axis(x, by_row, -1) for x in (self._alive, self._total))
        time = self._knots[period]
        for _ in range(_MOST_STEPS):
            into = (time - self._knots[period]).repeat(self._sizes, axis=-2)
            rows = alive * np.exp(-total * into)
            survival = self._mean(rows)
            step = (np.log(survival) - _LOG_HALF) * survival / self._mean(rows * total)
            step = np.where(time > end, 0, step)
            time = time + step
            if self._is_by_row or (step <= _TOLERANCE * time).all():
                break
        return np.where(time > end, np.inf, time)[..., 0]


def _running_sum(values: Array) -> Array:
    """Return the sums of none, one, two and so on of the values along the last axis."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


class Steps(NamedTuple):
    """Step functions, which take each value from its time on."""

    times: Array  # (step,): the first entry, each event time, and the last exit.
    survival: Array  # (step,)
    incidence: Array  # (cause, step)


def kaplan_meier(
    start: Array, stop: Array, event: Array, causes: int, weights: Array | None = None
) -> Steps:
    """Estimate survival and each cause's incidence, from intervals (start, stop]."""
    weights = np.ones(stop.size) if weights is None else weights
    times, place = np.unique(stop, return_inverse=True)

    def at_or_after(moments: Array) -> Array:
        """Return the weight of the moments that are not before each time."""
        last = np.searchsorted(times, moments, side="right")
        return np.bincount(last, weights, times.size + 1)[::-1].cumsum()[::-1][1:]

    at_risk = at_or_after(stop) - at_or_after(np.where(start == 0, -1, start))  # 0 is at risk at 0.
    ended = np.array([np.bincount(place, weights * (event == 1 + at)) for at in range(causes)])
    hazards = ended / np.maximum(at_risk, ended.sum(axis=0) + (ended.sum(axis=0) == 0))
    survival = np.r_[1, np.cumprod(1 - hazards.sum(axis=0))]
    incidence = np.cumsum(np.c_[np.zeros(causes), hazards * survival[:-1]], axis=1)
    kept = np.r_[True, hazards.any(axis=0)[:-1], True]
    return Steps(np.r_[start.min(), times][kept], survival[kept], incidence[:, kept])
