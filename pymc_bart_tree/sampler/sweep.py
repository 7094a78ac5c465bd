"""Bayesian backfitting (section 3.1): each tree in turn, given all the others."""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.forest.monotone import Monotone, is_directed
from pymc_bart_tree.forest.prior import TreePrior, score
from pymc_bart_tree.forest.tree import Tree, copy_tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.sampler.leaves import LeafModel, carry_leaves, draw_leaves, leaf_marginal_loglik
from pymc_bart_tree.sampler.moves import IMPOSSIBLE, Proposal, accept, propose
from pymc_bart_tree.sampler.ordered_leaves import propose_leaves, update_leaves
from pymc_bart_tree.sampler.probit import Probit, draw_latents
from pymc_bart_tree.sampler.residuals import (
    collect_sums,
    find_rows,
    queue_root,
    queue_sums,
    queue_tree,
)
from pymc_bart_tree.sampler.rows import has_room, run_pass, run_shifts, switch_bank
from pymc_bart_tree.sampler.slide import SortedRows, slide


class Backfit(NamedTuple):
    """All that a sweep reads and writes."""

    trees: Tree
    draft: Tree
    prior: TreePrior
    monotone: Monotone | None
    table: Any  # RowSets, or for soft trees Positions.
    by_cell: SortedRows
    rows: Any  # Rows, or for soft trees SoftRows.
    tally: Array  # int64 (move, 2): proposed, accepted.


@inline
def log_prior_below(tree: Tree, top: int) -> float:
    """The factors of p(T) at and below `top`, as `score` left them."""
    log_prior = 0.0
    for node in range(top, tree.nodes[top].end):
        log_prior += tree.nodes[node].log_prior
    return log_prior


@inline
def _log_target(tree: Tree, top: int, model: LeafModel) -> float:
    """The factors of p(T) p(R | T), equation (14), at and below `top`."""
    return log_prior_below(tree, top) + leaf_marginal_loglik(tree, top, model)


@inline
def _update_tree(
    state: Backfit,
    tree: Tree,
    proposal: Proposal,
    model: LeafModel,
    monotone: Monotone | None,
    rng: np.random.Generator,
) -> None:
    """Draw (T_j, M_j) given R_j: equations (15) and (16). All the proposals share R_j.

    The leaves of a directed tree are updated before the proposals as well as after them, which
    keeps the visit reversible. Where `monotone` is None, Numba compiles none of that.
    """
    rows, draft = state.rows, state.draft
    for made in range(proposal.tries):
        afresh = made == 0 or not has_room(rows)
        if afresh:
            switch_bank(rows)
            find_rows(tree, 0, state.table, rows)
            if made == 0:
                queue_tree(tree, 1.0, rows)  # The residual becomes R_j.
            queue_root(tree, rows)
            queue_sums(tree, 0, rows)
        if monotone is not None and made == 0 and is_directed(tree, monotone):
            run_pass(rows)
            collect_sums(tree, 0, rows)
            update_leaves(tree, draft, model, monotone, rng)

        first_free = rows.state[0].next_slot
        move, top, log_ratio = propose(tree, draft, state.prior, proposal, rng)
        state.tally[move, 0] += top != IMPOSSIBLE
        valid = top != IMPOSSIBLE and log_ratio > -np.inf
        valid = valid and score(draft, top, state.prior) > -np.inf
        if valid:
            find_rows(draft, top, state.table, rows)
            queue_sums(draft, top, rows)

        if rows.state[0].sums:  # A prune needs no sums that are not known.
            run_pass(rows)
        if afresh:
            collect_sums(tree, 0, rows)
        if valid:
            collect_sums(draft, top, rows)
            log_ratio += _log_target(draft, top, model) - _log_target(tree, top, model)
            collapsed = True
            if monotone is not None and (
                is_directed(tree, monotone) or is_directed(draft, monotone)
            ):
                collapsed = False
                log_ratio += propose_leaves(tree, draft, top, model, monotone, rng)
            if accept(log_ratio, rng):
                state.tally[move, 1] += 1
                if collapsed:
                    carry_leaves(tree, draft, top, model)
                copy_tree(draft, tree)
            else:
                rows.state[0].next_slot = first_free

    if monotone is not None and is_directed(tree, monotone):
        update_leaves(tree, draft, model, monotone, rng)
    else:
        draw_leaves(tree, model, rng)
    for node in range(size(tree) * proposal.slides):
        if not is_leaf(tree, node) and slide(
            tree, node, state.prior, state.table, state.by_cell, rows, model.precision, rng
        ):
            switch_bank(rows)
            find_rows(tree, 0, state.table, rows)
    queue_tree(tree, -1.0, rows)


@kernel
def _sweep(
    state: Backfit, order: Array, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Update the trees listed in `order`."""
    for index in order:
        _update_tree(state, tree_at(state.trees, index), proposal, model, state.monotone, rng)
    run_shifts(state.rows)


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
    """The Gibbs sampler, `sweeps` times over. `probit` is None for a Gaussian likelihood."""
    for _ in range(sweeps):
        if probit is not None:
            draw_latents(probit, state.rows.residual, rng)
        _sweep(state, order, proposal, model, rng)
