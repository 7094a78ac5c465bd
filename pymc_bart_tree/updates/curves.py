"""An exact update of the additive part under any likelihood L.

Target. The conditional of one curve and its sd, of a block of curves, or of a curve and roots.

Proposal. An update of `sampler.curves`, as if the likelihood were a Gaussian surrogate q. It is
reversible with respect to prior x q, and a short step keeps it close where q is poor.

Ratio. That of L / q, as in `updates.surrogate`.
"""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree.sampler.curves.roots import moving_roots
from pymc_bart_tree.sampler.curves.together import Block
from pymc_bart_tree.updates.surrogate import LogLikelihood, State, Surrogate, decide


class Settings(NamedTuple):
    q: Surrogate
    moved: int | Block
    step: float  # Above 0, and at most 1.


class Info(NamedTuple):
    chance: float


def update(state: State, target: LogLikelihood, settings: Settings) -> Info:
    """Propose a curve or a block of them, and accept or reject it."""
    curves, (q, moved, step) = state.chain.curves, settings
    assert curves is not None
    values, sds = curves.values, curves.sds
    state.chain.likelihood.set_gaussian(q.gradient_at(state.fit), q.weight)
    if isinstance(moved, Block):
        curves.update_together(moved, step)
    else:
        curves.update_each(np.array([moved]), step)
    chosen = moved.curves if isinstance(moved, Block) else np.array([moved])
    fit = state.fit + curves.at_rows(curves.values - values, chosen)
    chance, accepted, _ = decide(state, target, fit, q.change(state.fit, fit))
    if not accepted:
        curves.values, curves.sds = values, sds
    return Info(chance)


def update_with_roots(
    state: State, target: LogLikelihood, q: Surrogate, blocks: list[Block]
) -> None:
    """Propose each curve of these blocks by `sampler.curves.roots`, and accept or reject it."""
    chain, curves = state.chain, state.chain.curves
    assert curves is not None
    with moving_roots(chain, curves) as roots:
        for curve in roots.movable(blocks):
            before = roots.leaves, curves.values, curves.sds
            chain.likelihood.set_gaussian(q.gradient_at(state.fit), q.weight)
            fit = state.fit + roots.update(curve)
            if not decide(state, target, fit, q.change(state.fit, fit))[1]:
                roots.leaves, curves.values, curves.sds = before
    state.fit = chain.fit()  # The leaves have been rounded.
    state.loglik = target(state.fit)
