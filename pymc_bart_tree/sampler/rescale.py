"""A joint draw of k and the spread of the leaves.

Hundreds of leaves pin k, so its Gibbs draw crawls. Scaling them all along with k does no better,
because the data pin their sum. But most of each leaf is prior noise that other trees cancel, and
that part can be scaled.

Target. The forest's conditional under the chain's working likelihood.

Move. Boosting gives leaves b that fit the data. They depend on the rules, and on neither k nor the
leaves that move. In the place of k they read an auxiliary copy of it, whose log has normal noise.
For a number t, the leaves mu go to b + exp(t) (mu - b), and k to exp(-t) k. These maps are a group,
so t is drawn from the target at the moved state times the Jacobian (Liu and Sabatti 2000), by a
slice step, which is reversible. The leaves of a tree with a directed rule would lose their order,
and stay as they are.

A forest for a scale of noise has few trees, and the data often hardly see them. For it b is
zero, and all the leaves move.
"""

import math

import numpy as np

from pymc_bart_tree.forest.hyperpriors import BASE_K, MANY_TREES
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hard.boosting import boost
from pymc_bart_tree.sampler.hyper import is_k_free
from pymc_bart_tree.sampler.linear import free_leaves, free_trees
from pymc_bart_tree.sampler.slice import slice_step
from pymc_bart_tree.sampler.state import LeafModel

# t can go far if b is both small and close. So the first trees share the large effects among them.
_FIRST_RATE = 0.2
_SD_OF_THE_COPY = 0.5  # Far more than t mostly is, and little enough for b.
_WIDTH, _WIDTH_AROUND_ZERO = 0.05, 1.0
_SWEEPS_BETWEEN = 8  # The move costs about as much as a sweep.
_SWEEPS_BETWEEN_BESIDE_CURVES = 2  # For a small forest, whose sd may then have far to go toward 0.


def is_due(chain: Chain) -> bool:
    """Say whether the move is to follow the sweep that was last made."""
    prior = chain.prior
    is_wanted = is_k_free(chain) and not prior.axes.soft
    is_small = prior.additive and prior.m < MANY_TREES
    between = _SWEEPS_BETWEEN_BESIDE_CURVES if is_small else _SWEEPS_BETWEEN
    return prior.is_for_noise or (is_wanted and chain.sweeps_made % between == 0)


def _boosted(chain: Chain, leaves: Array, variance: float) -> tuple[Array, Array, int]:
    """Return b, the fit of the leaves less that of b, and the number of leaves that are held."""
    state, likelihood = chain.state, chain.likelihood
    chosen, is_held = np.flatnonzero(free_trees(chain)), ~free_leaves(chain)
    fit = chain.sum_of(chosen)
    chain.set_leaves(leaves * is_held)
    with likelihood.moved_by(-fit):
        rates = np.geomspace(_FIRST_RATE, 1, chosen.size)
        model = LeafModel(likelihood.precision, variance, 0.0)
        boost(state.trees, chosen, rates, state.table, state.rows, model)
    return chain.leaves(), fit - chain.sum_of(chosen), int(is_held.sum())


def rescale(chain: Chain) -> None:
    """Draw t, and move k, the leaves and the working residual."""
    prior, variance, leaves = chain.prior.k_prior, chain.prior.base_variance, chain.leaves()
    if chain.prior.is_for_noise:
        noise, precision = 0.0, 0.0
        boosted, away, held, width = 0 * leaves, chain.sum_of_trees(), 0, _WIDTH_AROUND_ZERO
    else:
        noise, precision = chain.rng.normal(0, _SD_OF_THE_COPY), _SD_OF_THE_COPY**-2
        boosted, away, held = _boosted(chain, leaves, chain.leaf_variance * math.exp(2 * noise))
        width = _WIDTH
    rest, (slope, curvature) = leaves - boosted, chain.likelihood.along(away)
    squares = np.array([prior.squares * variance + boosted @ boosted, 2 * boosted @ rest])
    squares *= (chain.hyper.k / BASE_K) ** 2 / variance

    def log_density(t: float) -> float:
        step, shrink = math.expm1(t), math.exp(-t)
        if chain.hyper.k * shrink < prior.least:
            return -math.inf
        log_prior = -(prior.degrees + held) * t - (squares[0] * shrink + squares[1]) * shrink / 2
        return log_prior - precision * (t - noise) ** 2 / 2 + step * (slope - step * curvature / 2)

    t = slice_step(log_density, 0.0, width, chain.rng)
    chain.set_leaves(leaves + math.expm1(t) * rest)
    chain.hyper = chain.hyper._replace(k=chain.hyper.k * math.exp(-t))
    chain.likelihood.move(math.expm1(t) * away)
