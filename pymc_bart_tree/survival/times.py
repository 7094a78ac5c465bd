"""Read times, as numbers or as durations, and take round-off out of them."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_bart_tree.common import Array
from pymc_bart_tree.features import NUMBER, RawColumn, read_table
from pymc_bart_tree.features.raw import DAY, DURATION

ROUND_OFF = 1e-9  # Times that agree to this share of their size are one time.


def as_numbers(column: RawColumn, argument: str, durations: bool) -> Array:
    """Return numbers as they are, and durations in days. Only 0 may be of the other kind."""
    values = column.values.astype(float)
    if (column.kind == DURATION) != durations and np.nan_to_num(values).any():
        raise TypeError(
            f"The follow-up is in durations, so `{argument}` must be too, as with "
            "`pd.to_timedelta([30, 90], 'D')`."
            if durations
            else f"`{argument}` holds durations, and the follow-up plain numbers, whose unit is "
            "not known. Give both as durations, or both as numbers in one unit."
        )
    return values / DAY if column.kind == DURATION else values


def as_column(times: Array, durations: bool) -> RawColumn:
    """Undo `as_numbers`."""
    return RawColumn(DURATION, times * DAY) if durations else RawColumn(NUMBER, times)


def read_times(given: Any, argument: str, durations: bool) -> Array | None:
    """Return one time or a vector of them, or None unless all are finite and from 0 up."""
    column = None
    with suppress(TypeError, ValueError):
        table = read_table(np.atleast_1d(given) if np.ndim(given) == 0 else given)
        column = table.column(0) if len(table.sources) == 1 else None
    if column is None or column.kind not in (NUMBER, DURATION) or column.values.dtype == bool:
        return None
    times = as_numbers(column, argument, durations)
    return times if (np.isfinite(times) & (times >= 0)).all() else None


def read_time(given: Any, argument: str, durations: bool, zero: bool = False) -> float:
    """Return one positive time, or with `zero` perhaps 0."""
    times = None if np.ndim(given) else read_times(given, argument, durations)
    if times is None or not (zero or times[0]):
        raise ValueError(
            f"`{argument}` must be a number or a duration, finite and above 0{' or 0' * zero}; "
            f"got {given!r:.60}."
        )
    return float(times[0])


def without_round_off(times: Array, typical: float) -> Array:
    """Give one value to the times that differ only by round-off, from each other or from 0.

    Below a `typical` time, round-off is taken to be that of the typical one.
    """
    distinct, place = np.unique(np.r_[0, times], return_inverse=True)
    size = np.maximum(np.abs(distinct), typical)
    is_new = np.diff(distinct, prepend=-np.inf) > ROUND_OFF * size
    values, run = distinct[is_new], np.cumsum(is_new) - 1
    values[run[place[0]]] = 0
    return values[run[place[1:]]]


def snapped(times: Array, breaks: Array) -> Array:
    """Move to a break each time that differs from it only by round-off."""
    nearest = np.r_[breaks, 0][np.searchsorted(breaks * (1 + ROUND_OFF), times)]
    return np.where(np.abs(times - nearest) <= ROUND_OFF * nearest, nearest, times)
