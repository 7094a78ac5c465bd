"""What earlier releases saved must keep working. The fixtures are never regenerated.

`fixtures/d72af49` was written by that commit from the first 400 rows of its simulated table, which
has a skewed column of several hundred distinct values, levels and missing values. The predictions
saved beside the fits are at the last 20 rows. `fixtures/5ade238` has that commit's soft and
monotone estimators, fitted to the same rows, and `saved_kinds` describes `fixtures/d518534`. Those
for PyMC 5 were saved under the oldest versions of the dependencies, since an older pandas cannot
read a newer one's pickle.
"""

import pickle
from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import pymc_bart_tree as pbt
from tests import saved_kinds
from tests.helpers import predictive

SAVED = Path(__file__).parent / "fixtures" / "d72af49"
TABLE = pd.read_csv(SAVED / "table.csv")
X, Y, NEW = TABLE.iloc[:400, :3], TABLE["y"].to_numpy()[:400], TABLE.iloc[400:, :3]


def test_a_saved_fit_opens_whole():
    idata = az.from_netcdf(SAVED / "fit.nc")
    assert X["income"].nunique() > 300
    assert_allclose(pbt.predict(idata, X), idata.posterior["mu"], rtol=1e-12)
    assert_allclose(pbt.predict(idata, NEW), np.load(SAVED / "fit_new_rows.npy"), rtol=1e-12)
    assert pbt.variable_inclusion(idata)["feature"].values.tolist() == list(X)


def test_a_saved_fit_restores_into_a_rebuilt_model():
    idata = az.from_netcdf(SAVED / "fit.nc")
    with pm.Model():
        x = pbt.Data("x", X)
        mu = pbt.BART("mu", x, Y, m=10)
        pm.Normal("y", mu, pbt.NoisePrior("sigma", X, Y), observed=Y, shape=mu.shape)
        pbt.restore(idata)
        pm.set_data({"x": pbt.encode(x, NEW)})
        found = predictive(idata, "mu")["mu"]
    assert_allclose(found, np.load(SAVED / "fit_new_rows.npy"), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("kind", "method"),
    [("regressor", "predict"), ("regressor", "predict_interval"), ("classifier", "predict_proba")],
)
def test_a_saved_estimator_loads_predicts_prints_and_clones(kind, method):
    # An estimator holds the trace type of its ArviZ, so there is a file for each major PyMC.
    saved = pickle.loads((SAVED / f"estimators_pymc{pm.__version__[0]}.pkl").read_bytes())
    estimator = saved[kind]
    assert_allclose(getattr(estimator, method)(NEW), saved[method], rtol=1e-9)
    assert "m=10" in repr(estimator)
    assert estimator.get_params()["soft"] is False
    assert estimator.get_params()["monotone"] is None
    assert estimator.get_params()["wide"] is False
    assert clone(estimator).get_params() == estimator.get_params()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", ["regressor", "classifier"])
@pytest.mark.parametrize(
    ("release", "option"),
    [
        *product(["5ade238", "d518534"], ["soft", "monotone"]),
        *product(["d518534"], ["wide", "plain"]),
    ],
)
def test_a_saved_estimator_of_each_kind_opens_whole(release, option, kind):
    path = SAVED.with_name(release) / f"estimators_pymc{pm.__version__[0]}.pkl"
    saved = pickle.loads(path.read_bytes())[f"{option} {kind}"]
    estimator = saved["estimator"]
    for method, result in saved["results"].items():
        assert_allclose(getattr(estimator, method)(NEW), result, rtol=1e-9)
    given = {"soft": True, "monotone": {"income": 1}, "wide": True}
    assert clone(estimator).get_params().get(option) == given.get(option)
    fitted = pbt.predict(estimator.idata_, NEW)
    with pm.Model():
        options = {name: getattr(estimator, name) for name in ("m", "k", "sparse", *given)}
        pbt.BART("mu", NEW, shape=fitted.shape[2:], **options)
        pbt.restore(estimator.idata_)
        assert_allclose(predictive(estimator.idata_, "mu")["mu"], fitted, rtol=1e-9)


