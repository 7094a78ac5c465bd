"""Bayesian backfitting of soft trees: each tree in turn, given all the others."""

import numpy as np

from pymc_bart_tree.forest.gates import TILE, Positions, count_words
from pymc_bart_tree.forest.prior import score
from pymc_bart_tree.forest.tree import Tree, copy_tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.sampler.edits import exchange_tree_leaves
from pymc_bart_tree.sampler.moves import IMPOSSIBLE, WIDTH, Proposal, accept, propose
from pymc_bart_tree.sampler.probit import Probit, draw_latents
from pymc_bart_tree.sampler.soft.leaves import (
    leaf_marginal_loglik,
    renew_scores,
    to_scores,
    to_values,
)
from pymc_bart_tree.sampler.soft.rows import (
    SoftRows,
    add_sums,
    clear_sums,
    count_leaves,
    shift_residual,
    spread,
)
from pymc_bart_tree.sampler.soft.width import stretch
from pymc_bart_tree.sampler.state import Backfit, LeafModel, log_prior_below

_SHARE_OF_WIDTH_MOVES = 0.3
# Sums of float32 products are good to about 1 part in 2^24. Once the rows' total precision nears
# the inverse of that, their error would rival the leaves' prior precision, and float64 takes over.
_MOST_INFORMATION = 2.0**20


@inline
def _propose(
    state: Backfit, tree: Tree, proposal: Proposal, rng: np.random.Generator
) -> tuple[int, float]:
    """Make a draft. Returns the move, and the log of the prior ratio times the proposal ratio."""
    draft = state.draft
    if rng.random() < _SHARE_OF_WIDTH_MOVES:
        state.tally[WIDTH, 0] += 1
        return WIDTH, stretch(tree, draft, rng)
    move, top, log_ratio = propose(tree, draft, state.prior, proposal, rng)
    state.tally[move, 0] += top != IMPOSSIBLE
    if top == IMPOSSIBLE or log_ratio == -np.inf:
        return move, -np.inf
    return move, log_ratio + score(draft, top, state.prior) - log_prior_below(tree, top)


@inline
def _shift(tree: Tree, sign: float, table: Positions, rows: SoftRows, start: int) -> None:
    """Add `sign` times a tree to a tile of the residual."""
    spread(tree, table, start, rows.lines, rows.leaves)
    shift_residual(rows, count_leaves(tree), sign, start)


@inline
def _pass(state: Backfit, last: int, tree: Tree, with_draft: bool, precise: bool) -> None:
    """Take the last tree out of the residual, put this one back, and sum for it and its draft."""
    table, rows, draft = state.table, state.rows, state.draft
    clear_sums(rows.tree_sums, count_leaves(tree))
    clear_sums(rows.draft_sums, count_leaves(draft))
    for start in range(0, count_words(table), TILE):
        if last >= 0:
            _shift(tree_at(state.trees, last), -1.0, table, rows, start)
        _shift(tree, 1.0, table, rows, start)  # The residual becomes R_j.
        add_sums(rows, count_leaves(tree), start, precise, rows.tree_sums)
        if with_draft:
            spread(draft, table, start, rows.lines, rows.leaves)
            add_sums(rows, count_leaves(draft), start, precise, rows.draft_sums)


@inline
def _decide(
    state: Backfit,
    tree: Tree,
    move: int,
    log_ratio: float,
    model: LeafModel,
    rng: np.random.Generator,
) -> None:
    """Accept or reject the draft with the leaves integrated out, and then draw them."""
    rows, draft, count = state.rows, state.draft, count_leaves(tree)
    sums, rho = rows.tree_sums, model.overrelaxation
    loglik = leaf_marginal_loglik(sums, count, model)
    exchange_tree_leaves(tree, rows.scores, 0, False)
    to_scores(sums, count, model, rows.scores)
    if log_ratio > -np.inf:
        log_ratio += leaf_marginal_loglik(rows.draft_sums, count_leaves(draft), model) - loglik
        if accept(log_ratio, rng):
            state.tally[move, 1] += 1
            copy_tree(draft, tree)
            rho *= count_leaves(tree) == count
            sums, count = rows.draft_sums, count_leaves(tree)
    renew_scores(rows.scores, count, rho, rng)
    to_values(sums, count, model, rows.scores)
    exchange_tree_leaves(tree, rows.scores, 0, True)


@kernel
def _update_trees(
    state: Backfit,
    order: Array,
    proposal: Proposal,
    model: LeafModel,
    precise: bool,
    rng: np.random.Generator,
) -> None:
    """Update the trees listed in `order`. With all of them, this is a sweep."""
    last = -1
    for index in order:
        tree = tree_at(state.trees, index)
        move, log_ratio = _propose(state, tree, proposal, rng)
        _pass(state, last, tree, log_ratio > -np.inf, precise)
        _decide(state, tree, move, log_ratio, model, rng)
        last = index
    if last >= 0:
        for start in range(0, count_words(state.table), TILE):
            _shift(tree_at(state.trees, last), -1.0, state.table, state.rows, start)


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
    precise = model.precision * state.rows.weight.sum() > _MOST_INFORMATION
    for _ in range(sweeps):
        if probit is not None:
            draw_latents(probit, state.rows.residual, rng)
        _update_trees(state, order, proposal, model, precise, rng)
