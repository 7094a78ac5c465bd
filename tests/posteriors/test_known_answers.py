"""Models that tempt a sampler into a shortcut, each with an answer that is known exactly."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

from tests.helpers import FULL, assert_near_zero, sample, z_scores
from tests.posteriors.data import T
from tests.posteriors.gaussian import gaussian_posterior
from tests.posteriors.weighting import (
    CELL,
    LEAST_ESS,
    compare,
    ess,
    fit,
    forest,
    partitions,
)

pytestmark = [pytest.mark.usefixtures("default_backend"), pytest.mark.once]

NOISE = np.array([-1, 0.2, 0.8, 1.1, -0.3, -0.8, 0.4, -1.2, 0.8])
MEANS, EACH_ROW = np.array([-0.5, 0.3, 1.0])[CELL], np.eye(9)


def assert_matches(chain, posterior, least_ess=LEAST_ESS):
    assert ess(chain, "bulk").min() > least_ess
    assert_near_zero(compare(chain, *posterior))


def assert_chance(events, chance):
    """The variance is the true one, and a chain that never sees the event counts as independent."""
    events = np.reshape(events, (len(events), -1)).astype(float)
    size = np.nan_to_num(ess(events, "mean"), nan=len(events))
    assert size.min() > LEAST_ESS
    assert_near_zero((events.mean(axis=0) - chance) / np.sqrt(chance * (1 - chance) / size))


def test_sigma_that_bounds_a_coefficient():
    y = MEANS + 0.4 * T + 0.2 * NOISE
    _, chain = fit(lambda f, s, below_2s: pm.Normal("y", f + below_2s * T, s, observed=y), m=5)
    assert_matches(chain, gaussian_posterior(EACH_ROW, y, lambda s, below_2s: (below_2s * T, s), 5))


def hinge_chance(y):
    """P(f0 < -0.5) for two cells. Of 50 trees, those that do not split add to both cells."""
    grid, splits = np.linspace(-6, 6, 601), np.arange(38, 51)
    grid = (grid[1:] + grid[:-1]) / 2
    logs = [stats.norm.logpdf(own[:, None], np.maximum(grid, 0), 0.5).sum(axis=0) for own in y]
    likelihood = np.outer(*(np.exp(log - log.max()) for log in logs))
    pairs = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    prior = sum(
        stats.binom.pmf(count, 50, 0.95)
        * stats.multivariate_normal(cov=1 - count / 50 * (1 - np.eye(2))).pdf(pairs)
        for count in splits
    )
    return (prior * likelihood)[grid < -0.5].sum() / (prior * likelihood).sum()


@pytest.mark.parametrize("copies", [1, 100])
def test_the_flat_side_of_a_hinge_is_visited(copies):
    """With many copies of the second cell's rows, they would veto any move from the prior."""
    y = [np.array([0.2, 0.9, 0.5, 1.2]), np.tile([1, 1.5, 0.8, 1.3], copies)]
    with pm.Model():
        f = forest("f", 50, np.repeat([0, 1], [4, 4 * copies]))
        pm.Normal("y", pt.maximum(f, 0), 0.5, observed=np.concatenate(y))
        draws = sample(3000, tune=300).posterior["f"].values[0, :, 0]
    if copies == 1:
        assert hinge_chance(y) == pytest.approx(0.027, abs=1e-3)
    assert_chance(draws < -0.5, hinge_chance(y))


FREE_DIRECTIONS = {
    "only the mean": (lambda f: f.mean(keepdims=True), np.full((1, 9), 1 / 9), np.array([0.4])),
    "all but the mean": (lambda f: f - f.mean(), EACH_ROW - 1 / 9, MEANS - MEANS.mean()),
}


@pytest.mark.parametrize("name", FREE_DIRECTIONS)
@pytest.mark.full
def test_what_the_likelihood_leaves_free_follows_the_prior(name):
    read, matrix, y = FREE_DIRECTIONS[name]
    _, chain = fit(lambda f: pm.Normal("y", read(f), 0.01, observed=y), m=5, draws=1500)
    assert_matches(chain, gaussian_posterior(matrix, y, lambda: (0, 0.01), 5))


