"""Every summary equals a hand calculation from `predict`."""

import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, softmax

import pymc_bart_tree as pbt
from tests.causal.study import (
    NEW,
    NEW_PROPENSITY,
    NEW_TREATED,
    PROPENSITY,
    TREATED,
    X,
    Y,
    by_hand,
    fit,
    short_run,
)
from tests.helpers import DRAWS, quick_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def idata():
    return fit(chains=2)


@pytest.fixture(scope="module")
def plain():
    return quick_fit(X.assign(z=TREATED), Y, draws=8)


def assert_summarises(result, cate, treated, groups=None):
    assert_allclose(result["cate"], cate, atol=1e-12)
    assert result["cate"].dims == cate.dims
    for title, rows in (("ate", treated >= 0), ("att", treated == 1), ("atc", treated == 0)):
        if groups is None:
            assert result[title].dims == cate.dims[:-1]
            assert_allclose(result[title], cate[..., rows].mean("row"), atol=1e-12)
        for label in set(() if groups is None else groups):
            expected = cate[..., rows & np.asarray(groups == label)].mean("row")
            assert_allclose(result[title].sel(group=label), expected, atol=1e-12)


@pytest.mark.parametrize("func", [None, ndtr, np.exp])
@pytest.mark.parametrize(("rows", "treated"), [(X, TREATED), (NEW, NEW_TREATED)])
def test_a_causal_forest(idata, rows, treated, func):
    scale = func or (lambda x: x)
    cate = scale(by_hand(idata, rows, 1)) - scale(by_hand(idata, rows, 0))
    assert cate.std("row").median() > 0  # Or the rows could not be told apart.
    assert_summarises(pbt.treatment_effects(idata, rows, treated, func=func), cate, treated)
    shuffled = rows.assign(z=treated == 1).iloc[:, ::-1]
    found = pbt.treatment_effects(idata, shuffled, "z", "f", by="site", func=func)
    assert_summarises(found, cate, treated, rows["site"])


def test_the_mean_is_the_baseline_plus_the_effect_of_the_treated(idata):
    assert_allclose(idata.posterior["f"], by_hand(idata, X, TREATED), atol=1e-12)


@pytest.mark.parametrize("func", [None, np.exp])
def test_a_plain_forest(plain, func):
    scale, rows = func or (lambda x: x), NEW.assign(z=NEW_TREATED)
    treated, untreated = (scale(pbt.predict(plain, NEW.assign(z=arm))) for arm in (1, 0))
    for key in ("z", 3):
        found = pbt.treatment_effects(plain, rows.iloc[:, ::-1], key, by="site", func=func)
        assert_summarises(found, treated - untreated, NEW_TREATED, NEW["site"])


def test_a_plain_forest_with_several_outputs_and_a_categorical_treatment():
    rows = X.assign(z=pd.Categorical(TREATED == 1))
    with pm.Model():
        scores = pbt.BART("scores", rows, m=5, shape=(2, len(X)), center=0, scale=2)
        pm.Normal("y", scores, 0.3, observed=[Y, -Y])
        idata = short_run()
    arms = [pbt.predict(idata, X.assign(z=arm)) for arm in (True, False)]
    cate = arms[0].copy(data=softmax(arms[0], axis=2) - softmax(arms[1], axis=2))
    found = pbt.treatment_effects(idata, rows, "z", func=lambda x: softmax(x, 0), propensity=0.5)
    assert_summarises(found, cate, TREATED)
    assert len(pbt.plot_treatment_effects(found)) == 2
    plt.close("all")


def test_groups_keep_their_labels_and_order_and_may_lack_an_arm(idata):
    cate = pbt.predict(idata, X, "f_effect")
    bands = pd.cut(X["age"], [-9, 0, 9, 99], labels=["young", "old", "none"])
    for by, labels in ((bands, ["young", "old"]), (10 - TREATED, [9, 10]), (Y > 1, [False, True])):
        found = pbt.treatment_effects(idata, X, TREATED, by=by)
        assert found["group"].values.tolist() == labels
        assert_summarises(found, cate, TREATED, by)
    found = pbt.treatment_effects(idata, X, TREATED, by=TREATED)
    assert found["att"].sel(group=0).isnull().all()
    assert len(az.summary(found, var_names=["ate"], kind="stats")) == 2


def test_other_terms_enter_as_an_offset_draw_for_draw(idata):
    noise = np.random.default_rng(0).normal(size=idata.posterior["f"].shape)
    draws = idata.posterior["f"].copy(data=noise)
    thinned = idata.sel(draw=[5, 2])
    base = [by_hand(thinned, X, arm) for arm in (0, 1)]
    cases = [(0.3, 0.3), (Y, Y), (draws.T, noise[:, [5, 2]])]
    for offset, values in [*cases, (draws[..., 0], noise[:, [5, 2], :1])]:
        found = pbt.treatment_effects(thinned, X, TREATED, func=ndtr, offset=offset)
        assert_summarises(found, ndtr(base[1] + values) - ndtr(base[0] + values), TREATED)
    for bad in (noise, draws[:, :3], draws[..., :5], draws[0], np.nan):
        with pytest.raises(ValueError, match="`offset` must"):
            pbt.treatment_effects(thinned, X, TREATED, func=ndtr, offset=bad)


