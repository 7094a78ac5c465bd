"""The chain of soft trees against enumerated posteriors, with quadrature over the widths."""

import numpy as np
import pytest
from scipy import stats

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import FULL, PAPER, Z_LIMIT, assert_near_zero, frequency_z_scores, z_scores
from tests.sampler.designs import LOGLIKS, MIXES, SOFT_DESIGNS, advancer, soft_exact
from tests.sampler.running import new_chain, record
from tests.soft_oracle import MEAN_WIDTH, leaf_variance

pytestmark = pytest.mark.once


def discrepancies(design, likelihood, m=1, mix="default", mean_width=MEAN_WIDTH):
    chain, widths = new_chain(MIXES[mix], m=m, soft=True, **SOFT_DESIGNS[design][0]), []
    step = advancer(chain, likelihood)

    def advance(fit):
        step(fit)
        widths.append(chain.widths[0] ** np.array([1, 2]))

    keys, fits = record(chain, advance, 6000 if likelihood == "general" else 3000)
    probabilities, moments = soft_exact(design, likelihood, m, mean_width)
    found = np.c_[fits, widths[-len(fits) :]]
    return np.r_[frequency_z_scores(keys, probabilities), z_scores(found, moments)]


@pytest.mark.parametrize("likelihood", LOGLIKS)
@pytest.mark.parametrize(("design", "m"), [("grid", 1), pytest.param("line", 2, marks=FULL)])
def test_each_route_matches_enumeration(design, m, likelihood):
    assert_near_zero(discrepancies(design, likelihood, m))


@pytest.mark.parametrize("mix", ["grow-prune", "change", "swap", "shift"])
def test_each_move_matches_enumeration(mix):
    assert_near_zero(discrepancies("grid", "weighted", mix=mix))


@pytest.mark.parametrize("design", ["four values", "categories", "numbers with missing values"])
@pytest.mark.full
def test_other_columns_match_enumeration(design):
    assert_near_zero(discrepancies(design, "gaussian"))


def test_float64_sums_match_enumeration():
    """Rows of enormous weight in a likelihood that is otherwise as mild as the others."""
    chain = new_chain(DEFAULT_MOVES, m=1, soft=True, **SOFT_DESIGNS["line"][0])
    design, y, weight = (
        SOFT_DESIGNS["line"][1],
        np.array([0.2, 0.5, 0.5, 1.1, 1.1, 0.2]),
        np.ones(6),
    )
    weight[0] = 2.0**21

    def advance(fit):
        chain.likelihood.set_gaussian(weight * (y - fit), weight)
        sweep(chain, 25)

    widths = stats.expon(scale=MEAN_WIDTH).ppf((np.arange(400) + 0.5) / 400)
    evidence = {}
    for tree, prior in design.trees.items():
        bases = design.leaf_sd(1) * design.weights(tree, widths[:, None]).transpose(1, 0, 2)
        covariances = bases.mT @ bases + np.diag(1 / weight)
        squares = np.linalg.solve(covariances, y) @ y
        evidence[tree] = prior * np.mean(np.exp(-squares / 2) / np.linalg.det(covariances) ** 0.5)
    chances = {tree: value / sum(evidence.values()) for tree, value in evidence.items()}
    assert_near_zero(frequency_z_scores(record(chain, advance, 3000)[0], chances))


def test_the_check_fails_under_a_prior_of_half_the_width():
    assert np.abs(discrepancies("line", "gaussian", mean_width=0.3)).max() > 2 * Z_LIMIT


@pytest.mark.parametrize("moves", [PAPER, DEFAULT_MOVES], ids=["paper", "default"])
def test_a_flat_likelihood_recovers_the_prior(moves):
    X = np.random.default_rng(0).normal(size=(200, 5))
    chain = new_chain(moves, X=X, m=50, beta=2.0, soft=True)
    chain.likelihood.set_gaussian(np.zeros(200), np.zeros(200))
    quantiles, draws = np.array([0.02, 0.2, 0.5, 0.9]), []
    for _ in range(1600):
        sweep(chain, 8)
        leaves, moments = (chain.state.trees.nodes["end"][:, 0] + 1) // 2, chain.moments()
        narrower = chain.widths[:, None] < -MEAN_WIDTH * np.log1p(-quantiles)
        sizes = [np.mean(leaves == 1), np.mean(leaves == 2)]
        draws.append([*sizes, *narrower.mean(axis=0), moments.squares / moments.leaves])
    expected = [0.05, 0.95 * (1 - 0.95 / 4) ** 2, *quantiles, leaf_variance(50, 1)]
    assert_near_zero(z_scores(draws[100:], expected))
