"""The latent variables of Albert and Chib (1993), as in section 4."""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array, inline, kernel


class Probit(NamedTuple):
    """Z_i ~ N(G_i, 1), with signs chosen so that every observation says Z_i > 0."""

    latent: Array  # float64 (row,)
    gain: Array  # float64 (row,): the residual is gain * (Z - G). 0 if the row is unobserved.


@inline
def _normal_above(limit: float, rng: np.random.Generator) -> float:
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
def draw_latents(probit: Probit, residual: Array, rng: np.random.Generator) -> None:
    """Draw every Z_i given the trees, and renew the residual."""
    for row in range(probit.latent.size):
        gain = probit.gain[row]
        if gain:
            mean = probit.latent[row] - residual[row] / gain
            noise = _normal_above(-mean, rng)
            probit.latent[row] = mean + noise
            residual[row] = gain * noise
