"""The kernels of `sampler.linear` for hard trees. A leaf's column of B is the set of its rows."""

import numpy as np

from pymc_bart_tree.forest.hyperpriors import MANY_TREES
from pymc_bart_tree.forest.rowsets import RowSets
from pymc_bart_tree.forest.tree import Tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import add_where, load, splat, total
from pymc_bart_tree.sampler.hard.node_sets import NodeSets, add_to_set, next_mark
from pymc_bart_tree.sampler.hard.residuals import find_all_rows
from pymc_bart_tree.sampler.hard.rows import Rows

_PASSES, _FIRST_RATE = 4, 0.01  # For few trees, and for many.


@kernel
def _sum_in(sets: NodeSets, slot: int, values: Array, factors: Array | None) -> float:
    """Return the sum over a set's rows of some values, times the factors if there are any."""
    members, found = sets.members[slot], splat(np.float64(0))
    for tile in range(np.uint64(sets.occupied.shape[1])):
        words = sets.occupied[slot, tile]
        while words:
            word, words = next_mark(tile, words)
            term = load(values, word)
            if factors is not None:
                term = term * load(factors, word)
            found = add_where(found, members, word, term)
    return total(found)


@compiled
def leaf_sums(trees: Tree, table: RowSets, rows: Rows, lines: Array, sums: Array) -> None:
    """Write `lines @ B` to `sums`."""
    leaf = 0
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        find_all_rows(tree, table, rows)
        for node in range(size(tree)):
            if is_leaf(tree, node):
                for line in range(lines.shape[0]):
                    sums[line, leaf] = _sum_in(rows.sets, tree.nodes[node].slot, lines[line], None)
                leaf += 1


def project_onto_leaves(
    trees: Tree, table: RowSets, rows: Rows, lines: Array, ridge: float, leaves: Array
) -> None:
    """Backfit `leaves` from 0. The lines are the weights, the weighted target, and the fit.

    Many trees need only one pass. It starts with short steps, so that they share the target.
    """
    m = len(trees.nodes)
    rates = np.geomspace([_FIRST_RATE], [1], m).T if m >= MANY_TREES else np.ones((_PASSES, m))
    _backfit(trees, table, rows, lines, ridge, rates, leaves)


@compiled
def _backfit(
    trees: Tree, table: RowSets, rows: Rows, lines: Array, ridge: float, rates: Array, leaves: Array
) -> None:
    weight, weighted_target, fit = lines[0], lines[1], lines[2]
    weights, targets = np.empty(leaves.size), np.empty(leaves.size)
    for done in range(len(rates)):
        leaf = 0
        for index in range(trees.nodes.shape[0]):
            tree = tree_at(trees, index)
            find_all_rows(tree, table, rows)
            for node in range(size(tree)):
                if is_leaf(tree, node):
                    sets, slot = rows.sets, tree.nodes[node].slot
                    if done == 0:
                        weights[leaf] = _sum_in(sets, slot, weight, None)
                        targets[leaf] = _sum_in(sets, slot, weighted_target, None)
                    pull = targets[leaf] - _sum_in(sets, slot, weight, fit)
                    step = (pull - ridge * leaves[leaf]) / (weights[leaf] + ridge)
                    step *= rates[done, index]
                    leaves[leaf] += step
                    for tile in range(np.uint64(sets.occupied.shape[1])):
                        add_to_set(sets, slot, tile, step, fit)
                    leaf += 1
