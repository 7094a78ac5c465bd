"""Given its rules, a forest is linear in its leaves: fit = B @ leaves.

B holds each row's weight in each leaf, which for hard trees is 0 or 1. It is never formed.
"""

import numpy as np

from pymc_bart_tree.forest import monotone
from pymc_bart_tree.forest.hyperpriors import MANY_TREES
from pymc_bart_tree.forest.rowsets import aligned_zeros
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hard.boosting import boost
from pymc_bart_tree.sampler.soft import leaf_columns as soft_columns
from pymc_bart_tree.sampler.state import LeafModel

# Many trees need only one pass. It starts with short steps, so that they share the target.
_PASSES, _FIRST_RATE = 4, 0.01


def _padded(chain: Chain, lines: Array) -> Array:
    padded = aligned_zeros((len(lines), chain.state.rows.residual.size), np.float64)
    padded[:, : chain.layout.order.size] = [chain.layout.collect(line) for line in lines]
    return padded


def leaf_sums(chain: Chain, lines: Array) -> Array:
    """Return `lines @ B`: the weighted sum of each line (line, row) in each leaf."""
    sums, state = np.empty((len(lines), chain.leaves().size)), chain.state
    chain.kind.leaf_sums(state.trees, state.table, state.rows, _padded(chain, lines), sums)
    return sums


def project_onto_leaves(chain: Chain, target: Array, weight: Array) -> tuple[Array, Array]:
    """Return leaves whose fit is near `target`, and that fit. They depend on the rules alone.

    This is a few steps toward the leaves' posterior mean, had `target` been
    observed with precisions `weight`. It replaces the chain's working likelihood.
    """
    present, m, state = chain.leaves(), chain.prior.m, chain.state
    if chain.prior.axes.soft:
        leaves, lines = 0 * present, _padded(chain, np.array([weight, weight * target, 0 * target]))
        soft_columns.project_onto_leaves(
            state.trees, state.table, state.rows, lines, 1 / chain.leaf_variance, leaves
        )
        return leaves, lines[2, chain.layout.places]
    chain.set_leaves(0 * present)
    chain.likelihood.set_gaussian(weight * target, weight)
    model = LeafModel(chain.likelihood.precision, chain.leaf_variance, 0.0)
    for rates in [np.geomspace(_FIRST_RATE, 1, m)] if m >= MANY_TREES else np.ones((_PASSES, m)):
        boost(state.trees, chain.all_trees, rates, state.table, state.rows, model)
    found = chain.leaves(), chain.sum_of(chain.all_trees)
    chain.set_leaves(present)
    return found


def in_order(chain: Chain, leaves: Array) -> bool:
    """Say whether the leaves could take these values under the monotone constraint."""
    constraint = chain.prior.monotone
    return constraint is None or monotone.in_order(chain.state.trees, constraint, leaves)


def free_trees(chain: Chain) -> Array:
    """Return whether each tree has no directed rule."""
    directed = np.zeros(chain.prior.m, bool)
    if chain.prior.monotone is not None:
        monotone.mark_directed(chain.state.trees, chain.prior.monotone, directed)
    return ~directed


def free_leaves(chain: Chain) -> Array:
    """Return whether each leaf belongs to such a tree."""
    return chain.by_leaf(free_trees(chain))
