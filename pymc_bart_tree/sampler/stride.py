"""The tuned size of a proposal."""

import math

_TARGET_ACCEPTANCE = 0.5
# A stride below one tree slows every move, so it is kept for when single trees mostly fail.
_TARGET_BELOW_ONE_TREE = 0.25


class Stride:
    """How many of a forest's m trees one proposal changes. It can be a fraction of one."""

    def __init__(self, m: int) -> None:
        self._m, self.log_trees = m, math.log(min(4, m))

    @property
    def trees(self) -> float:
        """The stride."""
        return math.exp(self.log_trees)

    def adapt(self, chance: float, gain: float) -> None:
        """Lengthen it after a proposal that was likely to pass, and shorten it otherwise."""
        target = _TARGET_ACCEPTANCE if self.log_trees > 0.3 else _TARGET_BELOW_ONE_TREE
        log_trees = self.log_trees + gain * (chance - target)
        self.log_trees = min(max(log_trees, -25), math.log(4 * self._m))


def chance_of(log_ratio: float) -> float:
    """The Metropolis-Hastings probability. A ratio that is not a number rejects."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0))
