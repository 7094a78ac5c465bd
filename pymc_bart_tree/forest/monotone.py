"""The prior of a forest that is monotone in some columns.

A rule on such a column is *directed*: every leaf on its low side is at most every leaf on its high
side. A tree is then monotone at any row, and so is a sum of trees.

p(M | T). The leaves are the paper's independent normals, given that they are in that order. They
are exchangeable, so at a directed rule over n leaves, with k on the left, one of the C(n, k) ways
to share them out is in order. The normaliser is the product of these coefficients.

p(T). Free steps cancel, and add up to the square root of their number. Steps in one direction add
up to their number, which for 200 trees would be a rise far beyond `scale`. So a tree with a
directed rule is kept with some probability, and otherwise drawn again. That alone would hand its
place to the free columns, which would then fit more noise. So roots split less often too, by as
much as gives those places to single leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.forest.prior import log_choose
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel


class Monotone(NamedTuple):
    """The constraint, as the trees see it."""

    direction: Array  # int8 (axis,): 1 if the right side is the higher, -1 if the left, 0 if free.
    log_keep: float  # Log probability of keeping a tree that has a directed rule.


def thinning(shares: Array, m: int, alpha: float, beta: float) -> tuple[float, float]:
    """Return the probabilities of keeping a directed tree, and of splitting a root.

    They leave each column about the prior variance that it would have if all were free.

    `shares` are the monotone columns' split probabilities. If their trees are thinned to a fraction
    f, the steps' own variances come to f times what they were. Each pair of steps on one column has
    a covariance, which comes to `pairs` times f^2. f makes the two add up to 1.
    """
    share = float(shares.sum())
    pairs = alpha * (m - 1) * float(shares @ shares) / (math.pi * share)
    fraction = 2 / (1 + math.sqrt(1 + 4 * pairs))
    free = 1.0  # The chance that a tree has no directed rule, if columns never ran out of cuts.
    for depth in reversed(range(MAX_LEAVES)):
        split = alpha * (1 + depth) ** -beta
        free = 1 - split + split * (1 - share) * free**2
    return fraction, alpha / (1 + (1 - fraction) * (1 - free))


@inline
def direction_at(tree: Tree, node: int, monotone: Monotone) -> int:
    """That of a node's rule, or 0 for a leaf."""
    return 0 if is_leaf(tree, node) else monotone.direction[tree.nodes[node].axis]


@inline
def leaves_under(tree: Tree, node: int) -> int:
    """The number of leaves in a node's subtree."""
    return (tree.nodes[node].end - node + 1) >> 1


@kernel
def is_directed(tree: Tree, monotone: Monotone) -> bool:
    """Whether a tree has a directed rule."""
    found = False
    for node in range(size(tree)):
        found |= direction_at(tree, node, monotone) != 0
    return found


@kernel
def log_prior_factor(tree: Tree, monotone: Monotone) -> float:
    """What the constraint multiplies the paper's p(T) p(M | T) by, if the leaves are in order."""
    total = monotone.log_keep if is_directed(tree, monotone) else 0.0
    for node in range(size(tree)):
        if direction_at(tree, node, monotone):
            total += log_choose(leaves_under(tree, node), leaves_under(tree, node + 1))
    return total


@kernel
def is_kept(tree: Tree, monotone: Monotone, rng: np.random.Generator) -> bool:
    """Toss the coin that thins the trees with a directed rule."""
    return not is_directed(tree, monotone) or rng.random() < math.exp(monotone.log_keep)


@kernel
def extreme_leaf(tree: Tree, top: int, sign: int) -> int:
    """The leaf under `top` with the largest value times `sign`."""
    best: int = np.int64(tree.nodes[top].end) - 1  # type: ignore[assignment]
    for node in range(top, best):
        if is_leaf(tree, node) and sign * tree.nodes[node].value > sign * tree.nodes[best].value:
            best = node
    return best


@kernel
def put_in_order(tree: Tree, monotone: Monotone) -> None:
    """Turn independent leaves into a draw of them given that they are in order.

    The swaps look at values and never at places, so the leaves on each side of a rule stay
    exchangeable, as the rules below need.
    """
    for node in range(size(tree)):
        sign = direction_at(tree, node, monotone)
        while sign:
            left = tree.nodes[extreme_leaf(tree, node + 1, sign)]
            right = tree.nodes[extreme_leaf(tree, right_child(tree, node), -sign)]
            if sign * left.value <= sign * right.value:
                break
            left.value, right.value = right.value, left.value


@compiled
def in_order(trees: Tree, monotone: Monotone, values: Array) -> bool:
    """Whether these values for all the leaves, tree after tree, would meet the constraint."""
    first = 0  # The first leaf under the node.
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        for node in range(size(tree)):
            sign = direction_at(tree, node, monotone)
            if sign:
                middle, highest = first + leaves_under(tree, node + 1), -np.inf
                for leaf in range(first, middle):
                    highest = max(highest, sign * values[leaf])
                for leaf in range(middle, first + leaves_under(tree, node)):
                    if not sign * values[leaf] >= highest:
                        return False
            first += is_leaf(tree, node)
    return True


@compiled
def mark_directed(trees: Tree, monotone: Monotone, directed: Array) -> None:
    """Write to `directed` whether each tree has a directed rule."""
    for index in range(directed.size):
        directed[index] = is_directed(tree_at(trees, index), monotone)
