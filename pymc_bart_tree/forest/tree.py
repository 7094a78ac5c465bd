"""A tree that can be edited: an array of nodes in preorder.

The left child of node `i` is `i + 1`, its right child starts where the left one ends, and its
subtree is the slice `i : nodes[i].end`.
"""

from typing import NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.rowsets import copy_bits
from pymc_bart_tree.kernels.jit import Array, inline, view

LEAF = 0xFFFF
ROUNDER = 6144.0  # See `on_grid`.

# Indices are unsigned, which spares Numba's check for negative ones.
NODE = np.dtype(
    [
        ("axis", "u2"),  # The rule's axis, or LEAF.
        ("cut", "u2"),  # Cells up to here go left. 0 on an unordered axis.
        ("parent", "u2"),
        ("end", "u2"),  # One past the last node of the subtree.
        ("value", "f4"),  # A leaf's mu, in units of the prior sd of the sum of trees.
        ("width", "f4"),  # At the root of a soft tree, the width of its gates.
        # What the rules above leave open, kept current by `prior.score`:
        ("log_open", "f8"),  # Log of the summed split probability of the open axes.
        ("log_prior", "f8"),  # This node's factor of p(T).
        ("depth", "u2"),
        ("open_axes", "u2"),  # Axes with an available rule.
        ("choices", "u2"),  # Cuts or levels that were available on the rule's axis.
        # Valid while the sampler visits a hard tree:
        ("slot", "u2"),  # Where the node's rows are.
        ("residual", "f8"),  # Weighted sum of the partial residuals in the node.
        ("weight", "f8"),  # Sum of their weights.
    ],
    align=True,
)


class Tree(NamedTuple):
    """One tree, or with a leading dimension on both fields, several."""

    nodes: Array  # NODE (room,)
    subsets: Array  # uint64 (room, word): the levels that an unordered rule sends left.


def new_trees(count: int, subset_words: int, room: int = 1) -> Tree:
    """Allocate `count` trees of one leaf, with room for that many nodes in each."""
    nodes = np.zeros((count, room), NODE)
    nodes["axis"][:, 0], nodes["end"][:, 0] = LEAF, 1
    return Tree(nodes, np.zeros((count, room, subset_words), np.uint64))


def with_room(trees: Tree, nodes: int) -> Tree:
    """Return the trees, or a copy of them, with room for that many nodes in each or for the most.

    Compiled code never checks the room. Its caller must know how far a tree can grow.
    """
    count, room, words = trees.subsets.shape
    if room >= min(nodes, MAX_NODES):
        return trees
    larger = new_trees(count, words, min(nodes + nodes // 4, MAX_NODES))
    larger.nodes[:, :room], larger.subsets[:, :room] = trees
    return larger


@view
def tree_at(trees: Tree, index: int) -> Tree:
    """A view of one of several trees."""
    return Tree(trees.nodes[index], trees.subsets[index])


@inline
def on_grid(value: float) -> float:
    """Round a leaf's value to a multiple of 2**-40, which float32 mostly does by itself.

    Sums of such values up to 2**13 are exact in float64, in any order. A fit that is kept up by
    adding and removing trees is then the very fit that the trees give, and rows that share all
    their leaves stay equal to the last bit.
    """
    return (value + ROUNDER) - ROUNDER


@inline
def size(tree: Tree) -> int:
    """The number of nodes."""
    return np.int64(tree.nodes[0].end)  # type: ignore[return-value]


@inline
def is_leaf(tree: Tree, node: int) -> bool:
    """Whether a node is terminal."""
    return tree.nodes[node].axis == LEAF


@inline
def right_child(tree: Tree, node: int) -> int:
    """The right child of an interior node."""
    return np.int64(tree.nodes[node + 1].end)  # type: ignore[return-value]


@inline
def copy_node(source: Tree, node: int, target: Tree, place: int) -> None:
    """Copy a node with its subset."""
    target.nodes[place] = source.nodes[node]
    copy_bits(source.subsets[node], target.subsets[place])


@inline
def copy_tree(source: Tree, target: Tree) -> None:
    """Overwrite one tree with another."""
    for node in range(size(source)):
        copy_node(source, node, target, node)


@inline
def copy_rule(source: Tree, node: int, target: Tree, place: int) -> None:
    """Give a node another node's splitting rule."""
    target.nodes[place].axis = source.nodes[node].axis
    target.nodes[place].cut = source.nodes[node].cut
    copy_bits(source.subsets[node], target.subsets[place])


@inline
def same_rule(tree: Tree, first: int, second: int) -> bool:
    """Whether two nodes split in the same way."""
    same = tree.nodes[first].axis == tree.nodes[second].axis
    same &= tree.nodes[first].cut == tree.nodes[second].cut
    for word in range(tree.subsets.shape[1]):
        same &= tree.subsets[first, word] == tree.subsets[second, word]
    return same


@inline
def copy_resized(source: Tree, node: int, change: int, target: Tree) -> None:
    """Copy a tree, giving a leaf two leaves (`change` = 2) or taking them away (-2).

    After a growth the node still needs its rule.
    """
    end = source.nodes[node].end
    for old in range(size(source)):
        if old <= node or old >= end:
            new = old if old <= node else old + change
            copy_node(source, old, target, new)
            copy = target.nodes[new]
            copy.end += change * (copy.end > node)
            copy.parent += change * (copy.parent > node)
    target.nodes[node].axis = LEAF
    for child in range(node + 1, node + 1 + change):
        target.nodes[child].axis = LEAF
        target.nodes[child].parent = node
        target.nodes[child].end = child + 1
