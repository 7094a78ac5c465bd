"""Given its rules, a forest is linear in its leaves: fit = B @ leaves.

B holds each row's weight in each leaf, which for hard trees is 0 or 1. It is never formed.
"""

import numpy as np

from pymc_bart_tree.forest import monotone
from pymc_bart_tree.forest.rowsets import aligned_zeros
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.sampler.chain import Chain


def _padded(chain: Chain, lines: Array) -> Array:
    padded = aligned_zeros((len(lines), chain.state.rows.residual.size), np.float64)
    padded[:, : chain.n_rows] = lines[:, chain.layout.order]
    return padded


def leaf_sums(chain: Chain, lines: Array) -> Array:
    """Return `lines @ B`: the weighted sum of each line (line, row) in each leaf."""
    sums, state = np.empty((len(lines), chain.leaves().size)), chain.state
    chain.kind.leaf_sums(state.trees, state.table, state.rows, _padded(chain, lines), sums)
    return sums


def project_onto_leaves(chain: Chain, target: Array, weight: Array) -> tuple[Array, Array]:
    """Return leaves whose fit is near `target`, and that fit. They depend on the rules alone.

    This is a few steps toward the leaves' posterior mean, had `target` been
    observed with precisions `weight`.
    """
    leaves, state = np.zeros(chain.leaves().size), chain.state
    lines = _padded(chain, np.array([weight, weight * target, 0 * target]))
    chain.kind.project_onto_leaves(
        state.trees, state.table, state.rows, lines, 1 / chain.leaf_variance, leaves
    )
    return leaves, lines[2, chain.layout.places]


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
    return np.repeat(free_trees(chain), (chain.state.trees.nodes["end"][:, 0] + 1) // 2)
