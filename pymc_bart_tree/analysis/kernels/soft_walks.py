"""The walks of `walks`, for soft trees: weights take the place of sets of rows."""

import numpy as np

from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import TILE, Positions, count_words
from pymc_bart_tree.forest.soft_sums import add_weighted, descend, new_stack
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import LANES, load, splat, store, total

_TILE_ROWS = TILE * LANES


@kernel
def _begin_tile(table: Positions, start: int, weights: Array, stack: Array) -> int:
    """Give a root the tile's rows and none of the padding. Returns the tile's words."""
    for row in range(_TILE_ROWS):
        stack[0, row] = start * LANES + row < table.n_rows
    for row in range(min(_TILE_ROWS, weights.size - start * LANES)):
        stack[0, row] = weights[start * LANES + row]
    return min(TILE, count_words(table) - start)


@kernel
def _total_weight(weights: Array, words: int) -> float:
    found = splat(0.0)
    for word in range(words):
        found = found + load(weights, word)
    return total(found)


def rows_in_nodes(forests: Forests, table: Positions, weights: Array) -> Array:
    """The summed weight of a table's rows in each node."""
    return _rows_in_nodes(forests, table, weights, new_stack())


@compiled
def _rows_in_nodes(forests: Forests, table: Positions, weights: Array, stack: Array) -> Array:
    rows = np.zeros(forests.axis.size)
    for start in range(0, count_words(table), TILE):
        words, top = _begin_tile(table, start, weights, stack), 0
        for node in range(rows.size):
            rows[node] += _total_weight(stack[top], words)
            if forests.axis[node] == LEAF:
                top = max(top - 1, 0)
            else:
                top = descend(forests, node, table, start, stack, top)
    return rows


def cross(
    forests: Forests, data: Positions, grid: Positions, on_grid: Array, weights: Array, out: Array
) -> None:
    """As `walks.cross`. A pair's weight in a leaf is the grid point's times the data row's."""
    out[:] = 0.0
    _cross(forests, data, grid, on_grid, weights, new_stack(), new_stack(), out)
    out *= forests.scale[:, None, None]
    everyone = weights.sum() if weights.size else data.n_rows
    out += forests.center[:, None, None] * (1 if out.shape[2] > 1 else everyone)


@kernel
def _give_both_children(stack: Array, top: int, words: int) -> None:
    """Like `descend`, for the table that a rule does not read."""
    below = max(top, 1)
    for word in range(words):
        store(stack[below + 1], word, load(stack[top], word))
        store(stack[below], word, load(stack[top], word))


@compiled
def _cross(
    forests: Forests,
    data: Positions,
    grid: Positions,
    on_grid: Array,
    weights: Array,
    rows: Array,
    points: Array,
    out: Array,
) -> None:
    each_row = out.shape[2] > 1
    length = min(count_words(data), TILE) * LANES if each_row else 1
    sums = np.empty((min(grid.n_rows, _TILE_ROWS) + 1, length))  # Last: all points.
    met_grid = np.zeros(rows.shape[0], np.bool_)  # Whether a rule above read the grid.
    for start in range(0, count_words(data), TILE):
        words = _begin_tile(data, start, weights, rows)
        for grid_start in range(0, count_words(grid), TILE):
            grid_words = _begin_tile(grid, grid_start, weights[:0], points)
            part = out[:, grid_start * LANES :, start * LANES * each_row :][:, :_TILE_ROWS, :length]
            for forest in range(out.shape[0]):
                sums[:] = 0.0
                top = 0
                for node in range(forests.start[forest], forests.start[forest + 1]):
                    if forests.axis[node] == LEAF:
                        shares = points[top, : part.shape[1] if met_grid[top] else 1]
                        own = sums if met_grid[top] else sums[-1:]
                        _add_leaf(own, shares, rows[top], words, forests.value[node])
                        top = max(top - 1, 0)
                        continue
                    met = met_grid[top] or on_grid[forests.axis[node]]
                    if on_grid[forests.axis[node]]:
                        _give_both_children(rows, top, words)
                        top = descend(forests, node, grid, grid_start, points, top)
                    else:
                        _give_both_children(points, top, grid_words)
                        top = descend(forests, node, data, start, rows, top)
                    met_grid[top] = met_grid[top - 1] = met
                for point in range(part.shape[1]):
                    for row in range(part.shape[2]):
                        part[forest, point, row] += sums[point, row] + sums[-1, row]


@kernel
def _add_leaf(sums: Array, shares: Array, weights: Array, words: int, value: float) -> None:
    """Add a leaf to the line of each grid point, by the point's share in it."""
    if sums.shape[1] == 1:
        summed = value * _total_weight(weights, words)
        for point in range(shares.size):
            sums[point, 0] += summed * shares[point]
        return
    for point in range(shares.size):
        if shares[point]:
            add_weighted(sums[point], weights, value * shares[point], words)
