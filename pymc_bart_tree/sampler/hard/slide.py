"""The slide: a draw of one cut, given the leaves' values and every other rule.

Cuts are what a forest moves most slowly, and a small move of one concerns few rows. With the rows
sorted along the axis, one short walk gives the likelihood of every cut in a window.

Target. The cut's conditional. The slide is made only where the prior is the same for all the cuts
on offer: no rule below uses the axis, and two cells or more stay on each side, so that the axis
stays open there. Neither condition changes when the cut slides. `shift` serves the other cases.

Draw. The window is placed uniformly around the cut, and a level is drawn uniformly under the cut's
likelihood. Given both, the cut is uniform among those in the window that reach the level, so it
can go to any other of them with no ratio to correct it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_bart_tree.features.axes import Axes
from pymc_bart_tree.forest.prior import TreePrior, available_cuts, below
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child
from pymc_bart_tree.kernels.jit import Array, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES
from pymc_bart_tree.kernels.words import GROUP
from pymc_bart_tree.sampler.hard.node_sets import gather_levels
from pymc_bart_tree.sampler.hard.rows import Rows


class SortedRows(NamedTuple):
    """The rows in order along each axis whose cuts slide, and room to work on a band of them."""

    window: Array  # int64 (axis,): cuts in a window. 1 where they do not slide.
    order: Array  # uint32 (axis, row)
    ends: Array  # uint32 (axis, cut): how many rows the cut sends left.
    inside: Array  # uint32: the band's rows that are in the node.
    ranks: Array  # uint32 (place in the band + 1,): how many of those come before it.
    reached: Array  # uint32 (side, row inside): a node.
    gains: Array  # float64 (row inside + 1,): from sending the rows before it left.
    line: Array  # uint64 (word,): the rows on one side of an unordered rule.
    cuts: Array  # int64: those that reach the level.


def windows(axes: Axes, rows: int) -> Array:
    """Return each axis's window: a twelfth of it, or less where many rows pin a cut down."""
    parts = min(max(math.isqrt(rows // 7), 12), 32)
    return np.where(axes.unordered | axes.soft, 1, 1 + axes.cells // parts).astype(np.int64)


def sort_rows(codes: Array, axes: Axes) -> SortedRows:
    """Sort the rows along each axis, from their cell numbers (axis, row)."""
    rows, window = codes.shape[1], windows(axes, codes.shape[1])
    order = np.zeros(codes.shape, np.uint32)
    ends = np.zeros((window.size, axes.cells[window > 1].max(initial=0)), np.uint32)
    for axis in np.flatnonzero(window > 1):
        order[axis] = np.argsort(codes[axis], kind="stable")
        ends[axis] = np.cumsum(np.bincount(codes[axis], minlength=ends.shape[1]))
    return SortedRows(
        window,
        order,
        ends,
        inside=np.zeros(rows, np.uint32),
        ranks=np.zeros(rows + 1, np.uint32),
        reached=np.zeros((2, rows), np.uint32),
        gains=np.zeros(rows + 1),
        line=aligned_zeros((-(-rows // (LANES * GROUP)) * GROUP,), np.uint64),
        cuts=np.zeros(window.max(initial=0), np.int64),
    )


@inline
def _is_in(members: Array, row: np.uint64) -> np.uint64:
    return (members[row >> np.uint64(6)] >> (row & np.uint64(63))) & np.uint64(1)


@kernel
def _step_down(
    band: Array, reached: Array, node: int, inside: int, outside: int, line: Array
) -> None:
    """Take the rows that have reached a node on to a child, by whether they are in a line."""
    # The choice is a shift of packed steps, since LLVM would make any other a branch.
    steps = np.uint64(outside - node) | np.uint64(inside - node) << np.uint64(32)
    for place in range(np.uint64(band.size)):
        step = steps >> (_is_in(line, np.uint64(band[place])) << np.uint64(5))
        reached[place] += np.uint32(step) * np.uint32(reached[place] == node)


@inline
def _follow_down(tree: Tree, top: int, band: Array, table: RowSets, by_cell: SortedRows) -> None:
    """Find the leaf that each row of the band would reach on either side of `top`."""
    second = right_child(tree, top)
    for place in range(np.uint64(band.size)):
        by_cell.reached[0, place], by_cell.reached[1, place] = top + 1, second
    for node in range(top + 1, tree.nodes[top].end):
        if not is_leaf(tree, node):
            rule, left, right = tree.nodes[node], node + 1, right_child(tree, node)
            line = table.bits[table.first[rule.axis] + rule.cut]
            if table.unordered[rule.axis]:
                line = by_cell.line
                if gather_levels(table, rule.axis, tree.subsets[node], line):
                    left, right = right, left
            _step_down(band, by_cell.reached[np.uint64(node >= second)], node, left, right, line)


@kernel
def _keep_members(band: Array, members: Array, inside: Array, ranks: Array) -> int:
    """List and count a band's rows that are in a set, and note how many there are so far."""
    count = np.uint64(0)
    for place in range(np.uint64(band.size)):
        inside[count] = row = band[place]
        count += _is_in(members, np.uint64(row))
        ranks[place] = count
    return np.int64(count)  # type: ignore[return-value]


@inline
def _gain(
    rows: Rows, row: np.uint32, left: np.float32, right: np.float32, offset: np.float32
) -> float:
    """Return a row's log likelihood at the left value less the right, over the precision."""
    middle = (left + right) * np.float32(0.5) - offset
    return float((left - right) * (rows.residual[row] - rows.weight[row] * middle))


@inline
def _add_up_gains(
    tree: Tree, node: int, band: Array, table: RowSets, by_cell: SortedRows, rows: Rows
) -> None:
    """Add up the gains along a band of a node's rows."""
    nodes, offset, total = tree.nodes, np.float32(rows.state[0].offset), 0.0
    gains = by_cell.gains[1:]
    if nodes[node].end - node == 3:
        left, right = nodes[node + 1].value, nodes[node + 2].value
        for place in range(np.uint64(band.size)):
            total += _gain(rows, band[place], left, right, offset)
            gains[place] = total
    else:
        _follow_down(tree, node, band, table, by_cell)
        on_left, on_right = by_cell.reached[0], by_cell.reached[1]
        for place in range(np.uint64(band.size)):
            left, right = nodes[on_left[place]].value, nodes[on_right[place]].value
            total += _gain(rows, band[place], left, right, offset)
            gains[place] = total


@inline
def _gain_at(by_cell: SortedRows, node: int, place: int) -> float:
    """Return the gain from sending left the band's rows before a place. A root has them all."""
    return by_cell.gains[np.int64(by_cell.ranks[place]) if node else place]


@inline
def slide(
    tree: Tree,
    node: int,
    prior: TreePrior,
    table: RowSets,
    by_cell: SortedRows,
    rows: Rows,
    precision: float,
    rng: np.random.Generator,
) -> bool:
    """Draw an interior node's cut, and say whether it moved. `rows` holds R_j and its sets."""
    record = tree.nodes[node]
    axis: int = np.int64(record.axis)  # type: ignore[assignment]
    cut: int = np.int64(record.cut)  # type: ignore[assignment]
    window = by_cell.window[axis]
    low, high = available_cuts(tree, node, axis, prior)
    flat_prior = (low < cut) & (cut < high - 1)
    for other in range(node + 1, record.end):
        flat_prior &= tree.nodes[other].axis != axis
    if window == 1 or not flat_prior:
        return False

    first = cut - below(rng, window)
    first, last = max(first, low + 1), min(first + window, high - 1) - 1
    ends, start = by_cell.ends[axis], np.int64(by_cell.ends[axis, first])
    band = by_cell.order[axis][start : ends[last]]
    if node:
        members = rows.sets.members[record.slot]
        band = by_cell.inside[: _keep_members(band, members, by_cell.inside, by_cell.ranks[1:])]
    _add_up_gains(tree, node, band, table, by_cell, rows)

    level = precision * _gain_at(by_cell, node, ends[cut] - start) - rng.standard_exponential()
    found = 0
    for other in range(first, last + 1):
        by_cell.cuts[found] = other
        found += (other != cut) & (
            precision * _gain_at(by_cell, node, ends[other] - start) >= level
        )
    if found:
        record.cut = by_cell.cuts[below(rng, found)]
    return found > 0
