"""The partial residuals R_j of equation (12), summed within the nodes of tree j."""

import numpy as np

from pymc_bart_tree.forest.rowsets import RowSets, split_rows
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, size
from pymc_bart_tree.kernels.jit import inline
from pymc_bart_tree.sampler.hard.rows import (
    Rows,
    has_room,
    queue_shift,
    queue_sum,
    run_pass,
    switch_bank,
)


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
def _queue_sums(tree: Tree, top: int, rows: Rows) -> None:
    """Ask for enough sums below `top` to give all the others.

    Those are the left children's, since a right child's are its parent's less its sibling's. But
    weights can differ by so many orders of magnitude that such a difference would be rounding
    error. With weights they are the leaves', and a parent's are the sum of its children's.
    """
    for node in range(top + 1, tree.nodes[top].end):
        if is_leaf(tree, node) if rows.state[0].weighted else not is_leaf(tree, node - 1):
            queue_sum(rows, tree.nodes[node].slot)


@inline
def collect_sums(tree: Tree, top: int, rows: Rows) -> None:
    """Work out the sums of every node from `top` down, from those that were asked for.

    Each also goes to the node's slot, for a draft that has the node as its top.
    """
    sums, end = rows.sums, np.int64(tree.nodes[top].end)
    if rows.state[0].weighted:
        for node in range(end - 1, top - 1, -1):
            if not is_leaf(tree, node):
                own, left, right = _slots(tree, node)
                sums[own, 0] = sums[left, 0] + sums[right, 0]
                sums[own, 1] = sums[left, 1] + sums[right, 1]
    else:
        for node in range(top, end):
            if not is_leaf(tree, node):
                own, left, right = _slots(tree, node)
                sums[right, 1] = sums[own, 1] - sums[left, 1]
                sums[right, 0] = sums[own, 0] - sums[left, 0] if sums[right, 1] else 0.0
    for node in range(size(tree)):
        record = tree.nodes[node]
        record.residual, record.weight = sums[record.slot, 0], sums[record.slot, 1]


@inline
def _slots(tree: Tree, node: int) -> tuple[int, int, int]:
    """Return the slots of an interior node and of its children."""
    return tree.nodes[node].slot, tree.nodes[node + 1].slot, tree.nodes[node + 1].slot + 1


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


@inline
def find_all_rows(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Find the rows in every node of a tree, in fresh slots."""
    switch_bank(rows)
    find_rows(tree, 0, table, rows)


@inline
def _queue_all_sums(tree: Tree, table: RowSets, rows: Rows) -> None:
    find_all_rows(tree, table, rows)
    if is_leaf(tree, 0) or not rows.state[0].weighted:  # The sums below will not give the root's.
        queue_sum(rows, 0)
    _queue_sums(tree, 0, rows)
    rows.state[0].tree_is_queued = True


@inline
def add_back(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Add a tree to the residual, which becomes R_j, and ask for the sums in its nodes."""
    _queue_all_sums(tree, table, rows)
    queue_tree(tree, 1.0, rows)


@inline
def make_room(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Start again in fresh slots, if accepted proposals have left too few for another."""
    if not has_room(rows):
        _queue_all_sums(tree, table, rows)


@inline
def queue_draft(draft: Tree, top: int, table: RowSets, rows: Rows) -> None:
    """Ask for the sums in a proposed tree's nodes below `top`."""
    rows.state[0].draft_slot = rows.state[0].next_slot
    find_rows(draft, top, table, rows)
    _queue_sums(draft, top, rows)


@inline
def forget_draft(rows: Rows) -> None:
    """Free the slots of a proposal that was rejected."""
    rows.state[0].next_slot = rows.state[0].draft_slot


@inline
def sum_in_nodes(tree: Tree, rows: Rows) -> None:
    """Make the sums that were asked for in one pass over the rows, and give the tree its own."""
    if rows.state[0].sums:  # A prune needs none that are not known.
        run_pass(rows)
    if rows.state[0].tree_is_queued:
        rows.state[0].tree_is_queued = False
        collect_sums(tree, 0, rows)
