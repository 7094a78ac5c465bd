"""Bayesian backfitting (section 3.1): each tree in turn, given all the others."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree.forest.prior import TreePrior, score
from pymc_bart_tree.forest.tree import Tree, copy_tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.sampler.exact_fit import add_trees
from pymc_bart_tree.sampler.leaves import LeafModel, carry_leaves, draw_leaves, leaf_marginal_loglik
from pymc_bart_tree.sampler.moves import IMPOSSIBLE, Proposal, propose
from pymc_bart_tree.sampler.probit import Probit, draw_latents
from pymc_bart_tree.sampler.residuals import (
    collect_sums,
    find_rows,
    queue_root,
    queue_sums,
    queue_tree,
)
from pymc_bart_tree.sampler.rows import run_pass, switch_bank


class Backfit(NamedTuple):
    """All that a sweep reads and writes."""

    trees: Tree
    draft: Tree
    prior: TreePrior
    table: Any  # RowSets, or for soft trees Positions.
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
def accept(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis-Hastings rule. Below -40 no float64 uniform but 0 could accept."""
    return log_ratio >= 0 or (log_ratio > -40 and rng.random() < math.exp(log_ratio))


@inline
def _update_tree(
    state: Backfit, tree: Tree, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Draw (T_j, M_j) given R_j: equations (15) and (16)."""
    rows, draft = state.rows, state.draft
    switch_bank(rows)
    find_rows(tree, 0, state.table, rows)
    queue_tree(tree, 1.0, rows)  # The residual becomes R_j.
    queue_root(tree, rows)
    queue_sums(tree, 0, rows)

    move, top, log_ratio = propose(tree, draft, state.prior, proposal, rng)
    state.tally[move, 0] += top != IMPOSSIBLE
    valid = top != IMPOSSIBLE and log_ratio > -np.inf and score(draft, top, state.prior) > -np.inf
    if valid:
        find_rows(draft, top, state.table, rows)
        queue_sums(draft, top, rows)

    run_pass(rows)
    collect_sums(tree, rows)
    if valid:
        collect_sums(draft, rows)
        log_ratio += _log_target(draft, top, model) - _log_target(tree, top, model)
        if accept(log_ratio, rng):
            state.tally[move, 1] += 1
            carry_leaves(tree, draft, top, model)
            copy_tree(draft, tree)

    draw_leaves(tree, model, rng)
    queue_tree(tree, -1.0, rows)


@kernel
def update_trees(
    state: Backfit, order: Array, proposal: Proposal, model: LeafModel, rng: np.random.Generator
) -> None:
    """Update the trees listed in `order`. With all of them, this is a sweep."""
    for index in order:
        _update_tree(state, tree_at(state.trees, index), proposal, model, rng)
    run_pass(state.rows)


@compiled
def backfit(
    state: Backfit,
    order: Array,
    sweeps: int,
    proposal: Proposal,
    model: LeafModel,
    probit: Probit,
    keep_fit: bool,
    rng: np.random.Generator,
) -> None:
    """The Gibbs sampler, `sweeps` times over. `probit` is empty for a Gaussian likelihood.

    With `keep_fit`, `rows.fit` must hold the sum of all the trees, and still does afterwards.
    """
    if keep_fit and order.size == state.trees.nodes.shape[0]:
        state.rows.fit[:] = 0.0
    elif keep_fit:
        add_trees(state.trees, order, -1.0, state.table, state.rows)
    for _ in range(sweeps):
        draw_latents(probit, state.rows.residual, rng)
        update_trees(state, order, proposal, model, rng)
    if keep_fit:
        add_trees(state.trees, order, 1.0, state.table, state.rows)