def test_a_fit_in_format_3_opens_and_restores():
    """It has a soft term and a hard one."""
    idata = az.from_netcdf(SAVED / "../format_3.nc")
    with pm.Model():
        pm.Deterministic(
            "total", pbt.BART("soft", X[:7], m=5, soft=True) + pbt.BART("hard", X[:7], m=5)
        )
        pbt.restore(idata)
        found = predictive(idata, "total")["total"]
    assert_allclose(
        found, idata.posterior["soft"][..., :7].values + idata.posterior["hard"][..., :7].values
    )
    for name in ("soft", "hard"):
        assert idata.constant_data[f"{name}_spec"][0] == 3
        assert_allclose(pbt.predict(idata, X, name), idata.posterior[name], rtol=0, atol=1e-10)


def test_a_fit_in_format_4_opens_and_restores():
    """It has a monotone column."""
    idata = az.from_netcdf(SAVED / "../format_4.nc")
    assert idata.constant_data["mu_spec"][0] == 4
    assert_allclose(pbt.predict(idata, X), idata.posterior["mu"], rtol=1e-12)
    with pm.Model():
        pm.Deterministic("term", pbt.BART("mu", X[:7], m=10, monotone={"income": 1}) + 0)
        pbt.restore(idata)
        assert_allclose(predictive(idata, "term")["term"], idata.posterior["mu"][..., :7].values)


def test_a_fit_in_format_5_opens_and_restores():
    """It is a causal forest with an estimated propensity, which the baseline needs at new rows."""
    idata = az.from_netcdf(SAVED / "../format_5.nc")
    rows, treated, stored = X[:60], np.arange(60) % 3 == 0, idata.posterior
    assert idata.constant_data["f_study"][0] == 5
    effects = pbt.treatment_effects(idata, rows, treated, func=np.exp)
    untreated = stored["f_baseline"].values
    assert_allclose(effects["cate"], np.exp(untreated) * np.expm1(stored["f_effect"].values))
    assert pbt.variable_inclusion(idata, "f_baseline").sel(feature="propensity").min() > 0
    with pm.Model():
        options = {"baseline_options": {"m": 10, "sparse": False}, "effect_options": {"m": 5}}
        pbt.BCF("f", rows[:7], treated[:7], None, **options)
        pbt.restore(idata)
        assert_allclose(predictive(idata, "f")["f"], stored["f"][..., :7].values)


def test_a_fit_in_format_6_opens_and_restores():
    """It has its columns' extents, a sampled center, and a propensity with a column held."""
    idata = az.from_netcdf(SAVED / "../format_6.nc")
    rows, treated, stored = X[:60], np.arange(60) % 3 == 0, idata.posterior
    assert idata.constant_data["f_study"][0] == 6
    assert_allclose(pbt.treatment_effects(idata, rows, treated)["cate"], stored["f_effect"])
    with pytest.warns(pbt.ExtrapolationWarning, match="'income'"):
        pbt.predict(idata, rows.assign(income=1e9), "f_baseline")
    with pm.Model():
        baseline = {"m": 10, "sparse": False, "monotone": {"income": 1}}
        pbt.BCF(
            "f", rows[:7], treated[:7], None, baseline_options=baseline, effect_options={"m": 5}
        )
        pbt.restore(idata)
        assert_allclose(predictive(idata, "f")["f"], stored["f"][..., :7].values)


def test_a_fit_in_format_7_opens_and_restores():
    """Its draws are compressed. A wide term has them as bytes, and a soft one as text."""
    idata = az.from_netcdf(SAVED / "../format_7.nc")
    assert idata.constant_data["wide_spec"][0] == 7
    with pm.Model():
        terms = pbt.BART("wide", X[:7], wide=True) + pbt.BART("soft", X[:7], m=5, soft=True)
        pm.Deterministic("total", terms)
        pbt.restore(idata)
        found = predictive(idata, "total")["total"]
    stored = [idata.posterior[name].values for name in ("wide", "soft")]
    assert_allclose(found, sum(stored)[..., :7])
    for name, fit in zip(("wide", "soft"), stored, strict=True):
        assert_allclose(pbt.predict(idata, X[:100], name), fit, rtol=0, atol=1e-9)


