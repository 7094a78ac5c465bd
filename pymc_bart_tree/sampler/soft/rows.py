"""The loops over rows for soft trees. Nothing else in a sweep takes time that grows with them.

A tree's fit is Phi @ mu, where Phi holds each row's weight in each leaf. Phi is never kept. The
rows go through the tree a tile at a time, and that part of Phi is used while it is in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES, MAX_NODES
from pymc_bart_tree.forest.gates import TILE, Positions, divide, new_lines
from pymc_bart_tree.forest.rowsets import aligned_zeros
from pymc_bart_tree.forest.tree import Tree, is_leaf, right_child, size
from pymc_bart_tree.kernels.jit import Array, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, like, load, multiply_add, splat, store, total

_LEAF = np.dtype([("line", "u4"), ("value", "f4")])
_STATE = np.dtype([("weighted", "i8")])


class Sums(NamedTuple):
    """What the leaves' conditional needs from the rows."""

    gram: Array  # float64: Phi' W Phi. Its lower triangle, row after row.
    pull: Array  # float64 (leaf,): Phi' W R.


class SoftRows(NamedTuple):
    """The residual, and room for the work on it."""

    residual: Array  # float32 (padded row,): times the row's weight.
    weight: Array  # float32 (padded row,): 0 in the padding.
    fit: Array  # float64 (padded row,): room for the sum of the trees, when it is asked for.
    lines: Array  # float32 (node, row of a tile): the rows' weights in each node.
    exact_lines: Array  # float64: the same, for the fit.
    leaves: Array  # _LEAF: the leaves whose weights are in the lines.
    tree_sums: Sums
    draft_sums: Sums
    scores: Array  # float64 (leaf,): leaves, standardised by their conditional.
    state: Array  # _STATE (1,)


def new_soft_rows(table: Positions) -> SoftRows:
    """Allocate all that sweeps over this table will need."""
    padded, triangle = table.values.shape[1], MAX_LEAVES * (MAX_LEAVES + 1) // 2
    vectors = aligned_zeros((2, padded), np.float32)
    return SoftRows(
        residual=vectors[0],
        weight=vectors[1],
        fit=aligned_zeros((padded,), np.float64),
        lines=new_lines(MAX_NODES, np.float32),
        exact_lines=new_lines(MAX_NODES, np.float64),
        leaves=np.zeros(MAX_LEAVES, _LEAF),
        tree_sums=Sums(np.zeros(triangle), np.zeros(MAX_LEAVES)),
        draft_sums=Sums(np.zeros(triangle), np.zeros(MAX_LEAVES)),
        scores=np.zeros(MAX_LEAVES),
        state=np.zeros(1, _STATE),
    )


@inline
def count_leaves(tree: Tree) -> int:
    """The number of leaves."""
    return (size(tree) + 1) >> 1


@inline
def triangle(leaf: int) -> int:
    """Where a leaf's row of a lower triangle starts."""
    return (leaf * (leaf + 1)) >> 1


@inline
def spread(tree: Tree, table: Positions, start: int, lines: Array, leaves: Array) -> None:
    """Send a tile's rows down a tree, and list its leaves."""
    width, leaf = np.float64(tree.nodes[0].width), 0
    for node in range(size(tree)):
        record = tree.nodes[node]
        if is_leaf(tree, node):
            leaves[leaf].line, leaves[leaf].value = node, record.value
            leaf += 1
        else:
            left, right, subset = (
                lines[node + 1],
                lines[right_child(tree, node)],
                tree.subsets[node],
            )
            divide(table, record.axis, record.cut, subset, width, start, lines[node], left, right)


@inline
def tree_fit(lines: Array, leaves: Array, count: int, word: int) -> Any:
    """Phi @ mu at one word of the tile."""
    first = load(lines[leaves[0].line], word)
    fit = first * like(first, leaves[0].value)
    for leaf in range(np.uint64(1), np.uint64(count)):
        weights = load(lines[leaves[leaf].line], word)
        fit = multiply_add(weights, like(fit, leaves[leaf].value), fit)
    return fit


@inline
def shift_residual(rows: SoftRows, count: int, sign: float, start: int) -> None:
    """Add `sign` times the fit of the listed leaves to a tile of the residual."""
    signs = splat(np.float32(sign))
    for word in range(np.uint64(min(TILE, rows.residual.size // LANES - start))):
        at = np.uint64(start) + word
        fit, weight = tree_fit(rows.lines, rows.leaves, count, word), load(rows.weight, at) * signs
        store(rows.residual, at, multiply_add(fit, weight, load(rows.residual, at)))


@inline
def clear_sums(sums: Sums, count: int) -> None:
    """Start the sums for `count` leaves."""
    for place in range(triangle(count)):
        sums.gram[place] = 0.0
    for leaf in range(count):
        sums.pull[leaf] = 0.0


@inline
def _add_sums_as(zero: Any, rows: SoftRows, count: int, start: int, sums: Sums) -> None:
    """Multiply, and add up within the tile, in the float type of `zero`."""
    words = np.uint64(min(TILE, rows.residual.size // LANES - start))
    residual, weight = rows.residual[start * LANES :], rows.weight[start * LANES :]
    for leaf in range(count):
        line, square, pull = rows.lines[rows.leaves[leaf].line], zero, zero
        for word in range(words):
            share = like(zero, load(line, word))
            square = multiply_add(share * like(zero, load(weight, word)), share, square)
            pull = multiply_add(share, like(zero, load(residual, word)), pull)
        sums.gram[triangle(leaf) + leaf] += total(square)
        sums.pull[leaf] += total(pull)
        for other in range(leaf):
            other_line, product = rows.lines[rows.leaves[other].line], zero
            for word in range(words):
                weighted = like(zero, load(line, word)) * like(zero, load(weight, word))
                product = multiply_add(weighted, like(zero, load(other_line, word)), product)
            sums.gram[triangle(leaf) + other] += total(product)


@kernel
def _add_precise_sums(rows: SoftRows, count: int, start: int, sums: Sums) -> None:
    _add_sums_as(splat(np.float64(0)), rows, count, start, sums)


@inline
def add_sums(rows: SoftRows, count: int, start: int, precise: bool, sums: Sums) -> None:
    """Add a tile's part of the sums for the listed leaves. Tiles are added up in float64."""
    if precise:
        _add_precise_sums(rows, count, start, sums)
    else:
        _add_sums_as(splat(np.float32(0)), rows, count, start, sums)
