"""Given its rules, a forest is linear in its leaves: fit = B @ leaves, for a 0/1 matrix B.

B is never formed. A leaf's column is the set of its rows.
"""

import numpy as np

from pymc_bart_tree.forest.flat import add_to_rows
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros
from pymc_bart_tree.forest.tree import Tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import add_where, load, splat, total
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.residuals import find_rows
from pymc_bart_tree.sampler.rows import Rows, switch_bank

_BACKFITTING_PASSES = 4


def _padded(chain: Chain, lines: Array) -> Array:
    padded = aligned_zeros((len(lines), chain.state.rows.residual.size), np.float64)
    padded[:, : chain.n_rows] = lines
    return padded


def leaf_sums(chain: Chain, lines: Array) -> Array:
    """`lines @ B`: the sum of each line (line, row) within each leaf."""
    sums, state = np.empty((len(lines), chain.leaves().size)), chain.state
    _leaf_sums(state.trees, state.table, state.rows, _padded(chain, lines), sums)
    return sums


def imitate(chain: Chain, target: Array, weight: Array) -> tuple[Array, Array]:
    """Leaves whose fit is near `target`, and that fit. They depend on the rules alone.

    This is a few passes of backfitting toward the leaves' posterior mean, had `target` been
    observed with precisions `weight`.
    """
    leaves, state = np.zeros(chain.leaves().size), chain.state
    lines = _padded(chain, np.array([weight, weight * target, 0 * target]))
    _imitate(state.trees, state.table, state.rows, lines, 1 / chain.leaf_variance, leaves)
    return leaves, lines[2, : chain.n_rows]


@kernel
def _find_leaves(tree: Tree, table: RowSets, rows: Rows) -> None:
    switch_bank(rows)
    find_rows(tree, 0, table, rows)


@kernel
def _sum_in(members: Array, values: Array) -> float:
    found = splat(np.float64(0))
    for word in range(members.size):
        found = add_where(found, members[word], load(values, word))
    return total(found)


@kernel
def _sum_of_products_in(members: Array, first: Array, second: Array) -> float:
    found = splat(np.float64(0))
    for word in range(members.size):
        found = add_where(found, members[word], load(first, word) * load(second, word))
    return total(found)


@compiled
def _leaf_sums(trees: Tree, table: RowSets, rows: Rows, lines: Array, sums: Array) -> None:
    leaf = 0
    for index in range(trees.nodes.shape[0]):
        tree = tree_at(trees, index)
        _find_leaves(tree, table, rows)
        for node in range(size(tree)):
            if is_leaf(tree, node):
                for line in range(lines.shape[0]):
                    sums[line, leaf] = _sum_in(rows.sets[tree.nodes[node].slot], lines[line])
                leaf += 1


@compiled
def _imitate(
    trees: Tree, table: RowSets, rows: Rows, lines: Array, ridge: float, leaves: Array
) -> None:
    weight, weighted_target, fit = lines[0], lines[1], lines[2]
    weights, targets = np.empty(leaves.size), np.empty(leaves.size)
    for done in range(_BACKFITTING_PASSES):
        leaf = 0
        for index in range(trees.nodes.shape[0]):
            tree = tree_at(trees, index)
            _find_leaves(tree, table, rows)
            for node in range(size(tree)):
                if is_leaf(tree, node):
                    members = rows.sets[tree.nodes[node].slot]
                    if done == 0:
                        weights[leaf] = _sum_in(members, weight)
                        targets[leaf] = _sum_in(members, weighted_target)
                    pull = targets[leaf] - _sum_of_products_in(members, weight, fit)
                    step = (pull - ridge * leaves[leaf]) / (weights[leaf] + ridge)
                    leaves[leaf] += step
                    add_to_rows(fit, members, step)
                    leaf += 1
