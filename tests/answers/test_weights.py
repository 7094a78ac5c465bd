"""Whole weights give what repeated rows would, in every average and for every kind of term."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import ndtr

import pymc_bart_tree as pbt
from tests.answers.terms import CALLS, KINDS, ROWS, N, X, Y, fitted, function_of, serves, takes
from tests.helpers import DRAWS, quick_fit

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:The median is not reached",
    "ignore:Some steps of the grid",
    "ignore:.* leave the curves out",
)
# The greatest dose and a whole combination of site and sex have weight 0.
COUNTS = np.random.default_rng(1).integers(5, size=N) * (X["dose"] < X["dose"].max()).to_numpy()
COUNTS[(ROWS["site"] == "c") & (ROWS["sex"] == "m")] = 0
REPEATED = ROWS.loc[ROWS.index.repeat(COUNTS)]
AVERAGES = [call for call in CALLS if takes(call, "weights")]


def averages_in(result):
    return result.drop_dims("row") if "cate" in getattr(result, "data_vars", ()) else result


def assert_same(found, expected):
    xr.testing.assert_allclose(averages_in(found), averages_in(expected), rtol=1e-9, atol=1e-12)


def test_the_table_has_every_function_that_takes_weights():
    weighted = {x for x in pbt.__all__ if x.islower() and takes(x, "weights")}
    assert weighted == {function_of(call).__name__ for call in AVERAGES}
    assert weighted >= {x for x in pbt.__all__ if x.islower() and takes(x, "by")}


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        pytest.param(call, kind, marks=() if kind in ("plain", "hazard") else pytest.mark.once)
        for kind in KINDS
        for call in AVERAGES
        if serves(call, kind)
    ],
)
def test_whole_weights_equal_repeated_rows(call, kind):
    term, more = fitted(kind), {"by": ("site", "sex"), "func": np.tanh}
    for options in ({}, {name: value for name, value in more.items() if takes(call, name)}):
        expected = CALLS[call](term, REPEATED, **options)
        assert_same(CALLS[call](term, ROWS.assign(n=COUNTS), weights="n", **options), expected)
    with pytest.raises(AssertionError):
        assert_same(CALLS[call](term, ROWS, **options), expected)


@pytest.mark.parametrize("call", AVERAGES)
def test_the_scale_of_fractional_weights_does_not_matter(call):
    term, weights = fitted("hazard"), np.sqrt(COUNTS)
    expected = CALLS[call](term, ROWS, weights=weights)
    for scale in (1e-300, 1 / weights.sum(), 1e307):
        assert_same(CALLS[call](term, ROWS, weights=scale * weights), expected)
    assert_same(CALLS[call](term, ROWS, weights=np.full(N, 0.1)), CALLS[call](term, ROWS))


@pytest.mark.parametrize("kind", ["plain", pytest.param("soft", marks=pytest.mark.once)])
@pytest.mark.parametrize("call", [x for x in AVERAGES if serves(x, "plain")])
def test_weights_follow_their_rows_into_each_piece_of_a_large_table(call, kind, monkeypatch):
    rows = pd.concat([ROWS] * 20, ignore_index=True)
    weights = np.random.default_rng(0).exponential(size=len(rows))
    whole = CALLS[call](fitted(kind), rows, weights=weights)
    monkeypatch.setattr("pymc_bart_tree.analysis.response.forest._MOST_ROWS", 333)
    assert_same(CALLS[call](fitted(kind), rows, weights=weights), whole)


def test_an_average_is_the_weighted_mean_of_the_predictions():
    idata, weights = fitted("plain").idata, np.sqrt(COUNTS)
    at_rows = pbt.predict(idata, X, func=ndtr)
    assert_allclose(at_rows, ndtr(idata.posterior["f"]))
    found = pbt.average(idata, X, weights=weights, func=ndtr)
    assert found.dims == DRAWS and found.attrs["describes"] == "ndtr(f), the forest alone"
    assert_allclose(found, np.average(at_rows, axis=-1, weights=weights))
    cells = pbt.average(idata, ROWS, by=("sex", "site"), weights=weights, func=ndtr)
    assert cells["group"].values.tolist() == ["f, a", "f, b", "f, c", "m, a", "m, b"]
    for cell in cells.transpose("group", ...):
        own = (ROWS["sex"] == cell["sex"].item()) & (ROWS["site"] == cell["site"].item())
        assert_allclose(cell, np.average(at_rows, axis=-1, weights=weights * own))


def test_weights_come_in_any_container():
    idata = fitted("plain").idata
    expected = pbt.average(idata, X, weights=COUNTS)
    for weights in (list(COUNTS), pd.Series(COUNTS, dtype="Int64"), pl.Series(COUNTS)):
        assert_same(pbt.average(idata, X, weights=weights), expected)
    for rows in (pl.from_pandas(X.assign(n=COUNTS)), dict(X) | {"n": COUNTS}):
        assert_same(pbt.average(idata, rows, weights="n"), expected)
    assert_same(pbt.average(idata, X, weights=COUNTS > 0), pbt.average(idata, X[COUNTS > 0]))


def test_a_column_of_weights_is_no_feature_unless_the_fit_names_it():
    idata = quick_fit(X[["dose"]].to_numpy(), Y, draws=3, tune=10)
    expected = pbt.average(idata, X["dose"].to_numpy(), weights=COUNTS)
    assert_same(pbt.average(idata, {"n": COUNTS, "dose": X["dose"]}, weights="n"), expected)
    idata = fitted("plain").idata
    at_rows = pbt.ice(idata, X, "dose", [5])
    curves = [pbt.partial_dependence(idata, X, "dose", [5], weights=x) for x in ("dose", X["dose"])]
    assert_same(*curves)
    assert_allclose(curves[0]["dose"], np.average(at_rows["dose"], axis=2, weights=X["dose"]))


def test_a_row_of_weight_0_cannot_spoil_an_average():
    idata, rows = fitted("plain").idata, ROWS.assign(sex=ROWS["sex"].where(COUNTS > 0))
    found = pbt.average(idata, rows, by="sex", weights=COUNTS)
    assert_same(found, pbt.average(idata, REPEATED, by="sex"))


def test_weights_without_anything_to_average_are_refused():
    with pytest.raises(ValueError, match="so pass `by` too"):
        pbt.survival_curves(fitted("hazard").idata, X, weights=COUNTS)
    with pytest.raises(ValueError, match="`weight_by`, so pass that too"):
        pbt.variable_inclusion(fitted("plain").idata, weights=COUNTS)


def test_poor_overlap_is_judged_by_weight():
    idata, chance = fitted("plain").idata, np.where(np.arange(N) < 2, 0.001, 0.5)
    pbt.treatment_effects(idata, X, "drug", propensity=chance)
    with pytest.warns(UserWarning, match="Overlap is poor"):
        pbt.treatment_effects(idata, X, "drug", propensity=chance, weights=1 + 99 * (chance < 0.5))


def test_plots_draw_the_weighted_figures():
    term = fitted("plain")
    effects = CALLS["treatment_effects"](term, ROWS, weights=COUNTS)
    line = pbt.plot_treatment_effects(effects).lines[-1]
    assert line.get_ydata()[0] == pytest.approx(float(effects["ate"].mean()))
    bars = pbt.plot_overlap(effects).patches[0].get_data().values
    assert bars.sum() == COUNTS[X["drug"] == 1].sum()
    results = pbt.shap_values(term.idata, X, weights=COUNTS), pbt.shap_values(term.idata, REPEATED)
    assert_allclose(*(pbt.plot_shap_values(x).lines[0].get_xdata() for x in results))
    plt.close("all")


def test_the_kaplan_meier_curve_takes_the_weights_of_the_result():
    idata, found = fitted("causes").idata, []
    rows = ROWS.assign(stop=0.1 + np.exp(-Y), start=np.arange(N) % 3 / 30, cause=np.arange(N) % 3)
    for own, weights in ((rows, COUNTS), (rows.loc[REPEATED.index], None)):
        curves = pbt.survival_curves(idata, own, by=("site", "sex"), weights=weights)
        observed = {"time": own["stop"], "event": own["cause"], "entry": own["start"]}
        axes = pbt.plot_survival_curves(curves, **observed)
        found.append([line.get_xydata() for ax in axes for line in ax.lines])
    for weighted, repeated in zip(*found, strict=True):
        assert_allclose(weighted, repeated, atol=1e-12)
    plt.close("all")
