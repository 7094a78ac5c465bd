"""Reads and edits of whole trees and forests."""

import numpy as np

from pymc_bart_tree.forest.tree import Tree, copy_tree, is_leaf, on_grid, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, inline


@compiled
def leaf_moments(trees: Tree) -> tuple[int, float, float]:
    """The number of leaves, their sum of squares, and the trees' mean depth."""
    leaves, squares, depths = 0, 0.0, 0.0
    for index in range(trees.nodes.shape[0]):
        tree, depth = tree_at(trees, index), 0
        for node in range(size(tree)):
            if is_leaf(tree, node):
                value = np.float64(tree.nodes[node].value)
                leaves, squares = leaves + 1, squares + value * value
                depth = max(depth, tree.nodes[node].depth)
        depths += depth
    return leaves, squares, depths / trees.nodes.shape[0]


@inline
def exchange_tree_leaves(tree: Tree, values: Array, leaf: int, write: bool) -> int:
    """Copy a tree's leaves to `values[leaf:]`, or with `write` from it. Returns the next place."""
    for node in range(size(tree)):
        if is_leaf(tree, node):
            if write:
                tree.nodes[node].value = on_grid(values[leaf])
            else:
                values[leaf] = tree.nodes[node].value
            leaf += 1
    return leaf


@compiled
def exchange_leaves(trees: Tree, values: Array, write: bool) -> None:
    """The same for all the trees, in order."""
    leaf = 0
    for index in range(trees.nodes.shape[0]):
        leaf = exchange_tree_leaves(tree_at(trees, index), values, leaf, write)


@compiled
def copy_trees(source: Tree, target: Tree, chosen: Array) -> None:
    """Copy some trees to the same places in another forest."""
    for index in chosen:
        copy_tree(tree_at(source, index), tree_at(target, index))
