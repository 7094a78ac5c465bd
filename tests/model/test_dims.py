"""A model written with `pymc.dims` gives the draws of its plain twin."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import friedman, optimised, sample

with warnings.catch_warnings(action="ignore"):  # That it is experimental.
    import pymc.dims as pmd
    from pytensor.xtensor import as_xtensor

X, _, Y = friedman(30, 5)
COORDS = {"obs": range(30), "feature": list("abcde"), "side": ["left", "right"]}
FORMS = {
    "dims variable": lambda x, **term: pbt.BART("mu", x.transpose("obs", "feature"), **term),
    "transposed": lambda x, **term: pbt.BART("mu", x, dims="obs", **term),
    "values": lambda x, **term: as_xtensor(
        pbt.BART("mu", x.transpose("obs", "feature").values, dims="obs", **term), dims=("obs",)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_term_fits_and_predicts_as_its_plain_twin(form):
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", X, Y, m=5), 1.0, observed=Y)
        twin = sample(5, tune=5).posterior["mu"]
    with pm.Model(coords=COORDS):
        x, y = pmd.Data("x", X.T, dims=("feature", "obs")), pmd.Data("observed", Y, dims="obs")
        pmd.Normal("y", FORMS[form](x, Y=y, m=5), 1.0, observed=y)
        idata = sample(5, tune=5, **optimised())
        pm.set_data({"x": X[:4].T, "observed": Y[:4]}, coords={"obs": range(4)})
        new = pm.sample_posterior_predictive(
            idata, var_names=["mu", "y"], progressbar=False, **optimised()
        )
    assert idata.posterior["mu"].dims[-1] == new.posterior_predictive["y"].dims[-1] == "obs"
    assert_allclose(idata.posterior["mu"], twin)
    assert_array_equal(new.posterior_predictive["mu"], idata.posterior["mu"][..., :4])
    by_name = pd.DataFrame(X, columns=COORDS["feature"]).iloc[:, ::-1]
    assert_array_equal(pbt.predict(idata, by_name), idata.posterior["mu"])


def probit(module, mu, y, _):
    p = 0.5 * module.math.erfc(-mu / np.sqrt(2))
    return module.Potential("y", module.math.log(module.math.switch(y > 14, p, 1 - p)))


def effects(m, mu, y, pick):
    mean = m.Deterministic("mean", mu + m.Normal("a") + m.Normal("b") * (y > 12))
    z, group = m.Normal("z", dims="side"), m.Data("group", np.arange(30) % 2, dims="obs")
    return m.Normal("y", mean + m.HalfNormal("sd") * pick(z, group), m.HalfNormal("s"), observed=y)


LIKELIHOODS = {
    "effects": ("conjugate", effects),
    "Student": ("general", lambda m, mu, y, _: m.StudentT("y", nu=4, mu=mu, sigma=2, observed=y)),
    "probit": ("probit", probit),
    "two outputs": (
        "conjugate, general",
        lambda m, mu, y, pick: m.Normal("y", pick(mu, 0), m.math.exp(pick(mu, 1)), observed=y),
    ),
}
if hasattr(pmd, "Bernoulli"):
    LIKELIHOODS["Bernoulli"] = (
        "probit",
        lambda m, mu, y, _: m.Bernoulli("y", p=(1 + m.math.erf(mu / 2**0.5)) / 2, observed=y > 14),
    )
    LIKELIHOODS["Poisson"] = (
        "general",
        lambda m, mu, y, _: m.Poisson("y", m.math.exp(mu + m.Normal("a")), observed=y // 5),
    )


def plan_of(step):
    """The route, the joint moves, and whether rows are taken one by one."""
    routes, joint = step._terms[0].routes, step._joint
    moves = [sorted(move.direction.variables) for move in joint.compensating]
    moves += [(x.z, x.log_sd) for x in joint.group_sds] + [x.effects.variable for x in joint.groups]
    sigma = [getattr(route, "sigma", None) is not None for route in routes]
    return step.routes["mu"], moves, sigma, [probe.n_observed for probe in step._probes]


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.slow
def test_the_route_and_the_joint_moves_are_the_twins(kind):
    (route, likelihood), plans = LIKELIHOODS[kind], []
    dims = ("side", "obs") if "," in route else "obs"
    for module, pick in ((pm, lambda mu, i: mu[i]), (pmd, lambda mu, i: mu.isel(side=i))):
        with pm.Model(coords=COORDS):
            x = module.Data("x", X, dims=("obs", "feature"))
            mu = pbt.BART("mu", x, m=3, center=0, scale=1, dims=dims)
            likelihood(module, mu, module.Data("observed", Y, dims="obs"), pick)
            plans.append(plan_of(pbt.TreeStep(**optimised())))
    assert plans[0] == plans[1]
    assert plans[0][0] == route


@pytest.mark.slow
def test_a_whole_model_as_users_run_it(default_backend):
    with pm.Model(coords=COORDS):
        x, y = pmd.Data("x", X.T, dims=("feature", "obs")), pmd.Data("observed", Y, dims="obs")
        mu, sigma = (
            pbt.BART("mu", x, y, m=5, sparse=True),
            as_xtensor(pbt.NoisePrior("sigma", x, y)),
        )
        pmd.Normal("y", mu + pmd.Normal("a"), sigma, observed=y)
        idata = sample(20, tune=20)
        pm.compute_log_likelihood(idata, progressbar=False)
        assert pm.sample_prior_predictive(2).prior["mu"].dims[-1] == "obs"
    assert idata.log_likelihood["y"].shape == (1, 20, 30)
    assert_array_equal(pbt.predict(idata, X), idata.posterior["mu"])


def test_rows_must_be_a_dim_of_x():
    with pm.Model(coords=COORDS), pytest.raises(ValueError, match="must be one of X's"):
        pbt.BART("mu", pmd.Data("x", X, dims=("obs", "feature")), dims="side")


def test_dims_can_be_imported_after_a_model_without_them_was_read():
    code = """
import pytensor.tensor as pt
from pymc_bart_tree.model.graphs import lowered
lowered([pt.vector() + 1])
import pymc.dims
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
