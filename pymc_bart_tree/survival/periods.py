"""Cut the follow-up into periods, within each of which a row's hazard is constant."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.common import Array, warn, whole_number
from pymc_bart_tree.survival.design import MAX_PERIODS
from pymc_bart_tree.survival.follow_up import FollowUp
from pymc_bart_tree.survival.rounding import on_grid
from pymc_bart_tree.survival.times import read_times, snapped

_MOST_BY_DEFAULT = 12
_SHORTER_AT_FIRST = 1.5  # Hazards change fastest at the start, where survival is known best.
_MOST_MOVED = 0.01  # The share by which a given break may move to the grid without a word.


class Pieces(NamedTuple):
    """The intervals, split at the periods' ends. A subject's last goes on for ever.

    The likelihood reads those that were observed, and a simulated subject may need them all.
    """

    interval: Array  # int (piece,): the position in the `FollowUp`.
    period: Array  # int (piece,)
    start: Array  # float64 (piece,)
    length: Array  # float64 (piece,)
    exposure: Array  # float64 (piece,): the time that the subject is known to have survived.
    window: Array  # float64 (piece,): the time after that within which its event lies.
    event: Array  # int (piece,): the cause that ended it, or 0.

    @property
    def at_risk(self) -> Array:
        """Whether the likelihood reads each piece."""
        return (self.exposure > 0) | (self.event > 0)


def read_periods(periods: Any, durations: bool) -> int | Array | None:
    """Return the number of periods, or the breaks between them, if either was given."""
    if periods is None:
        return None
    if isinstance(periods, numbers.Number) and not isinstance(periods, np.timedelta64):
        return whole_number(periods, "periods", MAX_PERIODS)
    breaks = read_times(periods, "periods", durations) if np.ndim(periods) else None
    if breaks is None:
        raise ValueError(
            f"`periods` must be a whole number, or the times between periods; got {periods!r:.60}."
        )
    if (np.diff(breaks) <= 0).any() or breaks.size >= MAX_PERIODS:
        raise ValueError(f"The times in `periods` must increase, and be under {MAX_PERIODS:,}.")
    return breaks[breaks > 0]


def choose_breaks(periods: int | Array | None, found: FollowUp, resolution: float) -> Array:
    """Return the times at which one period ends and the next begins. They lie on the grid."""
    if isinstance(periods, np.ndarray):
        return np.unique(_nearest_on_grid(periods, resolution))
    if not (events := np.count_nonzero(found.event)):
        return np.zeros(0)
    count = periods or min(round(events ** (1 / 3)), _MOST_BY_DEFAULT)
    if resolution:
        ends = np.round(np.array([found.start.min(), found.stop.max()]) / resolution, 6)
        if np.ceil(ends[1]) - np.floor(ends[0]) <= count:
            return on_grid(np.arange(np.floor(ends[0]) + 1, np.ceil(ends[1])), resolution)
    return _even_breaks(count, found, resolution)


def _nearest_on_grid(breaks: Array, resolution: float) -> Array:
    """Return each break's nearest positive multiple of the unit, if there is a unit."""
    return on_grid(np.round(breaks / resolution).clip(1), resolution) if resolution else breaks


def warn_of_breaks(given: Array, found: FollowUp, resolution: float) -> None:
    """Warn of breaks that the user gave, and that the follow-up cannot use as they are."""
    origin, end = found.start.min(), found.stop.max()
    if (outside := given[(given < origin) | (given > end)]).size:
        warn(
            f"`periods` has {outside.size} break(s) outside the follow-up, which runs from "
            f"{origin:.6g} to {end:.6g}, such as {outside[0]:.6g}. No data bear on a period there. "
            "Check that they are in the unit of `time`."
        )
    moved = _nearest_on_grid(given, resolution)
    if (far := np.abs(moved - given) > _MOST_MOVED * given).any():
        warn(
            f"Periods end on multiples of the resolution, {resolution:.6g}, so in `periods` "
            f"{given[far][0]:.6g} becomes {moved[far][0]:.6g}. If the times are exact, pass "
            "resolution=0."
        )


def _even_breaks(count: int, found: FollowUp, resolution: float) -> Array:
    """Return the event times that best share out the events and the exposure, half and half.

    A long time at risk before the first event, or after the last, gets a period of its own.
    """
    times, events = np.unique(found.stop[found.event > 0], return_counts=True)
    exposure = _time_since(found.start, times) - _time_since(found.stop, times)
    share = (np.cumsum(events) / events.sum() + exposure / exposure[-1]) / 2
    middles = np.round(share[1:] / 2 + share[:-1] / 2, 9)  # So that the unit cannot decide a draw.
    wanted = np.round((np.arange(1, count) / count) ** _SHORTER_AT_FIRST, 9)
    breaks = times[np.searchsorted(middles, wanted)]
    long = (found.stop - found.start).sum() / count
    if count > 1 and exposure[-1] < (count - 1) * long:
        breaks = np.r_[breaks, times[-1]]
    before = on_grid(np.round(times[:1] / resolution) - 1, resolution) if resolution else times[:0]
    is_long = _time_since(found.start, before) - _time_since(found.stop, before) > long
    breaks = np.r_[breaks, before[is_long]]
    return np.unique(breaks[breaks < found.stop.max()])


def _time_since(moments: Array, times: Array) -> Array:
    """Return the sum over the moments of (time - moment), where that is positive."""
    moments = np.sort(moments)
    passed = np.searchsorted(moments, times)
    return passed * times - np.r_[0, np.cumsum(moments)][passed]


def split(found: FollowUp, breaks: Array) -> Pieces:
    """Split each interval at the breaks. A period includes its end."""
    found = found._replace(start=snapped(found.start, breaks), stop=snapped(found.stop, breaks))
    end = np.where(found.is_last, np.inf, found.stop)
    first = np.searchsorted(breaks, found.start, side="right")
    counts = np.maximum(np.searchsorted(breaks, end) - first + 1, 1)
    interval = np.repeat(np.arange(counts.size), counts)
    period = np.arange(interval.size) - (np.cumsum(counts) - counts - first)[interval]
    start = np.maximum(np.r_[0, breaks][period], found.start[interval])
    end, stop = np.minimum(np.r_[breaks, np.inf][period], end[interval]), found.stop[interval]
    is_exit = period == np.searchsorted(breaks, stop)
    event, window = is_exit * found.event[interval], is_exit * found.window[interval]
    exposure = np.maximum(np.minimum(end, stop) - start - window, 0)
    return Pieces(interval, period, start, end - start, exposure, window, event)
