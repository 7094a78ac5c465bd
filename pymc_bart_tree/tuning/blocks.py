"""How many trees go into one proposal of the general route, and how far a curve moves.

`benchmarks.mechanisms` measures what each of these choices gains.
"""

import math
from collections import defaultdict

import numpy as np

from pymc_bart_tree.forest.hyperpriors import ForestPrior
from pymc_bart_tree.tuning.adaptation import adapt

# What one decision costs, in visits to a tree: by the likelihood, and by its remainder.
_COST_OF_A_CALL, _COST_OF_A_STEP = 100, 4
# Where the surrogate is good, a block is several sweeps. By this many, a call is a small cost.
# The limit rises with tuning, since a surrogate is poor while the chain is on its way.
_MOST_REPEATS, _DRAWS_A_REPEAT = 12, 25
# Powers of the tempered surrogates. At 0 a proposal comes from the prior. The other holds the rows
# that would veto every such proposal.
_TEMPERATURES = (0.1, 0.0)
_TEMPERED_ACCEPTANCE = 0.1  # Their work is to jump far, which matters more than how often.
_SWEEPS_A_TEMPERED_BLOCK = 4  # On average. Most likelihoods have no use for them.
_ACCEPTANCE_OF_CURVES = 0.4


class BlockSize:
    """How many of a forest's m trees one proposal changes. Above m, it repeats them.

    A longer block saves decisions, and a rejected one wastes its trees. The variance of its log
    ratio grows with its length k. So if a decision costs c trees, the most trees are moved for the
    work at an acceptance of about (k + c) / (k + 3 c).
    """

    def __init__(self, most: int, cost: float = _COST_OF_A_CALL, aim: float | None = None) -> None:
        self._most, self._cost, self._aim, self.trees = most, cost, aim, 1.0
        self._seen = 0

    def observe(self, chance: float, draw: int) -> None:
        """Raise it after a proposal that was likely to be accepted, and lower it otherwise."""
        aim = self._aim or (self.trees + self._cost) / (self.trees + 3 * self._cost)
        self._seen += 1  # A size that is seldom tried must still be free to move.
        trees = math.exp(adapt(math.log(self.trees), chance - aim, min(draw, self._seen)))
        self.trees = min(max(trees, 1), self._most)


class CurveStep:
    """The step of a curve or of a block of curves. At 1, a proposal is independent of the last."""

    def __init__(self) -> None:
        self.step, self._seen = 1.0, 0

    def observe(self, chance: float) -> None:
        """Raise it after a proposal that was likely to be accepted, and lower it otherwise."""
        self._seen += 1
        step = math.exp(adapt(math.log(self.step), chance - _ACCEPTANCE_OF_CURVES, self._seen))
        self.step = min(step, 1.0)


class BlockTuning:
    """The sizes of the blocks, of the steps within them, and of the tempered blocks.

    `curves` has the step of each curve, and of each block of them.
    """

    def __init__(self, prior: ForestPrior) -> None:
        # Hyperparameters are drawn between sweeps, so with them a block is at most one.
        repeats = 1 if prior.learn_k or prior.sparse or prior.additive else _MOST_REPEATS
        self._m, self.block = prior.m, BlockSize(repeats * prior.m)
        self.step = BlockSize(prior.m, _COST_OF_A_STEP)
        self._tempered = [(t, BlockSize(prior.m, aim=_TEMPERED_ACCEPTANCE)) for t in _TEMPERATURES]
        self.curves = defaultdict[object, CurveStep](CurveStep)

    def observe(self, chance: float, chance_of_steps: float, draw: int) -> None:
        """Adapt to a block's chance of acceptance, and to the mean chance of its steps."""
        self.block.observe(chance, draw)
        self.step.observe(chance_of_steps, draw)
        self.block.trees = min(self.block.trees, self._m * (1 + draw // _DRAWS_A_REPEAT))

    def choose_tempered(
        self, sweeps: int, rng: np.random.Generator
    ) -> tuple[float, BlockSize] | None:
        """Return a power and its block size, if a tempered block is to follow these sweeps."""
        if not self._tempered or rng.random() > sweeps / _SWEEPS_A_TEMPERED_BLOCK:
            return None
        return self._tempered[rng.integers(len(self._tempered))]

    @property
    def repeats(self) -> int:
        """The most sweeps in one block."""
        return max(round(self.block.trees / self._m), 1)

    @property
    def calls_a_sweep(self) -> float:
        """How often a sweep calls the likelihood."""
        return max(self._m / self.block.trees, 1 / self.repeats)
