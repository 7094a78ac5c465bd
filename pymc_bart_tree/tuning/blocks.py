"""How many trees go into one proposal of the general route.

`benchmarks.mechanisms` measures what each of these choices gains.
"""

import math

import numpy as np

from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.tuning.adaptation import adapt

# A longer block saves calls of the likelihood, and a rejected one wastes its trees.
_ACCEPTANCE = 0.5
# Where the surrogate is good, a block is several sweeps. By this many, a call is a small cost.
_MOST_REPEATS = 4
# Powers of the tempered surrogates. At 0 a proposal comes from the prior. The other holds the rows
# that would veto every such proposal.
_TEMPERATURES = (0.1, 0.0)
_TEMPERED_ACCEPTANCE = 0.1  # Their work is to jump far, which matters more than how often.
_SWEEPS_A_TEMPERED_BLOCK = 4  # On average. Most likelihoods have no use for them.
# Polynomials are tried where blocks under q alone stay below this many trees, whose updates under
# polynomials cost about as much as a call of the likelihood.
_TREES_A_CALL = 10
_FIRST_TRIAL, _DRAWS_A_TRIAL = 20, 4  # Every block starts short. Tuning then keeps up both sizes.
_LEAST_KEPT = 0.2  # Polynomials that keep fewer of the trees' updates do not fit the likelihood.


class BlockSize:
    """How many of a forest's m trees one proposal changes. Above m, it repeats them."""

    def __init__(self, most: int, acceptance: float = _ACCEPTANCE) -> None:
        self._most, self._acceptance, self.trees = most, acceptance, 1.0

    def observe(self, chance: float, draw: int) -> None:
        """Raise it after a proposal that was likely to be accepted, and lower it otherwise."""
        trees = math.exp(adapt(math.log(self.trees), chance - self._acceptance, draw))
        self.trees = min(max(trees, 1), self._most)


class BlockTuning:
    """The sizes of the blocks under the surrogate, with polynomials, and under tempered ones."""

    def __init__(self, prior: ForestPrior) -> None:
        # Hyperparameters are drawn between sweeps, so with them a block is at most one.
        repeats = 1 if prior.learn_k or prior.sparse else _MOST_REPEATS
        self._m, self.plain = prior.m, BlockSize(repeats * prior.m)
        self.with_polynomials, self._kept = BlockSize(repeats * prior.m), 0.5
        self._tempered = [(t, BlockSize(prior.m, _TEMPERED_ACCEPTANCE)) for t in _TEMPERATURES]

    def wants_polynomials(self, tuning_draws: int, tune: bool) -> bool:
        """Say whether blocks under q alone are short, and polynomials move twice as many trees."""
        if tuning_draws < _FIRST_TRIAL or self.plain.trees >= min(self._m / 2, _TREES_A_CALL):
            return False
        moved = self._kept * self.with_polynomials.trees
        better = self._kept > _LEAST_KEPT and moved > 2 * self.plain.trees
        return better != (tune and tuning_draws % _DRAWS_A_TRIAL == 0)

    def observe_kept(self, share: float, draw: int) -> None:
        """Learn the share of the trees' updates that polynomials accept."""
        self._kept = adapt(self._kept, share - self._kept, draw)

    def choose_tempered(
        self, sweeps: int, rng: np.random.Generator
    ) -> tuple[float, BlockSize] | None:
        """Return a power and its block size, if a tempered block is to follow these sweeps."""
        if not self._tempered or rng.random() > sweeps / _SWEEPS_A_TEMPERED_BLOCK:
            return None
        return self._tempered[rng.integers(len(self._tempered))]

    def size(self, polynomials: bool) -> BlockSize:
        """Return the size of the blocks with polynomials, or without."""
        return self.with_polynomials if polynomials else self.plain

    def repeats(self, size: BlockSize) -> int:
        """Return the sweeps in one block."""
        return max(round(size.trees / self._m), 1)

    def calls_a_sweep(self, polynomials: bool) -> float:
        """Return how often a sweep calls the likelihood, or does as much work."""
        size = self.size(polynomials)
        calls = max(self._m / size.trees, 1 / self.repeats(size))
        return calls + polynomials * self._m / _TREES_A_CALL
