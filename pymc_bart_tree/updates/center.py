"""The center of a forest, where it has a normal prior of its own.

Target. The posterior, given the trees' rules.

Proposal. The center rises by t, and each leaf of the m trees falls by t / m. The fit stays as it
is, and so does the order of the leaves. Only the two normal priors depend on t, so it is drawn from
its exact conditional, whatever the likelihood. Beside curves, their level falls by t instead.
"""

import math

from pymc_bart_tree.forest.tree import ROUNDER
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.shift import Shift


def update(state: Chain, prior_sd: float) -> None:
    """Draw t, and move the center and the leaves. The sd is on the chain's scale."""
    shift = Shift.of_level(state)
    precision = prior_sd**-2 + shift.curvature
    mean = -(shift.slope + state.center / prior_sd**2) / precision
    t = float(mean + state.rng.standard_normal() / math.sqrt(precision))
    state.center = (state.center + t + ROUNDER) - ROUNDER  # As a leaf is, for exact sums.
    shift.apply(-t)
