"""Backfitting with a draw of sigma between the sweeps, under any prior on sigma.

With few rows, sigma and the trees hold each other nearly still, so one update of sigma a draw
would crawl. This is equation (11) of Chipman, George and McCulloch (2010).

Assumption. For a scalar s = exp(u), the log likelihood is `s**power * A(fit) + B(u)`. All of the
weights then scale together, and the sum of squares S is all that u needs to know about the trees.

Target. The joint conditional of u and the trees.

Proposal. The weights are multiplied by r = chi-square(N) / S for N weighted rows. For one Normal
observation a row that is the likelihood's own conditional, whatever u was before.

Ratio. Write the target as the proposal's density times a remainder. Both hold the trees only in
the term -S / 2, so the remainder is the same for every forest. It can therefore be read from the
whole log density at the fit with which the draw began, and the trees need not be evaluated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.updates.conjugate import Gaussian


class Target(NamedTuple):
    likelihood: Gaussian  # At the present u.
    u: Array
    power: float
    log_density: Callable[[Array], float]  # The model's, as a function of u at the present fit.


class Settings(NamedTuple):
    sweeps: int
    between: int  # The most sweeps from one draw of sigma to the next.


class Info(NamedTuple):
    u: Array


def update(state: Chain, target: Target, settings: Settings) -> Info:
    """Alternate sweeps with Metropolis-Hastings steps for u."""
    likelihood, rng, u, (sweeps, between) = state.likelihood, state.rng, target.u, settings
    likelihood.set_gaussian(*target.likelihood)
    gradient, weight = target.likelihood
    has_weight = weight > 0
    if gradient[~has_weight].any() or not (count := np.count_nonzero(has_weight)):
        sweep(state, sweeps)
        return Info(u)
    current = target.log_density(u)
    first_squares = float(gradient @ (gradient / np.where(has_weight, weight, 1)))
    within = first_squares - likelihood.sum_of_squares()  # Rows that are merged hide this part.
    for left in range(-(-sweeps // between), 0, -1):
        sweep(state, run := sweeps // left)
        sweeps -= run
        log_r = math.log(rng.chisquare(count) / max(within + likelihood.sum_of_squares(), 1e-300))
        moved, r = np.asarray(u + log_r / target.power, u.dtype), math.exp(log_r)
        proposed = target.log_density(moved)
        log_proposal_ratio = (count * log_r - (r - 1) * first_squares) / 2
        if -rng.standard_exponential() < proposed - current - log_proposal_ratio < math.inf:
            u, current, first_squares, within = moved, proposed, r * first_squares, r * within
            likelihood.precision *= r
    return Info(u)
