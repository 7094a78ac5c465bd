"""A surrogate and its remainder, for a likelihood with a gradient and a term for each row.

The terms up to the third order follow the model's other variables, at the cost of three gradients
a draw. Those of higher order matter less, and stay as tuning found them.
"""

import numpy as np
from scipy.special import erf

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.remainder import DEGREE, Remainder
from pymc_bart_tree.tuning.kinks import ByRow, Kinks
from pymc_bart_tree.tuning.surrogates import from_secants
from pymc_bart_tree.updates.surrogate import Surrogate

# The gradient is interpolated at these many sds of the fit, and a chain seldom leaves the reach.
_NODES, _REACH = np.array([-1, 0, 1, -3, 3]), 4
# From a polynomial's slopes at the nodes to its coefficients, the highest power first.
_FROM_SLOPES = np.linalg.inv(np.vander(_NODES / _REACH) * np.arange(DEGREE, 0, -1))
_THROUGH_THREE = np.vander(_NODES, 3) @ np.linalg.inv(np.vander(_NODES[:3]))  # Their parabola.
# The remainder follows a row's fit through its float32 residual, which needs some weight. This is
# the least, as a share of the remainder's own curvature.
_LEAST_WEIGHT = 3e-3
_LARGEST = 1e12  # A row whose terms go beyond this is left to the likelihood's own decision.
_NO_KINKS = np.zeros((4, 0))


def _smooth_slopes(gradient: ByRow, kinks: Kinks | None, fits: Array) -> Array:
    """Return the gradient at each of some fits, less that of the kinks."""
    slopes = np.array([gradient(fit) for fit in fits])
    return slopes - kinks.gradient(fits) if kinks else slopes


class Expansion:
    """The likelihood of each row across the spread of its fit, at one point of tuning."""

    def __init__(self, gradient: ByRow, kinks: Kinks | None, mean: Array, sd: Array) -> None:
        self._sd, self._reach = sd, _REACH * sd
        slopes = _smooth_slopes(gradient, kinks, mean + _NODES[:, None] * sd)
        slopes -= _THROUGH_THREE @ slopes[:3]
        slopes[:, ~(np.abs(slopes) * sd < _LARGEST).all(axis=0)] = 0
        self._coefficients = _FROM_SLOPES @ slopes * self._reach
        self._steepest = np.abs(slopes).max(axis=0)

    def at(self, gradient: ByRow, kinks: Kinks | None, mean: Array) -> tuple[Surrogate, Remainder]:
        """Return the surrogate and the remainder at another point."""
        sd, reach, coefficients = self._sd, self._reach, self._coefficients.copy()
        low, middle, high = _smooth_slopes(gradient, kinks, mean + _NODES[:3, None] * sd)
        slope, weight = (low + high) / 2, (low - high) / (2 * sd)
        bend = slope - middle
        if not (usable := (np.abs(bend) + np.abs(weight * sd)) * sd < _LARGEST).all():
            _, slope, one_sided = from_secants(low, middle, high, mean, sd)
            slope = np.where(usable, (low + high) / 2, slope)
            weight, bend = np.where(usable, weight, one_sided), np.where(usable, bend, 0)
        coefficients[-3] += bend * reach * (_REACH**2 / 3)
        coefficients[-1] -= bend * reach
        steepest = self._steepest + np.abs(bend) + np.abs(weight * sd)
        total, terms = np.maximum(weight, _LEAST_WEIGHT * steepest / sd), _NO_KINKS
        coefficients[-2] += (total - weight) * reach**2 / 2
        if kinks:  # q takes the mean slope and curvature of each, over a normal spread of the fit.
            z = (kinks.place - mean) / sd
            pull = kinks.strength * erf(z / np.sqrt(2))
            density = np.maximum(np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2), _LEAST_WEIGHT)
            curvature = kinks.strength / sd * density
            slope, total = slope + pull, total + curvature
            a, b, c = curvature * reach**2 / 2, -pull * reach, kinks.strength * reach
            terms = np.array([a, b, c, z / _REACH])
        return Surrogate(mean, slope, total), Remainder(mean, reach, coefficients, terms)
