"""Slice sampling in one dimension (Neal 2003), for moves that need no tuning."""

from collections.abc import Callable

import numpy as np

_MAX_STEPS = 32


def slice_step(
    log_density: Callable[[float], float], start: float, width: float, rng: np.random.Generator
) -> float:
    """Step out and shrink. `width` must not depend on `start`."""
    height = log_density(start) - rng.standard_exponential()
    if not np.isfinite(height):
        return start
    low = start - width * rng.random()
    high = low + width
    steps_down = int(_MAX_STEPS * rng.random())
    for _ in range(steps_down):
        if not log_density(low) > height:
            break
        low -= width
    for _ in range(_MAX_STEPS - 1 - steps_down):
        if not log_density(high) > height:
            break
        high += width
    while True:
        point = low + (high - low) * rng.random()
        if point == start or log_density(point) >= height:
            return point
        low, high = (point, high) if point < start else (low, point)
