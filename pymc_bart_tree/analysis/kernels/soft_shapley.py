"""Exact interventional Shapley values of finished soft forests.

A leaf is its value times one factor for each column on its path: the product of that column's
gates. A coalition is then worth the product of its own columns' factors at the row, times the
background's mean of the product of the others. Paths hold few columns, so every coalition is tried.
"""

import math

import numpy as np

from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.gates import TILE, Positions, count_words, new_lines
from pymc_bart_tree.forest.soft_sums import divide_at
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, load, store
from pymc_bart_tree.kernels.words import popcount

_MOST_COLUMNS = 16  # On one path.
_LEFT, _RIGHT, _FIRST_FACTOR = 1, 2, 3  # Lines, after the one of ones.


def add_shapley(
    forests: Forests,
    parent: Array,
    column: Array,
    table: Positions,
    background: Positions,
    weights: Array,
    out: Array,
) -> None:
    """Add the values to `out` (forest, row, column). Empty `weights` give each row 1."""
    weights = weights if weights.size else np.ones(background.n_rows)
    lines = new_lines(_FIRST_FACTOR + _MOST_COLUMNS, np.float64)
    if not _add_shapley(forests, parent, column, table, background, weights, lines, out):
        raise ValueError(
            f"A soft tree has rules on more than {_MOST_COLUMNS} columns above one leaf, which is "
            "too many for exact Shapley values. Fit more and smaller trees: raise `m` or `beta`."
        )


@kernel
def _path_factors(
    forests: Forests,
    leaf: int,
    parent: Array,
    column: Array,
    table: Positions,
    start: int,
    on_path: Array,
    lines: Array,
) -> int:
    """List and count the columns on a leaf's path, with their factors at a tile's rows."""
    length, node = 0, leaf
    while parent[node] >= 0:
        rule, place = parent[node], 0
        while place < length and on_path[place] != column[forests.axis[rule]]:
            place += 1
        if place == _MOST_COLUMNS:
            return -1
        factor = lines[_FIRST_FACTOR + place]
        so_far = factor if place < length else lines[0]
        on_path[place], length = column[forests.axis[rule]], max(length, place + 1)
        divide_at(forests, rule, table, start, so_far, lines[_LEFT], lines[_RIGHT])
        for word in range(min(TILE, count_words(table) - start)):
            store(factor, word, load(lines[_LEFT if node == rule + 1 else _RIGHT], word))
        node = rule
    return length


@inline
def _multiply_out(lines: Array, length: int, row: int, products: Array) -> None:
    """The product of a row's factors over each coalition. A coalition's bits are its columns."""
    products[0] = 1.0
    for place in range(length):
        for coalition in range(1 << place):
            products[coalition | 1 << place] = (
                products[coalition] * lines[_FIRST_FACTOR + place, row]
            )


@inline
def _add_game(
    products: Array, means: Array, chances: Array, on_path: Array, value: float, out: Array
) -> None:
    """`chances[k]` is that of a column joining a given coalition of k others."""
    everyone = (1 << on_path.size) - 1
    for coalition in range(everyone + 1):
        worth = value * products[coalition] * means[everyone ^ coalition]
        members = popcount(np.uint64(coalition))
        for place in range(on_path.size):
            inside = coalition >> place & 1
            out[on_path[place]] += worth * (chances[members - 1] if inside else -chances[members])


@compiled
def _add_shapley(
    forests: Forests,
    parent: Array,
    column: Array,
    table: Positions,
    background: Positions,
    weights: Array,
    lines: Array,
    out: Array,
) -> bool:
    on_path, chances = np.empty(_MOST_COLUMNS, np.int64), np.empty(_MOST_COLUMNS)
    products, means = np.empty(1 << _MOST_COLUMNS), np.empty(1 << _MOST_COLUMNS)
    everyone = weights.sum()
    for forest in range(out.shape[0]):
        for leaf in range(forests.start[forest], forests.start[forest + 1]):
            if forests.axis[leaf] != LEAF or parent[leaf] < 0:
                continue
            for start in range(0, count_words(background), TILE):
                length = _path_factors(
                    forests, leaf, parent, column, background, start, on_path, lines
                )
                if length < 0:
                    return False
                if start == 0:
                    means[: 1 << length] = 0.0
                for row in range(min(TILE * LANES, background.n_rows - start * LANES)):
                    _multiply_out(lines, length, row, products)
                    for coalition in range(1 << length):
                        means[coalition] += weights[start * LANES + row] * products[coalition]
            for others in range(length):
                orders = math.lgamma(others + 1) + math.lgamma(length - others)
                chances[others] = math.exp(orders - math.lgamma(length + 1))
            value = forests.scale[forest] * forests.value[leaf] / everyone
            for start in range(0, count_words(table), TILE):
                _path_factors(forests, leaf, parent, column, table, start, on_path, lines)
                for row in range(min(TILE * LANES, table.n_rows - start * LANES)):
                    _multiply_out(lines, length, row, products)
                    own = out[forest, start * LANES + row]
                    _add_game(products, means, chances, on_path[:length], value, own)
    return True
