"""What BCF takes, and what it refuses."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from tests.causal.study import PROPENSITY, TREATED, X, Y, by_hand, declare, fit, short_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def terms(*args, **options):
    with pm.Model() as model:
        declare(*args, **{"propensity": 0.5} | options)
    return [term_nodes(model)[name].op.term for name in ("f_baseline", "f_effect")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": TREATED + 1}, "must be binary.*'1', '2'"),
        ({"treated": PROPENSITY}, "must be binary"),
        ({"treated": np.where(TREATED, "drug", "placebo")}, "must be binary.*comparison"),
        ({"treated": np.where(Y > 2, np.nan, TREATED)}, "`treated` has .* missing"),
        ({"treated": np.ma.array(TREATED, mask=Y > 2)}, "`treated` has .* missing"),
        ({"treated": np.ones(90)}, "empty arm: every row"),
        ({"treated": np.zeros(90, bool)}, "empty arm: no row"),
        ({"treated": TREATED[1:]}, "X has 90 rows, and `treated` has 89"),
        ({"X": X.assign(z=TREATED)}, "'z' of X is the treatment itself"),
        ({"X": X.assign(z=np.where(TREATED, "a", "b"))}, "'z' of X is the treatment itself"),
        ({"X": X.assign(z=np.where(TREATED, 1, np.nan))}, "'z' of X is the treatment itself"),
        ({"X": np.c_[Y, TREATED], "treated": "x1"}, "only of a raw table with names"),
        ({"propensity": PROPENSITY * 2}, "must hold probabilities"),
        ({"propensity": "dose"}, "must hold probabilities"),
        ({"propensity": "site"}, "must hold probabilities"),
        ({"propensity": 1}, "Give a column by its name"),
        ({"X": X.assign(propensity=PROPENSITY)}, "pass propensity='propensity'"),
        ({"effect_columns": ["weight"]}, "`effect_columns` has 'weight'"),
        ({"effect_columns": []}, "no column to read"),
        ({"effect_columns": 0, "effect_options": {"split_prior": [1, 1, 1]}}, "not both"),
        ({"effect_options": {"shape": (2, 90)}}, "cannot hold 'shape'"),
        ({"effect_options": {"m": 0}}, "`m` must be.*\n.*the effect's forest"),
        ({"link": "cloglog"}, "`link` must be"),
        ({"dims": ("a", "b")}, "one output"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_empty(options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        declare(**options)
    assert not model.named_vars


@pytest.mark.parametrize("argument", ["treated", "propensity"])
def test_values_in_another_order_than_x_get_a_warning(argument):
    values = pd.Series({"treated": TREATED, "propensity": PROPENSITY}[argument])
    with pytest.warns(UserWarning, match=f"`{argument}` has the same index labels"):
        terms(**{argument: values[::-1]})


def test_positions_count_the_treatment_though_it_is_taken_out():
    table = pl.from_pandas(X.assign(z=TREATED, code=np.arange(90) % 3)[["z", *X, "code"]])
    for term in terms(table, "z", categorical=4):
        assert term.spec.schema.names == [*X, "code"]
        assert term.spec.schema.columns[3].kind == "unordered"
    assert terms(table, "z", effect_columns=[1, "dose"])[1].spec.split_prior == [0.5, 0, 0.5, 0]


def test_a_column_of_propensities_is_for_the_baseline_alone():
    baseline, effect = terms(X.assign(p=PROPENSITY), propensity="p")
    assert baseline.spec.split_prior[3] > 0 == effect.spec.split_prior[3]


@pytest.mark.parametrize(
    ("response", "link"), [(Y, None), (Y > 1, None), (Y > 1, "logit"), (np.exp(Y), "log")]
)
def test_the_effects_prior_follows_the_baselines_on_every_link(response, link):
    baseline, effect = terms(Y=response, link=link)
    assert effect.center == 0
    assert_allclose(effect.scale, baseline.scale / 2)
    assert_allclose(
        terms(Y=response, link=link, effect_options={"k": 4})[1].scale, effect.scale / 2
    )
    assert terms(Y=response, link=link, baseline_options={"scale": 8})[1].scale == 4


@pytest.mark.once
def test_options_together_in_a_nested_model_on_an_array():
    rows = X[["age", "dose"]].assign(a=X["site"] == "a").to_numpy(float)
    options = {
        "baseline_options": {"m": 5, "monotone": {"propensity": 1}},
        "effect_options": {"m": 5, "soft": True},
    }
    with pm.Model("study", coords={"person": range(90)}):
        mean = declare(rows, effect_columns=[2], dims="person", **options)
        pm.Normal("y", mean, 0.3, observed=Y)
        idata = short_run()
        pbt.restore(idata)
    cate = pbt.treatment_effects(idata, rows, TREATED)["cate"].values
    stored = idata.posterior["study::f"] - idata.posterior["study::f_baseline"]
    assert stored.dims[-1] == "person"
    assert_allclose(stored, cate * TREATED, atol=1e-12)
    assert np.unique(cate[0, -1]).size == 2


@pytest.mark.slow
def test_the_sum_is_on_the_conjugate_route_and_the_score_is_a_feature():
    idata = fit()
    assert {
        str(idata.sample_stats[f"f_{x}_route"].values.flat[0]) for x in ("baseline", "effect")
    } == {"conjugate"}
    shap = pbt.shap_values(idata, X[:4], X, "f_baseline")
    assert shap["feature"].values.tolist() == [*X, "propensity"]
    assert_allclose(shap["shap"].sum("feature") + shap["baseline"], by_hand(idata, X[:4], 0))
    with pytest.raises(ValueError, match="'f_effect' is not a plain Gaussian or probit term"):
        pbt.variable_selection(idata, X, Y, "f_effect")


def test_a_plain_term_is_not_taken_for_an_effect_by_the_name_of_some_data():
    with pm.Model():
        pm.Data("mu_study", TREATED)
        pm.Normal("y", pbt.BART("mu", X, Y, m=2), 0.3, observed=Y)
        idata = short_run()
    found = pbt.variable_selection(idata, X, Y, permutations=1, level=0.5, random_seed=0)
    assert found["null"].shape == (1, 3)
