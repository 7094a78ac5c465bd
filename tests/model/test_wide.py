"""The prior for large tables: what it sets, and each feature beside it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from tests.helpers import friedman, optimised, predictive, rmse, sample

X, F, Y = friedman(400, 5)


def settings(model, name="mu"):
    spec = term_nodes(model)[name].op.term.spec
    return spec.m, spec.beta, spec.learn_k, spec.sparse


def declared(rows=X, y=Y, **options):
    with pm.Model() as model:
        pbt.BART("mu", rows, y, **options)
    return model


@pytest.mark.parametrize(("rows", "m"), [(2, 200), (400, 500), (10_000, 2500), (200_000, 10_000)])
def test_the_trees_follow_the_root_of_the_rows(rows, m):
    assert settings(declared(np.arange(rows) % 9, None, wide=True)) == (m, 1, True, True)


@pytest.mark.parametrize(("k", "least"), [(None, 2), ("learn", 0)])
def test_the_scale_can_only_shrink_unless_k_is_given(k, least):
    with declared(wide=True, m=2, k=k):
        drawn = pm.sample_prior_predictive(100, random_seed=0).prior["mu_k"]
    assert least <= drawn.min() < least + 1


def test_the_default_is_the_papers_prior():
    assert settings(declared()) == settings(declared(wide=False)) == (200, 2, False, False)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"m": 200}, (200, 1, True, True)),
        ({"beta": 2}, (500, 2, True, True)),
        ({"beta": 0, "alpha": 0.4}, (500, 0, True, True)),
        ({"k": 2.0}, (500, 1, False, True)),
        ({"sparse": False}, (500, 1, True, False)),
    ],
)
def test_an_argument_that_is_given_wins_even_at_the_papers_value(given, expected):
    assert settings(declared(wide=True, **given)) == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [({"wide": "yes"}, "`wide` must be True or False"), ({"wide": True, "soft": True}, "hard")],
)
def test_what_cannot_be_wide_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        declared(**options)


def test_each_forest_of_bcf_can_be_wide():
    treated, options = X[:, 4] > 0.5, {"wide": True}
    with pm.Model() as model:
        pbt.BCF("f", X, treated, Y, propensity=0.5, baseline_options=options)
        pbt.BCF("g", X, treated, Y, propensity=0.5, effect_options=options)
        pbt.BCF("h", X, treated, Y, propensity=0.5, effect_options=options | {"m": 70})
    found = [settings(model, x)[:2] for x in ("f_baseline", "f_effect", "g_effect", "h_effect")]
    assert found == [(500, 1), (50, 2), (500, 1), (70, 1)]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "fit.nc"
    with declared(wide=True) as model:
        pm.Normal("y", model["mu"], 1, observed=Y)
        sample(20, tune=20, chains=2, tree={"sweeps": 2}).to_netcdf(str(path))
    return path


def test_a_second_model_on_other_rows_takes_the_trees_of_the_fit(saved):
    idata = az.from_netcdf(saved)
    with declared(X[:3], None, wide=True) as model:
        pm.Deterministic("term", model["mu"] + 0)
        pbt.restore(idata)
        found = predictive(idata, "term", "mu_k")
    assert settings(model)[0] == 500
    assert_allclose(found["term"], idata.posterior["mu"][..., :3], rtol=1e-12)
    assert_array_equal(found["mu_k"], idata.posterior["mu_k"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, r"`wide` \(True against False\)"),
        ({"wide": True, "m": 200}, r"`m` \(500 against 200\)"),
    ],
)
def test_a_model_that_asks_for_other_trees_is_refused(saved, options, words):
    with pytest.raises(ValueError, match=words):
        pbt.restore(az.from_netcdf(saved), declared(**options))


def test_a_loaded_fit_is_no_larger_than_its_file_and_saves_again(saved, tmp_path):
    idata = az.from_netcdf(saved)
    stored = idata.sample_stats["mu_trees"].values
    assert saved.stat().st_size / 2 < stored.nbytes < saved.stat().st_size
    leaves = 500 * idata.sample_stats["mu_mean_leaves"].sum()
    assert stored.nbytes < 42 * leaves * 4 / 20  # 42 bits a leaf, and 20 in four bytes.
    idata.isel(draw=[7, 3]).to_netcdf(str(tmp_path / "again.nc"))
    again = pbt.predict(az.from_netcdf(tmp_path / "again.nc"), X)
    assert_allclose(again, idata.posterior["mu"][:, [7, 3]], rtol=1e-12)


def test_the_report_says_when_split_probabilities_have_not_mixed(saved):
    idata = az.from_netcdf(saved)
    report = pbt.convergence_report(idata)
    expected = az.rhat(idata, var_names=["mu_k", "mu_split_prob"])
    assert_allclose(report["k_r_hat"], expected["mu_k"])
    assert_allclose(report["split_prob_r_hat"], expected["mu_split_prob"])
    assert "Do not report the split probabilities" in report.attrs["verdict"]
    assert "wide=True" not in report.attrs["verdict"]


LIKELIHOODS = {
    "conjugate": lambda f: pm.Normal("y", f, 0.2, observed=Y / 5 - 3),
    "probit": lambda f: pm.Bernoulli("y", pm.math.invprobit(f), observed=OUTCOMES["probit"]),
    "general": lambda f: pm.Poisson("y", pm.math.exp(f), observed=OUTCOMES["general"]),
}
_rng = np.random.default_rng(1)
OUTCOMES = {"probit": _rng.normal(size=400) < F / 5 - 3, "general": _rng.poisson(np.exp(F / 5 - 3))}


@pytest.mark.once
@pytest.mark.parametrize(
    ("route", "monotone"),
    [
        ("probit", None),
        ("general", None),
        pytest.param("conjugate", {3: 1}, marks=pytest.mark.full),
        pytest.param("probit", {3: 1}, marks=pytest.mark.full),
        pytest.param("general", {3: 1}, marks=pytest.mark.full),
    ],
)
def test_every_route_finds_the_function(route, monotone):
    with pm.Model():
        LIKELIHOODS[route](pbt.BART("f", X, center=0, scale=1, wide=True, monotone=monotone))
        idata = sample(30, tune=50, tree={"sweeps": 2}, **optimised())
    assert idata.sample_stats["f_route"].values.flat[0] == route
    assert rmse(idata.posterior["f"], F / 5 - 3) < 0.6 * np.std(F / 5)
    if monotone:
        assert (pbt.ice(idata, X[:3], 3)["x3"].diff("x3_grid") >= 0).all()


@pytest.mark.once
@pytest.mark.parametrize("kind", [pbt.BARTRegressor, pbt.BARTClassifier])
def test_an_estimator_can_be_wide(kind):
    fitted = kind(wide=True, draws=15, tune=25, chains=1, sweeps=2, random_state=0).fit(X, Y > 14)
    assert pbt.tree_table(fitted.idata_)["tree"].max() == 499
    assert np.mean((fitted.predict(X) > 0.5) == (F > 14)) > 0.85
