"""Exact interventional Shapley values of finished forests.

A leaf is its value times one condition for each column on its path. For a row x and a background
row b, the leaf counts only if each condition holds for one of the two. Then the columns that
need x must all join a coalition, and those that need b must all stay out: a game whose Shapley
values have a closed form. Rows that meet the same conditions share them.
"""

import math

import numpy as np

from pymc_bart_tree._limits import MAX_LEAVES
from pymc_bart_tree.forest.flat import Forests
from pymc_bart_tree.forest.hard_sums import split_at
from pymc_bart_tree.forest.rowsets import RowSets, contains, copy_bits
from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels.jit import Array, compiled, kernel

_GROUP, _EXAMPLE, _SIZE, _SCRATCH = range(4)  # Lines of a grouping.


@kernel
def _path_conditions(
    forests: Forests,
    leaf: int,
    parent: Array,
    column: Array,
    table: RowSets,
    on_path: Array,
    met: Array,
) -> int:
    """List the distinct columns on a leaf's path, each with the rows that meet its rules."""
    length, node, left, right = 0, leaf, met[-1], met[-2]
    while parent[node] >= 0:
        rule, place = parent[node], 0
        while place < length and on_path[place] != column[forests.axis[rule]]:
            place += 1
        if place == length:
            on_path[place], length = column[forests.axis[rule]], length + 1
            copy_bits(table.bits[0], met[place])
        split_at(forests, rule, table, 0, met[place], left, right)
        copy_bits(left if node == rule + 1 else right, met[place])
        node = rule
    return length


@kernel
def _group_rows(met: Array, length: int, rows: int, grouping: Array) -> int:
    """Group rows by the conditions that they meet, and return the number of groups."""
    group, renumbered, groups = grouping[_GROUP], grouping[_SCRATCH], 1
    for place in range(length):
        for key in range(2 * groups):
            renumbered[key] = -1
        groups = 0
        for row in range(rows):
            key = (2 * group[row] if place else 0) + contains(met[place], row)
            if renumbered[key] < 0:
                renumbered[key] = groups
                grouping[_EXAMPLE, groups], grouping[_SIZE, groups] = row, 0
                groups += 1
            group[row] = renumbered[key]
            grouping[_SIZE, group[row]] += 1
    return groups


@kernel
def _add_game(
    met: Array, row: int, other_met: Array, other: int, value: float, shares: Array
) -> None:
    need_row = need_other = 0
    for place in range(shares.size):
        if not (contains(met[place], row) or contains(other_met[place], other)):
            return
        need_row += not contains(other_met[place], other)
        need_other += not contains(met[place], row)
    orders = math.lgamma(need_row + 1) + math.lgamma(need_other + 1)
    value *= math.exp(orders - math.lgamma(need_row + need_other + 1))
    for place in range(shares.size):
        if not contains(other_met[place], other):
            shares[place] += value / need_row
        elif not contains(met[place], row):
            shares[place] -= value / need_other


@compiled
def add_shapley(
    forests: Forests,
    parent: Array,
    column: Array,
    table: RowSets,
    background: RowSets,
    weights: Array,
    out: Array,
) -> None:
    """Add the values to `out` (forest, row, column). Empty `weights` give each row 1."""
    rows, others, on_path = out.shape[1], background.n_rows, np.empty(MAX_LEAVES, np.int64)
    met = np.empty((MAX_LEAVES + 2, table.bits.shape[1]), np.uint64)
    other_met = np.empty((MAX_LEAVES + 2, background.bits.shape[1]), np.uint64)
    ours, theirs = np.empty((4, 2 * rows), np.int64), np.empty((4, 2 * others), np.int64)
    everyone, masses = weights.sum() if weights.size else np.float64(others), np.empty(others)
    for forest in range(out.shape[0]):
        for leaf in range(forests.start[forest], forests.start[forest + 1]):
            if forests.axis[leaf] != LEAF or parent[leaf] < 0:
                continue
            length = _path_conditions(forests, leaf, parent, column, table, on_path, met)
            _path_conditions(forests, leaf, parent, column, background, on_path, other_met)
            shares = np.zeros((_group_rows(met, length, rows, ours), length))
            groups = _group_rows(other_met, length, others, theirs)
            for other in range(groups):
                masses[other] = 0 if weights.size else theirs[_SIZE, other]
            for row in range(weights.size):
                masses[theirs[_GROUP, row]] += weights[row]
            for other in range(groups):
                value = forests.scale[forest] * forests.value[leaf] * masses[other] / everyone
                for group in range(shares.shape[0]):
                    example = ours[_EXAMPLE, group]
                    _add_game(
                        met, example, other_met, theirs[_EXAMPLE, other], value, shares[group]
                    )
            for row in range(rows):
                for place in range(length):
                    out[forest, row, on_path[place]] += shares[ours[_GROUP, row], place]
