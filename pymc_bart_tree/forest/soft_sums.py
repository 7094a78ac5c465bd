"""The sum of finished soft trees at a table's rows."""

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import TILE, Positions, count_words, divide, new_lines
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, load, multiply_add, splat, store


def new_stack() -> Array:
    """Room for the float64 weights of the nodes that wait in a walk. Line 0 is all ones."""
    return new_lines(MAX_LEAVES + 2, np.float64)


@inline
def divide_at(
    forests: Forests,
    node: int,
    table: Positions,
    start: int,
    weights: Array,
    left: Array,
    right: Array,
) -> None:
    """Divide a tile's `weights` by the rule of an interior node."""
    subset, axis, cut = forests.subsets[forests.subset[node]], forests.axis[node], forests.cut[node]
    divide(table, axis, cut, subset, np.float64(forests.width[node]), start, weights, left, right)


@kernel
def descend(
    forests: Forests, node: int, table: Positions, start: int, stack: Array, top: int
) -> int:
    """Replace the weights on top of a stack by their right part, and push their left part.

    A root's weights, in line 0, stay as they are. Returns the new top.
    """
    below = max(top, 1)
    divide_at(forests, node, table, start, stack[top], stack[below + 1], stack[below])
    return below + 1


@inline
def add_weighted(sums: Array, weights: Array, value: float, words: int) -> None:
    """Add a leaf's value, times each row's weight in it."""
    lanes = splat(np.float64(value))
    for word in range(np.uint64(words)):
        store(sums, word, multiply_add(lanes, load(weights, word), load(sums, word)))


@compiled
def evaluate_soft(
    forests: Forests, table: Positions, stack: Array, sums: Array, out: Array
) -> None:
    """Write each forest's value at each row to `out`. `sums` has room for a tile."""
    for start in range(0, count_words(table), TILE):
        first, words = start * LANES, min(TILE, count_words(table) - start)
        for forest in range(out.shape[0]):
            sums[:] = 0.0
            top = 0
            for node in range(forests.start[forest], forests.start[forest + 1]):
                if forests.axis[node] == LEAF:
                    add_weighted(sums, stack[top], forests.value[node], words)
                    top = max(top - 1, 0)
                else:
                    top = descend(forests, node, table, start, stack, top)
            for row in range(min(sums.size, out.shape[1] - first)):
                out[forest, first + row] = (
                    forests.center[forest] + forests.scale[forest] * sums[row]
                )