@pytest.mark.full
def test_rows_that_share_their_leaves_are_tied():
    _, chain = fit(lambda f: pm.Potential("p", pt.where(pt.diff(f) >= 0, 0, -np.inf)), m=2)
    weights, ties = [], []
    for (first, p), (second, q) in itertools.product(zip(*partitions(CELL), strict=True), repeat=2):
        # Given the trees, the two steps between cells are Gaussian, or exactly zero.
        steps = np.diff(np.vstack([first, second])[:, ::3])
        tied = ~steps.any(axis=0)
        if tied.any():
            both_rise = 0.5 ** (~tied).sum()
        else:
            correlation = steps[:, 0] @ steps[:, 1] / np.linalg.norm(steps, axis=0).prod()
            both_rise = 0.25 + np.arcsin(correlation) / (2 * np.pi)
        weights.append(p * q * both_rise)
        ties.append(tied)
    assert_chance(np.diff(chain) == 0, np.average(ties, axis=0, weights=weights))
    assert (np.diff(chain) >= 0).all()


def test_the_size_of_a_selection_counts():
    _, chain = fit(lambda f: pm.Potential("p", 0.3 * f[f > 0].size), m=1, draws=1500)
    members, chances = partitions(CELL)
    # Each leaf is positive with odds exp(0.3 * its rows), whatever the others are.
    odds = [np.exp(0.3 * leaves.sum(axis=1)) for leaves in members]
    weights = chances * [np.prod((1 + own) / 2) for own in odds]
    positive = [own / (1 + own) @ x[:, ::3] for own, x in zip(odds, members, strict=True)]
    assert_chance(chain > 0, np.average(positive, axis=0, weights=weights))


INTERCEPTS = {
    "bounded": lambda bounded: bounded,
    "positive": lambda positive: positive,
    "scaled": lambda a: -2 * a,
    "transformed": lambda a: np.exp(a / 2),
    "a product": lambda a, c: a * c,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=FULL * (x != "bounded")) for x in INTERCEPTS]
)
def test_an_intercept_mixes_however_tight_the_likelihood_is(name):
    y = MEANS + 0.05 * NOISE

    def declare(f, unknowns):
        pm.Normal("y", f + unknowns.call(INTERCEPTS[name]), 0.05, observed=y)

    def offset_and_sd(unknowns):
        return unknowns.call(INTERCEPTS[name]), 0.05

    _, chain = fit(declare, m=5, draws=1500)
    assert_matches(chain, gaussian_posterior(EACH_ROW, y, offset_and_sd, 5), least_ess=500)


@pytest.mark.full
def test_an_intercept_beside_averages_of_rows_mixes():
    matrix, y = np.array([CELL < 2, CELL > 0]) / 6, np.array([0.1, 0.7])
    _, chain = fit(
        lambda f, bounded: pm.Normal("y", bounded + pt.dot(matrix, f), 0.01, observed=y), 5, 1500
    )
    assert_matches(chain, gaussian_posterior(matrix, y, lambda bounded: (bounded, 0.01), 5))


def test_a_quadratic_that_sometimes_opens_upward():
    with pm.Model():
        b = pm.Uniform("b", -0.3, 0.03)
        pm.Potential("p", b * (forest("f", 1) ** 2).sum())
        draws = sample(1500, tune=300).posterior["b"].values[0]
    members, chances = partitions(CELL)

    def evidence(b):
        return chances @ [np.prod(1 - 2 * b * leaves.sum(axis=1)) ** -0.5 for leaves in members]

    def integral(function):
        return integrate.quad(lambda b: function(b) * evidence(b), -0.3, 0.03)[0]

    truth = np.array([integral(lambda b: b), integral(lambda b: b > 0)]) / integral(lambda b: 1)
    assert_near_zero(z_scores(np.c_[draws, draws > 0], truth))
