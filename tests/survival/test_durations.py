"""Durations give what days give, wherever a time is taken, and are never mixed with numbers."""

from datetime import timedelta
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import sample
from tests.survival.cohort import NO_MEDIAN, scores

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)]
RNG, N = np.random.default_rng(0), 80
DAYS = pd.DataFrame({"x": np.arange(N) % 2, "start": 7 * RNG.integers(3, size=N)})
DAYS = DAYS.assign(stop=DAYS["start"] + 7 * RNG.geometric(0.1, N), dead=np.arange(N) % 5 > 0)


def days(values):
    return pd.to_timedelta(values, "D")


DURATIONS = DAYS.assign(start=days(DAYS["start"]), stop=days(DAYS["stop"]))


def declare(rows, **options):
    with pm.Model() as model:
        pbt.Hazard("h", rows, "stop", "dead", entry="start", m=5, **options)
    return model


@cache
def fitted(soft=False):
    return tuple(
        sample(
            3, tune=3, model=declare(rows, periods=unit([28, 70]), resolution=unit(7), soft=soft)
        )
        for rows, unit in ((DAYS, np.array), (DURATIONS, days))
    )


@pytest.mark.parametrize("soft", [False, True])
def test_durations_give_what_days_give(soft, tmp_path):
    numbers, durations = fitted(soft)
    durations.to_netcdf(tmp_path / "fit.nc")
    durations = az.from_netcdf(tmp_path / "fit.nc")
    expected = pbt.survival_curves(numbers, DAYS, [14, 90], horizon=60, by="x")
    found = pbt.survival_curves(durations, DURATIONS, days([14, 90]), horizon=days(60), by="x")
    for name in found.data_vars:
        assert_allclose(found[name], expected[name])
    assert found.attrs == expected.attrs and (found["time"] == days([14, 90])).all()
    assert_allclose(pbt.predict(durations, DURATIONS), pbt.predict(numbers, DAYS))
    polars = declare(pl.from_pandas(DURATIONS), soft=soft, resolution=timedelta(7))
    assert_allclose(
        scores(durations, polars), scores(numbers, declare(DAYS, soft=soft, resolution=7))
    )
    found.to_netcdf(tmp_path / "curves.nc")
    lines = [
        pbt.plot_survival_curves(
            x, time=rows["stop"], event=rows["dead"], entry=rows["start"]
        ).lines
        for x, rows in ((found, DURATIONS), (expected, DAYS))
    ]
    plt.close("all")
    for ours, theirs in zip(*lines, strict=True):
        assert_allclose(ours.get_xydata(), theirs.get_xydata())


def test_any_kind_of_duration_serves():
    idata = fitted()[1]
    whole = pbt.survival_curves(idata, DURATIONS)
    again = pbt.survival_curves(idata, DURATIONS, whole["time"])
    assert_allclose(again["survival"], whole["survival"])
    kinds = [
        timedelta(28),
        np.timedelta64(4, "W"),
        [pd.Timedelta(hours=672)],
        pl.Series([timedelta(28)]),
    ]
    for times in kinds:
        found = pbt.survival_curves(idata, DURATIONS, times)["survival"]
        assert_allclose(found, whole["survival"].sel(time=[days(28)]))


def test_durations_and_numbers_are_never_mixed():
    numbers, durations = fitted()
    for rows, idata, other in ((DAYS, numbers, days), (DURATIONS, durations, np.array)):
        for name, value in (("periods", [7]), ("resolution", 7)):
            with pytest.raises(TypeError, match=f"`{name}`"):
                declare(rows, **{name: other(value)})
        with pytest.raises(TypeError, match="`entry`"):
            declare(rows.assign(start=other(DAYS["start"])))
        for name in ("times", "horizon"):
            with pytest.raises(TypeError, match=f"`{name}`"):
                pbt.survival_curves(idata, rows, **{name: other(7)})
        with pytest.raises(ValueError, match="Column 'stop' was of kind"):
            pbt.predict(idata, rows.assign(stop=other(7)))
        with pytest.raises(TypeError, match="durations if the fit's times did"):
            curves = pbt.survival_curves(idata, rows)
            pbt.plot_survival_curves(curves, time=other(DAYS["stop"]), event=DAYS["dead"])
