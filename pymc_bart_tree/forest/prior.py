"""The tree prior p(T) of section 2.2.2: its density, and draws from it.

A node with no available rule is a leaf. Any other at depth d splits with probability
alpha (1 + d)^-beta, on an axis drawn by its split probability among those with an available
rule, by a rule drawn among the available ones. A rule is available if the rules above it leave
cells on both of its sides. Training rows play no part, so a leaf may hold none.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_bart_tree._limits import MAX_LEAVES, MAX_LEVELS
from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.rowsets import bit, contains, count
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel

LOG = np.log(np.maximum(np.arange(MAX_LEVELS + 2), 1))
_LOG_FACTORIAL = gammaln(np.arange(MAX_LEVELS + 2) + 1.0)


class TreePrior(NamedTuple):
    """The tables behind p(T)."""

    log_split: Array  # float64 (depth, 2): log probability of not splitting, and of splitting.
    log_axis: Array  # float64 (axis,): log split probabilities. They sum to 1, or are all -inf.
    cells: Array
    unordered: Array
    levels: Array  # uint64 (word,): scratch for the levels available at a node.


def tree_prior(alpha: float, beta: float, log_axis: Array, axes: Axes, at_root: float) -> TreePrior:
    """Tabulate equation (7), with a root's chance of a split given apart."""
    log_split = math.log(alpha) - beta * np.log1p(np.arange(MAX_LEAVES + 1))
    log_split[0] = math.log(at_root)
    return TreePrior(
        np.column_stack([np.log1p(-np.exp(log_split)), log_split]),
        np.array(log_axis, dtype=float),
        axes.cells,
        axes.unordered,
        np.zeros(axes.subset_words, np.uint64),
    )


@inline
def below(rng: np.random.Generator, limit: int) -> int:
    """A uniform integer in [0, limit)."""
    return int(rng.random() * limit)


@inline
def log_choose(items: int, chosen: int) -> float:
    """The log of a binomial coefficient."""
    return _LOG_FACTORIAL[items] - _LOG_FACTORIAL[chosen] - _LOG_FACTORIAL[items - chosen]


@inline
def available_cuts(tree: Tree, node: int, axis: int, prior: TreePrior) -> tuple[int, int]:
    """The half-open range of cuts on an ordered axis that the node's ancestors leave."""
    low, high = 0, prior.cells[axis] - 1
    while node > 0:
        parent = np.int64(tree.nodes[node].parent)
        if tree.nodes[parent].axis == axis:
            if node == parent + 1:
                high = min(high, tree.nodes[parent].cut)
            else:
                low = max(low, tree.nodes[parent].cut + 1)
        node = parent  # type: ignore[assignment]
    return low, high


@kernel
def available_levels(tree: Tree, node: int, axis: int, prior: TreePrior) -> int:
    """Put the levels of an unordered axis that reach a node in `prior.levels`; count them."""
    levels = prior.levels
    for word in range(levels.size):
        left = prior.cells[axis] - 64 * word
        levels[word] = ~np.uint64(0) if left >= 64 else bit(max(left, 0)) - np.uint64(1)
    while node > 0:
        parent = np.int64(tree.nodes[node].parent)
        if tree.nodes[parent].axis == axis:
            for word in range(levels.size):
                subset = tree.subsets[parent, word]
                levels[word] &= subset if node == parent + 1 else ~subset
        node = parent  # type: ignore[assignment]
    return count(levels)


@kernel
def is_open(tree: Tree, node: int, axis: int, prior: TreePrior) -> bool:
    """Whether an axis has an available rule at a node."""
    if prior.log_axis[axis] == -np.inf:
        return False
    if prior.unordered[axis]:
        return available_levels(tree, node, axis, prior) > 1
    low, high = available_cuts(tree, node, axis, prior)
    return low < high


@inline
def log_rule_given_axis(tree: Tree, node: int, prior: TreePrior) -> float:
    """Log probability of a node's cut or subset. Its `choices` must be current.

    A cut is uniform. A subset's size is uniform, and the subset uniform given its size, so
    that among hundreds of levels a rule can still single out a few.
    """
    choices = tree.nodes[node].choices
    if not prior.unordered[tree.nodes[node].axis]:
        return -LOG[choices]
    return -LOG[choices - 1] - log_choose(choices, count(tree.subsets[node]))


