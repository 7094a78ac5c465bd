"""The unit to which times were rounded up, and the interval in which each event then lies."""

from fractions import Fraction

import numpy as np

from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.survival.follow_up import FollowUp

_MOST_UNITS = 100_000  # In the last event's time. Any finer grid is as good as exact.
_SLACK = 0.05  # In units, for an event. Years in whole days, or months to two decimals, need it.
_SLACK_OF_EXACT = 1e-4  # In units, for entry and censoring, which need not lie on the grid.
_RARE = 1e-4  # The chance below which times lie on a grid by no accident.
_MOST_BIAS = 0.02  # In a hazard, from a reading of the times that is in doubt.
_MOST_LEAD = 2.0  # In the log likelihood, of a probability over a density.


def as_fraction(unit: float) -> Fraction:
    """Return a simple fraction, such as 1/12, that equals a unit to the precision of float32."""
    fractions = (Fraction(unit).limit_denominator(10**digits) for digits in range(400))
    return next(x for x in fractions if abs(x - unit) <= 1e-7 * unit)


def on_grid(counts: Array, unit: float) -> Array:
    """Return multiples of a unit. Three tenths are 0.3, and twelve twelfths are 1."""
    fraction = as_fraction(unit)
    return counts * float(fraction.numerator) / float(fraction.denominator)


def rounded_up(times: Array, unit: float) -> Array:
    """Return exact times as they would be recorded."""
    return on_grid(np.ceil(times / unit), unit) if unit else times


def infer_resolution(found: FollowUp) -> float:
    """Return the largest unit of which all event times are multiples, if some tie, or else 0."""
    events = found.stop[(found.event > 0) & (found.stop > 0)]
    times = np.unique(events)
    if not times.size:
        return 0.0
    shares, counts = times / times[-1], np.arange(1, _MOST_UNITS + 1)
    for share in shares:
        counts = counts[np.abs(counts * share - np.round(counts * share).clip(1)) <= _SLACK]
        if not counts.size:
            break
    for count in counts:
        multiples = np.round(count * shares)
        distinct, error = np.unique(multiples).size, np.abs(count * shares - multiples).max()
        if count * (2 * error) ** max(distinct - 1, 1) < _RARE:
            return float(as_fraction(times[-1] / count)) if distinct < events.size else 0.0
    return 0.0


def with_windows(found: FollowUp, resolution: float, first: float) -> FollowUp:
    """Put each event at the end of the window in which it lies, and give that window's length.

    With exact times only an event at 0 has one, which ends at `first`.
    """
    ended = found.event > 0
    if not resolution:
        window = first * (ended & (found.stop == 0))
        return found._replace(stop=found.stop + window, window=window)
    start, stop = (_nearly_on_grid(x, resolution) for x in (found.start, found.stop))
    least = np.floor(start / resolution + _SLACK_OF_EXACT) + 1
    counts = np.maximum(np.ceil(stop / resolution - _SLACK), least)
    stop = np.where(ended, on_grid(counts, resolution), stop)
    window = ended * (stop - np.maximum(on_grid(counts - 1, resolution), start))
    return found._replace(start=start, stop=stop, window=window)


def _nearly_on_grid(times: Array, unit: float) -> Array:
    nearest = on_grid(np.round(times / unit), unit)
    return np.where(np.abs(times - nearest) <= _SLACK_OF_EXACT * unit, nearest, times)


def _crude_rate(found: FollowUp) -> float:
    return np.count_nonzero(found.event) / float((found.stop - found.start).sum())


def warn_if_off_grid(given: FollowUp, resolution: float) -> None:
    """Warn of event times that are no multiples of the unit."""
    units = given.stop[given.event > 0] / (resolution or np.inf)
    if count := np.count_nonzero(np.abs(units - np.round(units)) > _SLACK):
        warn(
            f"{count} of {units.size} event times are no multiples of the `resolution`, "
            f"{resolution:.6g}, and are rounded up to the next one."
        )


def warn_if_in_doubt(given: FollowUp, resolution: float) -> None:
    """Warn where times were rounded in a way that no inferred unit describes, and it matters."""
    rate, events = _crude_rate(given), given.stop[given.event > 0]
    if not events.all() and rate * resolution / 2 > _MOST_BIAS:
        warn(
            f"The event times are multiples of {resolution:.6g}, and are read as rounded up. But "
            "some are 0, which suggests that they were rounded down. If so, add one unit to each "
            "event's time. If not, pass that unit as `resolution`."
        )
    times, counts = np.unique(events[events > 0], return_counts=True)
    gaps = np.diff(np.r_[0, times, np.inf])
    unexplained = np.maximum(np.minimum(gaps[1:], gaps[:-1]) - resolution, 0)
    if (counts - 1) @ unexplained / 2 > _MOST_BIAS * events.size / rate:
        reading = f"rounded up to {resolution:.6g}" if resolution else "exact"
        warn(
            f"Many events are tied at times that lie far apart, but these are read as {reading}, "
            "since no larger unit divides them all. If events were seen only at visits, survival "
            "comes out too high. Give the times as multiples of the interval between visits, or "
            "confirm the reading with `resolution`."
        )


def warn_unless_comparable(found: FollowUp, resolution: float) -> None:
    """Warn if the log likelihood lies far from that of a density at the recorded times."""
    windows = found.window[found.window > 0]
    if resolution and abs(np.sum(np.log(windows) + _crude_rate(found) * windows / 2)) > _MOST_LEAD:
        warn(
            f"The times are read as rounded up to {resolution:.6g}, so this log likelihood is that "
            "of a probability, and not of a density. Compare it only with models that score the "
            "same intervals. To confirm that unit, pass it to Hazard as `resolution`."
        )
