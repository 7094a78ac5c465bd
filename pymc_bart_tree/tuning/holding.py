"""In tuning, hold a forest's level still against an intercept.

NUTS adapts to the spread that it sees. Under its compensating move an intercept is as wide as its
prior, which can be a hundred times its spread given the forest, and only the latter is what NUTS
has to explore. So after some free draws the move is used to put the level back where it was.
Tuning draws are discarded, so this need not be exact.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_bart_tree.updates.compensation import CompensatingMove, Info, Path
from pymc_bart_tree.updates.point import Forest, JointState, Point

FREE_DRAWS = 30  # Enough to learn the width of the move.
_SETTLING_DRAWS = 5  # The fit's level is still on its way from the start.
# If going back costs more log density than this, the present level is held instead. Weak data let
# the sweeps leave an extreme level at each draw, and that would drive the intercept away.
_MOST_LOSS = 4


def _rate(path: Path, forest: Forest, t: float) -> float:
    return (path.at(t + 1e-3)[1][forest] - path.at(t)[1][forest]) / 1e-3


class HeldLevels:
    """The level at which each forest is held, against the intercept that took most of it."""

    def __init__(self, moves: Sequence[CompensatingMove]) -> None:
        self._moves, self._slopes, self._levels = moves, dict[int, float](), dict[int, float]()
        self._travel: dict[Forest, dict[int, float]] = defaultdict(partial(defaultdict, float))

    def observe(self, index: int, info: Info, before: Point, draw: int) -> None:
        """Keep the level at which the offset is steepest in the intercept's value variable.

        A bounded intercept is narrowest there, so the steps that NUTS learns are safe elsewhere.
        """
        _, offset, is_intercept, _ = self._moves[index]
        if offset and is_intercept:
            forest, slope = offset.forest, abs(_rate(info.path, offset.forest, 0.0))
            self._travel[forest][index] += abs(info.path.at(info.distance)[1][forest])
            if draw <= _SETTLING_DRAWS or slope > 0.99 * self._slopes[index]:
                self._slopes[index], self._levels[index] = slope, float(forest.fit(before).mean())

    def restore(self, state: JointState, logp: Callable[[Point], float]) -> None:
        """Take each forest back to its level by Newton's method, if that can be reached."""
        for forest, travel in self._travel.items():
            index = max(travel, key=lambda index: travel[index])
            path, t = Path(self._moves[index], state, {}), 0.0
            level = float(forest.fit(state.point).mean())
            wanted = self._levels[index] - level
            for _ in range(20):
                missing = wanted - path.at(t)[1][forest]
                if abs(missing) < 1e-6 * forest.scale:
                    loss = path.log_density(logp, 0.0) - path.log_density(logp, t)
                    if abs(loss) < np.inf and loss < _MOST_LOSS:
                        state.point = path.go(t)
                    else:
                        self._levels[index] = level
                    break
                limit = 1 + abs(t)
                t += float(np.clip(missing / np.float64(_rate(path, forest, t)), -limit, limit))
