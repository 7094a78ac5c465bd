"""Held-out scores and draws against closed forms, quadrature and plain refits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_bart_tree as pbt
from tests.helpers import FULL, assert_near_zero, optimised, sample
from tests.sampler.running import GRID, GRID_TERM, PRIOR

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore:Convergence was not")]
RNG = np.random.default_rng(0)
Z, GROUP = RNG.normal(size=12), np.repeat(np.arange(4), [5, 3, 2, 2])
Y = 0.7 * Z + np.array([1.0, -1, 0.5, 0])[GROUP] + RNG.normal(0, 0.6, 12)
# The standard errors allow for an effective sample size of this share of the draws.
LEAST_ESS = 1 / 8


def kfold(model, k, draws=1000, **options):
    return pbt.kfold(model, k, draws=draws, tune=200, random_seed=0, progressbar=False, **options)


def assert_densities(result, first, second):
    """`first` and `second` are the exact moments of each observation's likelihood over draws."""
    sd = np.sqrt((second - first**2) / (LEAST_ESS * result.n_samples))
    assert_near_zero((np.exp(result.elpd_i.values) - first) / sd)


def normal_moments(y, mean, variance, noise):
    """Those of N(y; f, noise), where f is N(mean, variance)."""
    squared = stats.norm.pdf(y, mean, np.sqrt(variance + noise / 2)) / np.sqrt(4 * np.pi * noise)
    return np.array([stats.norm.pdf(y, mean, np.sqrt(variance + noise)), squared])


def given_the_rest(covariance, y, held, noise):
    """The mean and variance of a normal f at the held rows, and the others' marginal density."""
    seen = covariance[np.ix_(~held, ~held)] + noise * np.eye(np.sum(~held))
    gain = np.linalg.solve(seen, covariance[np.ix_(~held, held)]).T
    variance = np.diag(covariance[np.ix_(held, held)] - gain @ covariance[np.ix_(~held, held)])
    return gain @ y[~held], variance, stats.multivariate_normal(cov=seen).pdf(y[~held])


@pytest.mark.parametrize("groups", [pytest.param(None, marks=FULL), GROUP], ids=["rows", "groups"])
def test_a_mixed_model_matches_its_closed_form(groups):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * Z + pm.Normal("u", shape=4)[GROUP], 0.6, observed=Y)
    result = kfold(model, 3, 500, groups=groups, **optimised())
    covariance, mean, variance = np.outer(Z, Z) + np.equal.outer(GROUP, GROUP), 0 * Y, 0 * Y
    for held in np.equal.outer(range(3), result.folds.values):
        mean[held], variance[held], _ = given_the_rest(covariance, Y, held, 0.36)
    assert_densities(result, *normal_moments(Y, mean, variance, 0.36))
    draws = result.held_out.posterior_predictive["y"].values.reshape(-1, 12)
    z, ess = (draws - mean) / np.sqrt(variance + 0.36), LEAST_ESS * len(draws)
    assert_near_zero(np.r_[z.mean(axis=0), ((z**2).mean(axis=0) - 1) / 2**0.5] * ess**0.5)
    if groups is not None:
        assert (pd.Series(result.folds.values).groupby(GROUP).nunique() == 1).all()
        assert sorted(np.bincount(result.folds)) == [3, 4, 5]
    pointwise = result.elpd_i.values
    assert np.allclose([result.elpd, result.se], [pointwise.sum(), 12**0.5 * pointwise.std()])


def one_tree():
    return pbt.BART("f", m=1, **GRID_TERM, **PRIOR)


@pytest.mark.full
def test_a_tree_with_unknown_noise_matches_enumeration():
    """The draw of sigma between the sweeps must count only the rows that are seen."""
    y = np.array([1.0, 2.5, 0.0, -1.5, 3.0, 0.5])
    with pm.Model() as model:
        pm.Normal("y", one_tree(), pm.Gamma("sigma", 8, 8), observed=y)
    result, moments = kfold(model, 2, **optimised()), np.zeros((2, 6))
    shares = {}
    for tree, prior in GRID.trees.items():
        key = frozenset(GRID.leaves(tree))
        shares[key] = shares.get(key, 0) + prior
    for held in np.equal.outer(range(2), result.folds.values):
        total = 0.0
        for sigma in np.linspace(0.1, 3.5, 35):
            for leaves, prior in shares.items():
                members = np.array([[row in leaf for row in range(6)] for leaf in leaves], float)
                mean, variance, marginal = given_the_rest(members.T @ members, y, held, sigma**2)
                total += (weight := prior * marginal * stats.gamma.pdf(sigma, 8, scale=1 / 8))
                moments[:, held] += weight * normal_moments(y[held], mean, variance, sigma**2)
        moments[:, held] /= total
    assert_densities(result, *moments)


