"""The Gibbs sampler of a forest, under the chain's working likelihood."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from pymc_bart_tree.common import Array, others_may_run
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.curves.roots import moving_roots
from pymc_bart_tree.sampler.hyper import sweeps_until_due, update_hyperparameters
from pymc_bart_tree.sampler.moves import Proposal
from pymc_bart_tree.sampler.remainder import Remainder, Run
from pymc_bart_tree.sampler.state import LeafModel

_NU, _Q = 3, 0.9  # The default prior on sigma of Chipman, George and McCulloch (2010).
_ROW_VISITS_AT_ONCE = 2**27  # Compiled code cannot see Ctrl-C, so it returns after this much work.
_ROOM_FOR_SWEEPS = 6  # It also returns before any tree could outgrow its room, which is this much.
_SWEEPS_BETWEEN_CURVES = 2  # It must divide `sampler.curves.part.SWEEPS_BETWEEN`.
_HEAD_START = 5  # Updates of the curves before the first sweep, so that they take the main effects.


def _visit(chain: Chain, reversible: bool) -> tuple[Proposal, LeafModel]:
    """Return the settings of a visit. Overrelaxed, that of a monotone tree is not reversible."""
    may_overrelax = not reversible or chain.prior.monotone is None
    overrelaxation = chain.proposals.overrelaxation * may_overrelax
    model = LeafModel(chain.likelihood.precision, chain.leaf_variance, overrelaxation)
    return chain.proposals.proposal(reversible), model


def update_trees(chain: Chain, order: Array, sweeps: int = 1, reversible: bool = False) -> None:
    """Update these trees, each named once, in this order and at fixed hyperparameters.

    An update that serves as a proposal must be `reversible`, and its order random.
    """
    likelihood, (proposal, model) = chain.likelihood, _visit(chain, reversible)
    at_once = max(_ROW_VISITS_AT_ONCE // (max(order.size, 1) * (chain.n_rows + 1000)), 1)
    with others_may_run(), chain.kind.helpers(chain.state.rows):
        while True:
            room = chain.make_room(min(sweeps, _ROOM_FOR_SWEEPS), proposal.tries)
            run = min(at_once, room, sweeps)
            chain.kind.backfit(
                chain.state, order, run, proposal, model, likelihood.probit, chain.rng
            )
            if not (sweeps := sweeps - run):
                return


def update_in_steps(
    chain: Chain, order: Array, sweeps: int, steps: int, remainder: Remainder, fit: Array
) -> tuple[float, float]:
    """Update these trees reversibly, under exp(E) too, in that many steps a sweep.

    Return the change in E from the present `fit`, and the steps' mean chance of acceptance.
    """
    proposal, model = _visit(chain, reversible=True)
    chain.make_room(sweeps, proposal.tries)
    # Their lengths must be as likely in one order as in the reverse.
    ends = ((order.size + chain.rng.permutation(steps)) // steps).cumsum()
    places, spare = chain.layout.places, chain.spare_trees()
    run = Run(order, ends, sweeps, proposal, model, remainder, fit, places, spare)
    with others_may_run(), chain.kind.helpers(chain.state.rows):
        return chain.kind.in_steps(chain.state, run, chain.rng)


def _update_curves(chain: Chain) -> None:
    if not (curves := chain.curves) or chain.sweeps_made % _SWEEPS_BETWEEN_CURVES:
        return
    if blocks := curves.blocks_due(chain.sweeps_made):
        for block in blocks:
            curves.update_together(block)
        with moving_roots(chain, curves) as roots:
            for curve in roots.movable(blocks):
                roots.update(curve)
    curves.update_each(curves.all)


def sweep(chain: Chain, sweeps: int) -> None:
    """Update all the trees `sweeps` times, and the hyperparameters and curves in between."""
    if not chain.sweeps_made and chain.likelihood.probit is None:  # Its latents are not yet drawn.
        for _ in range(_HEAD_START):
            _update_curves(chain)
    while sweeps:
        run = min(sweeps, sweeps_until_due(chain))
        update_trees(chain, chain.all_trees, run)
        update_hyperparameters(chain, run)
        if rescale.is_due(chain):
            rescale.rescale(chain)
        _update_curves(chain)
        sweeps -= run


def plain_draws(
    chain: Chain, y: Array, center: float, scale: float, probit: bool, draws: int, sweeps: int
) -> Iterator[Chain]:
    """Sample the plain regression or probit model, and yield the chain at each draw."""
    sign, prior_squares = 2.0 * y - 1, y.var() * chdtri(_NU, _Q)
    for _ in range(draws):
        fit = center + scale * chain.fit()
        if probit:
            chain.likelihood.set_probit(sign * fit, sign * scale)
        else:
            precision = chain.rng.chisquare(_NU + y.size) / (prior_squares + ((y - fit) ** 2).sum())
            weight = np.full(y.size, precision * scale**2)
            chain.likelihood.set_gaussian(precision * scale * (y - fit), weight)
        sweep(chain, sweeps)
        yield chain
