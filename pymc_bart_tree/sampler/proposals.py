"""Which moves a chain proposes for a tree, how often, and on which axes."""

import math
from collections.abc import Mapping

import numpy as np

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.moves import GROW, MOVES, PRUNE, Proposal

DEFAULT_MOVES = {"grow": 0.22, "prune": 0.22, "change": 0.1, "swap": 0.04, "shift": 0.42}
_OVERRELAXATION = 0.9
_LONGEST_SHIFT = 4  # In cuts.


def proposals_a_visit(rows: int) -> int:
    """Return how many proposals share a hard tree's partial residuals, which cost far more."""
    return min(max(math.isqrt(rows // 110), 1), 8)


class TreeProposals:
    """Without "shift", these are the moves of CGM98: one a visit, with independent leaves."""

    def __init__(self, moves: Mapping[str, float], rows: int, twin: Array, can_slide: bool) -> None:
        shifts = bool(moves.get("shift"))
        self.tries = proposals_a_visit(rows) if shifts else 1
        self.overrelaxation = _OVERRELAXATION if shifts else 0.0
        self.slides = shifts and can_slide
        self._mix, self._twin = np.array([moves.get(name, 0.0) for name in MOVES], float), twin

    def favour(self, weights: Array) -> None:
        """Set the probabilities with which new rules pick their axis."""
        weights = weights / (weights.sum() or 1.0)
        with np.errstate(divide="ignore"):
            self.reversible = Proposal(
                move_cdf=np.cumsum(self._mix) / np.cumsum(self._mix)[-1],
                log_prune_over_grow=math.log(self._mix[PRUNE] / self._mix[GROW]),
                axis_cdf=np.cumsum(weights),
                log_axis=np.log(weights),
                twin=self._twin,
                reach=_LONGEST_SHIFT,
                tries=self.tries,
                slides=False,
            )

    @property
    def fastest(self) -> Proposal:
        """The proposal with slides, if there are any. They take the place of half of the tries."""
        if not self.slides:
            return self.reversible
        return self.reversible._replace(tries=max(self.tries // 2, 1), slides=True)
