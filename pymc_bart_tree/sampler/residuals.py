"""The partial residuals R_j of equation (12), summed within the nodes of tree j."""

import numpy as np

from pymc_bart_tree.forest.rowsets import RowSets, split_rows
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, size
from pymc_bart_tree.kernels.jit import inline
from pymc_bart_tree.sampler.rows import Rows, queue_shift, queue_sum


@inline
def find_rows(tree: Tree, top: int, table: RowSets, rows: Rows) -> None:
    """Give each node below `top` a slot that holds its rows."""
    state = rows.state[0]
    for node in range(top, tree.nodes[top].end):
        if not is_leaf(tree, node):
            record, slot = tree.nodes[node], np.uint32(state.next_slot)
            state.next_slot += 2
            tree.nodes[node + 1].slot = slot
            tree.nodes[right_child(tree, node)].slot = slot + 1
            split_rows(
                table,
                record.axis,
                record.cut,
                tree.subsets[node],
                0,
                rows.sets[record.slot],
                rows.sets[slot],
                rows.sets[slot + 1],
            )


@inline
def queue_sums(tree: Tree, top: int, rows: Rows) -> None:
    """Ask for the sums below `top`.

    A right child's are its parent's less its sibling's, except with weights: those can differ
    by so many orders of magnitude that the difference would be rounding error.
    """
    for node in range(top, tree.nodes[top].end):
        if not is_leaf(tree, node):
            queue_sum(rows, tree.nodes[node + 1].slot)
            if rows.state[0].weighted:
                queue_sum(rows, tree.nodes[right_child(tree, node)].slot)


@inline
def collect_sums(tree: Tree, rows: Rows) -> None:
    """Copy the results of `queue_sums` into the nodes."""
    tree.nodes[0].residual, tree.nodes[0].weight = rows.sums[0, 0], rows.sums[0, 1]
    for node in range(size(tree)):
        if not is_leaf(tree, node):
            parent, left = tree.nodes[node], tree.nodes[node + 1]
            right = tree.nodes[right_child(tree, node)]
            left.residual, left.weight = rows.sums[left.slot, 0], rows.sums[left.slot, 1]
            if rows.state[0].weighted:
                right.residual, right.weight = rows.sums[right.slot, 0], rows.sums[right.slot, 1]
            else:
                right.weight = parent.weight - left.weight
                right.residual = parent.residual - left.residual if right.weight else 0.0


@inline
def queue_tree(tree: Tree, sign: float, rows: Rows) -> None:
    """Add `sign` times a tree to the residual.

    A tree is its rightmost leaf everywhere, plus a step on each left child: the difference
    between that child's rightmost leaf and its parent's. That is one set fewer than its leaves.
    """
    nodes = tree.nodes
    rows.shift_jobs[0].exact_shift += sign * nodes[size(tree) - 1].value
    for node in range(size(tree)):
        if not is_leaf(tree, node):
            left, right = nodes[nodes[node + 1].end - 1], nodes[nodes[node].end - 1]
            step = np.float64(left.value) - np.float64(right.value)
            queue_shift(rows, nodes[node + 1].slot, sign * step)
