"""Slice sampling in one dimension (Neal 2003). A `width` must not depend on the `start`."""

from collections.abc import Callable
from functools import cache

import numpy as np

_MAX_STEPS = 32

LogDensity = Callable[[float], float]


def _step_out(
    log_density: LogDensity, start: float, height: float, width: float, rng: np.random.Generator
) -> tuple[float, float]:
    """An interval that is as likely to be found from any of the slice's points within it."""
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
    return low, high


def slice_step(
    log_density: LogDensity, start: float, width: float, rng: np.random.Generator
) -> float:
    """Step out, and shrink until a point is in the slice."""
    height = log_density(start) - rng.standard_exponential()
    if not np.isfinite(height):
        return start
    low, high = _step_out(log_density, start, height, width, rng)
    while True:
        point = low + (high - low) * rng.random()
        if point == start or log_density(point) >= height:
            return point
        low, high = (point, high) if point < start else (low, point)


def screened_step(
    log_density: LogDensity, screen: LogDensity, width: float, rng: np.random.Generator
) -> float:
    """From 0, make a slice step under a cheaper density, which the true one accepts or rejects.

    A slice step is reversible, so the ratio is that of the true density over the screen.
    """
    screen = cache(screen)
    point, current = slice_step(screen, 0.0, width, rng), log_density(0.0) - screen(0.0)
    log_ratio = log_density(point) - screen(point) - current
    return point if -rng.standard_exponential() < log_ratio < np.inf else 0.0


def reflecting_step(
    log_density: LogDensity, start: float, width: float, rng: np.random.Generator
) -> float:
    """Step out, and go to the far side of the slice. This overrelaxes, and does not mix by itself.

    The mirror is the top of a parabola through the interval's ends and middle. It depends on the
    interval alone, so the reflection is its own inverse, and keeps the slice's uniform density if
    it is refused whenever it leaves the interval or the slice.
    """
    log_density = cache(log_density)
    height = log_density(start) - rng.standard_exponential()
    if not np.isfinite(height):
        return start
    low, high = _step_out(log_density, start, height, width, rng)
    mirror = (low + high) / 2
    left, middle, right = (log_density(x) for x in (low, mirror, high))
    if 0 < (curvature := 2 * middle - left - right) < np.inf:
        mirror += (high - low) / 4 * (right - left) / curvature
    point = 2 * mirror - start
    return point if low < point < high and log_density(point) >= height else start
