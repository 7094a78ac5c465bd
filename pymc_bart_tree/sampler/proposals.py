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
        self.overrelaxation = _OVERRELAXATION if shifts else 0.0
        self.slides = shifts and can_slide  # They take the place of half of the tries.
        self.tries = max(proposals_a_visit(rows) >> self.slides, 1) if shifts else 1
        mix = np.array([moves.get(name, 0.0) for name in MOVES], float)
        self._move_cdf, self._twin = np.cumsum(mix) / np.cumsum(mix)[-1], twin
        self._log_prune_over_grow = math.log(mix[PRUNE] / mix[GROW])

    def favour(self, weights: Array) -> None:
        """Set the probabilities with which new rules pick their axis."""
        self.weights = weights = weights / (weights.sum() or 1.0)
        with np.errstate(divide="ignore"):
            self._axis_cdf, self._log_axis = np.cumsum(weights), np.log(weights)

    def proposal(self, reversible: bool) -> Proposal:
        """Return the settings of a visit."""
        return Proposal(
            self._move_cdf,
            self._log_prune_over_grow,
            self._axis_cdf,
            self._log_axis,
            self._twin,
            _LONGEST_SHIFT,
            self.tries,
            self.slides,
            reversible,
        )
