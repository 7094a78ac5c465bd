"""Forests drawn from the prior, for the prior predictive."""

import math

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.monotone import Monotone, is_kept, put_in_order
from pymc_bart_tree.forest.prior import TreePrior, draw_rule, is_open, score
from pymc_bart_tree.forest.tree import Tree, copy_resized, copy_tree, size, tree_at
from pymc_bart_tree.kernels.jit import compiled, kernel


@kernel
def _draw_axis(tree: Tree, node: int, prior: TreePrior, rng: np.random.Generator) -> int:
    remaining, chosen = rng.random(), -1
    for axis in range(prior.cells.size):
        if remaining >= 0 and is_open(tree, node, axis, prior):
            remaining -= math.exp(prior.log_axis[axis] - tree.nodes[node].log_open)
            chosen = axis
    return chosen


@kernel
def _draw_tree(tree: Tree, draft: Tree, prior: TreePrior, rng: np.random.Generator) -> bool:
    """Grow a scored one-leaf tree by the prior's own story. False if it outgrows the cap."""
    node = 0
    while node < size(tree):
        record = tree.nodes[node]
        if record.open_axes and rng.random() < math.exp(prior.log_split[record.depth, 1]):
            if size(tree) == MAX_NODES:
                return False
            copy_resized(tree, node, 2, draft)
            draw_rule(draft, node, _draw_axis(tree, node, prior, rng), prior, rng)
            score(draft, node, prior)
            copy_tree(draft, tree)
        node += 1
    return True


@kernel
def _draw_within_cap(tree: Tree, spare: Tree, prior: TreePrior, rng: np.random.Generator) -> None:
    while True:
        copy_tree(tree_at(spare, 0), tree)
        if _draw_tree(tree, tree_at(spare, 1), prior, rng):
            return


@compiled
def draw_trees(
    trees: Tree,
    spare: Tree,
    prior: TreePrior,
    monotone: Monotone | None,
    leaf_sd: float,
    rng: np.random.Generator,
) -> None:
    """Replace `trees` by prior draws. `spare` holds two trees, the first a scored single leaf."""
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        _draw_within_cap(tree, spare, prior, rng)
        while monotone is not None and not is_kept(tree, monotone, rng):
            _draw_within_cap(tree, spare, prior, rng)
        for node in range(size(tree)):
            tree.nodes[node].value = leaf_sd * rng.standard_normal()
        if monotone is not None:
            put_in_order(tree, monotone)


@compiled
def draw_discarded(
    room: Tree,
    spare: Tree,
    prior: TreePrior,
    monotone: Monotone,
    wanted: int,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Draw trees until `wanted` are kept, or until the discarded ones fill `room`.

    Returns how many it holds, and how many are still wanted.
    """
    count = 0
    while wanted and count < room.nodes.shape[0]:
        _draw_within_cap(tree_at(room, count), spare, prior, rng)
        if is_kept(tree_at(room, count), monotone, rng):
            wanted -= 1
        else:
            count += 1
    return count, wanted
