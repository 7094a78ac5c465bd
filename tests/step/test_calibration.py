"""Simulation-based calibration through pm.sample.

Each output of the term is a replicate with parameters of its own, drawn from the prior
predictive. The rank of the truth among its draws is then uniform. Replicates are independent, so
rank moments have plain standard errors. Autocorrelation only pushes ranks outward, so it cannot
hide a fault.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.hard import slide
from tests.helpers import FULL, assert_near_zero, sample

pytestmark = pytest.mark.once

RNG = np.random.default_rng(0)
X = np.c_[RNG.uniform(size=24), RNG.integers(2, size=24), RNG.integers(3, size=24)]
Z, GROUP = X[:, 0] + RNG.normal(size=24), np.arange(24) % 4
R = 40


def term(**options):
    return pbt.BART("f", X, m=4, center=0.3, scale=0.8, categorical=[2], shape=(R, 24), **options)


def observed(dtype):
    return pm.Data("observed", np.zeros((R, 24), dtype))


def linear(**options):
    mean = term(**options) + pm.Normal("b", shape=(R, 1)) * Z
    pm.Normal("y", mean, pm.Gamma("s", 6, 10, shape=(R, 1)), observed=observed(float))


def probit_with_learned_k(**options):
    f = term(k=None if {"wide", "additive"} & set(options) else "learn", **options)
    p = pm.math.invprobit(f / 3 + pm.Normal("b", 0, 0.5, shape=(R, 1)) * Z)
    pm.Bernoulli("y", p, observed=observed(int))


def sparse():
    pm.Normal("y", term(sparse=True), 0.6, observed=observed(float))


def poisson_with_random_effects(**options):
    effects = pm.HalfNormal("s", 0.5, shape=(R, 1)) * pm.Normal("b", shape=(R, 4))
    pm.Poisson("y", pm.math.exp(term(**options) + effects[:, GROUP]), observed=observed(int))


def logit_with_the_groups_own_column(**options):
    """The third column is the group. Each replicate has variables of its own, as the move needs."""
    s, f = pm.HalfNormal("s", 1.5, shape=(R, 1)), term(**options)
    b = pm.Deterministic("b", pm.math.stack([pm.Normal(f"b{i}", shape=3) for i in range(R)]))
    pm.Bernoulli("y", logit_p=f + (s * b)[:, X[:, 2].astype(int)], observed=observed(int))


def quantile_with_a_linear_term():
    """The kinks move with b, and sharpen with s."""
    mu = term() + pm.Normal("b", 0, 0.5, shape=(R, 1)) * Z
    s = pm.Gamma("s", 6, 4, shape=(R, 1))
    pm.AsymmetricLaplace("y", mu=mu, b=s, q=0.3, observed=observed(float))


def heavy_tails(**options):
    pm.StudentT("y", nu=4, mu=term(**options), sigma=0.6, observed=observed(float))


def log_sd():
    pm.Normal("y", 0, pm.math.exp(1.5 * term()), observed=observed(float))


def quantities(draws):
    """(draw, replicate, quantity)"""
    f = draws["f"].values[0]
    learned = ("f_k", "f_concentration", "f_split_prob", "f_spread", "f_curve_sd")
    names = [name for name in ("b", "s", *learned) if name in draws]
    others = [draws[name].values[0].reshape(len(f), R, -1)[..., 0] for name in names]
    return np.stack([f[..., 0], f[..., 7], f.mean(axis=2), f.std(axis=2), *others], axis=-1)


@pytest.mark.parametrize(
    ("declare", "route", "sweeps"),
    [
        (linear, "conjugate", 20),
        (probit_with_learned_k, "probit", 4),
        (sparse, "conjugate", 8),
        *(
            pytest.param(partial(declare, wide=True, **more), route, sweeps, marks=FULL, id=name)
            for name, declare, more, route, sweeps in [
                ("wide-conjugate", linear, {}, "conjugate", 20),
                ("wide-monotone", linear, {"monotone": {0: 1}}, "conjugate", 20),
                ("wide-probit", probit_with_learned_k, {}, "probit", 20),
                ("wide-general", heavy_tails, {}, "general", 20),
            ]
        ),
        *(
            pytest.param(partial(declare, additive=True, **more), route, 12, marks=FULL, id=name)
            for name, declare, more, route in [
                ("additive-conjugate", linear, {}, "conjugate"),
                ("additive-monotone", linear, {"monotone": {1: 1}}, "conjugate"),
                ("additive-probit", probit_with_learned_k, {}, "probit"),
                ("additive-general", heavy_tails, {}, "general"),
            ]
        ),
        pytest.param(poisson_with_random_effects, "general", 2, marks=FULL),
        pytest.param(quantile_with_a_linear_term, "general", 4, marks=FULL),
        pytest.param(logit_with_the_groups_own_column, "general", 2, marks=FULL),
        pytest.param(log_sd, "general", 4, marks=FULL),
        *(
            pytest.param(declare, route, sweeps, marks=FULL, id=f"soft-{route}")
            for declare, route, sweeps in [
                (partial(linear, soft=True, sparse=True), "conjugate", 20),
                (partial(probit_with_learned_k, soft=True), "probit", 4),
                (partial(poisson_with_random_effects, soft=True), "general", 2),
            ]
        ),
        *(
            pytest.param(declare, route, sweeps, marks=FULL, id=f"monotone-{route}")
            for declare, route, sweeps in [
                (partial(linear, monotone={0: 1}), "conjugate", 20),
                (partial(probit_with_learned_k, monotone={0: -1, 1: 1}, sparse=True), "probit", 4),
                (partial(poisson_with_random_effects, monotone={0: 1}), "general", 2),
            ]
        ),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:The data put"
)  # Of 40 draws from the prior, one may be far out.
def test_ranks_are_uniform(declare, route, sweeps, default_backend, monkeypatch):
    monkeypatch.setattr("pymc_bart_tree.sampler.proposals.proposals_a_visit", lambda rows: 4)
    monkeypatch.setattr(
        slide, "windows", lambda axes, _: np.where(axes.unordered | axes.soft, 1, 8)
    )
    if getattr(declare, "keywords", {}).get("wide"):  # Four trees then get the move of thousands.
        for name, value in {"_SWEEPS_BETWEEN": 4, "_WIDTH": 0.5}.items():
            monkeypatch.setattr(rescale, name, value)
        # Deep trees hold the split probabilities, and slow mixing would push their ranks outward.
        monkeypatch.setattr("pymc_bart_tree.sampler.hyper._SWEEPS_PER_SPARSE_UPDATE", 1)
    with pm.Model():
        declare()
        prior = pm.sample_prior_predictive(1, random_seed=1)
        pm.set_data({"observed": prior.prior_predictive["y"].values[0, 0]})
        idata = sample(80, tune=40, tree={"sweeps": sweeps})
    assert idata.sample_stats["f_route"].values.flat[0] == route
    draws = quantities(idata.posterior)[::4]
    noise = np.random.default_rng(0).normal(0, 1e-12, draws.shape)  # Flat forests tie.
    ranks = (draws + noise < quantities(prior.prior)).sum(axis=0)
    for power in (1, 2):
        found, uniform = (ranks - 10.0) ** power, (np.arange(21) - 10.0) ** power
        assert_near_zero((found.mean(axis=0) - uniform.mean()) / (uniform.std() / R**0.5))
