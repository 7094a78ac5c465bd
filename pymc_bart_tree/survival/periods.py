"""Cut the follow-up into periods, within each of which a row's hazard is constant."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.common import Array, whole_number
from pymc_bart_tree.survival.design import MAX_PERIODS
from pymc_bart_tree.survival.follow_up import FollowUp

_MOST_BY_DEFAULT = 12
_SHORTER_AT_FIRST = 1.5  # Hazards change fastest at the start, where survival is known best.


class Pieces(NamedTuple):
    """The intervals, split at the periods' ends. A subject's last goes on for ever.

    The likelihood reads those that were observed, and a simulated subject may need them all.
    """

    interval: Array  # int (piece,): the position in the `FollowUp`.
    period: Array  # int (piece,)
    start: Array  # float64 (piece,)
    length: Array  # float64 (piece,)
    exposure: Array  # float64 (piece,): the time for which the subject was seen at risk.
    event: Array  # int (piece,): the cause that ended it, or 0.


def without_zeros(found: FollowUp) -> FollowUp:
    """Move each exit at time 0 to half of the least positive time."""
    least = found.stop[found.stop > 0].min()
    return found._replace(stop=np.where(found.is_last & (found.stop == 0), least / 2, found.stop))


def spread_ties(found: FollowUp) -> FollowUp:
    """Move tied events to their mean time if they had come evenly since the last event time.

    Without it, times that are rounded up to a year would overstate the exposure, and so survival.
    """
    ended = found.event > 0
    times, tie, counts = np.unique(found.stop[ended], return_inverse=True, return_counts=True)
    since = np.maximum(np.r_[0, times][tie], found.start[ended])
    stop = found.stop.copy()
    stop[ended] -= (stop[ended] - since) * (1 - 1 / counts[tie]) / 2
    return found._replace(stop=stop)


def choose_breaks(periods: Any, found: FollowUp) -> Array:
    """Return the times at which one period ends and the next begins."""
    if periods is None:
        events = np.count_nonzero(found.event)
        return _even_breaks(min(round(events ** (1 / 3)), _MOST_BY_DEFAULT), found)
    if isinstance(periods, numbers.Number):
        return _even_breaks(whole_number(periods, "periods", MAX_PERIODS), found)
    try:
        breaks = np.array(periods, float)
    except (TypeError, ValueError):
        breaks = np.array(np.nan)
    if not (breaks.ndim == 1 and (np.isfinite(breaks) & (breaks >= 0)).all()):
        raise ValueError(
            f"`periods` must be a whole number, or the times between periods; got {periods!r:.60}."
        )
    if (np.diff(breaks) <= 0).any() or breaks.size >= MAX_PERIODS:
        raise ValueError(f"The times in `periods` must increase, and be under {MAX_PERIODS:,}.")
    return breaks[breaks > 0]


def _even_breaks(count: int, found: FollowUp) -> Array:
    """Return the event times that best share out the events and the exposure, half and half.

    A long time at risk after the last event gets one more period, of its own.
    """
    times, events = np.unique(found.stop[found.event > 0], return_counts=True)
    exposure = _time_since(found.start, times) - _time_since(found.stop, times)
    share = (np.cumsum(events) / events.sum() + exposure / exposure[-1]) / 2
    middles = np.round(share[1:] / 2 + share[:-1] / 2, 9)  # So that the unit cannot decide a draw.
    wanted = np.round((np.arange(1, count) / count) ** _SHORTER_AT_FIRST, 9)
    breaks = times[np.searchsorted(middles, wanted)]
    if count > 1 and exposure[-1] < (1 - 1 / count) * (found.stop - found.start).sum():
        breaks = np.r_[breaks, times[-1]]
    return np.unique(breaks[breaks < found.stop.max()])


def _time_since(moments: Array, times: Array) -> Array:
    """Return the sum over the moments of (time - moment), where that is positive."""
    moments = np.sort(moments)
    passed = np.searchsorted(moments, times)
    return passed * times - np.r_[0, np.cumsum(moments)][passed]


def split(found: FollowUp, breaks: Array) -> Pieces:
    """Split each interval at the breaks. A period includes its end."""
    end = np.where(found.is_last, np.inf, found.stop)
    first = np.searchsorted(breaks, found.start, side="right")
    counts = np.maximum(np.searchsorted(breaks, end) - first + 1, 1)
    interval = np.repeat(np.arange(counts.size), counts)
    period = np.arange(interval.size) - (np.cumsum(counts) - counts - first)[interval]
    start = np.maximum(np.r_[0, breaks][period], found.start[interval])
    end, stop = np.minimum(np.r_[breaks, np.inf][period], end[interval]), found.stop[interval]
    event = np.where((start < stop) & (stop <= end), found.event[interval], 0)
    exposure = np.maximum(np.minimum(end, stop) - start, 0)
    return Pieces(interval, period, start, end - start, exposure, event)
