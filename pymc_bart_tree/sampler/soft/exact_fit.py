"""The sum of soft trees in float64, where the sweep itself keeps only a float32 residual.

Each tree's value at each row is rounded as leaves are (see `forest.tree.on_grid`). So here too
trees can be taken out of the sum and put back, and rows that they treat alike stay equal.
"""

import numpy as np

from pymc_bart_tree.forest.gates import TILE, Positions, count_words
from pymc_bart_tree.forest.tree import ROUNDER, Tree, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled
from pymc_bart_tree.kernels.lanes import load, splat, store
from pymc_bart_tree.sampler.soft.rows import SoftRows, count_leaves, spread, tree_fit


@compiled
def sum_trees(trees: Tree, chosen: Array, table: Positions, rows: SoftRows) -> None:
    """Set `rows.fit` to the sum of some trees."""
    rows.fit[:] = 0.0
    rounder = splat(ROUNDER)
    for start in range(0, count_words(table), TILE):
        for index in chosen:
            tree = tree_at(trees, index)
            spread(tree, table, start, rows.exact_lines, rows.leaves)
            for word in range(np.uint64(min(TILE, count_words(table) - start))):
                fit = tree_fit(rows.exact_lines, rows.leaves, count_leaves(tree), word)
                at, rounded = np.uint64(start) + word, (fit + rounder) - rounder
                store(rows.fit, at, load(rows.fit, at) + rounded)
