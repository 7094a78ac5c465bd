"""Which compensating moves to make in a draw, and the widths of their steps."""

from collections.abc import Sequence

import numpy as np

from pymc_bart_tree.tuning.adaptation import adapt
from pymc_bart_tree.updates.compensation import CompensatingMove, Info

# Imitating a pattern costs about as much as a few sweeps. That is worth it at every draw if the
# steps are this large, as `Path.freed` measures them. Trees that imitate half of a pattern under a
# weak prior reach it. Otherwise it is done less often.
_MOST_PATTERNS_A_DRAW = 4
_WELL_FREED, _LEAST_CHANCE = 3, 0.05
# An imperfect imitation frees only part of a coefficient's spread, and the trees follow in the
# sweeps. Overshooting, as with the leaves, keeps that from being a random walk.
_REFLECTED_SHARE = 0.85
_WIDTH_IN_STEPS = 3  # A slice is about this many times as wide as the mean step within it.


class JointTuning:
    """What tuning learns about each of a model's compensating moves."""

    def __init__(self, moves: Sequence[CompensatingMove]) -> None:
        self._moves, self.widths = moves, np.ones(len(moves))
        self._freed = np.full(len(moves), float(_WELL_FREED))
        self._has_pattern = np.array([move.has_pattern for move in moves], bool)

    def choose(self, rng: np.random.Generator) -> list[int]:
        """Return the moves of a level, and a few of those that imitate a pattern."""
        chances = np.maximum((self._freed / _WELL_FREED) ** 2, _LEAST_CHANCE)
        is_due = rng.random(chances.size) < np.where(self._has_pattern, chances, 1)
        if (dear := np.flatnonzero(is_due & self._has_pattern)).size > _MOST_PATTERNS_A_DRAW:
            is_due[rng.permutation(dear)[_MOST_PATTERNS_A_DRAW:]] = False
        return np.flatnonzero(is_due).tolist()

    def reflects(self, index: int, rng: np.random.Generator) -> bool:
        """Say whether this time a move should overshoot."""
        return self._moves[index].has_pattern and rng.random() < _REFLECTED_SHARE

    def observe(self, index: int, info: Info, draw: int) -> None:
        """Learn from one move."""
        width, freed = self.widths[index], self._freed[index]
        self.widths[index] = adapt(width, _WIDTH_IN_STEPS * abs(info.distance) - width, draw)
        self._freed[index] = adapt(freed, max(info.path.freed(info.distance), 0) - freed, draw)
