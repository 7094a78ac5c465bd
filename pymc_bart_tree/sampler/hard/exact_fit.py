"""The sum of the trees in float64, where the sweep itself keeps only a float32 residual.

Sums of leaves are exact (see `forest.tree.on_grid`), so trees can be taken out of the sum and put
back in any order, and rows that share all their leaves stay equal to the last bit.
"""

from pymc_bart_tree.forest.rowsets import RowSets
from pymc_bart_tree.forest.tree import Tree, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled
from pymc_bart_tree.sampler.hard.residuals import find_rows, queue_tree
from pymc_bart_tree.sampler.hard.rows import Rows, shift_fit, switch_bank

_NODES_A_PASS = 48  # Several trees share a pass, as long as their sets stay in the cache.


@compiled
def sum_trees(trees: Tree, chosen: Array, table: RowSets, rows: Rows) -> None:
    """Set `rows.fit` to the sum of some trees."""
    for row in range(rows.fit.size):
        rows.fit[row] = 0.0
    nodes = 0
    switch_bank(rows)
    for index in chosen:
        tree = tree_at(trees, index)
        if nodes and nodes + size(tree) > _NODES_A_PASS:
            shift_fit(rows)
            switch_bank(rows)
            nodes = 0
        nodes += size(tree)
        find_rows(tree, 0, table, rows)
        queue_tree(tree, 1.0, rows)
    shift_fit(rows)
    offset, rows.state[0].offset = rows.state[0].offset, 0.0
    for row in range(rows.fit.size):
        rows.fit[row] += offset
