"""The posterior of a NoiseForest, against quadrature of the prior in docs/model.md."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_bart_tree as pbt
from pymc_bart_tree.forest.hyperpriors import ForestPrior, KPrior
from pymc_bart_tree.forest.prior import score_all
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.chain import Chain
from pymc_bart_tree.sampler.hyper import draw_truncated_k, update_hyperparameters
from pymc_bart_tree.sampler.layout import lay_out
from pymc_bart_tree.sampler.linear import in_order
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.updates import surrogate
from tests.helpers import FULL, Z_LIMIT, assert_near_zero, sample, z_scores

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore:.*at its floor")]
SIDE = np.arange(12) // 6
PRIOR = {"m": 2, "alpha": 0.7, "sigma_hat": 2.0, "scale": 1.5, "floor": 0.25}
# The first side is fitted exactly, so that only the floor keeps its scale from zero.
Y = np.r_[np.zeros(6), 1.5, -3, 0.4, 6, -2, 1]


def exact_moments(log_likelihood):
    """Of the spread and of each side's log scale. Each of two trees splits the sides, or not."""
    spread = 1.5 * (np.arange(60)[:, None, None] + 0.5) / 60
    z, total, moments = np.linspace(-6, 6, 121), 0.0, np.zeros(6)
    for splits in range(3):
        middle = np.log(2) + np.sqrt(1 + spread**2 * (1 - splits / 4)) * z[:, None]
        half = spread * np.sqrt(splits) / 2 * z
        scales = [np.sqrt(0.5**2 + np.exp(2 * (middle + sign * half))) for sign in (-1, 1)]
        weight = np.exp(sum(log_likelihood(y, scales[at]) for y, at in zip(Y, SIDE, strict=True)))
        weight = weight * stats.binom.pmf(splits, 2, 0.7) * np.outer(*[stats.norm.pdf(z)] * 2)
        values = [spread, *np.log(scales)]
        total += weight.sum()
        moments += [np.sum(weight * x**power) for power in (1, 2) for x in values]
    return moments / total


def discrepancies(draws, log_likelihood):
    values = np.c_[draws["s_spread"][0], np.log(draws["s"][0, :, [0, -1]])]
    return z_scores(np.c_[values, values**2], exact_moments(log_likelihood))


def normal():
    with pm.Model():
        pm.Normal("y", 0, pbt.NoiseForest("s", SIDE, **PRIOR), observed=Y)
        draws = sample(2500, tune=150, tree={"sweeps": 1}).posterior
    return discrepancies(draws, lambda y, scale: stats.norm.logpdf(y, 0, scale))


def test_it_matches_quadrature():
    assert_near_zero(normal())


@pytest.mark.full
def test_the_check_fails_under_another_prior_for_the_spread(monkeypatch):
    monkeypatch.setattr(ForestPrior, "k_prior", KPrior(-2.0, 0.0, 2 / 1.5))
    assert np.abs(normal()).max() > Z_LIMIT


@pytest.mark.full
def test_prior_draws_and_a_run_without_data_have_the_stated_prior():
    with pm.Model():
        pbt.NoiseForest("s", SIDE, **PRIOR)
        runs = pm.sample_prior_predictive(1500, random_seed=0).prior, sample(1500).posterior
    for draws in runs:
        assert_near_zero(discrepancies(draws, lambda y, scale: 0 * scale))


def test_the_spread_waits_while_all_the_leaves_are_at_their_start():
    assert draw_truncated_k(40, 0.0, 5.0, KPrior(-1.0, 0.0, 2.0), np.random.default_rng(0)) == 5


@pytest.mark.parametrize(
    "options", [{"monotone": {0: 1}}, pytest.param({"soft": True}, marks=FULL)], ids=str
)
def test_a_draw_from_the_posterior_stays_one_as_the_spread_moves(options):
    """A forest from the prior, with data drawn from it, is a draw from that posterior."""
    rng, found = np.random.default_rng(0), []
    X = rng.uniform(size=(70, 2))
    with pm.Model() as model:
        pbt.NoiseForest("s", X, m=6, sigma_hat=1, scale=1, **options)
    term = term_nodes(model)["s"].op.term
    prior, layout = term.prior, lay_out(term.spec.schema.bin(X), term.prior)
    chain = Chain(prior, layout, DEFAULT_MOVES, rng)
    for _ in range(1000):
        chain.hyper = before = prior.draw_hyper(rng)
        trees = prior.draw_trees(chain.state.prior, chain.leaf_variance**0.5, rng)
        score_all(trees, chain.state.prior)
        chain.state, chain.center = chain.state._replace(trees=trees), 0.5
        y = rng.normal(0, np.exp(chain.fit()))

        def target(fit, y=y):
            return -np.sum(fit + (y * np.exp(-fit)) ** 2 / 2)

        q = surrogate.Surrogate(np.log(np.abs(y)) + 0.6, np.zeros(70), np.ones(70))
        state = surrogate.State(chain, chain.fit(), target(chain.fit()))
        for _ in range(3):
            assert rescale.is_due(chain)
            surrogate.update_scale(state, target, q)
            update_hyperparameters(chain)
        leaves, noise = chain.leaves(), special.erf(np.abs(y) * np.exp(-chain.fit()) / 2**0.5)
        assert in_order(chain, leaves)
        rank = stats.chi2.cdf(leaves @ leaves / chain.leaf_variance, leaves.size)
        found.append(
            [2 / chain.hyper.k, rank, noise.mean(), 0.5 + np.log(chain.hyper.k / before.k)]
        )
    assert_near_zero((np.mean(found, axis=0) - 0.5) / stats.sem(found))
