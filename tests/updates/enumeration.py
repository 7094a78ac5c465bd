"""Compare sweeps in blocks, under Student's likelihood, with the enumerated posterior."""

import numpy as np

from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step.routes.blocks import sweep_in_blocks
from pymc_bart_tree.tuning.blocks import BlockTuning
from tests.helpers import frequency_z_scores, z_scores
from tests.sampler.designs import exact, soft_exact
from tests.sampler.running import GRID, GRID_TERM, new_chain, record
from tests.soft_oracle import MEAN_WIDTH

# Some trees are visited in long spells. With fewer sweeps a draw, a chain sees too few of those to
# estimate its own error, and z-scores come out too wide.
SWEEPS = 18


def discrepancies(target, q, m, is_soft=False, draws=2500, polynomials=None):
    """With two trees, a block is three sweeps."""
    chain = new_chain(DEFAULT_MOVES, m=m, soft=is_soft, proposals=2, **GRID_TERM)
    tuning = BlockTuning(chain.prior)
    tuning.size(bool(polynomials)).trees = 6 if m == 2 else 1

    def advance(_):
        sweep_in_blocks(chain, target, q, tuning, SWEEPS, polynomials=polynomials)

    keys, fits = record(chain, advance, draws)
    truth = soft_exact("grid", "general", m, MEAN_WIDTH) if is_soft else exact(GRID, "general", m)
    return np.r_[frequency_z_scores(keys, truth[0]), z_scores(fits, truth[1][:12])]
