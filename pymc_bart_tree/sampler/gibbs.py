"""The Gibbs sampler of a forest, under the chain's working likelihood."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from pymc_bart_tree.common import Array, others_may_run
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hyper import sweeps_until_due, update_hyperparameters
from pymc_bart_tree.sampler.polynomials import Polynomials, Run
from pymc_bart_tree.sampler.state import LeafModel

_NU, _Q = 3, 0.9  # The default prior on sigma of Chipman, George and McCulloch (2010).
_ROW_VISITS_AT_ONCE = 2**27  # Compiled code cannot see Ctrl-C, so it returns after this much work.
_ROOM_FOR_SWEEPS = 6  # It also returns before any tree could outgrow its room, which is this much.


def update_trees(chain: Chain, order: Array, sweeps: int = 1, reversible: bool = False) -> None:
    """Update these trees, each named once, in this order and at fixed hyperparameters.

    An update that serves as a proposal must be `reversible`. It does without slides, which
    come last in a visit, and without overrelaxation, whose long jumps would be rejected.
    """
    likelihood, proposals = chain.likelihood, chain.proposals
    proposal = proposals.reversible if reversible else proposals.fastest
    overrelaxation = 0.0 if reversible else proposals.overrelaxation
    model = LeafModel(likelihood.precision, chain.leaf_variance, overrelaxation)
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


def update_tree_by_tree(
    chain: Chain, order: Array, polynomials: Polynomials, fit: Array
) -> tuple[float, int]:
    """Update trees reversibly, under exp(E) too. Return E's change, and the updates accepted."""
    model = LeafModel(chain.likelihood.precision, chain.leaf_variance, 0.0)
    chain.make_room(int(np.bincount(order).max()), chain.proposals.reversible.tries)
    rows = chain.layout.order
    polynomials = Polynomials(*(field.take(rows, axis=-1) for field in polynomials))
    run = Run(order, chain.proposals.reversible, model, polynomials, fit[rows])
    with others_may_run(), chain.kind.helpers(chain.state.rows):
        return chain.kind.tree_by_tree(chain.state, run, chain.rng)


def sweep(chain: Chain, sweeps: int) -> None:
    """Update all the trees `sweeps` times, and the hyperparameters between the sweeps."""
    while sweeps:
        run = min(sweeps, sweeps_until_due(chain))
        update_trees(chain, chain.all_trees, run)
        update_hyperparameters(chain, run)
        if rescale.is_due(chain):
            rescale.rescale(chain)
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
