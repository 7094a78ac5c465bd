"""With a flat likelihood, k and the sparse prior are recovered."""

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_bart_tree.sampler.chain import DEFAULT_MOVES
from tests.helpers import assert_near_zero, z_scores
from tests.sampler.running import new_chain

# Two binary columns that run out of cuts at once, and a continuous one.
X = np.c_[np.arange(40) % 2, np.arange(40) // 20, np.random.default_rng(0).normal(size=40)]
WEIGHTS = np.array([0.5, 0.2, 0.3])
QUANTILES = np.array([0.2, 0.5, 0.8])


def expected():
    k = 2 * np.sqrt(stats.chi2.ppf(QUANTILES, 3) / 3)
    concentration = 3 * QUANTILES**2 / (1 - QUANTILES**2)  # c / (c + 3) is a squared uniform.
    squares = [
        integrate.quad(lambda u, w=w: w * (w * (c := 3 * u * u / (1 - u * u)) + 1) / (c + 1), 0, 1)[
            0
        ]
        for w in WEIGHTS
    ]
    return k, concentration, np.r_[QUANTILES, QUANTILES, WEIGHTS, squares]


def statistics(hyper, k, concentration):
    split = np.exp(hyper.log_column)
    return np.r_[hyper.k < k, hyper.concentration < concentration, split, split**2]


@pytest.mark.parametrize("soft", [False, True])
def test_the_chain_recovers_both_hyperpriors(soft):
    term = {"k": "learn", "sparse": True, "split_prior": WEIGHTS, "soft": soft}
    chain = new_chain(DEFAULT_MOVES, X=X, m=2, **term)
    chain.set_gaussian_likelihood(np.zeros(40), np.zeros(40))
    k, concentration, truth = expected()
    draws = []
    for _ in range(8000):
        chain.update(chain.all_trees, 20)
        chain.sweep(4)
        draws.append(statistics(chain.hyper, k, concentration))
    assert_near_zero(z_scores(draws, truth))


def test_prior_draws_have_both_hyperpriors():
    prior = new_chain(DEFAULT_MOVES, X=X, k="learn", sparse=True, split_prior=WEIGHTS).prior
    (k, concentration, truth), rng = expected(), np.random.default_rng(0)
    draws = [statistics(prior.draw_hyper(rng), k, concentration) for _ in range(10_000)]
    assert_near_zero(z_scores(draws, truth))
