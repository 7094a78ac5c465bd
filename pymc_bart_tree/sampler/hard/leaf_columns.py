"""The kernel of `sampler.linear` for hard trees. A leaf's column of B is the set of its rows."""

import numpy as np

from pymc_bart_tree.forest.rowsets import RowSets
from pymc_bart_tree.forest.tree import Tree, is_leaf, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled, kernel
from pymc_bart_tree.kernels.lanes import add_where, load, splat, total
from pymc_bart_tree.sampler.hard.node_sets import NodeSets, next_mark
from pymc_bart_tree.sampler.hard.residuals import find_all_rows
from pymc_bart_tree.sampler.hard.rows import Rows


@kernel
def _sum_in(sets: NodeSets, slot: int, values: Array) -> float:
    """Return the sum over a set's rows of some values."""
    members, found = sets.members[slot], splat(np.float64(0))
    for tile in range(np.uint64(sets.occupied.shape[1])):
        words = sets.occupied[slot, tile]
        while words:
            word, words = next_mark(tile, words)
            found = add_where(found, members, word, load(values, word))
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
                    sums[line, leaf] = _sum_in(rows.sets, tree.nodes[node].slot, lines[line])
                leaf += 1
