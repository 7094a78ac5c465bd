"""An exact move of all the leaves at once, for a likelihood L that couples rows.

Suppose that only the mean of the fit is observed. No tree can then move unless the others make up
for it, and a stand-in that treats each row by itself cannot know that. Here the stand-in q is a
few noisy readings of linear combinations of the fit.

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

from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.edits import copy_trees
from pymc_bart_tree.sampler.linear import leaf_sums
from pymc_bart_tree.sampler.stride import Stride, chance_of
from pymc_bart_tree.sampler.surrogate import LogLikelihood

_MOVES_A_TREE = 3


class Readings(NamedTuple):
    """q: `observed` is `combinations @ fit` plus independent standard normal noise."""

    combinations: Array  # float64 (reading, row)
    observed: Array  # float64 (reading,)


class _LeavesGivenRules:
    """The conjugate algebra under q, in as many dimensions as there are readings."""

    def __init__(self, chain: Chain, q: Readings) -> None:
        self._q, self._sd = q, math.sqrt(chain.leaf_variance)
        self._leaves, self._free = chain.leaves(), chain.free_leaves()
        sums = leaf_sums(chain, q.combinations)
        observed = q.observed - sums[:, ~self._free] @ self._leaves[~self._free]
        # The readings as functions of standardised leaves. Their singular values stay accurate
        # for precisions at which a covariance matrix would have lost its identity term.
        design = self._sd * sums[:, self._free]
        left, self._gains, self._right = np.linalg.svd(design, full_matrices=False)
        self._rotated = left.T @ observed
        unexplained = observed - left @ self._rotated
        variances = 1 + self._gains**2
        squares = unexplained @ unexplained + (self._rotated**2 / variances).sum()
        self.marginal_loglik = -0.5 * float(squares + np.log(variances).sum())

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw from the prior, and replace the components that the readings see."""
        leaves, variances = rng.standard_normal(self._right.shape[1]), 1 + self._gains**2
        seen = self._right @ leaves
        wanted = self._gains * self._rotated / variances + seen / np.sqrt(variances)
        self._leaves[self._free] = self._sd * (leaves + (wanted - seen) @ self._right)
        return self._leaves

    def log_weight(self, fit: Array, loglik: float) -> float:
        """This state's side of the acceptance ratio."""
        residual = self._q.observed - self._q.combinations @ fit
        return self.marginal_loglik + loglik + 0.5 * float(residual @ residual)


class AllLeavesMove:
    """Makes the move, and learns in tuning whether it pays."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.stride = chain, Stride(chain.prior.m)
        self._before = new_trees(chain.prior.m, chain.prior.axes.subset_words)
        self._acceptance, self._tuned = 0.5, 0

    @property
    def share(self) -> float:
        """The share of draws that should try it. It fails where q has too few readings."""
        return min(max(10 * self._acceptance, 0.02), 1)

    def record(self, chance: float, tune: bool) -> None:
        """In tuning, learn from an attempt. At least half of the attempts touch the rules."""
        if tune:
            self._tuned += 1
            self._acceptance += (chance - self._acceptance) / min(self._tuned + 1, 50)
            self.stride.adapt(chance, 1 / math.sqrt(self._tuned))
            self.stride.log_trees = max(self.stride.log_trees, math.log(0.5))

    def update(self, q: Readings, loglik: LogLikelihood, attempts: int, tune: bool) -> None:
        """Try the move several times."""
        chain, rng = self.chain, self.chain.rng
        fit, nothing, counts = chain.fit(), np.zeros(chain.n_rows), chain.state.tally.copy()
        current = _LeavesGivenRules(chain, q).log_weight(fit, loglik(fit))
        for _ in range(attempts):
            copy_trees(chain.state.trees, self._before, chain.all_trees)
            block = rng.permutation(chain.all_trees)[: int(self.stride.trees + rng.random())]
            chain.set_gaussian_likelihood(nothing, nothing)
            chain.update(block, _MOVES_A_TREE, reversible=True)
            leaves = _LeavesGivenRules(chain, q)
            chain.set_leaves(leaves.draw(rng))
            fit = chain.fit()
            proposed = leaves.log_weight(fit, loglik(fit))
            chance = chance_of(proposed - current) if math.isfinite(proposed) else 0.0
            if rng.random() < chance:
                current = proposed
            else:
                copy_trees(self._before, chain.state.trees, chain.all_trees)
            self.record(chance, tune)
        chain.state.tally[:] = counts  # The statistics describe the sweeps.
