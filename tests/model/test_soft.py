"""Soft trees as users meet them."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import (
    DRAWS,
    assert_near_zero,
    friedman,
    predictive,
    quick_fit,
    rmse,
    sample,
    z_scores,
)
from tests.soft_oracle import SoftDesign, positions

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.lognormal(size=150), "kind": RNG.choice(list("abc"), 150)})
Y = np.log(X["x"]).to_numpy() + (X["kind"] == "a").to_numpy() + 0.3 * RNG.normal(size=150)


@pytest.fixture(scope="module")
def idata():
    return quick_fit(X, Y, chains=2, soft=True)


def test_soft_trees_beat_hard_ones_on_a_smooth_function():
    (rows, _, y), (new, f, _) = friedman(300), friedman(300, seed=1)
    fits = [quick_fit(rows, y, 200, sigma=1, tune=200, m=30, soft=soft) for soft in (False, True)]
    hard, soft = (rmse(pbt.predict(fit, new), f) for fit in fits)
    assert soft < 0.7 * hard


def test_widths_become_as_good_as_hard_at_a_step():
    x = np.linspace(0, 1, 80)
    idata = quick_fit(x, (x > 0.5) + 0.5, sigma=0.01, tune=500, m=50, soft=True)
    assert_allclose(idata.posterior["mu"].mean(DRAWS), (x > 0.5) + 0.5, atol=0.02)


def test_the_fit_has_no_steps_and_is_level_beyond_the_training_range(idata):
    low, high = X["x"].min(), X["x"].max()

    def largest_step(points):
        curves = pbt.predict(
            idata, pd.DataFrame({"x": np.geomspace(low, high, points), "kind": "a"})
        )
        return np.abs(np.diff(curves)).max()

    assert largest_step(20_000) < 0.2 * largest_step(2000)
    ends = pd.DataFrame({"x": [-np.inf, -5, low, high, 2 * high, np.inf], "kind": "b"})
    found = pbt.predict(idata, ends).values
    assert_array_equal(found, found[..., [2, 2, 2, 3, 3, 3]])


@pytest.mark.slow
def test_prior_draws_follow_the_stated_prior():
    values = [1, 2, 2, 9]
    with pm.Model():
        pbt.BART("mu", values, m=2, center=0, scale=1, soft=True)
        found = pm.sample_prior_predictive(3000, random_seed=0).prior["mu"].values[0]
    design = SoftDesign([([0, 1, 1, 2], False, 1)], [values], beta=2.0)
    expected = design.draws(np.random.default_rng(0), 10**6, 2)

    def moments(f):
        return np.c_[f, f**2, np.abs(f[:, [0, 1, 0]] - f[:, [1, 3, 3]])]

    assert_near_zero(z_scores(moments(found), moments(expected).mean(axis=0)))


@pytest.mark.parametrize(
    "options", [{"split_prior": [1, 0]}, {"beta": 0.8}, {"split_prior": [1, 9]}]
)
@pytest.mark.slow
def test_scale_stays_about_the_sd_of_the_sum(options):
    with pm.Model():
        pbt.BART("mu", X, m=20, center=0, scale=1, soft=True, **options)
        f = pm.sample_prior_predictive(2000, random_seed=0).prior["mu"].values
    assert np.sqrt(np.mean(f**2)) == pytest.approx(1, abs=0.05)


def test_set_data_saving_and_restore_agree_with_predict(tmp_path):
    def declare(rows, **options):
        x = pbt.Data("x", rows)
        mu = pbt.BART("mu", x, Y[: len(rows)], m=8, k="learn", sparse=True, **options)
        pm.Normal("y", mu, 0.3, observed=Y[: len(rows)], shape=mu.shape)
        return x

    new = X[:9].assign(x=X["x"][:9] * 1.001)  # Most rows stay in their cells, and still move.
    with pm.Model():
        x = declare(X, soft=True)
        idata = sample(10, tune=20)
        pm.set_data({"x": pbt.encode(x, new)})
        expected = predictive(idata, "mu")["mu"].values
    assert_allclose(pbt.predict(idata, new), expected)
    assert np.abs(expected - idata.posterior["mu"].values[..., :9]).mean() > 1e-5
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    saved = az.from_netcdf(str(tmp_path / "fit.nc"))
    with pm.Model():
        declare(new, soft=True)
        pbt.restore(saved)
        assert_allclose(predictive(saved, "mu")["mu"], expected)
    with pm.Model(), pytest.raises(ValueError, match=r"`soft` \(True against False\)"):
        declare(new)
        pbt.restore(saved)


def test_a_restored_model_takes_the_fits_positions():
    """Repeating a row leaves every cut of these columns in place, and moves their positions."""
    rows = X.assign(x=X["x"].round())
    fit = quick_fit(rows, Y, soft=True)
    other = pd.concat([rows, *[rows[:1]] * 50])
    with pm.Model():
        pm.Deterministic("term", pbt.BART("mu", other, m=10, soft=True) + 0)
        pbt.restore(fit)
        assert_allclose(predictive(fit, "term")["term"], pbt.predict(fit, other))


def test_units_and_origin_do_not_matter(idata):
    other = quick_fit(X.assign(x=X["x"] * 2.0**40 + 2.0**44), Y, chains=2, soft=True)
    assert_allclose(other.posterior["mu"], idata.posterior["mu"], atol=1e-3)


STEPS = np.arange(40.0)
ODD_COLUMNS = {
    "infinities": np.r_[-np.inf, STEPS[1:-1], np.inf],
    "only infinities": np.repeat([-np.inf, np.inf], 20),
    "one finite value": np.r_[[-np.inf] * 15, [0.0] * 10, [np.inf] * 15],
    "the widest range": (STEPS / 19.5 - 1) * 1.7e308,
    "neighbouring floats": 1 + STEPS * np.finfo(float).eps,
    "subnormal floats": STEPS * 5e-324,
    "a far outlier": np.r_[STEPS[:-1], 1e300],
    "one value and missing values": np.repeat([1, np.nan], 20),
    "booleans": STEPS > 19,
    "dates": pd.date_range("2020", periods=40, tz="Europe/Rome"),
    "durations with missing values": pd.to_timedelta(np.r_[STEPS[:-1], np.nan], unit="h"),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "ordered levels": pd.Categorical.from_codes(np.arange(40) // 10, list("dcba"), ordered=True),
    "many levels": [f"level {i}" for i in range(40)],
}


@pytest.mark.parametrize("name", ODD_COLUMNS)
@pytest.mark.filterwarnings("error::RuntimeWarning:pymc_bart_tree", "ignore::UserWarning")
def test_odd_columns_are_fitted_predicted_and_described(name):
    rows, y = pd.DataFrame({"x": ODD_COLUMNS[name]}), 2.0 * (STEPS > 19)
    idata = quick_fit(rows, y, 5, sigma=0.2, soft=True)
    found = pbt.predict(idata, rows)
    assert_allclose(found, idata.posterior["mu"], atol=1e-10)
    assert found[..., 30:].mean() - found[..., :10].mean() > 1.5
    assert np.isfinite(pbt.shap_values(idata, rows)["shap"]).all()
    assert "width" in pbt.tree_text(idata)


def test_unseen_levels_and_missing_values_read_as_for_hard_trees(idata):
    with pytest.warns(UserWarning, match="kind"):
        unseen = pbt.predict(idata, X[:3].assign(kind=["new", "other", "new"], x=1.0)).values
    assert_array_equal(unseen, unseen[..., [0, 0, 0]])
    with pytest.warns(UserWarning, match="x"):
        missing = pbt.predict(idata, X[:1].assign(x=np.nan))
    assert_array_equal(missing, pbt.predict(idata, X[:1].assign(x=np.sort(X["x"])[74])))


def test_the_table_gives_the_ends_of_each_gate():
    rows = X[:90]  # Few enough for a cut between any two values.
    rules = pbt.tree_table(quick_fit(rows, Y[:90], m=30, soft=True)).query("feature == 'x'")
    middle = positions(rows["x"], rules["cut"].astype(float))
    for end, side in (("gate_start", -0.5), ("gate_end", 0.5)):
        expected = np.clip(middle + side * rules["width"], 0, 1)
        assert_allclose(positions(rows["x"], rules[end].astype(float)), expected, atol=1e-6)


def test_the_report_and_the_statistics_cover_the_width(idata):
    assert "width" in pbt.convergence_report(idata)["move"]
    assert 0 < idata.sample_stats["mu_accept_width"].mean() < 1
    widths = pbt.tree_table(idata, 1, 4).query("parent < 0")["width"]
    assert idata.sample_stats["mu_mean_width"][1, 4] == pytest.approx(widths.mean())


def test_dependence_on_more_rows_and_grid_points_than_one_tile(idata):
    first = idata.isel(chain=[0], draw=[0])
    rows, grid = X.sample(1100, replace=True, random_state=0), np.linspace(0, 5, 1030)
    by_kind = {k: pbt.predict(first, pd.DataFrame({"x": grid, "kind": k})).values for k in "abc"}
    expected = np.stack([by_kind[kind] for kind in rows["kind"]], axis=-2)
    assert_allclose(pbt.ice(first, rows, "x", grid)["x"], expected, atol=1e-12)
    found = pbt.partial_dependence(first, rows, "x", grid)["x"]
    assert_allclose(found, expected.mean(axis=-2), atol=1e-12)
    shap = pbt.shap_values(first, rows, rows[::-1])
    assert_allclose(shap["shap"].sum("feature") + shap["baseline"], pbt.predict(first, rows))


@pytest.mark.slow
def test_selection_permutes_under_the_soft_prior():
    rows, _, y = friedman(500)
    fit = quick_fit(rows, y, 150, sigma=1, m=20, soft=True)
    result = pbt.variable_selection(fit, rows, y, permutations=20, random_seed=0)
    assert {0, 1} <= set(np.flatnonzero(result["selected"])) <= {0, 1, 2, 3, 4}


@pytest.mark.parametrize("kind", [pbt.BARTRegressor, pbt.BARTClassifier])
@pytest.mark.slow
def test_estimators(kind):
    y = Y if kind is pbt.BARTRegressor else Y > 0
    model = kind(m=10, soft=True, draws=30, tune=30, chains=1, random_state=0).fit(X, y)
    assert model.score(X, y) > 0.85
    assert "width" in pbt.tree_table(model.idata_)
    assert "soft=True" in repr(model)


@pytest.mark.parametrize("response", ["linear", "mix"])
def test_pymc_barts_smooth_leaves_point_here(response):
    with pm.Model(), pytest.raises(ValueError, match="soft=True"):
        pbt.BART("mu", X, Y, response=response)


@pytest.mark.parametrize("value", ["yes", 0.3, None])
def test_soft_is_true_or_false(value):
    with pm.Model(), pytest.raises(ValueError, match="`soft` must be True or False"):
        pbt.BART("mu", X, Y, soft=value)
