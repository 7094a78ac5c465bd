"""Exact answers for monotone trees, written from docs/model.md with none of the package's code.

A tree's normaliser is found by integration or by rejection, and never from its closed form.
"""

import itertools
from functools import cache

import numpy as np
from scipy import integrate, optimize, stats

GRID = np.linspace(-7, 7, 1401)


def ordered_pairs(tree, directions, first=0):
    """(lower, higher) for leaves numbered from the left, and the number of leaves."""
    if tree is None:
        return [], 1
    axis, _, left, right = tree
    on_left, n_left = ordered_pairs(left, directions, first)
    on_right, n_right = ordered_pairs(right, directions, first + n_left)
    sides = range(first, first + n_left), range(first + n_left, first + n_left + n_right)
    across = itertools.product(*sides[:: directions[axis]]) if directions[axis] else []
    return [*on_left, *on_right, *across], n_left + n_right


def ordered_integral(densities, pairs):
    """The integral of a product of one function of each leaf, where the pairs are in order."""

    @cache
    def all_below(leaves):
        """A function of the grid point that they must all lie below."""
        if not leaves:
            return 1.0
        highest = [a for a in leaves if not any((a, b) in pairs for b in leaves)]
        density = sum(densities[leaf] * all_below(leaves - {leaf}) for leaf in highest)
        return integrate.cumulative_trapezoid(density, GRID, initial=0)

    return all_below(frozenset(range(len(densities))))[-1]


def one_tree(design, directions, loglik, normalised=True):
    """As `Design.one_tree`. With one tree, none is thinned."""
    table, normal = loglik(GRID[:, None]), stats.norm.pdf(GRID)
    weights, fit = {}, np.zeros((2, design.n))
    for tree, prior in design.trees.items():
        leaves, pairs = design.leaves(tree), set(ordered_pairs(tree, directions)[0])
        if normalised:
            prior = prior / ordered_integral([normal] * len(leaves), pairs)
        densities = [normal * np.exp(table[:, list(rows)].sum(axis=1)) for rows in leaves]
        weights[tree] = prior * ordered_integral(densities, pairs)
        for (leaf, rows), power in itertools.product(enumerate(leaves), (1, 2)):
            tilted = [*densities[:leaf], densities[leaf] * GRID**power, *densities[leaf + 1 :]]
            fit[power - 1, list(rows)] += prior * ordered_integral(tilted, pairs)
    total = sum(weights.values())
    return {tree: weight / total for tree, weight in weights.items()}, fit.ravel() / total


def thinning(shares, m, alpha, beta):
    """f and the chance of a split at the root."""

    def free(depth):
        split = alpha * (1 + depth) ** -beta
        return 1 if depth > 60 else 1 - split + split * (1 - sum(shares)) * free(depth + 1) ** 2

    c = alpha * (m - 1) * sum(np.square(shares)) / (np.pi * sum(shares))
    fraction = optimize.brentq(lambda f: f + c * f * f - 1, 0, 1)
    return fraction, alpha / (1 + (1 - fraction) * (1 - free(0)))


def tree_probabilities(design, directions, m):
    """The prior of each of m trees. Each column must be one axis."""
    weights = np.array([weight for *_, weight in design.axes], float)
    shares, alpha = weights[np.array(directions) != 0] / weights.sum(), design.alpha
    keep, at_root = thinning(shares, m, alpha, design.beta)
    thinned = {
        tree: prior
        * (keep if ordered_pairs(tree, directions)[0] else 1)
        * (at_root / alpha if tree else (1 - at_root) / (1 - alpha))
        for tree, prior in design.trees.items()
    }
    total = sum(thinned.values())
    return {tree: weight / total for tree, weight in thinned.items()}


def prior_fits(design, directions, m, draws, rng):
    """Sums of m trees at the rows, (draw, row)."""
    probabilities, fits = tree_probabilities(design, directions, m), []
    counts = rng.multinomial(m * draws, list(probabilities.values()))
    for tree, count in zip(probabilities, counts, strict=True):
        pairs, n_leaves = ordered_pairs(tree, directions)
        members = np.array([[i in rows for i in range(design.n)] for rows in design.leaves(tree)])
        while count:
            values = rng.normal(0, m**-0.5, (n_leaves, 4 * count + 1000))
            kept = np.ones(values.shape[1], bool)
            for lower, higher in pairs:
                kept &= values[lower] <= values[higher]
            fits.append(values.T[kept][:count] @ members)
            count -= len(fits[-1])
    return rng.permutation(np.concatenate(fits)).reshape(m, draws, -1).sum(axis=0)
