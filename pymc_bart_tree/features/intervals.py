"""Find the place of a new interval among the intervals that were a column's levels."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

_INTERVAL = re.compile(r"[(\[]([^,]{1,40}), ([^,]{1,40})[)\]]")


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError, OverflowError):
        return float((pd.Timedelta if "day" in text else pd.Timestamp)(text).value)
    return np.nan


def _ends(label: str) -> list[float]:
    """Return the ends of an interval of numbers, times or durations, or else two NaN."""
    found = _INTERVAL.fullmatch(label)
    return [_number(text) for text in found.groups()] if found else [np.nan, np.nan]


def place_intervals(labels: list[str], levels: list[str]) -> dict[str, float]:
    """Return the positions in `levels` of those labels that have a clear place there.

    An interval inside a level is that level. One between two levels has a fractional position,
    and one beyond them all lies half a position out. One across a level's end has no place.
    """
    starts, stops = np.array([_ends(level) for level in levels]).reshape(-1, 2).T
    order = np.argsort(starts)
    starts, stops = starts[order], stops[order]
    in_a_row = (starts <= stops).all() and (stops[:-1] <= starts[1:]).all()
    if not (levels and in_a_row and np.unique(np.diff(order)).size <= 1):
        return {}
    step, places = (order[1] - order[0] if order.size > 1 else 1), {}
    for label in labels:
        start, stop = _ends(label)
        inside, below = (starts <= start) & (stop <= stops), int((stops <= start).sum())
        if inside.any():
            places[label] = float(order[inside.argmax()])
        elif below + (stop <= starts).sum() == order.size:
            share = 0.5
            if 0 < below < order.size:
                share = ((start + stop) / 2 - stops[below - 1]) / (starts[below] - stops[below - 1])
            places[label] = float(order[0] + step * (below - 1 + share))
    return places
