"""The conjugate normal leaves: M_j integrated out (equation 14), and drawn (equation 16)."""

import math

import numpy as np

from pymc_bart_tree.forest.tree import Tree, is_leaf, on_grid, size
from pymc_bart_tree.kernels.jit import inline
from pymc_bart_tree.sampler.state import LeafModel


@inline
def leaf_conditional(tree: Tree, leaf: int, model: LeafModel) -> tuple[float, float]:
    """Return the mean and variance of a leaf's value given the partial residuals."""
    record = tree.nodes[leaf]
    variance = model.variance / (1 + model.variance * model.precision * record.weight)
    return variance * model.precision * record.residual, variance


@inline
def leaf_marginal_loglik(tree: Tree, top: int, model: LeafModel) -> float:
    """Return log p(R | T) for the leaves under `top`, less a constant that all trees share."""
    fit, shrinkage = 0.0, 1.0
    for node in range(top, tree.nodes[top].end):
        if is_leaf(tree, node):
            mean, variance = leaf_conditional(tree, node, model)
            fit += mean * model.precision * tree.nodes[node].residual
            shrinkage *= variance / model.variance
            if shrinkage < 1e-150:  # One logarithm serves many leaves, short of underflow.
                fit, shrinkage = fit + math.log(shrinkage), 1.0
    return 0.5 * (fit + math.log(shrinkage))


@inline
def carry_leaves(tree: Tree, draft: Tree, top: int, model: LeafModel) -> None:
    """Give an accepted draft leaf values from their conditional, as the marginal ratio assumes.

    Where only rules changed, each leaf keeps its z-score. After a grow or a prune the new
    leaves are marked NaN, for `draw_leaves` to draw afresh.
    """
    if not model.overrelaxation:
        return
    for node in range(top, draft.nodes[top].end):
        if size(draft) != size(tree):
            draft.nodes[node].value = np.nan
        elif is_leaf(draft, node):
            mean, variance = leaf_conditional(tree, node, model)
            new_mean, new_variance = leaf_conditional(draft, node, model)
            deviation = tree.nodes[node].value - mean
            draft.nodes[node].value = new_mean + deviation * math.sqrt(new_variance / variance)


@inline
def draw_leaves(tree: Tree, model: LeafModel, rng: np.random.Generator) -> None:
    """Draw M_j given T_j and R_j.

    Overrelaxation (Adler 1981) sends each leaf to the far side of its conditional mean. That
    leaves the conditional invariant, and trees that trade fit with each other keep moving one
    way instead of wandering.
    """
    rho = model.overrelaxation
    for node in range(size(tree)):
        if is_leaf(tree, node):
            record = tree.nodes[node]
            mean, variance = leaf_conditional(tree, node, model)
            if rho and not math.isnan(record.value):
                mean, variance = mean - rho * (record.value - mean), variance * (1 - rho * rho)
            record.value = on_grid(mean + math.sqrt(variance) * rng.standard_normal())
