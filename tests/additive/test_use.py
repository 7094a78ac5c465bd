"""`additive=True` as users meet it. tests/test_every_kind.py tries it with every public name."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from threadpoolctl import threadpool_limits

import pymc_bart_tree as pbt
from pymc_bart_tree.forest import open_fit
from pymc_bart_tree.model.ops import term_nodes
from tests.additive.oracle import correlation, curve_draws
from tests.helpers import DRAWS, friedman, predictive, quick_fit, rmse, sample
from tests.posteriors.weighting import forest_draws

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*alone gives the outcome")]
_rng, N = np.random.default_rng(0), 300
X = pd.DataFrame(
    {
        "dose": _rng.uniform(size=N),
        "age": np.where(np.arange(N) % 5, _rng.normal(size=N), np.nan),
        "site": _rng.choice(["a", "b", "c", None], N),
        "grade": pd.Categorical(_rng.choice(list("xyz"), N), list("zyx"), ordered=True),
        "day": pd.to_datetime("2020-01-01") + pd.to_timedelta(_rng.integers(30, size=N), "D"),
        "asked": np.where(np.arange(N) % 3, 1.0, np.nan),
        "constant": 1.0,
    }
)
F = (np.sin(6 * X["dose"]) + X["age"].fillna(3) / 2 + X["site"].isna()).to_numpy()
Y = F + _rng.normal(0, 0.1, N)


def declared(X=X, y=Y, **options):
    with pm.Model() as model:
        pbt.BART("mu", X, y, **{"additive": True} | options)
    return model


def term_of(model):
    return next(iter(term_nodes(model).values())).op.term


@pytest.fixture(scope="module")
def idata():
    return quick_fit(X, Y, sigma=0.1, additive=True, chains=2)


def test_the_curves_take_the_main_effects(idata):
    assert rmse(idata.posterior["mu"], F) < 0.1
    sds = idata.posterior["mu_curve_sd"].median(DRAWS).to_series()
    assert sds[["dose", "age", "site"]].min() > 3 * sds["day"]
    assert sds["constant"] == 0
    assert_array_equal(pbt.predict(idata, X), idata.posterior["mu"])


@pytest.mark.once
def test_the_trees_shrink_where_no_columns_interact_and_only_there():
    fits = [quick_fit(X, y, 100, 1, 0.1, 200, m=200, additive=True) for y in (Y, Y * X["dose"])]
    without, beside = (fit.posterior["mu_spread"].mean() for fit in fits)
    assert without < 0.1 < beside


def test_counts_of_rules_leave_the_curves_out_and_say_so(idata):
    table = pbt.tree_table(idata, 1, 7)
    assert table["curve"].dropna().unique().tolist() == ["(level)", *X.columns[:-1]]
    own = table[table["curve"].isna()]
    assert own["tree"].nunique() == 10 and ", curve site" in pbt.tree_text(idata)
    with pytest.warns(UserWarning, match="leave the curves out"):
        shares = pbt.variable_inclusion(idata)[1, 7].to_series()
    assert_allclose(shares, own["feature"].value_counts(normalize=True).reindex(list(X)).fillna(0))
    with pytest.warns(UserWarning, match="leave the curves out"):
        weighted = pbt.variable_inclusion(idata, weight_by=X)[1, 7].to_series()
    assert (weighted[shares == 0] == 0).all()
    with pytest.warns(UserWarning, match="leave the curves out"):
        assert pbt.interactions(idata).shape[2:] == (7, 7)
    with pytest.warns(UserWarning, match="go unselected") as caught:
        pbt.variable_selection(idata, null=[idata], level=0.5)
    assert len(caught) == 1


def test_the_leaves_of_the_table_add_up_to_the_prediction():
    x = np.arange(12.0) % 4
    idata = quick_fit(x, x**2, 2, additive=True)
    table, total = pbt.tree_table(idata), 0.0
    for _, tree in table.groupby("tree"):
        node = tree.iloc[0]
        while np.isnan(node["value"]):
            node = tree[tree["parent"] == node["node"]].iloc[int(node["cut"] < 2)]
        total += node["value"]
    assert_allclose(total, pbt.predict(idata, [2.0])[0, 0, 0], rtol=1e-6)


@pytest.mark.once
def test_prior_draws_have_the_stated_prior():
    cell = np.array([0, 1, 2])
    with pm.Model():
        pbt.BART("f", cell, m=5, center=0, scale=1, additive=True, shape=(200, 3))
        found = pm.sample_prior_predictive(20, random_seed=0).prior["f"].values.reshape(-1, 3)
    rng, size = np.random.default_rng(0), 100_000
    stated = curve_draws(rng, size, [correlation(cell, True)])
    stated += rng.uniform(0, 0.8, (size, 1)) * forest_draws(rng, size, 5, cell)
    for contrast in ([1, 0, 0], [1, -1, 0], [1, 0, -1], [1, -2, 1]):
        assert stats.ks_2samp(found @ contrast, stated @ contrast).pvalue > 1e-4


def test_a_new_level_gets_an_effect_from_the_prior_of_its_curve():
    levels = np.repeat([f"level {x}" for x in range(70)], 5)
    y = np.repeat(np.random.default_rng(0).normal(5, 2, 70), 5)
    idata = quick_fit(levels, y, 300, sigma=0.1, additive=True, k=200)
    with pytest.warns(UserWarning, match="not seen in training"):
        found = pbt.predict(idata, ["another"]).values
    assert abs(found.mean() - y.mean()) < 0.6 and 0.8 < found.std() / y.std() < 1.25


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (200, False, ["mu_spread"])),
        ({"wide": True, "split_prior": [1] * 7}, (600, False, ["mu_spread"])),
        ({"k": 3}, (200, False, [])),
        ({"k": "learn", "sparse": True}, (200, True, ["mu_k"])),
    ],
)
def test_the_defaults_that_it_changes(options, expected):
    spec = term_of(model := declared(**options)).spec
    assert (spec.m, spec.sparse, [x for x in ("mu_k", "mu_spread") if x in model]) == expected


def test_an_outlier_does_not_set_the_prior():
    y = np.r_[1000, Y[1:]]
    term, plain = term_of(declared(y=y)), term_of(declared(y=y, additive=False))
    assert_allclose([term.center[0], term.scale[0]], [y.mean(), 3 * y.std()])
    assert_allclose([plain.scale[0], term_of(declared()).scale[0]], [np.ptp(y) / 4, np.ptp(Y) / 4])


@pytest.mark.once
def test_a_wide_forest_favours_the_columns_that_interact():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 12))
    y = np.ma.masked_invalid(9 * x[:, 0] + 3 * x[:, 1] * x[:, 2] + rng.normal(0, 0.3, 1000))
    y[:50] = np.ma.masked
    found = np.array(term_of(declared(x, y, wide=True)).spec.split_prior)
    assert found[1:3].min() > 0.25 and found.min() >= 0.1 / 12 and np.isclose(found.sum(), 1)
    assert_array_equal(found, term_of(declared(x, y, wide=True)).spec.split_prior)
    for options in ({"y": None, "wide": True}, {"y": y}, {"y": 0 * y, "scale": 1, "wide": True}):
        assert_allclose(term_of(declared(x, **options)).spec.split_prior, 1 / 12)


@pytest.mark.once
def test_a_monotone_column_and_one_that_may_not_split_have_no_curve():
    options = {"monotone": {"dose": 1}, "split_prior": [1, 0, 1, 1, 1, 1, 1]}
    idata = quick_fit(X, Y, 10, additive=True, **options)
    assert (idata.posterior["mu_curve_sd"].sel(mu_feature=["dose", "age"]) == 0).all()
    assert (pbt.ice(idata, X[:20], "dose")["dose"].diff("dose_grid") >= 0).all()
    assert_array_equal(pbt.predict(idata, X.assign(age=0.0)), idata.posterior["mu"])


@pytest.mark.parametrize("sigma", [1e-5, 1e6])
def test_very_precise_data_and_none_on_columns_that_repeat_each_other(sigma):
    x = np.arange(200) % 20
    idata = quick_fit(np.c_[x, x, -x], np.sin(x), 10, sigma=sigma, additive=True)
    assert rmse(idata.posterior["mu"], np.sin(x)) < min(5 * sigma, 2)


def test_columns_with_more_cells_than_a_block_and_a_tree():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"fine": rng.uniform(size=6000), "id": np.arange(6000) % 1100})
    f = 5 * x["fine"] + rng.normal(size=1100)[x["id"]]
    with warnings.catch_warnings(action="ignore"):
        options = {"additive": True, "cuts": 1500, "categorical": "id", "sigma": 0.1}
        idata = quick_fit(x, f + rng.normal(0, 0.1, 6000), 3, tune=10, **options)
    assert_array_equal(pbt.predict(idata, x), idata.posterior["mu"])
    assert rmse(idata.posterior["mu"], f) < 0.1


def test_a_table_with_no_column_that_can_split():
    with pytest.warns(UserWarning, match="only an intercept"):
        idata = quick_fit(np.ones(N), Y, 20, additive=True, wide=True)
    assert_allclose(idata.posterior["mu"].mean(), Y.mean(), atol=0.05)


def test_the_draws_do_not_depend_on_the_threads_of_linear_algebra():
    x, fits = np.random.default_rng(0).uniform(size=(N, 8)), []
    for threads in (1, 2):
        with threadpool_limits(threads), pm.Model():
            pm.Normal("y", pbt.BART("f", x, Y, m=5, additive=True), 0.1, observed=Y)
            fits.append(sample(2, tune=2, blas_cores=None).posterior["f"])
    assert_array_equal(*fits)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"soft": True}, "`additive` needs hard trees"),
        ({"additive": "yes"}, "`additive` must be True or False"),
        ({"X": np.tile(np.arange(N)[:, None], 250)}, "25,251 cells, and the limit is 25,000"),
    ],
)
def test_what_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        declared(**options)


def test_a_scale_of_noise_takes_no_curves():
    with pm.Model(), pytest.raises(TypeError, match="does not take 'additive'"):
        pbt.NoiseForest("sigma", X, Y, additive=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"additive": False}, "`additive`"),
        ({"k": "learn"}, "`k`"),
        ({"k": 2}, "`k"),
        ({"X": X.iloc[:, ::-1]}, "columns"),
    ],
)
def test_restore_refuses_another_prior(idata, options, words):
    with pytest.raises(ValueError, match=words):
        pbt.restore(idata, declared(m=10, **options))


def test_restore_takes_the_fits_curves_whichever_columns_now_have_one(idata):
    model = declared(X[:2], None, m=10, split_prior=[1] + [0] * 6)
    with model:
        pbt.restore(idata)
        found = predictive(idata, "mu", "mu_curve_sd")
    assert_array_equal(found["mu"], idata.posterior["mu"][..., :2])
    assert_array_equal(found["mu_curve_sd"], idata.posterior["mu_curve_sd"])


def test_a_saved_fit_opens_and_restores():
    idata = az.from_netcdf(Path(__file__).parents[1] / "fixtures" / "format_8_additive.nc")
    assert open_fit(idata).spec.additive
    assert_allclose(pbt.predict(idata, X[:40]), idata.posterior["mu"], rtol=1e-12)
    with declared(X[:3], None, m=4, shape=(2, 3)):
        pbt.restore(idata)
        assert_allclose(predictive(idata, "mu")["mu"], idata.posterior["mu"][..., :3], rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"wide": True, "m": 5}])
def test_a_causal_forest_with_curves_in_both_parts(options):
    treated, own = np.arange(N) % 2, {"additive": True, "m": 5} | options
    y = Y + treated * (2 + X["dose"].to_numpy())
    with pm.Model():
        mean = pbt.BCF("f", X, treated, y, baseline_options=own, effect_options=own)
        pm.Normal("y", mean, 0.1, observed=y)
        idata = sample(30, tune=100)
    assert rmse(pbt.treatment_effects(idata, X, treated)["cate"], 2 + X["dose"]) < 0.15
    assert "f_effect_spread" in idata.posterior and "f_baseline_split_prob" not in idata.posterior


@pytest.mark.parametrize(
    ("rows", "options", "is_named"),
    [
        (3999, {}, False),
        (4000, {}, True),
        (4000, {"wide": True}, True),
        (4000, {"wide": True, "additive": True, "split_prior": [1] * 5}, False),
    ],
)
def test_the_warning_names_the_setting_only_for_a_large_table_without_it(rows, options, is_named):
    x, _, y = friedman(rows, 5)
    with pm.Model(), pytest.warns(UserWarning, match="NOT converged") as caught:
        pm.Normal("y", pbt.BART("f", x, y, m=3, cuts=5, **options), 0.1, observed=y)
        idata = sample(100, tune=1, chains=2, compute_convergence_checks=True, tree={"sweeps": 1})
    said = "".join(str(each.message) for each in caught), pbt.convergence_report(idata).verdict
    assert ["wide=True, additive=True" in words for words in said] == [is_named] * 2
