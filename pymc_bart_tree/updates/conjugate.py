"""Backfitting, where the likelihood is Gaussian in each row's fit, or is so given probit latents.

Target. The forest's conditional. Both likelihoods are in d, the change from the present fit.
"""

from typing import NamedTuple

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import sweep


class Gaussian(NamedTuple):
    """The log likelihood `gradient @ d - weight @ d**2 / 2`."""

    gradient: Array
    weight: Array


class Probit(NamedTuple):
    """The likelihood prod Phi(mean + slope * d)."""

    mean: Array
    slope: Array


class Settings(NamedTuple):
    sweeps: int


class Info(NamedTuple):
    precision: Array  # Roughly, what the data give each row.


def update(state: Chain, target: Gaussian | Probit, settings: Settings) -> Info:
    """Sweep over the trees."""
    if isinstance(target, Gaussian):
        state.likelihood.set_gaussian(*target)
        precision = target.weight
    else:
        state.likelihood.set_probit(*target)
        precision = target.slope**2 / 2  # About half of what the latents would give.
    sweep(state, settings.sweeps)
    return Info(precision)