def test_a_fit_in_format_8_opens_and_restores():
    """A wide term's draws are dense text. Its 12 group effects are not taken for its 12 rows."""
    idata = az.from_netcdf(SAVED / "../format_8.nc")
    assert idata.constant_data["wide_spec"][0] == 8
    assert idata.sample_stats["wide_trees"].values.flat[0].startswith("pbt8:")
    with pm.Model():
        terms = pbt.BART("wide", X[:7], m=40, wide=True) + pbt.BART("plain", X[:7], m=5)
        pm.Deterministic("total", terms)
        pbt.restore(idata)
        found = predictive(idata, "total")["total"]
    stored = [idata.posterior[name].values for name in ("wide", "plain")]
    assert_allclose(found, sum(stored)[..., :7])
    assert_allclose(pbt.predict(idata, X[:12], "wide"), stored[0], rtol=0, atol=1e-9)
    assert "u[11]" in pbt.summary(idata, kind="stats").index


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_saved_checksums_of_a_table_model_still_know_its_function():
    def declare(data, power=1):
        level = pd.Categorical(data["region"])
        pm.modelcontext(None).add_coord("level", level.categories)
        mean = pbt.BART("f", data[list(X)], data["y"], m=5)
        mean += pm.Normal("u", 0, pm.HalfNormal("sd"), dims="level")[level.codes] ** power
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma"), observed=data["y"])

    idata, data = az.from_netcdf(SAVED / "../format_8_table_model.nc"), TABLE[:30]
    found = pbt.predict(idata, data, "mu", model=pbt.TableModel(declare, data))
    effects = (found - idata.posterior["f"].values).values[0, 0]
    assert_allclose(np.unique(effects.round(9)), np.sort(idata.posterior["u"][0, 0]), atol=1e-9)
    with pytest.raises((ValueError, UserWarning), match="another distribution"):
        pbt.predict(idata, data, "mu", model=pbt.TableModel(lambda x: declare(x, 3), data))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The median is not reached")
@pytest.mark.parametrize("kind", saved_kinds.FITS)
def test_a_saved_fit_of_each_kind_answers_as_it_did_and_restores(kind):
    idata = az.from_netcdf(saved_kinds.FOLDER / f"{kind}.nc")
    assert_allclose(saved_kinds.answer(kind, idata), idata.posterior["saved"], atol=1e-12)
    expected = idata.posterior["f"].load()
    for name in {"f", "f_baseline", "f_effect"} & set(idata.posterior.data_vars):
        del idata.posterior[name]  # So that the trees must give them.
    with pm.Model():
        saved_kinds.FITS[kind]()
        pbt.restore(idata)
        assert_allclose(predictive(idata, "f")["f"], expected, atol=1e-9)


PERIODS = pd.DataFrame(
    {
        "income": TABLE["income"][:150],
        "month": pd.period_range("2015-01", periods=12, freq="M")[np.arange(150) % 12],
        "band": pd.IntervalIndex.from_breaks([0, 5, 10, 100])[np.arange(150) % 3],
    }
)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("path", "version"), [("fit_periods.nc", 1), ("../format_2.nc", 2)])
@pytest.mark.parametrize("kept", [["mu", "mu_forest", "z"], ["mu_forest", "z"]])
def test_a_fit_of_each_format_keeps_its_own_reading_of_the_columns(path, version, kept):
    """Format 1 took periods and intervals for unordered levels, and placed cuts by rank alone."""
    idata = az.from_netcdf(SAVED / path)
    fit = idata.posterior["mu"].load()
    assert idata.constant_data["mu_spec"][0] == version
    assert_allclose(pbt.predict(idata, PERIODS), fit, rtol=1e-12)
    if "mu" not in kept:
        del idata.posterior["mu"]
    for rows in (slice(None), slice(None, None, -1), slice(7, 12)):
        with pm.Model():
            mu = pbt.BART("mu", PERIODS[rows], m=10)
            pm.Deterministic("term", mu + 0)
            if rows == slice(None):  # With the same rows, `z` must keep its stored draws.
                pm.Deterministic("latent", pm.Normal("z", mu[:3], 1) + 0)
                assert_allclose(predictive(idata, "latent")["latent"], idata.posterior["z"])
            pbt.restore(idata)
            assert_allclose(predictive(idata, "term")["term"], fit[..., rows], rtol=1e-12)
