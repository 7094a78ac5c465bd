"""The seam between free and monotone trees: all that a sweep does with a tree's leaves.

A free tree's leaves are integrated out, and drawn afterwards. Those of a tree with a directed rule
are proposed along with its rules. Where `monotone` is None, Numba compiles only the first case.
"""

import numpy as np

from pymc_bart_tree.forest.monotone import Monotone, is_directed
from pymc_bart_tree.forest.tree import Tree
from pymc_bart_tree.kernels.jit import inline
from pymc_bart_tree.sampler.hard.leaves import carry_leaves, draw_leaves
from pymc_bart_tree.sampler.hard.ordered_leaves import propose_leaves, update_leaves
from pymc_bart_tree.sampler.hard.residuals import sum_in_nodes
from pymc_bart_tree.sampler.hard.rows import Rows
from pymc_bart_tree.sampler.state import LeafModel


@inline
def prepare(
    tree: Tree,
    draft: Tree,
    rows: Rows,
    model: LeafModel,
    monotone: Monotone | None,
    rng: np.random.Generator,
) -> None:
    """Update ordered leaves before the proposals too, which keeps the whole visit reversible."""
    if monotone is not None and is_directed(tree, monotone):
        sum_in_nodes(tree, rows)
        update_leaves(tree, draft, model, monotone, rng)


@inline
def propose(
    tree: Tree,
    draft: Tree,
    top: int,
    model: LeafModel,
    monotone: Monotone | None,
    rng: np.random.Generator,
) -> float:
    """Draw a draft's leaves if they cannot be integrated out. Return their log acceptance ratio."""
    if monotone is not None and (is_directed(tree, monotone) or is_directed(draft, monotone)):
        return propose_leaves(tree, draft, top, model, monotone, rng)
    return 0.0


@inline
def carry(tree: Tree, draft: Tree, top: int, model: LeafModel, monotone: Monotone | None) -> None:
    """Give leaves to an accepted draft, unless `propose` drew them."""
    if monotone is not None and (is_directed(tree, monotone) or is_directed(draft, monotone)):
        return
    carry_leaves(tree, draft, top, model)


@inline
def draw(
    tree: Tree, draft: Tree, model: LeafModel, monotone: Monotone | None, rng: np.random.Generator
) -> None:
    """Update M_j given T_j and R_j."""
    if monotone is not None and is_directed(tree, monotone):
        update_leaves(tree, draft, model, monotone, rng)
    else:
        draw_leaves(tree, model, rng)
