"""Posterior prediction comes from the trees at new rows, and from the trace at the same rows."""

import warnings

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_bart_tree as pbt
from tests.helpers import PYMC_6, merge_into, predictive, sample

N = 60
STEPS = np.arange(N, dtype=float)
MINUTES = pd.Series(pd.date_range("2024-05-01", periods=2 * N, freq="min"), name="t")
Y = np.sin(STEPS / 8) + STEPS / 30


def build(X, hold=pm.Data, latent=False, **term):
    """`twice` is a stored value that reads the term. `z` is a free variable that does."""
    with pm.Model() as model:
        mu = pbt.BART("mu", hold("x", X) if hold else X, **{"Y": Y, "m": 8} | term)
        mean = pm.Normal("z", mu, 0.2, shape=mu.shape) if latent else mu
        pm.Deterministic("seen", mean + 0)
        pm.Normal(
            "y", pm.Deterministic("twice", 2 * mu) / 2 if not latent else mean, 0.2, observed=Y
        )
    return model


def fit(model, **options):
    with model:
        step = [pm.Metropolis([model["z"]])] if "z" in model.named_vars else None
        return sample(6, tune=10, step=step, **options)


def term_in_prediction(model, trace, **options):
    """What reaches the likelihood. Neither stored Deterministic on the way may be stale."""
    with model:
        name = f"probe{len(model.named_vars)}"
        pm.Deterministic(name, model["twice"] / 2)
        found = pm.sample_posterior_predictive(
            trace, var_names=[name], progressbar=False, **options
        )
    return found[("predictions" if options.get("predictions") else "posterior_predictive")][name]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (MINUTES[:N], MINUTES[N:]),
        (1e9 + STEPS, 1e9 + STEPS[::-1]),
        (1e-12 * STEPS, 1e-12 * STEPS[::-1]),
    ],
    ids=["timestamps", "offset", "tiny"],
)
@pytest.mark.parametrize("way", ["set_data", "do", "do a constant", "freeze", "pickle"])
def test_rows_that_pymc_takes_for_unchanged_are_predicted(old, new, way):
    model = build(old, pbt.Data)
    idata, rows = fit(model), pbt.encode(model["x"], new)
    if way.startswith("do"):
        model = pm.do(model, {"x": rows}, make_interventions_shared=way == "do")
    else:
        pm.set_data({"x": rows}, model=model)
    if way == "freeze":
        model = freeze_dims_and_data(model)
    if way == "pickle":
        model = cloudpickle.loads(cloudpickle.dumps(model))
    expected = pbt.predict(idata, new)
    assert (expected.values != idata.posterior["mu"].values).any()
    assert_array_equal(term_in_prediction(model, idata), expected)


def test_as_users_run_it(default_backend):
    model = build(1e9 + STEPS)
    idata = fit(model)
    assert_array_equal(term_in_prediction(model, idata), idata.posterior["mu"])
    pm.set_data({"x": 1e9 + STEPS[::-1]}, model=model)
    assert_array_equal(term_in_prediction(model, idata), idata.posterior["mu"][..., ::-1])


@pytest.mark.filterwarnings("ignore:groups .* already exist")
@pytest.mark.parametrize("way", ["extend", "merge", "refit between"])
def test_a_second_call_is_right_although_the_first_overwrote_the_data(way):
    model = build(STEPS)
    idata = fit(model)
    pm.set_data({"x": STEPS[::-1]}, model=model)
    if way == "refit between":
        fit(model)
    for _ in range(3):
        found = term_in_prediction(model, idata, extend_inferencedata=PYMC_6 and way == "extend")
        assert_array_equal(found, idata.posterior["mu"][..., ::-1])
        if way != "extend":
            with model:
                merge_into(idata, pm.sample_posterior_predictive(idata, progressbar=False))
    pm.set_data({"x": STEPS}, model=model)
    assert_array_equal(term_in_prediction(model, idata), idata.posterior["mu"])


