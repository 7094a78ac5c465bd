"""The partial residuals R_j of equation (12), summed within the nodes of tree j."""

import numpy as np

from pymc_bart_tree.forest.rowsets import RowSets
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, size
from pymc_bart_tree.kernels.jit import inline
from pymc_bart_tree.sampler.hard.node_sets import divide
from pymc_bart_tree.sampler.hard.rows import (
    Rows,
    has_room,
    queue_shift,
    queue_sum,
    run_pass,
    settle,
    switch_bank,
)
from pymc_bart_tree.sampler.state import LeafModel

# Up to this multiple of a leaf's prior precision, the rounding of all the weights' sum in float32
# is under 1 part in 10,000 of any leaf's precision.
_MOST_INFORMATION = 2.0**10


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
            divide(rows.sets, record.slot, table, record.axis, record.cut, tree.subsets[node], slot)


@inline
def begin(rows: Rows, model: LeafModel) -> None:
    """Prepare for visits to trees under a working likelihood, and choose how to sum in nodes."""
    settle(rows)
    state = rows.state[0]
    information = model.precision * model.variance * state.total_weight
    state.by_leaves = state.weighted and information > _MOST_INFORMATION


@inline
def _queue_sums(tree: Tree, top: int, rows: Rows) -> None:
    """Ask for enough sums below `top` to give all the others.

    Those are the shorter sibling's, since the other's are their parent's less these. But large
    weights can differ so widely that such a difference would be rounding error. Sums then go by
    leaves, and a parent's are the sum of its children's.
    """
    for node in range(top + 1, tree.nodes[top].end):
        slot = tree.nodes[node].slot
        if rows.state[0].by_leaves:
            if is_leaf(tree, node):
                queue_sum(rows, slot)
        elif not is_leaf(tree, node - 1):
            queue_sum(rows, rows.sets.shorter[slot])


@inline
def collect_sums(tree: Tree, top: int, rows: Rows) -> None:
    """Work out the sums of every node from `top` down, from those that were asked for.

    Each also goes to the node's slot, for a draft that has the node as its top.
    """
    sums, end = rows.sums, np.int64(tree.nodes[top].end)
    if rows.state[0].by_leaves:
        for node in range(end - 1, top - 1, -1):
            if not is_leaf(tree, node):
                own, left, right = _slots(tree, node)
                sums[own, 0] = sums[left, 0] + sums[right, 0]
                sums[own, 1] = sums[left, 1] + sums[right, 1]
    else:
        for node in range(top, end):
            if not is_leaf(tree, node):
                own, left, right = _slots(tree, node)
                known = rows.sets.shorter[left]
                other = left + right - known
                sums[other, 1] = max(sums[own, 1] - sums[known, 1], 0.0)
                is_empty = not (sums[other, 1] or rows.state[0].weighted)
                sums[other, 0] = 0.0 if is_empty else sums[own, 0] - sums[known, 0]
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

    A node's level is its longer child's, and a leaf's is its value. A tree is its root's level
    everywhere, plus a step on each shorter child. That is one set fewer than its leaves.
    """
    levels = rows.levels
    for node in range(size(tree) - 1, -1, -1):
        if is_leaf(tree, node):
            levels[node] = tree.nodes[node].value
        else:
            slot, shorter, longer = tree.nodes[node + 1].slot, node + 1, right_child(tree, node)
            if rows.sets.shorter[slot] != slot:
                shorter, longer = longer, shorter
            levels[node] = levels[longer]
            queue_shift(rows, rows.sets.shorter[slot], sign * (levels[shorter] - levels[longer]))
    rows.state[0].offset += sign * levels[0]


@inline
def find_all_rows(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Find the rows in every node of a tree, in fresh slots."""
    switch_bank(rows)
    find_rows(tree, 0, table, rows)


@inline
def find_rows_again(tree: Tree, top: int, table: RowSets, rows: Rows) -> None:
    """Find the rows below a rule that has changed, when no work is queued."""
    if not has_room(rows):
        switch_bank(rows)
        top = 0
    find_rows(tree, top, table, rows)


@inline
def queue_all_sums(tree: Tree, rows: Rows) -> None:
    """Ask for the sums in all of a tree's nodes, whose rows have been found."""
    if is_leaf(tree, 0) and rows.state[0].by_leaves:
        queue_sum(rows, 0)
    _queue_sums(tree, 0, rows)
    rows.state[0].tree_is_queued = True


@inline
def add_back(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Add a tree to the residual, which becomes R_j."""
    find_all_rows(tree, table, rows)
    queue_tree(tree, 1.0, rows)


@inline
def make_room(tree: Tree, table: RowSets, rows: Rows) -> None:
    """Start again in fresh slots, if accepted proposals have left too few for another."""
    if not has_room(rows):
        find_all_rows(tree, table, rows)
        queue_all_sums(tree, rows)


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
    if rows.state[0].sums or rows.state[0].tree_is_queued:  # A prune needs no new sums.
        run_pass(rows)
    if rows.state[0].tree_is_queued:
        rows.state[0].tree_is_queued = False
        collect_sums(tree, 0, rows)
