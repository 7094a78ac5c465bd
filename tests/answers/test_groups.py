"""Groups by several columns, local effects by group, and functions to the response scale."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.averages import Groups
from tests.answers.terms import CALLS, ROWS, N, X, fitted, takes
from tests.helpers import DRAWS

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The median is not reached", "ignore:Some steps of the grid"
)
BY_GROUP = [call for call in CALLS if takes(call, "by")]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("call", BY_GROUP)
def test_a_tuple_gives_the_groups_of_the_joined_labels_and_can_be_saved(call, tmp_path):
    term = fitted("hazard")
    found = CALLS[call](term, ROWS, by=("sex", "drug"))
    expected = CALLS[call](term, ROWS, by=(ROWS["sex"] + ", " + ROWS["drug"].astype(str)).values)
    assert (
        found["sex"].values.tolist() == list("ffmm") and found["drug"].values.tolist() == [0, 1] * 2
    )
    xr.testing.assert_allclose(found.drop_vars(["sex", "drug"]), expected)
    found.to_netcdf(tmp_path / "result.nc")


def test_combinations_keep_the_order_of_each_column():
    size = pd.Categorical(np.resize(["small", "large"], N), ["small", "large"], ordered=True)
    by = (pd.Series(size, name="size"), np.resize([10, 9, 10], N))
    found = pbt.average(fitted("plain").idata, X, by=by)
    assert found["group"].values.tolist() == ["small, 9", "small, 10", "large, 9", "large, 10"]
    assert found["by_1"].values.tolist() == [9, 10, 9, 10]


def test_a_column_never_takes_the_place_of_a_part_of_the_result():
    rows = ROWS.assign(**{"group": ROWS["sex"], "draw": 1, "a/b": 2})
    found = pbt.partial_dependence(
        fitted("plain").idata, rows, "site", by=("site", "group", "draw", "a/b")
    )
    assert found["site"].dims == (*DRAWS, "group", "site_grid")
    assert {"site_", "group_", "draw_", "a\u2215b"} <= set(found.coords)


def test_labels_that_hold_the_separator_stay_apart():
    rows = X[:3].assign(p=["a, b", "a", "a"], q=["c", "b, c", "b, c"])
    assert len(set(pbt.average(fitted("plain").idata, rows, by=("p", "q"))["group"].values)) == 2


def test_a_tuple_may_still_hold_a_label_for_each_row():
    idata = fitted("plain").idata
    assert pbt.average(idata, X[:2], by=("u", "v"))["group"].values.tolist() == ["u", "v"]
    assert pbt.average(idata, X[:2], by=("site", "site")).sizes["group"] == 1
    with pytest.warns(UserWarning, match="is read as columns of X"):
        assert "drug" in pbt.average(idata, X[:2], by=("site", "drug")).coords


def test_local_effects_by_group_are_those_of_the_groups_own_rows():
    idata, grid = fitted("outputs").idata, {"dose": [1, 3, 6, 9], "site": list("cab")}
    found = pbt.accumulated_local_effects(idata, ROWS, list(grid), grid, by="sex", func=np.exp)
    for sex, rows in ROWS.groupby("sex"):
        alone = pbt.accumulated_local_effects(idata, rows, list(grid), grid, func=np.exp)
        xr.testing.assert_allclose(found.sel(group=sex, drop=True), alone)
    assert len(pbt.plot_accumulated_local_effects(found)[0].lines) == 4


def test_a_group_with_no_rows_on_the_grid_has_no_curve():
    with pytest.warns(UserWarning, match="hold no rows of some group"):
        found = pbt.accumulated_local_effects(
            fitted("plain").idata, X, "dose", [1, 2, 4], by=X["dose"] > 5
        )
    assert found["dose"].isnull().any([*DRAWS, "dose_grid"]).values.tolist() == [False, True]


@pytest.mark.parametrize("call", BY_GROUP)
@pytest.mark.slow
def test_the_values_that_are_added_up_grow_with_the_rows_and_not_with_the_groups(call, monkeypatch):
    add, sizes = Groups._add, []
    monkeypatch.setattr(Groups, "_add", lambda *x, **y: sizes.append(x[2].size) or add(*x, **y))
    rows, totals = pd.concat([ROWS] * 4, ignore_index=True), []
    for groups in (2, 140):
        CALLS[call](fitted("hazard"), rows, by=np.arange(len(rows)) % groups)
        totals.append(sum(sizes))
        sizes.clear()
    assert 0 < totals[1] < 2 * totals[0]


def test_a_function_with_a_number_for_each_row_is_right_or_refused():
    idata, exposure = fitted("plain").idata, 1.0 + np.arange(N)

    def count(x):
        return exposure * np.exp(x)

    found = pbt.treatment_effects(idata, X, "drug", func=count, propensity=0.5)
    rate = pbt.treatment_effects(idata, X, "drug", func=np.exp, propensity=0.5)
    assert_allclose(found["cate"], exposure * rate["cate"], atol=1e-12)
    for options in ({"by": "site"}, {"weights": np.arange(N)}):
        with pytest.raises(ValueError, match="holds a value for each row"):
            pbt.average(idata, X, func=count, **options)


def test_a_function_may_mix_the_outputs_or_be_random():
    idata, mixing = fitted("outputs").idata, np.array([[1, -1], [2, 3]])
    plain = pbt.predict(idata, X)
    found = pbt.predict(idata, X, func=lambda x: np.tensordot(mixing, x, 1))
    assert_allclose(found, mixing @ plain.values)
    noise = pbt.predict(idata, X, func=np.random.default_rng(0).normal) - plain
    assert abs(noise.std() - 1) < 4.5 / np.sqrt(2 * noise.size)


def test_a_function_that_mixes_grid_points_is_refused():
    with pytest.raises(ValueError, match="other rows or grid points"):
        pbt.ice(fitted("plain").idata, X[:1], "dose", [1, 9], func=lambda x: x - x[0])


def test_an_offset_serves_several_outputs():
    idata, offset = fitted("outputs").idata, np.array([[0.5], [-1]])
    found, plain = (
        pbt.treatment_effects(idata, X, "drug", func=np.exp, offset=x, propensity=0.5)["cate"]
        for x in (offset, None)
    )
    assert_allclose(found, np.exp(offset) * plain.values, atol=1e-12)


def test_averages_are_drawn_with_their_groups_and_interval():
    found = pbt.average(fitted("plain").idata, ROWS, by=("sex", "drug"))
    ax = pbt.plot_contrasts(found, prob=0.5, ci_kind="eti")
    assert ax.get_yticklabels()[1].get_text() == "sex, drug = f, 1"
    assert ax.get_xlabel() == "average of f, the forest alone\n(mean, 50% equal-tailed interval)"
    assert len(ax.lines) == 1 and np.allclose(ax.lines[0].get_xdata(), found.mean(DRAWS))
    assert_allclose(
        ax.collections[0].get_segments()[1][:, 0], np.quantile(found[..., 1], [0.25, 0.75])
    )
    overall = pbt.plot_contrasts(pbt.average(fitted("plain").idata, ROWS))
    assert overall.get_yticklabels()[0].get_text() == "all rows"


@pytest.mark.once
@pytest.mark.parametrize("call", [x for x in CALLS if x not in ("predict", "average")])
def test_every_plot_says_what_its_interval_is(call):
    plot = getattr(pbt, f"plot_{call.split()[0]}")
    result = CALLS[call](
        fitted("hazard"), ROWS, **{"by": ("sex", "drug")} if takes(call, "by") else {}
    )
    for kind, words in (("eti", "80% equal-tailed interval"), ("hdi", "80% HDI")):
        ax = np.ravel(plot(result, prob=0.8, ci_kind=kind))[0]
        assert words in ax.get_xlabel() + ax.get_ylabel()
