"""A forest whose center has a prior of its own, against the exact posterior."""

import itertools

import numpy as np
import pytest
from scipy import stats

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.updates import center
from tests.helpers import assert_near_zero, z_scores
from tests.sampler.running import GRID, GRID_TERM, new_chain

Y, PRECISION = np.array([4.0, 5.5, 5.0, 3.5, 6.0, 6.5]), 0.7


def exact_moments(sd):
    """Given both trees the fit and the center are jointly normal."""
    shared = {}
    for tree, prior in GRID.trees.items():
        members = np.array([[row in leaf for row in range(6)] for leaf in GRID.leaves(tree)], float)
        key = tuple((members.T @ members).ravel())
        shared[key] = shared.get(key, 0) + prior
    total, moments = 0.0, np.zeros(14)
    for (first, p), (second, q) in itertools.product(shared.items(), repeat=2):
        joint = np.full((7, 7), sd**2)
        joint[:6, :6] += np.reshape(np.add(first, second), (6, 6)) / 2
        seen = joint[:6, :6] + np.eye(6) / PRECISION
        gain = np.linalg.solve(seen, joint[:6]).T
        mean, variance = gain @ Y, np.diag(joint - gain @ joint[:6])
        weight = p * q * stats.multivariate_normal.pdf(Y, cov=seen)
        total, moments = total + weight, moments + weight * np.r_[mean, mean**2 + variance]
    return moments / total


@pytest.mark.parametrize("sd", [0.5, 4.0])
def test_the_center_and_the_fit_have_their_posterior(sd):
    chain, draws = new_chain(DEFAULT_MOVES, m=2, **GRID_TERM), []
    for _ in range(10_000):
        chain.likelihood.set_gaussian(PRECISION * (Y - chain.fit()), np.full(6, PRECISION))
        sweep(chain, 3)
        before = chain.fit()
        center.update(chain, sd)
        assert np.abs(chain.fit() - before).max() < 1e-5
        draws.append(np.r_[chain.fit(), chain.center])
    draws = np.array(draws[200:])
    assert_near_zero(z_scores(np.c_[draws, draws**2], exact_moments(sd)))
