"""An exact move of all the leaves at once, for a likelihood L that couples rows.

Suppose that only the mean of the fit is observed. No tree can then move unless the others make up
for it, and a surrogate that treats each row by itself cannot know that. Here the surrogate q is a
few noisy observations of linear combinations of the fit.

Target. The forest's conditional, prior x L.

Proposal. Some trees get new rules, by moves that are reversible with respect to the tree prior.
Then every leaf of the forest is drawn from its Gaussian conditional under q. The leaves of a tree
with a directed rule are not Gaussian. They move in the first step, and count among its rules.

Ratio. The tree prior cancels with the first step. The second leaves the marginal likelihood of
the rules under q, with all the leaves integrated out, times L / q at the leaves that were drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.gibbs import update_trees
from pymc_bart_tree.sampler.linear import free_leaves, leaf_sums
from pymc_bart_tree.updates.surrogate import LogLikelihood, chance_of

_MOVES_A_TREE = 3  # Few single proposals change a rule, and they cost little beside the rest.


class LinearObservations(NamedTuple):
    """q: `observed` is `combinations @ fit` plus independent standard normal noise."""

    combinations: Array  # float64 (observation, row)
    observed: Array  # float64 (observation,)


class _LeavesGivenRules:
    """The conjugate algebra under q, in as many dimensions as there are observations."""

    def __init__(self, chain: Chain, q: LinearObservations) -> None:
        self._q, self._sd = q, math.sqrt(chain.leaf_variance)
        self._leaves, self._free = chain.leaves(), free_leaves(chain)
        sums = leaf_sums(chain, q.combinations)
        observed = q.observed - sums[:, ~self._free] @ self._leaves[~self._free]
        observed -= (chain.beside_trees() * q.combinations).sum(axis=1)
        # The observations as functions of standardised leaves. Their singular values stay accurate
        # for precisions at which a covariance matrix would have lost its identity term.
        design = self._sd * sums[:, self._free]
        left, self._gains, self._right = np.linalg.svd(design, full_matrices=False)
        self._rotated = left.T @ observed
        unexplained = observed - left @ self._rotated
        variances = 1 + self._gains**2
        squares = unexplained @ unexplained + (self._rotated**2 / variances).sum()
        self.marginal_loglik = -0.5 * float(squares + np.log(variances).sum())

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw from the prior, and replace the components that the observations see."""
        leaves, variances = rng.standard_normal(self._right.shape[1]), 1 + self._gains**2
        seen = self._right @ leaves
        wanted = self._gains * self._rotated / variances + seen / np.sqrt(variances)
        self._leaves[self._free] = self._sd * (leaves + (wanted - seen) @ self._right)
        return self._leaves

    def log_weight(self, fit: Array, loglik: LogLikelihood) -> float:
        """Return this state's side of the acceptance ratio."""
        residual = self._q.observed - self._q.combinations @ fit
        return self.marginal_loglik + loglik(fit) + 0.5 * float(residual @ residual)


class Settings(NamedTuple):
    q: LinearObservations
    trees: int  # How many get new rules.
    attempts: int


class Info(NamedTuple):
    chance: float  # Of acceptance, as a mean over the attempts.


def update(state: Chain, target: LogLikelihood, settings: Settings) -> Info:
    """Propose new rules for some trees and new leaves for all, and accept or reject them."""
    rng, q = state.rng, settings.q
    nothing, counts, chances = np.zeros(state.n_rows), state.tallies.copy(), []
    current = _LeavesGivenRules(state, q).log_weight(state.fit(), target)
    for _ in range(settings.attempts):
        state.back_up(state.all_trees)
        state.likelihood.set_gaussian(nothing, nothing)
        block = rng.permutation(state.all_trees)[: settings.trees]
        update_trees(state, block, _MOVES_A_TREE, reversible=True)
        leaves = _LeavesGivenRules(state, q)
        state.set_leaves(leaves.draw(rng))
        proposed = leaves.log_weight(state.fit(), target)
        chances.append(chance_of(proposed - current) * math.isfinite(proposed))
        if rng.random() < chances[-1]:
            current = proposed
        else:
            state.undo(state.all_trees)
    state.tallies[:] = counts  # The statistics describe the sweeps.
    return Info(float(np.mean(chances)))
