"""A joint draw of k and the spread of the leaves, for a forest of many hard trees.

Thousands of leaves pin k, so its Gibbs draw crawls. Scaling them all along with k does no better,
because the data pin their sum. But most of each leaf is prior noise that other trees cancel, and
that part can be scaled.

Target. The forest's conditional under the chain's working likelihood.

Move. Boosting gives leaves b that fit the data. They depend on the rules, and on neither k nor the
leaves that move. For a number t, the leaves mu go to b + exp(t) (mu - b), and k to exp(-t) k. These
maps are a group, so t is drawn from the target at the moved state times the Jacobian (Liu and
Sabatti 2000), by a slice step, which is reversible. The leaves of a tree with a directed rule would
lose their order, and stay as they are.
"""

import math

import numpy as np

from pymc_bart_tree.forest.hyperpriors import BASE_K, K_DEGREES, MANY_TREES
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hard.boosting import boost
from pymc_bart_tree.sampler.linear import free_leaves, free_trees
from pymc_bart_tree.sampler.slice import slice_step
from pymc_bart_tree.sampler.state import LeafModel

# t can go far if b is both small and close. So the first trees share the large effects among them.
_FIRST_RATE = 0.1
_WIDTH = 0.05
_SWEEPS_BETWEEN = 8  # The move costs about as much as a sweep.


def is_due(chain: Chain) -> bool:
    """Say whether the move is to follow the sweep that was last made."""
    prior = chain.prior
    is_wanted = prior.learn_k and prior.m >= MANY_TREES and not prior.axes.soft
    return is_wanted and chain.sweeps_made % _SWEEPS_BETWEEN == 0


def rescale(chain: Chain) -> None:
    """Draw t, and move k, the leaves and the working residual."""
    state, likelihood, variance = chain.state, chain.likelihood, chain.prior.base_variance
    chosen, leaves = np.flatnonzero(free_trees(chain)), chain.leaves()
    fit, is_held = chain.sum_of(chosen), ~free_leaves(chain)
    chain.set_leaves(leaves * is_held)
    with likelihood.moved_by(-fit):
        rates = np.geomspace(_FIRST_RATE, 1, chosen.size)
        model = LeafModel(likelihood.precision, variance, 0.0)
        boost(state.trees, chosen, rates, state.table, state.rows, model)
    boosted, away = chain.leaves(), fit - chain.sum_of(chosen)
    rest, held = leaves - boosted, np.count_nonzero(is_held)
    slope, curvature = likelihood.along(away)
    squares = np.array([K_DEGREES * variance + boosted @ boosted, 2 * boosted @ rest, rest @ rest])
    squares *= (chain.hyper.k / BASE_K) ** 2 / variance

    def log_density(t: float) -> float:
        step, shrink = math.expm1(t), math.exp(-t)
        if chain.hyper.k * shrink < chain.prior.least_k:
            return -math.inf
        log_prior = -(K_DEGREES + held) * t - (squares[0] * shrink + squares[1]) * shrink / 2
        return log_prior + step * (slope - step * curvature / 2)

    t = slice_step(log_density, 0.0, _WIDTH, chain.rng)
    chain.set_leaves(leaves + math.expm1(t) * rest)
    chain.hyper = chain.hyper._replace(k=chain.hyper.k * math.exp(-t))
    likelihood.move(math.expm1(t) * away)
