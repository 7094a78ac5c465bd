"""The standard normal on an interval, however narrow or far out in a tail."""

import math

import numpy as np

from pymc_bart_tree.kernels.jit import inline, kernel

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@inline
def normal_above(limit: float, rng: np.random.Generator) -> float:
    """A standard normal draw, given that it exceeds `limit`."""
    if not 0.3 < limit < np.inf:
        while True:
            draw = rng.standard_normal()
            if draw > limit or not limit < np.inf:
                return draw
    rate = 0.5 * (limit + math.hypot(limit, 2.0))  # The exponential envelope of Robert (1995).
    while True:
        draw = limit + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() >= (draw - rate) ** 2:
            return draw


@kernel
def normal_between(low: float, high: float, rng: np.random.Generator) -> float:
    """A standard normal draw, given that it lies between the two."""
    sign = 1.0
    if high < -low:
        sign, low, high = -1.0, -high, -low
    if not low < high or low > 1e8:  # Floats could not tell a draw from the limit.
        return sign * low
    peak = max(low, 0.0)
    nearly_flat = (high - peak) * (high + peak) < 2
    while True:
        if nearly_flat:
            draw = low + (high - low) * rng.random()
            if 2 * rng.standard_exponential() >= (draw - peak) * (draw + peak):
                return sign * draw
        else:
            draw = normal_above(low, rng)
            if draw <= high:
                return sign * draw


@kernel
def _log_above(limit: float) -> float:
    if limit < 30:
        return math.log(0.5 * math.erfc(limit * _ROOT_HALF))
    inverse = 1 / (limit * limit)  # The asymptotic series, since erfc would underflow.
    series = math.log1p(-inverse * (1 - 3 * inverse * (1 - 5 * inverse * (1 - 7 * inverse))))
    return series - 0.5 * limit * limit - math.log(limit) - _LOG_ROOT_TWO_PI


@kernel
def log_mass_between(low: float, high: float) -> float:
    """The log probability that a standard normal lies between the two.

    Limits that were rounded to the same number count as very close, and not as impossible.
    """
    if high < -low:
        low, high = -high, -low
    if high == np.inf:
        return 0.0 if low == -np.inf else _log_above(low)
    width, middle = max(high - low, 1e-9 / (1 + high)), 0.5 * (low + high)
    if width * (1 + high) < 1e-4:
        return math.log(width) - 0.5 * middle * middle - _LOG_ROOT_TWO_PI
    from_low = _log_above(low)
    return from_low + math.log(-math.expm1(_log_above(high) - from_low))
