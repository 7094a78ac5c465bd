"""The kernels of `sampler.linear` for soft trees."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_bart_tree.forest.gates import TILE, Positions, count_words
from pymc_bart_tree.forest.soft_sums import add_weighted
from pymc_bart_tree.forest.tree import Tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import LANES, load, multiply_add, splat, total
from pymc_bart_tree.sampler.soft.rows import SoftRows, count_leaves, spread

_GRADIENT_STEPS = 8


@kernel
def _spread(tree: Tree, table: Positions, start: int, rows: SoftRows) -> int:
    """Find a tile's float64 weights in a tree's leaves, and count those."""
    spread(tree, table, start, rows.exact_lines, rows.leaves)
    return count_leaves(tree)


@compiled
def leaf_sums(trees: Tree, table: Positions, rows: SoftRows, lines: Array, sums: Array) -> None:
    """Write `lines @ B` to `sums`."""
    sums[:] = 0.0
    for start in range(0, count_words(table), TILE):
        words, place = min(TILE, count_words(table) - start), 0
        for index in range(trees.nodes.shape[0]):
            for leaf in range(_spread(tree_at(trees, index), table, start, rows)):
                weights = rows.exact_lines[rows.leaves[leaf].line]
                for line in range(lines.shape[0]):
                    values, found = lines[line], splat(0.0)
                    for word in range(words):
                        found = multiply_add(load(weights, word), load(values, start + word), found)
                    sums[line, place] += total(found)
                place += 1


@compiled
def _combine(trees: Tree, table: Positions, rows: SoftRows, leaves: Array, fit: Array) -> None:
    """Write `B @ leaves` to `fit`."""
    fit[:] = 0.0
    for start in range(0, count_words(table), TILE):
        words, place = min(TILE, count_words(table) - start), 0
        for index in range(trees.nodes.shape[0]):
            for leaf in range(_spread(tree_at(trees, index), table, start, rows)):
                weights = rows.exact_lines[rows.leaves[leaf].line]
                add_weighted(fit[start * LANES :], weights, leaves[place], words)
                place += 1


def project_onto_leaves(
    trees: Tree, table: Positions, rows: SoftRows, lines: Array, ridge: float, leaves: Array
) -> None:
    """Fit `leaves` by conjugate gradients. The lines are weights, weighted target, and fit.

    Soft leaves are nearly collinear across trees. Backfitting would leave the whole target to the
    first few trees that can take it, at a cost in prior density that sharing it avoids.
    """
    weight, fit = lines[0], lines[2]

    def transposed(line: Array) -> Array:
        sums = np.empty((1, leaves.size))
        leaf_sums(trees, table, rows, line[None], sums)
        return sums[0]

    def precision_times(values: Array) -> Array:
        _combine(trees, table, rows, values, fit)
        return transposed(np.multiply(fit, weight, out=fit)) + ridge * values

    precision = LinearOperator((leaves.size, leaves.size), precision_times, dtype=float)
    leaves[:] = cg(precision, transposed(lines[1]), maxiter=_GRADIENT_STEPS, atol=0.0)[0]
    _combine(trees, table, rows, leaves, fit)
