"""An auxiliary observation of a forest's level, for a surrogate that pins it too tightly.

Under `f - f.mean()` the level is free, but a surrogate by row ties it to wherever tuning left it.
So a noisy observation of the level is drawn, with the precision that q has in excess.

Target. The forest's conditional, times that of the observation given the forest. Drawing it is a
Gibbs step, and given it the likelihood has one more Gaussian factor. q gains that factor's
gradient, and already has its curvature.
"""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.updates.surrogate import LogLikelihood, Surrogate


class Settings(NamedTuple):
    q: Surrogate
    precision: float  # Of the observation. It must be positive.


class Info(NamedTuple):
    """Both are given the observation."""

    loglik: LogLikelihood
    q: Surrogate


def update(state: Chain, target: LogLikelihood, settings: Settings) -> Info:
    """Draw the observation."""
    q, precision = settings
    shares = q.weight / q.weight.sum()
    observed = shares @ state.fit() + state.rng.standard_normal() / np.sqrt(precision)
    pull = precision * (observed - shares @ q.around) * shares
    return Info(
        lambda fit: target(fit) - precision * float(observed - shares @ fit) ** 2 / 2,
        q._replace(gradient=q.gradient + pull),
    )