def reloaded(idata, tmp_path):
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    return az.from_netcdf(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "way",
    [
        *("same", "there and back", "clone", "freeze", "do", "refit", "posterior alone"),
        *("rebuilt", "restored", "only free variables", "rebuilt with other cuts"),
    ],
)
@pytest.mark.slow
def test_with_unchanged_rows_no_free_variable_is_redrawn(way, tmp_path):
    hold = None if way == "posterior alone" else pm.Data
    model = build(STEPS, hold, latent=True)
    if way == "refit":
        fit(model)
        pm.set_data({"x": STEPS[::-1]}, model=model)
    idata = fit(model, var_names=["mu_forest", "z"] if way == "only free variables" else None)
    if way == "there and back":
        for rows in (STEPS[::-1], STEPS):
            pm.set_data({"x": rows}, model=model)
    if way.startswith(("rebuilt", "restored")):
        cuts = 5 if "cuts" in way else 100
        model, idata = build(STEPS, latent=True, cuts=cuts), reloaded(idata, tmp_path)
    if way == "restored":
        pbt.restore(idata, model)
    copy = {
        "clone": clone_model,
        "freeze": freeze_dims_and_data,
        "do": lambda x: pm.do(x, {"x": STEPS}),
    }
    with (
        copy.get(way, lambda x: x)(model),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        found = predictive(idata.posterior if way == "posterior alone" else idata, "seen")
    assert_array_equal(found["seen"], idata.posterior["z"])


def test_with_changed_rows_a_free_variable_is_treated_as_pymc_treats_it():
    model = build(1e9 + STEPS, latent=True)
    idata = fit(model)
    with model:
        pm.set_data({"x": 1e9 + STEPS[::-1]})
        if PYMC_6:
            with pytest.warns(UserWarning, match="implicitly frozen.*'z'"):
                predictive(idata, "seen")
        else:
            assert (predictive(idata, "seen")["seen"].values != idata.posterior["z"].values).all()


@pytest.mark.parametrize("kind", ["MultiTrace", "points"])
def test_other_kinds_of_trace(kind):
    model = build(STEPS, None)
    trace = fit(model, return_inferencedata=False)
    given = trace if kind == "MultiTrace" else list(trace.points())
    assert_array_equal(term_in_prediction(model, given)[0], trace["mu"])


def test_a_second_model_on_other_rows_never_reuses_the_fit():
    idata = fit(build(STEPS, None))
    with pytest.raises(LookupError, match="restore"):
        term_in_prediction(build(STEPS[::-1], None), idata)


FRAME = pd.DataFrame({"a": STEPS, "b": STEPS % 7})


@pytest.mark.parametrize("way", ["pandas", "polars", "set_data after do", "sample"])
def test_a_frame_that_do_reads_by_position_is_reported(way):
    model, swapped = build(FRAME, pbt.Data), FRAME[["b", "a"]]
    idata, encoded = fit(model), pbt.encode(model["x"], swapped[::-1])
    copy = pm.do(model, {"x": encoded})
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_array_equal(term_in_prediction(copy, idata), idata.posterior["mu"][..., ::-1])
    if way == "set_data after do":
        pm.set_data({"x": swapped}, model=copy)
    else:
        copy = pm.do(model, {"x": pl.from_pandas(swapped) if way == "polars" else swapped})
    with pytest.warns(UserWarning) as caught:
        fit(copy) if way == "sample" else term_in_prediction(copy, idata)
    assert sum("read by position, as 'a', 'b'" in str(w.message) for w in caught) == 1


def test_so_is_one_behind_an_expression():
    model = build(FRAME, lambda name, X: pbt.Data(name, X)[::-1])
    idata = fit(model)
    with pytest.warns(UserWarning, match="'x' did not come straight from encode"):
        term_in_prediction(pm.do(model, {"x": FRAME[["b", "a"]]}), idata)


def test_columns_that_set_data_labels_in_another_order_are_refused():
    model = build(
        FRAME,
        lambda name, X: pm.Data(name, X, dims=("obs", "feature"), coords={"feature": ["a", "b"]}),
    )
    idata = fit(model)
    pm.set_data({"x": FRAME[["b", "a"]]}, model=model, coords={"feature": ["b", "a"]})
    for use in (lambda: term_in_prediction(model, idata), lambda: fit(model)):
        with pytest.raises(ValueError, match="coords of 'feature' are now 'b', 'a'"):
            use()


@pytest.mark.parametrize("in_trace", [True, False])
def test_new_trees_can_be_drawn_on_purpose(in_trace):
    model = build(STEPS)
    idata = fit(model, var_names=None if in_trace else ["mu"])
    argument = "sample_vars" if PYMC_6 else "var_names"
    with model:
        if not in_trace:
            with pytest.raises(LookupError, match=f"on purpose, list it in `{argument}`"):
                predictive(idata)
        names = {argument: ["mu_forest", "mu"]}
        new = pm.sample_posterior_predictive(idata, **names, progressbar=False, random_seed=0)
        again = pm.compute_deterministics(new.posterior_predictive, progressbar=False)
    assert (new.posterior_predictive["mu_forest"] < 0).all()
    assert_array_equal(new.posterior_predictive["mu"], again["mu"])
