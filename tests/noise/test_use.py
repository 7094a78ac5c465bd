"""A NoiseForest as users meet it: its prior from data, its answers, and saved fits."""

from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from tests.helpers import predictive, sample
from tests.kinds import X, Y

NEW = X[:9].assign(dose=X["dose"][:9] / 2 + 0.25)


def declare(rows, y=None, **options):
    sigma = pbt.NoiseForest("s", rows, y, m=4, **options)
    pm.Normal("y", pbt.BART("f", rows, y, m=5), sigma, observed=y)


def build(rows=X, y=Y, **options):
    with pm.Model() as model:
        declare(pbt.Data("x", rows), y, **options)
    return model


@cache
def fitted():
    return sample(5, tune=20, chains=2, tree={"sweeps": 2}, model=build())


def term_of(X, y, **options):
    with pm.Model() as model:
        pbt.NoiseForest("s", X, y, **options)
    return term_nodes(model)["s"].op.term


def test_every_road_gives_the_same_scale():
    idata = fitted()
    assert_allclose(pbt.predict(idata, X, "s"), idata.posterior["s"])
    expected = pbt.predict(idata, NEW, "s")
    assert expected.attrs["describes"] == "s"
    table_model = pbt.TableModel(lambda x: declare(x[list(X)], x["y"]), X.assign(y=Y))
    for model in (build(), build(y=50 * Y), table_model):  # The second has another floor.
        for name in ("s", "sigma") if model is not table_model else ("s",):
            assert_allclose(pbt.predict(idata, NEW, name, model=model), expected)
    for y in (None, 50 * Y[:9]):
        with build(NEW, y):
            pbt.restore(idata)
            assert_allclose(predictive(idata, "s")["s"], expected)


@pytest.mark.filterwarnings("ignore:The noise around")
def test_the_log_likelihood_of_a_restored_fit_has_its_own_floor():
    idata, f, s = fitted().copy(), *(fitted().posterior[name].values for name in "fs")
    with build(sigma_hat=30.0):
        pbt.restore(idata)
        found = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
        assert (sample(2, tune=2).posterior["s"] > 7).all()  # A new fit has the declared one.
    assert_allclose(found["y"], -(((Y - f) / s) ** 2 + np.log(2 * np.pi)) / 2 - np.log(s))


def test_averages_are_of_the_scale_and_shapley_values_of_its_trees():
    idata, floor = fitted(), term_of(X, Y).spec.floor
    at_b = pbt.predict(idata, X.assign(site="b"), "s").mean("row")
    assert_allclose(pbt.partial_dependence(idata, X, "site", var_name="s")["site"][..., 1], at_b)
    parts = pbt.shap_values(idata, NEW, X, var_name="s")
    sums = parts["shap"].sum("feature") + parts["baseline"]
    assert_allclose(np.hypot(floor, np.exp(sums)), pbt.predict(idata, NEW, "s"), rtol=1e-6)
    assert "log scale" in pbt.plot_shap_values(parts).get_xlabel()
    leaves = pbt.tree_table(idata, var_name="s")["value"].dropna()
    assert len(leaves) >= 4 and set(pbt.summary(idata).index) == {"s_spread", "f", "s"}
    assert "spread_r_hat" in pbt.convergence_report(idata, var_name="s")


def test_a_saved_fit_opens_and_restores():
    idata = az.from_netcdf(Path(__file__).parents[1] / "fixtures" / "format_8_noise.nc")
    expected = idata.posterior["s"].values
    assert_allclose(pbt.predict(idata, X, "s"), expected)
    with build(X[:7], None):
        pbt.restore(idata)
        assert_allclose(predictive(idata, "s")["s"], expected[..., :7])


