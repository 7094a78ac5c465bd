"""Sweeps of the general route: the forest in blocks, each proposed under a surrogate.

Any surrogate q is exact in the long run, but one that is narrower than the likelihood can keep a
chain out of a region for longer than anyone would run it, with every block accepted and nothing to
show for the loss. So some sweeps end with one block under a tempered q**t.
"""

import math
from collections.abc import Iterable

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.curves.together import Block
from pymc_bart_tree.sampler.hyper import update_hyperparameters
from pymc_bart_tree.sampler.remainder import Remainder
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.updates import curves, surrogate
from pymc_bart_tree.updates.surrogate import LogLikelihood, Settings, State, Surrogate

_SHORTEST_STEP = 0.01  # Of a curve under a tempered q. Its log is uniform from here to 1.


def sweep_in_blocks(
    chain: Chain,
    target: LogLikelihood,
    q: Surrogate,
    tuning: BlockTuning,
    sweeps: int,
    tuning_draw: int | None = None,
    remainder: Remainder | None = None,
) -> Array | float:
    """Update every tree `sweeps` times, and return how far off the last rejected fit is, or 0.

    Each curve is updated once. In a tuning draw, also adapt the sizes of the blocks and steps.
    """
    fit, rng, m = chain.fit(), chain.rng, chain.prior.m
    state, rejected = State(chain, fit, target(fit)), None

    def update_curves(parts: Iterable[int | Block]) -> None:
        for part in parts:
            info = curves.update(state, target, curves.Settings(q, part, tuning.curves[part].step))
            if tuning_draw is not None:
                tuning.curves[part].observe(info.chance)

    update_curves(chain.curves.all.tolist() if chain.curves else [])
    while sweeps:
        repeats = sweeps // math.ceil(sweeps / tuning.repeats)
        order, blocks = rng.permutation(chain.all_trees), max(round(m / tuning.block.trees), 1)
        for block in (order[first::blocks].copy() for first in range(blocks)):
            steps = max(round(block.size / tuning.step.trees), 1)
            info = surrogate.update(state, target, Settings(q, block, repeats, remainder, steps))
            if tuning_draw is not None:
                tuning.observe(info.chance, info.chance_of_steps, tuning_draw)
            chain.tallies[-1, 0] += 1
            chain.tallies[-1, 1] += info.accepted
            rejected = rejected if info.overshoot is None else info.overshoot
        if tempered := tuning.choose_tempered(repeats, rng):
            power, wider = tempered
            counts, block = chain.tallies.copy(), rng.permutation(chain.all_trees)
            settings = Settings(q.tempered(power), block[: round(wider.trees)], 1)
            info = surrogate.update(state, target, settings)
            if tuning_draw is not None:
                wider.observe(info.chance, tuning_draw)
            chain.tallies[:] = counts  # The statistics describe q itself.
            if chain.curves:
                curve, step = int(rng.choice(chain.curves.all)), _SHORTEST_STEP ** rng.random()
                curves.update(state, target, curves.Settings(settings.q, curve, step))
        update_hyperparameters(chain)
        if rescale.is_due(chain):
            surrogate.update_scale(state, target, q)
        if chain.curves and (due := chain.curves.blocks_due(chain.sweeps_made)):
            update_curves(due)
            curves.update_with_roots(state, target, q, due)
        sweeps -= repeats
    return 0.0 if rejected is None else rejected - state.fit
