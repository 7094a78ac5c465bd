"""Tiny designs and likelihoods whose posteriors can be enumerated, and a chain's step for each."""

from functools import cache

import numpy as np
from scipy import special, stats

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step.routes.blocks import sweep_in_blocks
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.updates.surrogate import Surrogate
from tests.oracle import Design
from tests.sampler.running import GRID, GRID_TERM, GRID_X
from tests.soft_oracle import SoftDesign

MIXES = {
    "grow-prune": {"grow": 0.6, "prune": 0.4},
    "change": {"grow": 0.2, "prune": 0.3, "change": 0.5},
    "swap": {"grow": 0.2, "prune": 0.2, "swap": 0.6},
    "shift": {"grow": 0.2, "prune": 0.2, "shift": 0.6},
    "default": DEFAULT_MOVES,
}
Y = np.array([-1.2, 0.3, 1.1, 0.8, 0.9, -0.7])
WEIGHTS = {"gaussian": np.full(6, 1.5), "weighted": np.array([0.2, 3, 1, 0, 2, 0.7])}
SLOPE, OFFSET = np.sign(Y) * [1, 2, 1.5, 0, 1, 3], np.array([0.3, -0.5, 0, 0, 1, -1])
LOGLIKS = {
    "gaussian": lambda f: -WEIGHTS["gaussian"] * (Y - f) ** 2 / 2,
    "weighted": lambda f: -WEIGHTS["weighted"] * (Y - f) ** 2 / 2,
    "probit": lambda f: special.log_ndtr(OFFSET + SLOPE * f),
    "general": lambda f: stats.t.logpdf(Y, 2, f, 0.7),
}


def student(fit):
    """The "general" log likelihood, written again and summed."""
    return -1.5 * np.log1p((Y - fit) ** 2 / 0.98).sum()


def advancer(chain, likelihood, sweeps=25):
    if likelihood == "general":
        tuning = BlockTuning(chain.prior)
        # Three blocks of three sweeps. With fewer, rare trees are too seldom visited for a z-score.
        tuning.block.trees = 4 * chain.prior.m
        poor = Surrogate(np.zeros(6), 0.6 * Y + 0.2, np.linspace(0.3, 1, 6))
        return lambda fit: sweep_in_blocks(chain, student, poor, tuning, 9)

    def advance(fit):
        if likelihood == "probit":
            chain.likelihood.set_probit(OFFSET + SLOPE * fit, SLOPE)
        else:
            chain.likelihood.set_gaussian(WEIGHTS[likelihood] * (Y - fit), WEIGHTS[likelihood])
        sweep(chain, sweeps)

    return advance


@cache
def exact(design, likelihood, m):
    return (design.one_tree if m == 1 else design.two_trees)(LOGLIKS[likelihood])


OTHER_DESIGNS = {
    "four values": ({"X": [1, 2, 2, 5, 9, 9]}, Design([([0, 1, 1, 2, 3, 3], False, 1)])),
    "categories": (
        {"X": [["a", 0], ["b", 0], ["c", 0], ["a", 1], ["b", 1], ["c", 1]]},
        Design([([0, 1, 2, 0, 1, 2], True, 1), ([0, 0, 0, 1, 1, 1], False, 1)]),
    ),
    "categories with missing values": (
        {"X": ["a", "b", None, "c", "a", None]},
        Design([([0, 1, 3, 2, 0, 3], True, 1)]),
    ),
    # The axes: missing low, missing high, missing or not. Some leaves hold no row.
    "numbers with missing values": (
        {"X": [1.0, 4.0, np.nan, 1.0, 4.0, np.nan]},
        Design(
            [
                ([0, 1, 0, 0, 1, 0], False, 1),
                ([0, 1, 1, 0, 1, 1], False, 1),
                ([0, 0, 1, 0, 0, 1], False, 1),
            ]
        ),
    ),
}


LINE = [1, 2, 2, 9, 9, 1]
SOFT_DESIGNS = {
    "grid": (GRID_TERM, SoftDesign(GRID.axes, GRID_X.T)),
    "line": ({"X": LINE}, SoftDesign([([0, 1, 1, 2, 2, 0], False, 1)], [LINE])),
}
for name, values, ordered_share in [
    ("four values", [[1, 2, 2, 5, 9, 9]], 1),
    ("categories", [None, [0, 0, 0, 1, 1, 1]], 0.5),
    ("numbers with missing values", [[1, 4, -np.inf] * 2, [1, 4, np.inf] * 2, None], 1),
]:
    term, hard = OTHER_DESIGNS[name]
    SOFT_DESIGNS[name] = term, SoftDesign(hard.axes, values, ordered_share)


@cache
def soft_exact(design, likelihood, m, mean_width):
    return SOFT_DESIGNS[design][1].posterior(LOGLIKS[likelihood], m, mean_width)
