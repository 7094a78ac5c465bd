"""Leaves that fit the working residual, by one pass of boosting over the trees' present rules."""

from pymc_bart_tree.forest.rowsets import RowSets
from pymc_bart_tree.forest.tree import Tree, is_leaf, on_grid, size, tree_at
from pymc_bart_tree.kernels.jit import Array, compiled
from pymc_bart_tree.sampler.hard import residuals
from pymc_bart_tree.sampler.hard.leaves import leaf_conditional
from pymc_bart_tree.sampler.hard.rows import VISITS_UNSETTLED, Rows, settle
from pymc_bart_tree.sampler.state import LeafModel


@compiled
def boost(
    trees: Tree, chosen: Array, rates: Array, table: RowSets, rows: Rows, model: LeafModel
) -> None:
    """Move some trees' leaves, in turn, a share of the way to their conditional mean."""
    residuals.begin(rows, model)
    for place in range(chosen.size):
        if (place + 1) % VISITS_UNSETTLED == 0:
            settle(rows)
        tree = tree_at(trees, chosen[place])
        residuals.add_back(tree, table, rows)
        residuals.queue_all_sums(tree, rows)
        residuals.sum_in_nodes(tree, rows)
        for node in range(size(tree)):
            if is_leaf(tree, node):
                mean = leaf_conditional(tree, node, model)[0]
                value = tree.nodes[node].value
                tree.nodes[node].value = on_grid(value + rates[place] * (mean - value))
        residuals.queue_tree(tree, -1.0, rows)
    settle(rows)