@inline
def draw_rule(tree: Tree, node: int, axis: int, prior: TreePrior, rng: np.random.Generator) -> bool:
    """Give a node a rule on `axis` from the prior. False if none is available."""
    record, subset = tree.nodes[node], tree.subsets[node]
    record.axis, record.cut = axis, 0
    for word in range(subset.size):
        subset[word] = 0
    if not prior.unordered[axis]:
        low, high = available_cuts(tree, node, axis, prior)
        record.choices = high - low
        record.cut = low + below(rng, high - low)
        return low < high
    remaining = available_levels(tree, node, axis, prior)
    record.choices = remaining
    if remaining < 2:
        return False
    wanted = 1 + below(rng, remaining - 1)
    for level in range(prior.cells[axis]):
        if contains(prior.levels, level):
            if below(rng, remaining) < wanted:
                subset[level >> 6] |= bit(level)
                wanted -= 1
            remaining -= 1
    return True


@inline
def _cells_on_each_side(tree: Tree, node: int, prior: TreePrior) -> tuple[int, int]:
    """Count the available cells that a rule sends left and right, and note its `choices`."""
    record = tree.nodes[node]
    axis = np.int64(record.axis)
    if not prior.unordered[axis]:
        low, high = available_cuts(tree, node, axis, prior)  # type: ignore[arg-type]
        record.choices = high - low
        return record.cut + 1 - low, high - record.cut
    choices = available_levels(tree, node, axis, prior)  # type: ignore[arg-type]
    record.choices = choices
    for word in range(prior.levels.size):
        if tree.subsets[node, word] & ~prior.levels[word]:
            return 0, 0
    chosen = count(tree.subsets[node])
    return chosen, choices - chosen


@kernel
def _close_axis(tree: Tree, node: int, axis: int, prior: TreePrior) -> None:
    """Take an axis that has run out of rules from a node's open ones."""
    record = tree.nodes[node]
    record.open_axes -= 1
    share = math.exp(prior.log_axis[axis] - record.log_open)
    if share < 0.99 and record.log_open > -5:
        record.log_open += math.log1p(-share)
        return
    # Under a sparse prior what is left can be far below rounding error, so add it up afresh.
    record.log_open = -np.inf
    for other in range(prior.cells.size):
        if is_open(tree, node, other, prior):
            record.log_open = np.logaddexp(record.log_open, prior.log_axis[other])


@inline
def _inherit(tree: Tree, node: int, child: int, cells: int, prior: TreePrior) -> None:
    parent, record = tree.nodes[node], tree.nodes[child]
    record.depth = parent.depth + 1
    record.open_axes = parent.open_axes
    record.log_open = parent.log_open
    if cells == 1:
        _close_axis(tree, child, np.int64(parent.axis), prior)  # type: ignore[arg-type]


@inline
def score(tree: Tree, top: int, prior: TreePrior) -> float:
    """The factors of log p(T) at and below `top`, or -inf if a rule is not available."""
    log_prior = 0.0
    for node in range(top, tree.nodes[top].end):
        record = tree.nodes[node]
        if is_leaf(tree, node):
            record.log_prior = prior.log_split[record.depth, 0] if record.open_axes else 0.0
        else:
            left, right = _cells_on_each_side(tree, node, prior)
            if left < 1 or right < 1:
                return -np.inf
            record.log_prior = (
                prior.log_split[record.depth, 1]
                + (prior.log_axis[record.axis] - record.log_open)
                + log_rule_given_axis(tree, node, prior)
            )
            _inherit(tree, node, node + 1, left, prior)
            _inherit(tree, node, right_child(tree, node), right, prior)
        log_prior += record.log_prior
    return log_prior


@compiled
def score_all(trees: Tree, prior: TreePrior) -> None:
    """Bring every node up to date with the split probabilities."""
    open_axes = 0
    for log_probability in prior.log_axis:
        open_axes += log_probability > -np.inf
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        tree.nodes[0].open_axes = open_axes
        score(tree, 0, prior)


def score_single_leaves(trees: Tree, prior: TreePrior) -> None:
    """The same for new trees, which spares most models the compiling of `score_all`."""
    roots, open_axes = trees.nodes[:, 0], np.count_nonzero(prior.log_axis > -np.inf)
    roots["open_axes"], roots["log_prior"] = open_axes, prior.log_split[0, 0] * (open_axes > 0)