def test_a_propensity_given_by_row_serves_only_its_own_rows():
    idata = fit(propensity=PROPENSITY)
    found = pbt.treatment_effects(idata, X, TREATED, func=np.exp)
    assert_array_equal(found["propensity"], PROPENSITY)
    assert_allclose(idata.posterior["f"], by_hand(idata, X.assign(propensity=PROPENSITY), TREATED))
    assert "propensity" not in pbt.treatment_effects(idata, X[::-1], TREATED[::-1]).coords
    with pytest.raises(ValueError, match="these are other rows"):
        pbt.treatment_effects(idata, X[::-1], TREATED[::-1], func=np.exp)
    rows = NEW.assign(propensity=NEW_PROPENSITY)
    cate = np.exp(by_hand(idata, rows, 1)) - np.exp(by_hand(idata, rows, 0))
    for table, options in ((rows, {}), (NEW, {"propensity": NEW_PROPENSITY})):
        found = pbt.treatment_effects(idata, table, NEW_TREATED, func=np.exp, **options)
        assert_summarises(found, cate, NEW_TREATED)


def test_partial_dependence_of_the_effect_is_the_average_effect_at_a_fixed_value(idata):
    curve = pbt.partial_dependence(idata, X, "site", var_name="f_effect")["site"]
    fixed = pbt.treatment_effects(idata, X.assign(site="a"), TREATED)
    assert_allclose(curve.sel(site_grid="a"), fixed["ate"])


@pytest.mark.slow
def test_a_saved_fit_is_enough_and_needs_no_pymc(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    found, expected = (
        pbt.treatment_effects(trace, NEW, NEW_TREATED, func=ndtr)
        for trace in (az.from_netcdf(tmp_path / "fit.nc"), idata)
    )
    xr.testing.assert_identical(found, expected)
    found.to_netcdf(tmp_path / "effects.nc")
    code = "import sys, pymc_bart_tree.causal.effects; assert 'pymc' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_plots_draw_the_result(idata):
    found = pbt.treatment_effects(idata, X, TREATED)
    ranks, means = pbt.plot_treatment_effects(found).lines[0].get_data()
    assert_allclose(means[np.argsort(ranks)], np.sort(found["cate"].mean(DRAWS)))
    counts = [x.get_data().values.sum() for x in pbt.plot_overlap(found).patches[:2]]
    assert counts == [TREATED.sum(), TREATED.sum() - len(X)]
    with pytest.raises(TypeError, match="result of treatment_effects"):
        pbt.plot_overlap(found["cate"])
    with pytest.raises(ValueError, match="cannot tell the propensity"):
        pbt.plot_overlap(found.drop_vars("propensity"))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": TREATED[:5]}, "X has 90 rows, and `treated` has 5"),
        ({"treated": 1}, "must name a column of X, or have a value"),
        ({"treated": "site"}, "must be binary.*'a'"),
        ({"by": "dose"}, "`by` has 10 missing"),
        ({"by": ["site", "age"]}, "X has 90 rows, and `by` has 2"),
        ({"var_name": "f_effect"}, "one of 'f'"),
        ({"offset": 1}, "cancels"),
        ({"propensity": PROPENSITY}, "leave `propensity` out"),
        ({"func": np.mean}, "same shape"),
        ({"X": X[:0], "treated": TREATED[:0]}, "no rows"),
    ],
)
def test_bad_requests_are_refused(idata, options, message):
    with pytest.raises(ValueError, match=message):
        pbt.treatment_effects(idata, **{"X": X, "treated": TREATED} | options)


def test_a_plain_forest_must_have_seen_a_binary_treatment(plain):
    with pytest.raises(TypeError, match="name or the position"):
        pbt.treatment_effects(plain, X.assign(z=TREATED), TREATED)
    with pytest.raises(ValueError, match="in the fit 'dose' was not"):
        pbt.treatment_effects(plain, X.assign(z=0, dose=TREATED), "dose")
    with pytest.warns(pbt.ExtrapolationWarning), pytest.raises(ValueError, match="empty arm"):
        pbt.treatment_effects(quick_fit(X.assign(z=1), Y, 2, tune=2), X.assign(z=TREATED), "z")


def test_a_plain_forest_has_the_same_propensity_at_its_own_rows_and_none_elsewhere(idata, plain):
    found = pbt.treatment_effects(plain, X.assign(z=TREATED), "z")
    assert_array_equal(found["propensity"], pbt.treatment_effects(idata, X, TREATED)["propensity"])
    assert "propensity" not in pbt.treatment_effects(plain, X.assign(z=1 - TREATED), "z").coords
