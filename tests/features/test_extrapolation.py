"""Rows well beyond the training range get a warning, and a random holdout gets none."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import read_table
from tests.helpers import predictive, quick_fit, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
MONTHS = pd.DataFrame(
    {"date": pd.date_range("1949-01", periods=144, freq="MS"), "ad": np.arange(144) % 2}
)
PAST, FUTURE, Y = MONTHS[:120], MONTHS[120:], np.arange(120) / 40 + RNG.normal(size=120)
QUICK = {"m": 3, "draws": 4, "tune": 4, "chains": 1, "sweeps": 1}


@pytest.fixture(scope="module")
def idata():
    return quick_fit(PAST, Y, draws=4, sigma=1)


def after_set_data(idata, rows):
    with pm.Model():
        x = pbt.Data("x", PAST)
        pbt.BART("mu", x, m=10)
        pbt.restore(idata)
        pm.set_data({"x": pbt.encode(x, rows)})
        predictive(idata, "mu")


def in_a_second_model(idata, rows):
    with pm.Model():
        pbt.BART("mu", rows, m=10)
        pbt.restore(idata)
        predictive(idata, "mu")


def of_a_causal_forest(_, rows):
    with pm.Model():
        options = {"baseline_options": {"m": 3}, "effect_options": {"m": 2}, "propensity": 0.5}
        pm.Normal("y", pbt.BCF("f", PAST, "ad", Y, **options), 1, observed=Y)
        pbt.treatment_effects(sample(2, tune=2), rows, "ad", func=np.exp)


PATHS = {
    "predict": pbt.predict,
    "set_data": after_set_data,
    "second model": in_a_second_model,
    "dependence": lambda idata, rows: pbt.partial_dependence(idata, rows, "ad"),
    "grid": lambda idata, rows: pbt.partial_dependence(idata, PAST, "date", rows["date"]),
    "ice": lambda idata, rows: pbt.ice(idata, rows, "date"),
    "local effects": lambda idata, rows: pbt.accumulated_local_effects(idata, rows, "date"),
    "shapley": lambda idata, rows: pbt.shap_values(idata, rows, PAST),
    "background": lambda idata, rows: pbt.shap_values(idata, PAST, rows),
    "plain effects": lambda idata, rows: pbt.treatment_effects(idata, rows, "ad"),
    "causal effects": of_a_causal_forest,
    "regressor": lambda _, rows: pbt.BARTRegressor(**QUICK).fit(PAST, Y).predict_interval(rows),
    "classifier": lambda _, rows: pbt.BARTClassifier(**QUICK).fit(PAST, Y > 1).predict(rows),
}


@pytest.mark.parametrize("path", PATHS)
def test_every_path_names_the_column_and_the_share(path, idata):
    with pytest.warns(pbt.ExtrapolationWarning, match=r"'date'.* 24 of 24 .*\(100%\)") as said:
        PATHS[path](idata, FUTURE)
    assert len(said) == 1 and said[0].filename.startswith(str(Path(__file__).parents[1]))
    PATHS[path](idata, PAST[::5])


def test_each_call_of_posterior_prediction_warns(idata):
    with pm.Model():
        pbt.BART("mu", FUTURE, m=10)
        pbt.restore(idata)
        for _ in range(2):
            with pytest.warns(pbt.ExtrapolationWarning):
                predictive(idata, "mu")


def test_the_category_alone_can_be_filtered(idata):
    with warnings.catch_warnings(action="ignore", category=pbt.ExtrapolationWarning):
        pbt.predict(idata, FUTURE)
        with pytest.raises(UserWarning, match="missing values"):
            pbt.predict(idata, FUTURE.assign(ad=np.nan))


def test_a_column_that_the_trees_may_not_read_is_left_out():
    pbt.predict(quick_fit(PAST, Y, draws=2, sigma=1, split_prior=[0, 1]), FUTURE)


def beyond(training, new, **options):
    (column,) = Schema.learn(read_table(np.array(training, float)), **options).columns
    return column.count_beyond(np.array(new, float))


@pytest.mark.parametrize(
    ("training", "new", "count"),
    [
        (np.arange(100), [200], 1),
        (np.arange(100), [-100, 50, np.nan, np.inf, 250], 2),
        (np.arange(100), [*np.arange(1000) / 10.2, 1e6], 1),
        (np.arange(100), np.arange(100, 112), 12),
        (np.arange(100), [101], 0),
        (np.arange(2010, 2020).repeat(10), [2020] * 10, 10),
        ([2019] * 50, [2020] * 10, 10),
        ([0, 1] * 50, [9], 1),
        ([0, 1] * 50, [2, 1.1, 1.1, 1.1], 0),
        ([0] * 50, [0] * 11 + [1], 0),
        (np.linspace(-1, 1, 50) * 1e308, [-1.7e308] * 5, 5),
    ],
)
@pytest.mark.parametrize("options", [{}, {"soft": True}])
def test_which_values_count(training, new, count, options):
    assert beyond(training, new, **options) == count


@pytest.mark.parametrize(
    ("law", "most"),
    [
        (stats.uniform(), 0.001),
        (stats.norm(), 0.001),
        (stats.poisson(0.3), 0.001),
        (stats.lognorm(1), 0.005),
        (stats.t(3), 0.01),
    ],
)
def test_a_random_holdout_is_silent(law, most):
    """A fifth of the rows is held out. Only a heavy tail ever gives a row so far out."""
    rng = np.random.default_rng(0)
    tables = [law.rvs(rows, random_state=rng) for rows in (40, 200, 1000) for _ in range(200)]
    warned = sum(beyond(x[len(x) // 5 :], x[: len(x) // 5], cuts=50) > 0 for x in tables)
    assert stats.binom.sf(warned - 1, len(tables), most) > 1e-3


def test_a_fit_that_saved_no_ranges_warns_by_its_cuts():
    saved = Path(__file__).parents[1] / "fixtures" / "d72af49"
    idata, table = az.from_netcdf(saved / "fit.nc"), pd.read_csv(saved / "table.csv")
    pbt.predict(idata, table)
    with pytest.warns(pbt.ExtrapolationWarning, match="'income'"):
        pbt.predict(idata, table[:20].assign(income=10 * table["income"].max()))
