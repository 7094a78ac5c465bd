"""The latent variables of Albert and Chib (1993), as in section 4."""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array, kernel
from pymc_bart_tree.sampler.truncated import normal_above


class Probit(NamedTuple):
    """Z_i ~ N(G_i, 1), with signs chosen so that every observation says Z_i > 0."""

    latent: Array  # float64 (row,)
    gain: Array  # float64 (row,): the residual is gain * (Z - G). 0 if the row is unobserved.


@kernel
def draw_latents(probit: Probit, residual: Array, rng: np.random.Generator) -> None:
    """Draw every Z_i given the trees, and renew the residual."""
    for row in range(probit.latent.size):
        gain = probit.gain[row]
        if gain:
            mean = probit.latent[row] - residual[row] / gain
            noise = normal_above(-mean, rng)
            probit.latent[row] = mean + noise
            residual[row] = gain * noise
