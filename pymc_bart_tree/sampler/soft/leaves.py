"""The leaves of a soft tree: integrated out, and drawn jointly.

R ~ N(Phi @ mu, (precision W)^-1) and mu ~ N(0, variance I), which is a Bayesian linear model. In
units of their prior sd, the leaves given R have precision A = I + precision variance Phi' W Phi.
Let A = L L' and z = precision sd L^-1 Phi' W R. Then L' mu / sd - z is standard normal: the
leaves' *z-scores*. If the rules are hard, A is diagonal and this is `sampler.hard.leaves`.
"""

import math

import numpy as np

from pymc_bart_tree.kernels.jit import Array, inline
from pymc_bart_tree.sampler.soft.rows import Sums, triangle
from pymc_bart_tree.sampler.state import LeafModel


@inline
def leaf_marginal_loglik(sums: Sums, count: int, model: LeafModel) -> float:
    """Return log p(R | T, width), up to a constant. `sums` becomes L and z."""
    factor, z = sums
    gain, sd = model.precision * model.variance, math.sqrt(model.variance)
    fit, determinant = 0.0, 1.0
    for leaf in range(count):
        row = triangle(leaf)
        pivot, pull = 1 + gain * factor[row + leaf], model.precision * sd * z[leaf]
        for other in range(leaf):
            entry, other_row = gain * factor[row + other], triangle(other)
            for earlier in range(other):
                entry -= factor[row + earlier] * factor[other_row + earlier]
            entry /= factor[other_row + other]
            factor[row + other] = entry
            pivot, pull = pivot - entry * entry, pull - entry * z[other]
        pivot = max(pivot, 1.0)  # The prior's part, below which only rounding could take it.
        factor[row + leaf] = math.sqrt(pivot)
        z[leaf] = pull / factor[row + leaf]
        fit, determinant = fit + z[leaf] ** 2, determinant * pivot
        if determinant > 1e150:  # One logarithm serves many leaves, short of overflow.
            fit, determinant = fit - math.log(determinant), 1.0
    return 0.5 * (fit - math.log(determinant))


@inline
def to_scores(sums: Sums, count: int, model: LeafModel, values: Array) -> None:
    """Replace the leaves' values by their z-scores."""
    factor, z = sums
    per_sd = 1 / math.sqrt(model.variance)
    for leaf in range(count):
        score = 0.0
        for later in range(leaf, count):
            score += factor[triangle(later) + leaf] * values[later]
        values[leaf] = score * per_sd - z[leaf]


@inline
def renew_scores(scores: Array, count: int, rho: float, rng: np.random.Generator) -> None:
    """Draw standard normals whose correlation with the last is -rho. See `leaves.draw_leaves`."""
    spread = math.sqrt(1 - rho * rho)
    for leaf in range(count):
        scores[leaf] = (-rho * scores[leaf] if rho else 0.0) + spread * rng.standard_normal()


@inline
def to_values(sums: Sums, count: int, model: LeafModel, scores: Array) -> None:
    """Undo `to_scores`."""
    factor, z = sums
    sd = math.sqrt(model.variance)
    for leaf in range(count - 1, -1, -1):
        value = sd * (scores[leaf] + z[leaf])
        for later in range(leaf + 1, count):
            value -= factor[triangle(later) + leaf] * scores[later]
        scores[leaf] = value / factor[triangle(leaf) + leaf]
