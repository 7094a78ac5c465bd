"""The values that a feature is set to: default grids, steps, ranges and times."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, quick_fit, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
_IS_CODE, _DAYS = RNG.random(1500) < 0.965, RNG.integers(30, size=1500)
SPIKED = {
    "one code": np.where(_IS_CODE, 999, _DAYS),
    "zeros": np.where(_IS_CODE, 0, _DAYS),
    "a tight cluster": np.where(_IS_CODE, RNG.normal(999, 0.01, 1500), _DAYS),
}


@pytest.mark.parametrize("name", SPIKED)
def test_the_default_grid_finds_an_effect_among_the_few_rows_beside_a_spike(name):
    gap = SPIKED[name]
    y = np.random.default_rng(1).normal(2.0 * ((gap >= 8) & (gap <= 20)), 0.1)
    idata = quick_fit({"gap": gap}, y, draws=20, tune=60, sigma=0.1)
    for function in (pbt.partial_dependence, pbt.accumulated_local_effects):
        curve = function(idata, {"gap": gap}, "gap")["gap"].mean(DRAWS)
        assert curve.size <= 25 and np.isin(curve["gap_grid"], gap).all()
        assert np.ptp(curve.values) == pytest.approx(2, abs=0.3)
    assert np.interp(gap, curve["gap_grid"], curve).mean() == pytest.approx(0, abs=1e-9)


def test_an_ordinary_column_keeps_its_quantiles():
    X = np.c_[RNG.normal(size=500), RNG.uniform(size=500), RNG.integers(18, 80, 500)]
    curves = pbt.partial_dependence(quick_fit(X, X[:, 0] + X[:, 1], draws=2, tune=2), X, [0, 1, 2])
    for at, column in enumerate(X.T):
        expected = np.quantile(column, np.linspace(0, 1, 25), method="nearest")
        assert_array_equal(curves[f"x{at}_grid"], expected)


DOSE = np.where(RNG.random(600) < 0.42, 0, RNG.uniform(0, 20, 600))


@pytest.mark.parametrize("dose", [DOSE, 20 - DOSE], ids=["at the bottom", "at the top"])
def test_the_slope_of_a_line_is_right_for_rows_at_the_edge(dose):
    y = np.random.default_rng(1).normal(0.5 * dose, 0.1)
    idata = quick_fit(dose, y, draws=20, tune=80, sigma=0.1, m=20)
    for step in (None, 12):
        found = pbt.contrasts(idata, dose, 0, step=step, by=np.digitize(dose, [0.01, 10, 19.99]))
        assert_allclose(found["contrast"].mean(DRAWS), 0.5, atol=0.04)
    with pytest.warns(pbt.ExtrapolationWarning, match="longer than the training range"):
        found = pbt.contrasts(idata, dose, 0, step=100)
    assert found.attrs["step"] == np.ptp(dose)
    assert found["contrast"].mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
def test_a_step_stays_in_range_where_a_forest_reads_a_function_of_the_column():
    y = np.random.default_rng(1).normal(0.5 * DOSE, 0.1)
    with pm.Model() as model:
        f = pbt.BART("f", np.log1p(pm.Data("dose", DOSE)), y, m=20)
        pm.Normal("y", f, 0.1, observed=y)
        idata = sample(20, tune=80)
    found = pbt.contrasts(idata, {"dose": DOSE}, "dose", "f", model=model)
    assert found["contrast"].mean() == pytest.approx(0.5, abs=0.04)


def test_a_chosen_value_beyond_the_range_is_no_random_holdout():
    year = 2010 + np.arange(120) % 10
    idata = quick_fit(year, 0.5 * year + np.sin(np.arange(120)), draws=2, tune=2)
    pbt.contrasts(idata, year, 0, values=(2010, 2019))
    pbt.predict(idata, [2020])  # One row may lie there by chance.
    for values in ((2019, 2023), (2019, 2020), (2009, 2012)):
        with pytest.warns(pbt.ExtrapolationWarning, match="1 of 2 points of the `values`"):
            pbt.contrasts(idata, year, 0, values=values)


_STEPS = np.arange(60)
TIMES = {
    "durations": pd.to_timedelta(2 * _STEPS, "D"),
    "dates": pd.date_range("2020-01-01", periods=60),
    "zoned times": pd.date_range("2020-01-01", periods=60, tz="Asia/Tokyo"),
    "periods": pd.period_range("2020-01", periods=60, freq="M"),
    "times of day": pd.Index([datetime.time(9, minute) for minute in range(60)]),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_compared_as_times_and_never_as_numbers(name):
    X = pd.DataFrame({"when": TIMES[name]})
    idata = quick_fit(X, _STEPS / 15 + np.sin(_STEPS), draws=3)
    found = pbt.contrasts(idata, X, "when", values=list(TIMES[name][[15, 45]]))["contrast"]
    assert_allclose(found, idata.posterior["mu"][..., 45] - idata.posterior["mu"][..., 15].values)
    for numbers in ((30, 90), np.array([30.0, 90]), pd.Series([30, 90])):
        with pytest.raises(ValueError, match=r"'when' is of kind .* so its `values` must be too"):
            pbt.contrasts(idata, X, "when", values=numbers)
    for step in (30, np.timedelta64(30)):
        with pytest.raises(ValueError, match="must be a positive timedelta"):
            pbt.contrasts(idata, X, "when", step=step)


def test_a_func_that_runs_along_the_grid_is_refused_where_the_curves_are_flat():
    rows = np.c_[np.arange(8.0), np.arange(8.0) % 4]
    idata = quick_fit(rows, np.arange(8.0) % 3, draws=2, tune=2, split_prior=[1, 0])
    with pytest.raises(ValueError, match="must keep rows apart"):
        pbt.ice(idata, rows, 1, grid=[0, 1, 2, 3], func=lambda x: x.cumsum(-1))