@pytest.mark.parametrize(
    ("link", "route"), [("probit", "probit"), pytest.param("logit", "general", marks=FULL)]
)
def test_a_binary_outcome_matches_enumeration(link, route, monkeypatch):
    y, routes, step = np.array([1, 1, 0, 0, 1, 0]), set(), pbt.TreeStep.step
    monkeypatch.setattr(
        pbt.TreeStep, "step", lambda own, x: routes.add(own.routes["f"]) or step(own, x)
    )
    inverse = {"probit": special.ndtr, "logit": special.expit}[link]
    with pm.Model() as model:
        pm.Bernoulli("y", getattr(pm.math, f"inv{link}")(2 * one_tree()), observed=y)
    result, moments = kfold(model, 3), np.zeros((2, 6))
    assert routes == {route}
    for fold, row in zip(result.folds.values, range(6), strict=True):
        # The likelihood's moments are ratios of marginal likelihoods, with the row 0 to 2 times.
        marginals = []
        for times in range(3):
            counts = (result.folds.values != fold) + times * (np.arange(6) == row)
            grid = np.linspace(-6, 6, 241)[:, None]
            chances, prior = inverse(2 * grid * (2 * y - 1)) ** counts, stats.norm.pdf(grid[:, 0])
            by_leaf = lambda rows: chances[:, list(rows)].prod(axis=1) @ prior / prior.sum()  # noqa: B023, E731
            trees = GRID.trees.items()
            marginals.append(sum(p * np.prod([*map(by_leaf, GRID.leaves(x))]) for x, p in trees))
        moments[:, row] = np.array(marginals[1:]) / marginals[0]
    assert_densities(result, *moments)


def test_a_hazard_is_held_out_by_subject():
    """With one period and a constant column it is an exponential. Each subject has two rows."""
    time, event = RNG.exponential(size=8), np.arange(8) % 4 > 0
    rows = {"entry": np.r_[0 * time, time / 3], "subject": np.tile(np.arange(8), 2)}
    prior = {"m": 1, "center": 0, "scale": 1, "periods": 1, "resolution": 0}
    with pm.Model() as model:
        pbt.Hazard(
            "h", np.ones(16), np.r_[time / 3, time], np.r_[0 * event, event], **rows, **prior
        )
    result, f = kfold(model, 2), np.linspace(-6, 6, 601)[:, None]
    assert result.elpd_i.dims == ("h_subject",) and result.n_data_points == 8
    terms, moments = event * f - time * np.exp(f), np.zeros((2, 8))
    for held in np.equal.outer(range(2), result.folds.values):
        posterior = special.softmax(terms[:, ~held].sum(axis=1) - f[:, 0] ** 2 / 2)
        moments[:, held] = [posterior @ np.exp(power * terms[:, held]) for power in (1, 2)]
    assert_densities(result, *moments)
    assert (result.held_out.posterior_predictive["h_time"] > 0).all()
    assert result.held_out.constant_data["h_time"].values.tolist() == event.tolist()


@pytest.mark.parametrize("noise", ["constant", pytest.param("varying", marks=FULL)])
def test_a_forest_agrees_with_plain_refits(noise):
    """The refits have the same prior and only the training rows, which hold every cell."""
    rng = np.random.default_rng(1)
    X = rng.integers(3, size=(60, 2))
    y = X[:, 0] * X[:, 1] / 2 + rng.normal(0, 0.5, 60)

    def declare(rows):
        with pm.Model() as model:
            sigma = 0.6 if noise == "constant" else pbt.NoiseForest("s", X[rows], sigma_hat=0.6)
            pm.Normal(
                "y", pbt.BART("f", X[rows], m=20, center=0.5, scale=1), sigma, observed=y[rows]
            )
        return model

    result, z = kfold(declare(slice(None)), 2, 600), []
    for fold, held in enumerate(np.equal.outer(range(2), result.folds.values)):
        idata = sample(1200, tune=200, model=declare(~held), random_seed=fold)
        sigma = 0.6 if noise == "constant" else pbt.predict(idata, X[held], "s").values[0]
        terms = stats.norm.pdf(y[held], pbt.predict(idata, X[held], "f").values[0], sigma)
        sd = terms.std(axis=0) * np.sqrt(2 / (LEAST_ESS * 1200))
        z += list((np.exp(result.elpd_i.values[held]) - terms.mean(axis=0)) / sd)
    assert_near_zero(z)
    assert result.p > 0
