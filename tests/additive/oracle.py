"""The prior of the curves, written from docs/model.md with none of the package's code."""

from collections import Counter

import numpy as np
from scipy import stats


def correlation(cells, is_ordered, missing=None):
    """Of a curve between rows, given each row's cell. A missing value's cell is ignored."""
    cells = np.asarray(cells)
    missing = np.zeros(cells.size, bool) if missing is None else np.asarray(missing, bool)
    distance = np.abs(cells - cells[:, None]) / cells[~missing].max()
    found = np.exp(-distance) if is_ordered else 1.0 * (distance == 0)
    return np.where(missing | missing[:, None], missing & missing[:, None], found)


def sd_at(quantiles, curves):
    """The quantiles of one sd among that many curves."""
    return stats.t.ppf((1 + quantiles) / 2, 3) / np.sqrt(3 * curves)


def curve_draws(rng, size, correlations):
    """The level plus the curves, (draw, row)."""
    total = rng.normal(size=(size, 1))
    for own in correlations:
        curve = rng.multivariate_normal(np.zeros(len(own)), own, size, method="eigh")
        total = total + sd_at(rng.random((size, 1)), len(correlations)) * curve
    return total


def exact_moments(design, correlations, y, weight, points):
    """The posterior means of f, the spread, each log sd, and their squares, with one tree.

    Given the tree and those sds, f is normal. The sds take Gauss-Legendre points by quantile.
    """
    nodes, masses = np.polynomial.legendre.leggauss(points)
    grid = np.indices([points] * (1 + len(correlations))).reshape(1 + len(correlations), -1)
    quantiles, mass = (nodes[grid] + 1) / 2, masses[grid].prod(axis=0)
    spread, sds = 0.8 * quantiles[0], sd_at(quantiles[1:], len(correlations))
    of_curves, shared = 1 + np.einsum("cg,cij->gij", sds**2, correlations), Counter()
    for tree, prior in design.trees.items():
        shared[frozenset(design.leaves(tree))] += prior
    total, moments, scales = 0.0, 0.0, np.c_[spread, np.log(sds.T)]
    for leaves, prior in shared.items():
        members = np.array([[row in leaf for row in range(y.size)] for leaf in leaves], float)
        covariance = of_curves + spread[:, None, None] ** 2 * (members.T @ members)
        widened = np.eye(y.size) + covariance * weight
        given_y = np.linalg.solve(widened, covariance)
        mean, variance = given_y @ (weight * y), np.einsum("gii->gi", given_y)
        own = prior * mass * np.exp(mean @ (weight * y) / 2) / np.sqrt(np.linalg.det(widened))
        total += own.sum()
        moments = moments + own @ np.c_[mean, scales, mean**2 + variance, scales**2]
    return moments / total