def test_one_kind_of_term_does_not_take_the_trees_of_the_other():
    with pm.Model(), pytest.raises(ValueError, match=r"kind \(NoiseForest against BART\)"):
        pbt.BART("s", X, m=4, k="learn")
        pbt.restore(fitted())
    with pm.Model(), pytest.raises(ValueError, match=r"kind \(BART against NoiseForest\)"):
        pbt.NoiseForest("f", X, m=5)
        pbt.restore(fitted())


def test_the_prior_follows_the_units_and_ignores_repeated_and_missing_rows():
    rng = np.random.default_rng(0)
    x = rng.integers(30, size=300)
    y = 10 * np.sin(x / 2) + rng.normal(0, 0.5, 300)
    floor = term_of(x, y).spec.floor
    assert 0.8 < np.exp(term_of(x, y).center[0]) / 0.5 < 1.25  # Least squares would give 7.
    assert_allclose(term_of(x, 1024 * y).spec.floor, 1024 * floor)
    assert term_of(np.r_[x, x[:200]], np.r_[y, y[:200]]).spec.floor == floor
    masked = np.ma.masked_greater(np.r_[y, np.full(50, 99.0)], 90)
    assert term_of(np.r_[x, x[:50]], masked).spec.floor == floor


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"k": 2}, TypeError, "does not take 'k'"),
        ({"wide": True, "shape": (2, 60)}, TypeError, "does not take 'wide', 'shape'"),
        ({"floor": 1}, ValueError, "`floor`"),
        ({"scale": 0}, ValueError, "`scale`"),
        ({"sigma_hat": -1}, ValueError, "`sigma_hat`"),
        ({"sigma_hat": 1e200}, ValueError, "`sigma_hat`"),
        ({"dims": ("a", "b")}, ValueError, "only the rows"),
        ({"y": np.ones(60)}, ValueError, "constant"),
        ({"y": Y[:5]}, ValueError, "`Y`"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_the_model_empty(options, error, words):
    with pm.Model() as model, pytest.raises(error, match=words):
        pbt.NoiseForest("s", X, (options := dict(options)).pop("y", Y), **options)
    assert not model.named_vars


def test_without_a_response_it_only_predicts():
    with pm.Model():
        pm.Normal("y", 0, pbt.NoiseForest("s", X), observed=Y)
        for run in (sample, lambda: pm.sample_prior_predictive(1)):
            with pytest.raises(ValueError, match="can only predict"):
                run()


@pytest.mark.slow
def test_exact_rows_stop_at_the_floor_and_a_floor_that_decides_is_reported():
    x = np.arange(200) // 50
    y = np.where(x == 3, np.random.default_rng(0).normal(size=200), 0)
    with pm.Model(), pytest.warns(UserWarning, match="'s' is at its floor"):
        pm.Normal("y", pbt.BART("f", x, y, m=10), pbt.NoiseForest("s", x, y), observed=y)
        scale = sample(50, tune=100).posterior["s"].values
    floor = term_of(x, y).spec.floor
    assert floor <= scale.min() and floor > 0.1 and 0.7 < scale[..., -1].mean() < 1.3


@pytest.mark.once
@pytest.mark.parametrize("ratio", [1, 4])
def test_the_scale_varies_only_where_the_noise_does(ratio):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(size=(600, 3)), columns=list("abc"))
    truth = np.where(rows["b"] > 0.5, ratio, 1)
    y = rng.normal(5 * rows["a"], truth)
    with pm.Model():
        pm.Normal("y", pbt.BART("f", rows, y, m=30), pbt.NoiseForest("s", rows, y), observed=y)
        idata = sample(150, tune=150, tree={"sweeps": 4})
    error = np.log(idata.posterior["s"].mean(("chain", "draw")).values / truth)
    assert np.sqrt(np.mean(error**2)) < (0.1 if ratio == 1 else 0.25)
    if ratio > 1:
        parts = pbt.shap_values(idata, rows[:20], var_name="s")["shap"]
        assert abs(parts).mean(("chain", "draw", "row")).idxmax() == "b"
