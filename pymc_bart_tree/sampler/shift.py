"""A straight line through a forest's leaves and curves, with their log prior along it."""

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.linear import in_order, project_onto_leaves


class Shift:
    """It starts where the chain now is. Its direction depends on the rules and the sds alone."""

    def __init__(self, chain: Chain, of_leaves: Array | float, of_curves: Array | None) -> None:
        """Take the change in the leaves and in the curves' values, for one unit."""
        self._chain, self._leaves, self._of_curves = chain, chain.leaves(), of_curves
        self._of_leaves = of_leaves = np.zeros(self._leaves.size) + of_leaves
        self.slope = -float(of_leaves @ self._leaves) / chain.leaf_variance
        self.curvature = float(of_leaves @ of_leaves) / chain.leaf_variance
        if chain.curves and of_curves is not None:
            slope, curvature = chain.curves.along(of_curves)
            self.slope, self.curvature = self.slope + slope, self.curvature + curvature

    @classmethod
    def of_level(cls, chain: Chain, held: Array | None = None) -> "Shift":
        """Add exactly 1 at every row, and leave some trees as they are.

        The curves' level takes it if there is one, since the trees' prior may be far narrower.
        """
        if chain.curves:
            return cls(chain, 0.0, chain.curves.level)
        if held is None:
            return cls(chain, 1 / chain.prior.m, None)
        moves = ~np.isin(chain.all_trees, held)
        return cls(chain, chain.by_leaf(moves) / moves.sum(), None)

    @classmethod
    def toward(cls, chain: Chain, pattern: Array, weight: Array) -> tuple["Shift", Array]:
        """Return a shift that adds about a pattern, and what it does add.

        The pattern is taken as observed with precisions `weight`. That replaces the chain's
        working likelihood.
        """
        first: Array | float
        if curves := chain.curves:
            chain.likelihood.set_gaussian(weight * pattern, weight)
            values = curves.imitate()
            first, level = curves.at_rows(values), 0.0
        else:  # All the trees share the level, which backfitting would leave to the first.
            first = level = pattern @ weight / weight.sum() if weight.any() else 0.0
            values = None
        leaves, fit = project_onto_leaves(chain, pattern - first, weight)
        return cls(chain, leaves + level / chain.prior.m, values), first + fit

    def log_prior(self, amount: float) -> float:
        """Return the change in the log prior at that many units."""
        if not in_order(self._chain, self._leaves + amount * self._of_leaves):
            return -np.inf
        return amount * (self.slope - self.curvature * amount / 2)

    def apply(self, amount: float) -> None:
        """Move the chain that far."""
        if self._of_leaves.any():
            self._chain.set_leaves(self._leaves + amount * self._of_leaves)
        if self._chain.curves and self._of_curves is not None:
            self._chain.curves.shift(amount * self._of_curves)
