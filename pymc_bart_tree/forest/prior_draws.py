"""Forests drawn from the prior, for the prior predictive."""

import math

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.monotone import Monotone, is_kept, put_in_order
from pymc_bart_tree.forest.prior import TreePrior, draw_rule, is_open, score, score_all
from pymc_bart_tree.forest.tree import (
    Tree,
    copy_resized,
    copy_tree,
    new_trees,
    size,
    tree_at,
    with_room,
)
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
def _draw_trees(
    trees: Tree,
    first: int,
    spare: Tree,
    prior: TreePrior,
    monotone: Monotone | None,
    leaf_sd: float,
    rng: np.random.Generator,
) -> int:
    """Replace `trees[first:]` by prior draws, until one has too little room. Return its place.

    That tree is then the last of the `spare` ones.
    """
    tree = tree_at(spare, 2)
    for index in range(first, trees.nodes.shape[0]):
        _draw_within_cap(tree, spare, prior, rng)
        while monotone is not None and not is_kept(tree, monotone, rng):
            _draw_within_cap(tree, spare, prior, rng)
        for node in range(size(tree)):
            tree.nodes[node].value = leaf_sd * rng.standard_normal()
        if monotone is not None:
            put_in_order(tree, monotone)
        if size(tree) > trees.nodes.shape[1]:
            return index
        copy_tree(tree, tree_at(trees, index))
    return trees.nodes.shape[0]


def spare_trees(prior: TreePrior) -> Tree:
    """Return room for drawing trees: a scored single leaf to start from, a draft and a result."""
    spare = new_trees(3, prior.levels.size, MAX_NODES)
    score_all(spare, prior)
    return spare


def draw_forest(
    m: int, prior: TreePrior, monotone: Monotone | None, leaf_sd: float, rng: np.random.Generator
) -> Tree:
    """Draw m trees and their leaves."""
    trees, spare, done = new_trees(m, prior.levels.size), spare_trees(prior), 0
    while (done := _draw_trees(trees, done, spare, prior, monotone, leaf_sd, rng)) < m:
        nodes = int(spare.nodes["end"][2, 0])
        trees = with_room(trees, nodes)
        for own, drawn in zip(trees, spare, strict=True):
            own[done, :nodes] = drawn[2, :nodes]
        done += 1
    return trees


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

    Returns how many it holds, and how many are still wanted. Each needs room for the most nodes.
    """
    count = 0
    while wanted and count < room.nodes.shape[0]:
        _draw_within_cap(tree_at(room, count), spare, prior, rng)
        if is_kept(tree_at(room, count), monotone, rng):
            wanted -= 1
        else:
            count += 1
    return count, wanted
