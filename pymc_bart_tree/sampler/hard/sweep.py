"""Bayesian backfitting: each tree in turn, given all the others.

Sections and equations are those of Chipman, George and McCulloch (2010), from section 3.1 on.
"""

import numpy as np

from pymc_bart_tree.forest.prior import score
from pymc_bart_tree.forest.tree import Tree, copy_tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.sampler.hard import leaf_updates, residuals
from pymc_bart_tree.sampler.hard.leaves import leaf_marginal_loglik
from pymc_bart_tree.sampler.hard.rows import VISITS_UNSETTLED, run_pass, settle
from pymc_bart_tree.sampler.hard.slide import slide
from pymc_bart_tree.sampler.moves import IMPOSSIBLE, Proposal, accept, propose
from pymc_bart_tree.sampler.probit import Probit, draw_latents
from pymc_bart_tree.sampler.state import Backfit, LeafModel, log_prior_below


@inline
def _log_target(tree: Tree, top: int, model: LeafModel) -> float:
    """Return the log of the factors of p(T) p(R | T), equation (14), at and below `top`."""
    return log_prior_below(tree, top) + leaf_marginal_loglik(tree, top, model)


@inline
def _draw_rules(
    state: Backfit, tree: Tree, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Make one Metropolis-Hastings step for T_j given R_j: equation (15)."""
    draft, table, rows = state.draft, state.table, state.rows
    move, top, log_ratio = propose(tree, draft, state.prior, proposal, rng)
    state.tally[move, 0] += top != IMPOSSIBLE
    allowed = top != IMPOSSIBLE and log_ratio > -np.inf and score(draft, top, state.prior) > -np.inf
    if allowed:
        residuals.queue_draft(draft, top, table, rows)
    residuals.sum_in_nodes(tree, rows)
    if not allowed:
        return
    residuals.collect_sums(draft, top, rows)
    log_ratio += _log_target(draft, top, model) - _log_target(tree, top, model)
    log_ratio += leaf_updates.propose(tree, draft, top, model, state.monotone, rng)
    if accept(log_ratio, rng):
        state.tally[move, 1] += 1
        leaf_updates.carry(tree, draft, top, model, state.monotone)
        copy_tree(draft, tree)
    else:
        residuals.forget_draft(rows)


@inline
def _slide_cuts(
    state: Backfit, tree: Tree, model: LeafModel, backward: bool, rng: np.random.Generator
) -> None:
    """Draw each cut given the leaves."""
    table, rows = state.table, state.rows
    for count in range(size(tree)):
        node = size(tree) - 1 - count if backward else count
        if not is_leaf(tree, node) and slide(
            tree, node, state.prior, table, state.by_cell, rows, model.precision, rng
        ):
            residuals.find_rows_again(tree, node, table, rows)


@inline
def _draw_tree(
    state: Backfit, tree: Tree, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Draw (T_j, M_j) given R_j: equation (13)."""
    residuals.queue_all_sums(tree, state.rows)
    leaf_updates.prepare(tree, state.draft, state.rows, model, state.monotone, rng)
    for _ in range(proposal.tries):
        residuals.make_room(tree, state.table, state.rows)
        _draw_rules(state, tree, proposal, model, rng)  # T_j given R_j, equation (15).
    leaf_updates.draw(tree, state.draft, model, state.monotone, rng)  # M_j, equation (16).


@inline
def _update_tree(
    state: Backfit, tree: Tree, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Update a tree given the other trees, which matter only through R_j.

    The draw and each slide are reversible. So is their sequence, if it runs backward half the time.
    """
    residuals.add_back(tree, state.table, state.rows)  # R_j, equation (12).
    backward = proposal.slides and proposal.reversible and rng.random() < 0.5
    if backward:
        run_pass(state.rows)
    for stage in range(1 + proposal.slides):
        if stage == backward:
            _draw_tree(state, tree, proposal, model, rng)
        else:
            _slide_cuts(state, tree, model, backward, rng)
    residuals.queue_tree(tree, -1.0, state.rows)  # R_j less the new tree.


@kernel
def _sweep(
    state: Backfit, order: Array, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Update the trees listed in `order`."""
    residuals.begin(state.rows, model)
    for place in range(order.size):
        if (place + 1) % VISITS_UNSETTLED == 0:
            settle(state.rows)
        _update_tree(state, tree_at(state.trees, order[place]), proposal, model, rng)
    settle(state.rows)


@compiled
def backfit(
    state: Backfit,
    order: Array,
    sweeps: int,
    proposal: Proposal,
    model: LeafModel,
    probit: Probit | None,
    rng: np.random.Generator,
) -> None:
    """Make `sweeps` sweeps of the Gibbs sampler. `probit` is None for a Gaussian likelihood."""
    for _ in range(sweeps):
        if probit is not None:
            draw_latents(probit, state.rows.residual, rng)
        _sweep(state, order, proposal, model, rng)
