"""A closer surrogate than a Gaussian q: q times exp(E), where E is a polynomial for each row.

Where q is poor, as for the log of a standard deviation, blocks must be a tree or two, and calling
the likelihood for each takes nearly all the time. E can be evaluated in compiled code instead.

Target. prior x q x exp(E).

Proposal. One tree is updated under q, which is reversible with respect to prior x q.

Ratio. That of exp(E).

Such steps in random order are reversible too, so a long run of them is one block of
`updates.surrogate`, which the true likelihood accepts or rejects.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.forest.tree import Tree, copy_tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, vectorised, view
from pymc_bart_tree.sampler.hard import exact_fit, sweep
from pymc_bart_tree.sampler.moves import Proposal, accept
from pymc_bart_tree.sampler.soft import exact_fit as soft_fit
from pymc_bart_tree.sampler.soft import sweep as soft_sweep
from pymc_bart_tree.sampler.state import Backfit, LeafModel

DEGREE = 9


class Polynomials(NamedTuple):
    """E, a polynomial in t = (fit - around) / reach for each row. It is flat beyond |t| = 1."""

    around: Array
    reach: Array
    coefficients: Array  # float64 (power, row): the highest first, and no constant.


class Run(NamedTuple):
    """The trees to update one at a time, and how."""

    order: Array
    proposal: Proposal
    model: LeafModel
    polynomials: Polynomials
    fit: Array  # Of the whole forest. It is kept up to date.


@vectorised
def _total(polynomials: Polynomials, fit: Array, room: Array) -> float:
    """Return E, summed over the rows."""
    for row in range(fit.size):
        t = min(max((fit[row] - polynomials.around[row]) / polynomials.reach[row], -1.0), 1.0)
        value = 0.0
        for power in range(DEGREE):
            value = (value + polynomials.coefficients[power, row]) * t
        room[row] = value
    total = 0.0
    for row in range(fit.size):
        total += room[row]
    return total


@vectorised
def _combine(first: Array, sign: float, second: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = first[row] + sign * second[row]


@vectorised
def _copy(source: Array, target: Array) -> None:
    for row in range(target.size):
        target[row] = source[row]


@view
def _tree_by_tree(
    backfit: Callable[..., None],
    sum_trees: Callable[..., None],
    state: Backfit,
    run: Run,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Update the trees one at a time. Return the change in E, and the updates accepted."""
    rows, fit, residual = state.rows, run.fit, np.empty_like(state.rows.residual)
    others, moved, room = np.empty(fit.size), np.empty(fit.size), np.empty(fit.size)
    before = Tree(np.empty_like(state.draft.nodes), np.empty_like(state.draft.subsets))
    first = current = _total(run.polynomials, fit, room)
    accepted = 0
    for place in range(run.order.size):
        one, tree = run.order[place : place + 1], tree_at(state.trees, run.order[place])
        copy_tree(tree, before)
        _copy(rows.residual, residual)
        sum_trees(state.trees, one, state.table, rows)
        _combine(fit, -1.0, rows.fit, others)
        backfit(state, one, 1, run.proposal, run.model, None, rng)
        sum_trees(state.trees, one, state.table, rows)
        _combine(others, 1.0, rows.fit, moved)
        proposed = _total(run.polynomials, moved, room)
        if accept(proposed - current, rng):
            current, accepted = proposed, accepted + 1
            _copy(moved, fit)
        else:
            copy_tree(before, tree)
            _copy(residual, rows.residual)
    return current - first, accepted


@compiled
def hard_tree_by_tree(state: Backfit, run: Run, rng: np.random.Generator) -> tuple[float, int]:
    """Run `_tree_by_tree` on hard trees."""
    return _tree_by_tree(sweep.backfit, exact_fit.sum_trees, state, run, rng)


@compiled
def soft_tree_by_tree(state: Backfit, run: Run, rng: np.random.Generator) -> tuple[float, int]:
    """Run `_tree_by_tree` on soft trees."""
    return _tree_by_tree(soft_sweep.backfit, soft_fit.sum_trees, state, run, rng)
