"""Mean curves are standardised in one call, and count each subject once."""

import tracemalloc
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_bart_tree as pbt
from tests.helpers import sample
from tests.survival import cohort
from tests.survival.cohort import NO_MEDIAN, ROWS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)]
RNG, N = np.random.default_rng(0), 60
X = pd.DataFrame(
    {
        "age": RNG.normal(size=N),
        "arm": np.resize(["placebo", "low", "high"], N),
        "drug": RNG.integers(2, size=N),
        "male": RNG.uniform(size=N) < 0.5,
        "dose": RNG.choice([0, 2.5, 10], N),
        "site": RNG.integers(3, size=N),
        "grade": pd.Categorical(RNG.choice(["b", "a"], N), ["b", "c", "a"], ordered=True),
    }
)
TIME, CAUSE, COUNTS = RNG.exponential(size=N), RNG.integers(3, size=N), RNG.integers(3, size=N)
FIRST = ROWS.sort_values("start").drop_duplicates("id")


@cache
def fitted():
    with pm.Model():
        pbt.Hazard("h", X, TIME, CAUSE, m=30, categorical="site")
        return sample(3, tune=3, tree={"sweeps": 2})


def curves(rows=X, **options):
    return pbt.survival_curves(fitted(), rows, **options)


def stacked(rows, column):
    return pd.concat([rows.assign(**{column: x}) for x in X[column].unique()], ignore_index=True)


@pytest.mark.parametrize("column", ["arm", "drug", "male", "dose", "site"])
def test_standardising_equals_every_row_once_in_each_arm(column):
    found, expected = curves(standardize=column), curves(stacked(X, column), by=column)
    xr.testing.assert_allclose(found, expected)
    assert found["group"].dtype == expected["group"].dtype
    xr.testing.assert_allclose(curves(pl.from_pandas(X), standardize=column), found)


def test_with_groups_and_weights(tmp_path):
    rows = X.assign(w=COUNTS)
    found = curves(rows, standardize="arm", by=("male", "drug"), weights="w")
    repeated = stacked(X.loc[X.index.repeat(COUNTS)], "arm")
    xr.testing.assert_allclose(found, curves(repeated, by=("male", "drug", "arm")))
    found.to_netcdf(tmp_path / "curves.nc")
    found = curves(standardize="arm", by="drug", weights=COUNTS)
    xr.testing.assert_allclose(found, curves(repeated, by=("drug", "arm")))


def test_the_levels_are_the_fits_unless_it_cannot_tell_them():
    treated = X[X["arm"] == "high"]
    expected = curves(stacked(treated, "arm"), by="arm")
    xr.testing.assert_allclose(curves(treated, standardize="arm"), expected)
    assert curves(standardize="grade")["group"].values.tolist() == ["b", "a"]


@pytest.mark.parametrize("column", ["drug", "outside"])
def test_an_arm_in_the_offset(column):
    rows, b = X.assign(outside=X["drug"]), xr.DataArray([[0.5, 1, 2]], dims=("chain", "draw"))
    b = b.assign_coords(fitted().posterior["h_forest"].coords)
    both = pd.concat([rows.assign(**{column: x}) for x in (0, 1)], ignore_index=True)
    expected = curves(both, by=column, offset=b * xr.DataArray(both[column].values, dims="row"))
    for arm in (xr.DataArray([0, 1], dims=column), xr.DataArray([1, 0], {column: [1, 0]})):
        xr.testing.assert_allclose(curves(rows, standardize=column, offset=b * arm), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standardize": "age"}, "a few levels to compare, and 'age' has 60"),
        ({"standardize": "time"}, "not a column of X"),
        ({"standardize": "outside"}, "which the forest does not read"),
        ({"standardize": "arm", "by": "arm"}, "both name 'arm'"),
        (
            {"standardize": "arm", "offset": xr.DataArray([0, 1], dims="arm")},
            "must have the levels",
        ),
    ],
)
def test_what_cannot_be_standardised_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        curves(X.assign(outside=X["drug"]), **options)


def test_the_kaplan_meier_curves_are_those_of_each_arms_own_subjects():
    def steps(result, rows=slice(None)):
        axes = pbt.plot_survival_curves(result, time=TIME[rows], event=CAUSE[rows])
        plt.close("all")
        lines = [x for ax in axes for x in ax.lines if x.get_drawstyle() == "steps-post"]
        return [(line.get_color(), line.get_xydata().tolist()) for line in lines]

    assert steps(curves(standardize="arm")) == steps(curves(by="arm"))
    options = {"by": "male", "weights": COUNTS}
    found = steps(curves(standardize="arm", **options))
    assert found == steps(curves(**options | {"by": ("male", "arm")}))
    low = (X["arm"] == "low").to_numpy()
    assert steps(curves(X[low], standardize="arm"), low) == steps(curves(by="arm"))[1::3]


@pytest.mark.parametrize("options", [{"by": "site"}, {"standardize": "site"}])
def test_a_subject_with_several_rows_counts_once_as_it_entered(options):
    idata = cohort.fitted()
    expected = pbt.survival_curves(idata, FIRST, **options)
    unchanging = FIRST.drop(columns="start").set_index("id").loc[ROWS["id"]]
    for rows in (ROWS, ROWS.set_index("id"), unchanging):
        xr.testing.assert_allclose(pbt.survival_curves(idata, rows, **options), expected)
    with pytest.raises(ValueError, match=r"whose covariates differ\. Add the column 'start'"):
        pbt.survival_curves(idata, ROWS.drop(columns="start"), **options)
    with pytest.warns(UserWarning, match="X has no column 'id'"):
        pbt.survival_curves(idata, cohort.X, **options)
    told = pbt.survival_curves(idata, cohort.X, weights=ROWS.index.isin(FIRST.index), **options)
    xr.testing.assert_allclose(told, expected)


def test_a_subject_counts_once_in_each_group_and_all_its_rows_reach_kaplan_meier():
    idata, both = cohort.fitted(), pd.concat([ROWS.assign(site=x) for x in "abc"])
    found = pbt.survival_curves(idata, both, by="site")
    xr.testing.assert_allclose(found, pbt.survival_curves(idata, FIRST, standardize="site"))
    assert (found["group_number"].attrs["of_rows"] >= 0).all()


def test_subjects_that_were_given_as_a_vector_are_asked_for():
    with pm.Model():
        ends = ROWS["stop"], ROWS["cause"] > 0
        pbt.Hazard("h", cohort.X, *ends, entry=ROWS["start"], subject=ROWS["id"].values, m=2)
        idata = sample(2, tune=2)
    with pytest.warns(UserWarning, match="X has no column 'subject'"):
        pbt.survival_curves(idata, cohort.X, by="site")
    found = pbt.survival_curves(idata, ROWS.rename(columns={"id": "subject"}), by="site")
    xr.testing.assert_allclose(
        found, pbt.survival_curves(idata, ROWS, by="site", weights=ROWS.index.isin(FIRST.index))
    )


@pytest.mark.parametrize("options", [{"by": "drug"}, {"standardize": "drug"}])
def test_memory_does_not_grow_with_the_rows_times_the_times(options):
    rows, idata = X.sample(3000, replace=True, random_state=0), fitted().isel(draw=[0])
    pbt.survival_curves(idata, X, **options)
    tracemalloc.start()
    pbt.survival_curves(idata, rows, np.linspace(0, 1, 3000), **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 2
