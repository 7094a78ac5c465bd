"""Walks of finished forests other than plain prediction.

The rows' `weights` are padded with zeros to whole words. If they are empty, each row counts 1.
"""

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES, MAX_NODES
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.hard_sums import add_to_rows, split_at
from pymc_bart_tree.forest.rowsets import RowSets, contains, copy_bits, count
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import LANES, add_where, load, splat, total


@compiled
def parents(axis: Array) -> Array:
    """Each node's parent, or -1 for a root. A left child directly follows its parent."""
    found = np.empty(axis.size, np.int64)
    waiting, depth = np.empty(MAX_NODES, np.int64), 0
    for node in range(axis.size):
        found[node] = waiting[depth - 1] if depth else -1
        depth = max(depth - 1, 0)
        if axis[node] != LEAF:
            waiting[depth] = waiting[depth + 1] = node
            depth += 2
    return found


@kernel
def _descend(forests: Forests, node: int, table: RowSets, stack: Array, top: int) -> None:
    """Replace the set on top of a stack by its right part, and push its left part."""
    split_at(forests, node, table, 0, stack[top], stack[top + 1], stack[top])


@kernel
def _weight_of(rows: Array, weights: Array) -> float:
    """Return the weight of a set of rows."""
    if not weights.size:
        return np.float64(count(rows))
    found = splat(0.0)
    for word in range(rows.size):
        found = add_where(found, rows, word, load(weights, word))
    return total(found)


@compiled
def rows_in_nodes(forests: Forests, table: RowSets, weights: Array) -> Array:
    """Return the weight of a table's rows that reach each node."""
    rows = np.empty(forests.axis.size)
    stack, top = np.empty((MAX_LEAVES + 1, table.bits.shape[1]), np.uint64), -1
    for node in range(rows.size):
        if top < 0:
            top = 0
            copy_bits(table.bits[0], stack[0])
        rows[node] = _weight_of(stack[top], weights)
        if forests.axis[node] == LEAF:
            top -= 1
        else:
            _descend(forests, node, table, stack, top)
            top += 1
    return rows


@compiled
def cross(
    forests: Forests, data: RowSets, grid: RowSets, on_grid: Array, weights: Array, out: Array
) -> None:
    """Evaluate forests where some axes come from a grid point and the rest from a data row.

    A rule divides only the grid or only the data, so the pairs that reach a leaf are a product
    of two sets. `out` is (forest, grid point, data row); with one column it takes the sum over
    the data rows, for which their weight in each leaf is enough.
    """
    each_row, points = out.shape[2] > 1, out.shape[1]
    rows = np.empty((MAX_LEAVES + 1, data.bits.shape[1]), np.uint64)
    nodes = np.empty((MAX_LEAVES + 1, grid.bits.shape[1]), np.uint64)
    steps = np.empty((points, rows.shape[1] * LANES if each_row else 1))  # From the point before.
    for forest in range(out.shape[0]):
        steps[:] = 0.0
        top = -1
        for node in range(forests.start[forest], forests.start[forest + 1]):
            if top < 0:
                top = 0
                copy_bits(data.bits[0], rows[0])
                copy_bits(grid.bits[0], nodes[0])
            if forests.axis[node] == LEAF:
                _add_leaf(steps, rows[top], nodes[top], forests.value[node], weights, each_row)
                top -= 1
                continue
            if on_grid[forests.axis[node]]:
                _descend(forests, node, grid, nodes, top)
                copy_bits(rows[top], rows[top + 1])
            else:
                _descend(forests, node, data, rows, top)
                copy_bits(nodes[top], nodes[top + 1])
            top += 1
        center = forests.center[forest] * (1.0 if each_row else _weight_of(data.bits[0], weights))
        totals = np.zeros(out.shape[2])
        for point in range(points):
            for row in range(out.shape[2]):
                totals[row] += steps[point, row]
                out[forest, point, row] = center + forests.scale[forest] * totals[row]


@kernel
def _add_leaf(
    steps: Array, rows: Array, points: Array, value: float, weights: Array, each_row: bool
) -> None:
    """Add a leaf's value where a run of its points starts, and take it away where that ends."""
    size, was_in = _weight_of(rows, weights), False
    for point in range(1 if count(points) == len(steps) else len(steps)):
        if bool(contains(points, point)) != was_in:
            was_in = not was_in
            change = value if was_in else -value
            if each_row:
                add_to_rows(steps[point], rows, change)
            else:
                steps[point, 0] += np.float64(change) * size
