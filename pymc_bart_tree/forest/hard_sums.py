"""The sum of finished hard trees at a table's rows."""

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros, split_rows
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, add_where, load, splat, store

_TILE = 32  # Words whose float64 sums fit in half of the L1 cache.


def evaluate_hard(forests: Forests, table: RowSets, out: Array) -> None:
    """Write each forest's value at each row to `out`."""
    stack = np.empty((MAX_LEAVES + 1, 2, _TILE), np.uint64)
    _evaluate(forests, table, stack, aligned_zeros((_TILE * LANES,), np.float64), out)


@inline
def split_at(
    forests: Forests, node: int, table: RowSets, start: int, rows: Array, left: Array, right: Array
) -> None:
    """Divide `rows` by the rule of an interior node."""
    subset = forests.subsets[forests.subset[node]]
    split_rows(table, forests.axis[node], forests.cut[node], subset, start, rows, left, right)


@inline
def add_to_rows(sums: Array, rows: Array, value: float) -> None:
    """Add `value` to the elements of `sums`, padded to whole words, that are in a set."""
    lanes = splat(np.float64(value))
    for word in range(rows.size):
        store(sums, word, add_where(load(sums, word), rows, word, lanes))


@kernel
def _add_forest(
    forests: Forests, forest: int, table: RowSets, start: int, stack: Array, sums: Array
) -> None:
    """Walk all of a tile's rows down each tree at once. The stack holds the waiting sets."""
    words = min(_TILE, table.bits.shape[1] - start)
    everyone = table.bits[0][start : start + words]
    rows, waiting = everyone, 0
    for node in range(forests.start[forest], forests.start[forest + 1]):
        if forests.axis[node] == LEAF:
            add_to_rows(sums, rows, forests.value[node])
            rows = stack[waiting - 1, 1][:words] if waiting else everyone
            waiting = max(waiting - 1, 0)
        else:
            left, right = stack[waiting, 0][:words], stack[waiting, 1][:words]
            split_at(forests, node, table, start, rows, left, right)
            rows, waiting = left, waiting + 1


@compiled
def _evaluate(forests: Forests, table: RowSets, stack: Array, sums: Array, out: Array) -> None:
    for start in range(0, table.bits.shape[1], _TILE):
        first = start * LANES
        for forest in range(out.shape[0]):
            sums[:] = 0.0
            _add_forest(forests, forest, table, start, stack, sums)
            for row in range(min(sums.size, out.shape[1] - first)):
                out[forest, first + row] = (
                    forests.center[forest] + forests.scale[forest] * sums[row]
                )
