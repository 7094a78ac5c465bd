"""Whole-forest reads and edits between sweeps."""

import numpy as np

from pymc_bart_tree.forest.tree import Tree, copy_tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled


@compiled
def leaf_moments(trees: Tree) -> tuple[int, float, float, float]:
    """The number of leaves, their sum, their sum of squares, and the trees' mean depth."""
    leaves, total, squares, depths = 0, 0.0, 0.0, 0.0
    for index in range(trees.nodes.shape[0]):
        tree, depth = tree_at(trees, index), 0
        for node in range(size(tree)):
            if is_leaf(tree, node):
                value = np.float64(tree.nodes[node].value)
                leaves, total, squares = leaves + 1, total + value, squares + value * value
                depth = max(depth, tree.nodes[node].depth)
        depths += depth
    return leaves, total, squares, depths / trees.nodes.shape[0]


@compiled
def add_to_leaves(trees: Tree, amount: float) -> None:
    """Add the same amount to every leaf."""
    for index in range(trees.nodes.shape[0]):
        for node in range(trees.nodes[index, 0].end):
            trees.nodes[index, node].value += amount


@compiled
def copy_trees(source: Tree, target: Tree, chosen: Array) -> None:
    """Copy some trees to the same places in another forest."""
    for index in chosen:
        copy_tree(tree_at(source, index), tree_at(target, index))
