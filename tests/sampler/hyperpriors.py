"""The priors of k and of the split probabilities, and how far a chain strays from them."""

import numpy as np
from scipy import integrate, stats

from pymc_bart_tree.forest.prior import score_all
from pymc_bart_tree.sampler.gibbs import sweep, update_trees
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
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


def statistics(drawn, k, concentration):
    split = np.exp(drawn.log_column)
    return np.r_[drawn.k < k, drawn.concentration < concentration, split, split**2]


def discrepancies(replicates=1000, rounds=6, updates=20, **options):
    """Independent runs that start from the prior must stay in it.

    One long chain would not do: it stays near a concentration of 0 for spells whose length has no
    variance, so no estimate of its Monte Carlo error holds.
    """
    term = {"k": "learn", "sparse": True, "split_prior": WEIGHTS, "m": 2} | options
    chain = new_chain(DEFAULT_MOVES, X=X, **term)
    chain.likelihood.set_gaussian(np.zeros(40), np.zeros(40))
    (k, concentration, truth), prior, draws = expected(), chain.prior, []
    for _ in range(replicates):
        chain.hyper = prior.draw_hyper(chain.rng)
        tables = prior.tree_prior(chain.hyper)
        trees = prior.draw_trees(tables, chain.leaf_variance**0.5, chain.rng)
        score_all(trees, tables)
        chain.state = chain.state._replace(trees=trees, prior=tables)
        for _ in range(rounds):
            sweep(chain, 4)
            update_trees(chain, chain.all_trees, updates)
        draws.append(statistics(chain.hyper, k, concentration))
    return (np.mean(draws, axis=0) - truth) / np.std(draws, axis=0) * replicates**0.5
