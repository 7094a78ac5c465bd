"""A surrogate and its remainder, for a likelihood with a gradient and a term for each row.

Both follow the model's other variables, at the cost of five gradients a draw.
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


def _tamed(slopes: Array, mean: Array, sd: Array) -> Array:
    """Return the slopes at the nodes, with a parabola or a line in rows where some are useless."""
    wild = ~(np.abs(slopes) * sd < _LARGEST)
    if not wild.any():
        return slopes
    _, slope, weight = from_secants(slopes[0], slopes[1], slopes[2], mean, sd)
    slopes = np.where(wild.any(axis=0), _THROUGH_THREE @ slopes[:3], slopes)
    return np.where(wild[:3].any(axis=0), slope - _NODES[:, None] * weight * sd, slopes)


def expand(
    gradient: ByRow, kinks: Kinks | None, mean: Array, sd: Array
) -> tuple[Surrogate, Remainder]:
    """Return the surrogate and the remainder of each row's likelihood, across its fit's spread."""
    fits, reach = mean + _NODES[:, None] * sd, _REACH * sd
    slopes = np.array([gradient(fit) for fit in fits])
    slopes = _tamed(slopes - kinks.gradient(fits) if kinks else slopes, mean, sd)
    slope, fall = (slopes[0] + slopes[2]) / 2, (slopes[0] - slopes[2]) / 2
    left_out = slopes - slope + _NODES[:, None] * fall
    coefficients, terms = _FROM_SLOPES @ left_out * reach, _NO_KINKS
    steepest = np.abs(left_out).max(axis=0) + np.abs(fall)
    weight = np.maximum(fall, _LEAST_WEIGHT * steepest) / sd
    coefficients[-2] += (weight - fall / sd) * reach**2 / 2
    if kinks:  # q takes the mean slope and curvature of each, over a normal spread of the fit.
        z = (kinks.place - mean) / sd
        pull = kinks.strength * erf(z / np.sqrt(2))
        density = np.maximum(np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2), _LEAST_WEIGHT)
        curvature = kinks.strength / sd * density
        slope, weight = slope + pull, weight + curvature
        a, b, c = curvature * reach**2 / 2, -pull * reach, kinks.strength * reach
        terms = np.array([a, b, c, z / _REACH])
    return Surrogate(mean, slope, weight), Remainder(mean, reach, coefficients, terms)
