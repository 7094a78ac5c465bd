"""Weighted draws for Gaussian likelihoods that are too tight to be met by prior draws.

Given how many trees group the rows in each way, a forest is Gaussian. So only those counts and
the other unknowns are drawn from their priors. The weight is the likelihood with the forest
integrated out, and the forest is then drawn from its conditional.
"""

import numpy as np

from tests.posteriors.weighting import CELL, Unknowns, partitions, quantities


def gaussian_posterior(matrix, y, offset_and_sd, m, size=100_000):
    """For `y ~ Normal(matrix @ f + offset, sd)`, the quantities and their normalised weights."""
    rng = np.random.default_rng(0)
    unknowns = Unknowns(m, rng, size)
    offset, sd = unknowns.call(offset_and_sd)
    members, chances = partitions(CELL)
    together = [leaves[:, ::3].T @ leaves[:, ::3] for leaves in members]
    prior = np.tensordot(rng.multinomial(m, chances, size) / m, together, 1)  # (draw, cell, cell)
    design = matrix @ (CELL[:, None] == np.arange(3))
    noise = np.broadcast_to(sd, (size, len(y)))[..., None]
    covariance = design @ prior @ design.T + noise**2 * np.eye(len(y))
    residual = np.broadcast_to(y - offset, (size, len(y)))[..., None]
    squares = (residual * np.linalg.solve(covariance, residual)).sum(axis=(1, 2))
    logs = -(squares + np.linalg.slogdet(covariance)[1]) / 2

    # A prior draw, corrected by the regression on its own simulated data, is a posterior draw.
    variances, axes = np.linalg.eigh(prior)
    cells = axes @ (np.sqrt(variances.clip(0))[..., None] * rng.normal(size=(size, 3, 1)))
    simulated = design @ cells + noise * rng.normal(size=noise.shape)
    cells += prior @ design.T @ np.linalg.solve(covariance, residual - simulated)
    unknowns["f"] = cells[:, CELL, 0]
    weights = np.exp(logs - logs.max())
    return quantities(unknowns), weights / weights.sum()
