"""Sweeps of the general route: the forest in blocks, each proposed under a surrogate.

Any surrogate q is exact in the long run, but one that is narrower than the likelihood can keep a
chain out of a region for longer than anyone would run it, with every block accepted and nothing to
show for the loss. So some sweeps end with one block under a tempered q**t.
"""

import numpy as np

from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hyper import update_hyperparameters
from pymc_bart_tree.sampler.polynomials import Polynomials
from pymc_bart_tree.tuning.blocks import BlockSize, BlockTuning
from pymc_bart_tree.updates import surrogate
from pymc_bart_tree.updates.surrogate import Settings, State, Surrogate, Target


def sweep_in_blocks(
    chain: Chain,
    target: Target,
    q: Surrogate,
    tuning: BlockTuning,
    sweeps: int,
    tuning_draw: int | None = None,
    polynomials: Polynomials | None = None,
) -> None:
    """Update every tree `sweeps` times. In a tuning draw, also adapt the sizes of the blocks."""
    fit, rng = chain.fit(), chain.rng
    state = State(chain, fit, target.smooth_part(fit))
    size = tuning.size(bool(polynomials))

    def update(size: BlockSize, settings: Settings) -> bool:
        info = surrogate.update(state, target, settings)
        if tuning_draw is not None:
            size.observe(info.chance, tuning_draw)
            if settings.polynomials:
                tuning.observe_kept(info.kept, tuning_draw)
        return info.accepted

    while sweeps:
        repeats, blocks = min(tuning.repeats(size), sweeps), round(chain.prior.m / size.trees)
        for block in np.array_split(rng.permutation(chain.all_trees), max(blocks, 1)):
            accepted = update(size, Settings(q, block, repeats, polynomials))
            chain.tallies[-1, 0] += 1
            chain.tallies[-1, 1] += accepted
        if tempered := tuning.choose_tempered(repeats, rng):
            power, wider = tempered
            counts, block = chain.tallies.copy(), rng.permutation(chain.all_trees)
            update(wider, Settings(q.tempered(power), block[: round(wider.trees)], 1))
            chain.tallies[:] = counts  # The statistics describe q itself.
        update_hyperparameters(chain)
        if rescale.is_due(chain):
            surrogate.update_scale(state, target, q)
        sweeps -= repeats
