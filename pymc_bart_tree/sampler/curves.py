"""A closer stand-in than a Gaussian q: q times exp(E), where E is a polynomial for each row.

Where q is poor, as for the log of a standard deviation, blocks must be a tree or two, and calling
the likelihood for each takes nearly all the time. E can be evaluated in compiled code instead.

Target. prior x q x exp(E).

Proposal. One tree is updated under q, which is reversible with respect to prior x q.

Ratio. That of exp(E).

Such steps in random order are reversible too, so a long run of them is one block of
`surrogate.py`, on which the true likelihood has the last word.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pymc_bart_tree.forest.tree import Tree, copy_tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, vectorised, view
from pymc_bart_tree.sampler import exact_fit, sweep
from pymc_bart_tree.sampler.leaves import LeafModel
from pymc_bart_tree.sampler.moves import Proposal, accept
from pymc_bart_tree.sampler.soft import exact_fit as soft_fit
from pymc_bart_tree.sampler.soft import sweep as soft_sweep
from pymc_bart_tree.sampler.sweep import Backfit

_DEGREE = 9
_NODES = np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE)  # Chebyshev's, in (-1, 1).
# From a polynomial's slopes at the nodes to its coefficients, the highest power first.
_FROM_SLOPES = np.linalg.inv(np.vander(_NODES) * np.arange(_DEGREE, 0, -1))


class Curves(NamedTuple):
    """E, a polynomial in t = (fit - around) / reach for each row. It is flat beyond |t| = 1."""

    around: Array
    reach: Array
    coefficients: Array  # float64 (power, row): the highest first, and no constant.

    @classmethod
    def from_gradient(cls, gradient: Callable[[Array], Array], around: Array, reach: Array) -> Self:
        """Interpolate the gradient of E. A row at which that fails gets none."""
        slopes = np.array([gradient(around + node * reach) * reach for node in _NODES])
        slopes[:, ~(np.abs(slopes) < 1e12).all(axis=0)] = 0
        return cls(around, reach, _FROM_SLOPES @ slopes)


@vectorised
def _excess(curves: Curves, fit: Array, room: Array) -> float:
    """E, summed over the rows."""
    for row in range(fit.size):
        t = min(max((fit[row] - curves.around[row]) / curves.reach[row], -1.0), 1.0)
        value = 0.0
        for power in range(_DEGREE):
            value = (value + curves.coefficients[power, row]) * t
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
    order: Array,
    proposal: Proposal,
    model: LeafModel,
    curves: Curves,
    fit: Array,
    before: Tree,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Update the trees in `order`, and `fit`. Returns the change in E, and the steps accepted."""
    rows = state.rows
    others, moved, room = np.empty(fit.size), np.empty(fit.size), np.empty(fit.size)
    residual, accepted = np.empty_like(rows.residual), 0
    first = current = _excess(curves, fit, room)
    for place in range(order.size):
        one, tree = order[place : place + 1], tree_at(state.trees, order[place])
        copy_tree(tree, before)
        _copy(rows.residual, residual)
        sum_trees(state.trees, one, state.table, rows)
        _combine(fit, -1.0, rows.fit, others)
        backfit(state, one, 1, proposal, model, None, rng)
        sum_trees(state.trees, one, state.table, rows)
        _combine(others, 1.0, rows.fit, moved)
        proposed = _excess(curves, moved, room)
        if accept(proposed - current, rng):
            current, accepted = proposed, accepted + 1
            _copy(moved, fit)
        else:
            copy_tree(before, tree)
            _copy(residual, rows.residual)
    return current - first, accepted


@compiled
def hard_tree_by_tree(
    state: Backfit,
    order: Array,
    proposal: Proposal,
    model: LeafModel,
    curves: Curves,
    fit: Array,
    before: Tree,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """`_tree_by_tree` for hard trees."""
    return _tree_by_tree(
        sweep.backfit, exact_fit.sum_trees, state, order, proposal, model, curves, fit, before, rng
    )


@compiled
def soft_tree_by_tree(
    state: Backfit,
    order: Array,
    proposal: Proposal,
    model: LeafModel,
    curves: Curves,
    fit: Array,
    before: Tree,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """The same for soft trees."""
    return _tree_by_tree(
        soft_sweep.backfit,
        soft_fit.sum_trees,
        state,
        order,
        proposal,
        model,
        curves,
        fit,
        before,
        rng,
    )
