"""What the step reads from a graph."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.math import exp, invprobit

import pymc_bart_tree as pbt
from tests.helpers import assert_near_zero, friedman, sample

X, F, Y = friedman(12, 5)
BINARY, COUNTS, GROUP = Y > 14, np.round(Y).astype(int), np.arange(12) % 3


def normal(mean, sigma=1.0, y=Y):
    return pm.Normal("y", mean, sigma, observed=y)


ROUTES = {
    "conjugate": [
        lambda f: None,
        lambda f: normal(f + X @ pm.Normal("b", shape=5) + pm.Normal("a", shape=3)[GROUP]),
        lambda f: normal(pm.Normal("b") * f / 3, exp(pm.Normal("s", shape=12))),
        lambda f: normal(pt.where(BINARY, f, 0)[GROUP > 0], y=Y[GROUP > 0]),
        lambda f: normal(f[:, None], y=np.c_[Y, Y]),
        lambda f: pm.LogNormal("y", f, 1, observed=Y),
        lambda f: pm.Potential("y", -((f - Y) ** 2).sum()),
    ],
    "probit": [
        lambda f: pm.Bernoulli("y", 0.5 + 0.5 * pt.erf(f / np.sqrt(2)), observed=BINARY),
        lambda f: pm.Bernoulli("y", invprobit(f[:6] + pm.Normal("a")), observed=BINARY[:6]),
    ],
    # Most of these look Gaussian or probit at the starting point, or nearly.
    "general": [
        lambda f: normal(f + f[::-1]),
        lambda f: normal(f - f.mean()),
        lambda f: normal(pt.cumsum(f)),
        lambda f: normal(f + pm.Normal("b") * f**2),
        lambda f: normal(pt.minimum(f, 100)),
        lambda f: normal(pt.where(f > 100, 0, f)),
        lambda f: normal(f, 1 + pm.Normal("b") * f),
        lambda f: normal(f[pm.Categorical("i", np.ones(12) / 12, shape=12)]),
        lambda f: pm.TruncatedNormal("y", f, 1, lower=-100, observed=Y),
        lambda f: pm.MvNormal("y", f, np.eye(12) + 0.5, observed=Y),
        lambda f: pm.Potential("y", 0.01 * f**2),
        lambda f: pm.Bernoulli("y", 0.01 + 0.98 * invprobit(f), observed=BINARY),
        lambda f: pm.Bernoulli("y", invprobit(f) ** 2, observed=BINARY),
        lambda f: pm.Bernoulli("y", invprobit(f[GROUP]), observed=BINARY),
        lambda f: pm.Bernoulli("y", invprobit(f**3), observed=BINARY),
        lambda f: (pm.Bernoulli("w", invprobit(f), observed=BINARY), normal(f)),
    ],
}


@pytest.mark.parametrize(("route", "declare"), [(r, d) for r in ROUTES for d in ROUTES[r]])
def test_the_route_follows_from_the_graph(route, declare):
    with pm.Model():
        declare(pbt.BART("f", X, m=2))
        assert pbt.TreeStep().routes == {"f": route}


def test_outputs_of_one_term_take_their_own_routes():
    with pm.Model():
        f = pbt.BART("f", X, m=2, shape=(2, 12), center=[14, 0], scale=[5, 1])
        normal(f[0], exp(f[1]))
        assert pbt.TreeStep(f).routes == {"f": "conjugate, general"}


LINES = [
    (lambda f: f + pm.Normal("a"), [["a"]]),
    (lambda f: f + X @ pm.Normal("b", shape=5), []),
    (lambda f: f + np.c_[np.ones(12), X] @ pm.Normal("b", shape=6), [["b"]]),
    (lambda f: f + pm.HalfNormal("s") * pm.Normal("z", shape=3)[GROUP], [["z"]]),
    (lambda f: f + pm.Normal("a", pm.Normal("mean"), shape=3)[GROUP], [["a"], ["a", "mean"]]),
    (lambda f: f.mean() + pm.Uniform("a", -1, 1), [["a_interval__"]]),
    (lambda f: pt.softplus(f) + pm.Normal("a"), [["a"]]),
    (lambda f: f - f.mean() + pm.Normal("a"), []),
    (lambda f: pm.Gamma("rate", 2, 1) * exp(f), [["rate_log__"]]),
]


@pytest.mark.parametrize(("mean", "expected"), LINES)
def test_what_is_confounded_with_the_level_is_found(mean, expected):
    with pm.Model():
        normal(mean(pbt.BART("f", X, m=2)))
        moves = pbt.TreeStep()._joint.compensating
    levels = [move for move in moves if move.offset and not move.has_pattern]
    assert [list(move.direction.variables) for move in levels] == expected


@pytest.mark.slow
def test_the_general_route_agrees_with_the_conjugate_one():
    X, _, y = friedman(60, 5)
    summaries = []
    for route, square in (("conjugate", lambda e: e**2), ("general", lambda e: abs(e) ** 2)):
        with pm.Model():
            pm.Potential("y", -square(y - pbt.BART("f", X, y, m=30)) / 18)
            idata = sample(600, tune=100)
        assert idata.sample_stats["f_route"].values.flat[0] == route
        draws = idata.posterior["f"][..., :8] - y[:8]
        moments = draws.to_dataset().assign(square=draws**2)
        summaries.append((moments.mean(("chain", "draw")), az.mcse(moments)))
    (first, first_error), (second, second_error) = summaries
    assert_near_zero(((first - second) / np.hypot(first_error, second_error)).to_dataarray().values)


@pytest.mark.slow
def test_a_free_intercept_mixes():
    X, _, y = friedman(300, 5)
    with pm.Model():
        normal(pbt.BART("f", X, y, m=50) + pm.Normal("a", 0, 10), y=y)
        idata = sample(600, tune=200)
    assert az.ess(idata, var_names=["a"])["a"] > 200
    assert idata.sample_stats["tree_depth"].mean() < 3


@pytest.mark.slow
def test_tuning_does_not_collapse_a_small_group_sd(default_backend):
    rng, group = np.random.default_rng(0), np.arange(300) % 60
    x = rng.normal(size=60)[group]
    y = x + rng.normal(0, 0.1, 60)[group] + rng.normal(size=300)
    with pm.Model():
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=60)
        normal(pbt.BART("f", x, y, m=20) + effects[group], y=y)
        posterior = sample(200, tune=300).posterior
    assert posterior["sd"].mean() > 0.03
    assert 0.8 < posterior["z"].std(("chain", "draw")).mean() < 1.2


@pytest.mark.parametrize("explicit", [False, True])
def test_a_start_with_no_density_names_the_variable(explicit):
    with pm.Model():
        pm.Poisson("counts", pbt.BART("f", X, center=-1, scale=1), observed=COUNTS)
        with pytest.raises(SamplingError, match=r"not finite.*counts"):
            sample(step=pbt.TreeStep() if explicit else None)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_external_samplers_are_refused(sampler):
    with pm.Model():
        normal(pbt.BART("f", X, Y), pm.HalfNormal("s"))
        with pytest.raises(ValueError, match="differentiable"):
            sample(nuts_sampler=sampler)


@pytest.mark.parametrize("method", [pm.NUTS, pm.Metropolis])
def test_other_step_methods_cannot_move_a_forest(method):
    with pm.Model():
        normal(pbt.BART("f", X, Y))
        with pytest.raises(Exception, match="Only TreeStep"):
            sample(step=method())
