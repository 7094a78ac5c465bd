"""The leaves of a tree with directed rules, which cannot be integrated out in closed form.

Target. p(T) p(R | T) as if the tree were free, times the prior's factor for the constraint, times
the leaves' free normal conditionals, wherever the leaves are in order.

Proposal. With new rules or with the same ones, the leaves under some node are drawn again, in
turn. Each comes from its free conditional, truncated to the interval that the leaves already known
allow. The two leaves of a directed rule are drawn as a difference and then a level. That is their
exact conditional if nothing else bounds them, so where the data oppose the rule they meet at their
pooled mean.

Ratio. The normal densities cancel. What is left of each state, beside the usual ratio for rules,
is its *weight*: the prior's factor, times the probabilities of the intervals.
"""

import math

import numpy as np

from pymc_bart_tree.forest.monotone import (
    Monotone,
    direction_at,
    is_directed,
    leaves_under,
    log_prior_factor,
)
from pymc_bart_tree.forest.prior import below
from pymc_bart_tree.forest.tree import Tree, copy_tree, is_leaf, on_grid, right_child, size
from pymc_bart_tree.kernels.jit import inline, kernel
from pymc_bart_tree.sampler.hard.leaves import leaf_conditional
from pymc_bart_tree.sampler.moves import accept
from pymc_bart_tree.sampler.state import LeafModel
from pymc_bart_tree.sampler.truncated import log_mass_between, normal_between


@inline
def _bounds(tree: Tree, node: int, stop: int, monotone: Monotone) -> tuple[float, float]:
    """Return bounds for the leaves under `node`, while those from it to `stop` are unknown."""
    low, high, child = -np.inf, np.inf, node
    while child > 0:
        parent: int = np.int64(tree.nodes[child].parent)  # type: ignore[assignment]
        sign, on_left = direction_at(tree, parent, monotone), child == parent + 1
        if sign:
            sibling = right_child(tree, parent) if on_left else parent + 1
            for other in range(sibling, tree.nodes[sibling].end):
                if is_leaf(tree, other) and not node <= other < stop:
                    if (sign > 0) == on_left:
                        high = min(high, tree.nodes[other].value)
                    else:
                        low = max(low, tree.nodes[other].value)
        child = parent
    return low, high


@kernel
def _truncated(
    mean: float, variance: float, low: float, high: float, draw: bool, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log probability of an interval, and if asked for, a draw from it."""
    sd, value = math.sqrt(variance), 0.0
    first, last = (low - mean) / sd, (high - mean) / sd
    if draw:
        value = min(max(mean + sd * normal_between(first, last, rng), low), high)
    return log_mass_between(first, last), value


@kernel
def _log_weight(
    tree: Tree, top: int, model: LeafModel, monotone: Monotone, draw: bool, rng: np.random.Generator
) -> float:
    """Return the weight of the leaves under `top`: those there, or with `draw`, new ones."""
    total, node, stop = log_prior_factor(tree, monotone), top, int(tree.nodes[top].end)
    while node < stop:
        sign = direction_at(tree, node, monotone)
        if is_leaf(tree, node):
            low, high = _bounds(tree, node, stop, monotone)
            mean, variance = leaf_conditional(tree, node, model)
            log_mass, value = _truncated(mean, variance, low, high, draw, rng)
            total += log_mass
            if draw:
                tree.nodes[node].value = on_grid(value)
        elif sign and leaves_under(tree, node) == 2:
            low, high = _bounds(tree, node, stop, monotone)
            lower, upper = (node + 1, node + 2) if sign > 0 else (node + 2, node + 1)
            mean, variance = leaf_conditional(tree, lower, model)
            upper_mean, upper_variance = leaf_conditional(tree, upper, model)
            mean_step, step_variance = upper_mean - mean, upper_variance + variance
            step_mass, step = _truncated(mean_step, step_variance, 0.0, high - low, draw, rng)
            if not draw:
                step = np.float64(tree.nodes[upper].value) - np.float64(tree.nodes[lower].value)
            share = variance / step_variance
            mean, variance = mean - share * (step - mean_step), share * upper_variance
            log_mass, value = _truncated(mean, variance, low, max(high - step, low), draw, rng)
            total += step_mass + log_mass
            if draw:
                tree.nodes[lower].value = on_grid(value)
                tree.nodes[upper].value = on_grid(min(value + step, high))
            node += 2
        node += 1
    return total


@kernel
def propose_leaves(
    tree: Tree,
    draft: Tree,
    top: int,
    model: LeafModel,
    monotone: Monotone,
    rng: np.random.Generator,
) -> float:
    """Draw the leaves of a draft that differs under `top`. Returns the log ratio of the weights.

    A free tree's leaves are integrated out, so none of them can be kept, nor given to one.
    """
    if not (is_directed(tree, monotone) and is_directed(draft, monotone)):
        top = 0
    proposed = _log_weight(draft, top, model, monotone, True, rng)
    return proposed - _log_weight(tree, top, model, monotone, False, rng)


@kernel
def update_leaves(
    tree: Tree, draft: Tree, model: LeafModel, monotone: Monotone, rng: np.random.Generator
) -> None:
    """Update M_j given T_j and R_j, reversibly. At a single leaf the step is a Gibbs draw."""
    for _ in range(leaves_under(tree, 0)):
        top = 0 if rng.random() < 0.5 else below(rng, size(tree))
        copy_tree(tree, draft)
        if accept(propose_leaves(tree, draft, top, model, monotone, rng), rng):
            copy_tree(draft, tree)
