"""In tuning, hold a forest's level still against an intercept.

NUTS adapts to the spread that it sees. Along a trade an intercept is as wide as its prior, which
can be a hundred times its spread given the forest, and only the latter is what NUTS has to
explore. So after some free draws the trade is used to put the level back where it was. Tuning
draws are discarded, so this need not be exact.
"""

import numpy as np

from pymc_bart_tree.step.density import Compiled, Point
from pymc_bart_tree.step.joint.trade import Path
from pymc_bart_tree.step.term_forest import TermForest

FREE_DRAWS = 30
_SETTLING_DRAWS = 5


class HeldLevel:
    """The level at which one forest is held."""

    def __init__(self, forest: TermForest) -> None:
        self._forest, self._slopes, self._level = forest, dict[int, float](), dict[int, float]()

    def _rate(self, path: Path, t: float) -> float:
        return (path.at(t + 1e-3)[1][self._forest] - path.at(t)[1][self._forest]) / 1e-3

    def observe(self, trade: int, path: Path, point: Point, draw: int) -> None:
        """Keep the level at which the offset is steepest in the intercept's value variable.

        A bounded intercept is narrowest there, so the steps that NUTS learns are safe elsewhere.
        """
        slope = abs(self._rate(path, 0.0))
        if draw <= _SETTLING_DRAWS or slope > 0.99 * self._slopes[trade]:
            self._slopes[trade], self._level[trade] = slope, float(self._forest.fit(point).mean())

    def restore(self, trade: int, path: Path, point: Point, logp: Compiled) -> Point:
        """Go back to that level by Newton's method, if it can be reached."""
        wanted, t = self._level[trade] - float(self._forest.fit(point).mean()), 0.0
        for _ in range(20):
            missing = wanted - path.at(t)[1][self._forest]
            if abs(missing) < 1e-6 * self._forest.scale:
                return path.go(t) if np.isfinite(path.log_density(logp, t)) else point
            limit = 1 + abs(t)
            t += float(np.clip(missing / np.float64(self._rate(path, t)), -limit, limit))
        return point
