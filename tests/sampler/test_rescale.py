"""Each draw of k in a wide forest, with no other to cover for it."""

import itertools

import numpy as np
import pytest
from scipy import stats

from pymc_bart_tree.forest.prior import score_all
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.gibbs import update_trees
from pymc_bart_tree.sampler.hyper import update_hyperparameters
from pymc_bart_tree.sampler.linear import in_order
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.updates import surrogate
from tests.helpers import FULL, Z_LIMIT, assert_near_zero, z_scores
from tests.sampler.running import GRID, GRID_TERM, new_chain

pytestmark = pytest.mark.once

Y, WEIGHT = np.array([1.0, 2.5, 0.0, -1.5, 3.0, 0.5]), np.array([0.5, 2, 0, 1, 3, 0.2])


@pytest.fixture(autouse=True)
def steps_for_few_leaves(monkeypatch):
    monkeypatch.setattr(rescale, "_WIDTH", 0.7)


def exact_moments(least):
    """Of the fit and of log k. Given k and both trees the fit is normal, and k is on a grid."""
    shared = {}
    for tree, prior in GRID.trees.items():
        members = np.array([[row in leaf for row in range(6)] for leaf in GRID.leaves(tree)], float)
        key = tuple((members.T @ members).ravel())
        shared[key] = shared.get(key, 0) + prior
    above = stats.chi2.sf(3 * (least / 2) ** 2, 3) * (np.arange(400) + 0.5) / 400
    k = 2 * np.sqrt(stats.chi2.isf(above, 3) / 3)
    total, moments = 0.0, np.zeros(14)
    for (first, p), (second, q) in itertools.product(shared.items(), repeat=2):
        covariance = np.reshape(np.add(first, second), (6, 6)) / 2 * (2 / k[:, None, None]) ** 2
        widened = np.eye(6) + covariance * WEIGHT
        given_y = np.linalg.solve(widened, covariance)
        mean, variance = given_y @ (WEIGHT * Y), np.einsum("kii->ki", given_y)
        weight = p * q * np.exp(mean @ (WEIGHT * Y) / 2) / np.sqrt(np.linalg.det(widened))
        own = np.c_[mean, np.log(k), mean**2 + variance, np.log(k) ** 2]
        total, moments = total + weight.sum(), moments + weight @ own
    return moments / total


@pytest.mark.parametrize(
    ("options", "least", "move"),
    [
        pytest.param({"k": "learn"}, 0, rescale.rescale, marks=FULL),
        ({"wide": True, "sparse": False}, 2, rescale.rescale),
        ({"wide": True, "sparse": False}, 2, update_hyperparameters),
    ],
)
def test_k_and_the_fit_match_enumeration(options, least, move):
    chain, draws = new_chain(DEFAULT_MOVES, m=2, **GRID_TERM | options), []
    for _ in range(6000):
        chain.likelihood.set_gaussian(WEIGHT * (Y - chain.fit()), WEIGHT)
        move(chain)
        update_trees(chain, chain.all_trees, 3)  # On the residual that the move left.
        draws.append(np.r_[chain.fit(), np.log(chain.hyper.k)])
    draws = np.array(draws[200:])
    assert_near_zero(z_scores(np.c_[draws, draws**2], exact_moments(least)))


def gaussian(chain, noise):
    """Observe the fit with noise. Return the move, and the noise's distribution."""
    y = chain.fit() + noise(stats.norm(0, 0.3))
    chain.likelihood.set_gaussian((y - chain.fit()) / 0.09, np.full(y.size, 1 / 0.09))
    return y, lambda: rescale.rescale(chain), stats.norm(0, 0.3)


def student(chain, noise):
    """The same, under a surrogate that is too narrow and off its mark."""
    y = chain.fit() + noise(stats.t(3, 0, 0.3))

    def target(fit):
        return -2 * np.log1p((y - fit) ** 2 / 0.27).sum()

    q = surrogate.Surrogate(y + 0.1, np.zeros(y.size), np.full(y.size, 12.0))
    state = surrogate.State(chain, chain.fit(), target(chain.fit()))
    return y, lambda: surrogate.update_scale(state, target, q), stats.t(3, 0, 0.3)


def discrepancies(observe, replicates=1000, **options):
    """A forest from the prior, with data drawn from it, is a draw from that posterior.

    After any exact move it still is. So k, the leaves and the noise keep their distributions.
    """
    X = np.random.default_rng(0).uniform(size=(70, 2))
    chain, found = new_chain(DEFAULT_MOVES, X=X, m=6, k="learn", **options), []
    prior, rng, moved = chain.prior, chain.rng, []
    for _ in range(replicates):
        chain.hyper = before = prior.draw_hyper(rng)
        trees = prior.draw_trees(chain.state.prior, chain.leaf_variance**0.5, rng)
        score_all(trees, chain.state.prior)
        chain.state = chain.state._replace(trees=trees)
        y, move, noise = observe(chain, lambda own: own.rvs(70, random_state=rng))
        for _ in range(4):
            move()
        leaves = chain.leaves()
        assert in_order(chain, leaves)
        moved.append(np.log(chain.hyper.k / before.k))
        k = stats.chi2.cdf(3 * (chain.hyper.k / 2) ** 2, 3)
        spread = stats.chi2.cdf(leaves @ leaves / chain.leaf_variance, leaves.size)
        found.append([k, spread, np.mean(2 * np.abs(noise.cdf(y - chain.fit()) - 0.5))])
    assert np.std(moved) > 0.05  # Or nothing was tested.
    by_chance = np.std(found, axis=0) / replicates**0.5
    return np.r_[(np.mean(found, axis=0) - 0.5) / by_chance, np.mean(moved) / stats.sem(moved)]


@pytest.mark.parametrize(
    ("observe", "monotone"),
    [(gaussian, {0: 1}), (student, None), pytest.param(student, {1: -1}, marks=FULL)],
)
def test_a_draw_from_the_posterior_stays_one(observe, monotone):
    assert_near_zero(discrepancies(observe, monotone=monotone))


@pytest.mark.full
def test_the_check_fails_when_held_leaves_count_in_the_jacobian(monkeypatch):
    monkeypatch.setattr(rescale, "free_leaves", lambda chain: np.ones(chain.leaves().size, bool))
    assert np.abs(discrepancies(gaussian, monotone={0: 1})).max() > 2 * Z_LIMIT
