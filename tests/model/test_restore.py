"""A second model predicts with a trace's trees, cuts and levels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_bart_tree as pbt
from tests.helpers import merge_into, predictive, quick_fit, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, N = np.random.default_rng(0), 150
SIZES = pd.CategoricalDtype(["small", "medium", "large"], ordered=True)
FRAME = pd.DataFrame(
    {
        "dose": np.where(np.arange(N) % 9, RNG.lognormal(size=N), np.nan),
        "treated": np.arange(N) % 2,
        "site": RNG.choice(["east", "north", "south", "west"], N),
        "size": pd.Series(RNG.choice(SIZES.categories, N), dtype=SIZES),
        "ward": pd.Categorical(RNG.choice([3, 10, 25], N)),
    }
)
Y = (
    2 * FRAME["treated"] + FRAME["site"].isin(["west", "east"]) + FRAME["size"].cat.codes
).to_numpy(float)


@pytest.fixture(scope="module")
def idata():
    return quick_fit(FRAME, Y, draws=8)


def second_model(X, contained=False, **term):
    with pm.Model() as model:
        mu = pbt.BART("mu", pbt.Data("x", X) if contained else X, **{"m": 10} | term)
        pm.Deterministic("probe", mu + 0)
    return model


def predicted(model, idata):
    with model:
        return predictive(idata, "probe")["probe"]


@pytest.mark.parametrize("change", [lambda X: X * [1, -1] + [0, 1], lambda X: X[:7] * 1.1])
def test_a_second_model_on_a_plain_array(change):
    X = np.c_[RNG.normal(size=N), FRAME["treated"]]
    fit = quick_fit(X, Y, draws=8)
    model = second_model(change(X))
    pbt.restore(fit, model)
    assert_array_equal(predicted(model, fit), pbt.predict(fit, change(X)))


def test_a_frame_that_pm_data_has_stripped_of_its_names_is_reported():
    X = FRAME[["treated"]].assign(dose=np.arange(N))
    fit = quick_fit(X, Y, draws=3)
    pbt.restore(fit, second_model(X.to_numpy()))
    with pm.Model(), pytest.warns(UserWarning, match="read by position, as 'treated', 'dose'"):
        pbt.BART("mu", pm.Data("x", X[["dose", "treated"]]), m=10)
        pbt.restore(fit)


NEW_ROWS = {
    "flipped": FRAME.assign(treated=1 - FRAME["treated"]),
    "fewer levels and none missing": FRAME.query("site > 'p' and size > 'small'").dropna(),
    "other levels in the same places": FRAME.assign(site=FRAME["site"].replace("east", "west")),
    "one row": FRAME[3:4],
    "one row with a missing value": FRAME[:1],
    "other order and dtypes": FRAME.iloc[:20, ::-1].astype({"size": str, "ward": int}),
}


@pytest.mark.parametrize("contained", [False, True])
@pytest.mark.parametrize("kind", NEW_ROWS)
def test_a_second_model_on_a_frame(idata, kind, contained):
    model = second_model(NEW_ROWS[kind], contained)
    pbt.restore(idata, model)
    assert_array_equal(predicted(model, idata), pbt.predict(idata, NEW_ROWS[kind]))
    if contained:  # It now takes every level of the trace, with no warning.
        pm.set_data({"x": pbt.encode(model["x"], FRAME[::-1])}, model=model)
        assert_array_equal(predicted(model, idata), idata.posterior["mu"][..., ::-1])
        assert_array_equal(pbt.predict(idata, model["x"]), idata.posterior["mu"][..., ::-1])


def test_rows_encoded_and_copies_made_before_restore_keep_their_meaning(idata):
    model = second_model(FRAME.query("site == 'west'"), contained=True)
    with pytest.warns(UserWarning, match="not seen"):
        copy = pm.do(model, {"x": pbt.encode(model["x"], FRAME[::-1])})
    pbt.restore(idata, model)
    assert_array_equal(predicted(copy, idata), idata.posterior["mu"][..., ::-1])
    with pytest.warns(UserWarning, match="holds the codes.*Pass the table itself"):
        pbt.predict(idata, copy["x"].get_value())


def test_a_level_that_the_trace_lacks_is_reported(idata):
    new = FRAME[:9].assign(site="central")
    model = second_model(new)
    pbt.restore(idata, model)
    with pytest.warns(UserWarning, match="'site'.*'central'"):
        assert_array_equal(predicted(model, idata), pbt.predict(idata, new))


def test_traces_with_different_cuts_share_one_model(idata):
    other, model = quick_fit(FRAME[:60], Y[:60], draws=8, cuts=9), second_model(FRAME[:30])
    for trace in (idata, other):
        pbt.restore(trace, model)
    for trace in (idata.copy(), other):
        expected = pbt.predict(trace, FRAME[:30])
        with model:  # Merging a prediction must not replace the trace's own description.
            merge_into(
                trace, pm.sample_posterior_predictive(trace, var_names=["probe"], progressbar=False)
            )
        assert_array_equal(trace.posterior_predictive["probe"], expected)
        assert_array_equal(pbt.predict(trace, FRAME[:30]), expected)


def test_a_restored_model_scores_draws_its_prior_and_refits_under_the_traces_cuts(idata):
    trace = idata.copy()
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", FRAME[:40], Y[:40], m=10, cuts=1), 0.3, observed=Y[:40])
        step = pbt.TreeStep()
        pbt.restore(trace)
        found = pm.compute_log_likelihood(trace, extend_inferencedata=False, progressbar=False)
        merge_into(trace, pm.sample_prior_predictive(2))
        refit = sample(5, tune=5, step=step)
    assert_allclose(found["y"], stats.norm.logpdf(Y[:40], idata.posterior["mu"][..., :40], 0.3))
    assert_array_equal(pbt.predict(trace, FRAME), idata.posterior["mu"])
    assert_array_equal(refit.constant_data["mu_spec"], idata.constant_data["mu_spec"])
    assert_array_equal(pbt.predict(refit, FRAME[:40]), refit.posterior["mu"])


def test_one_row_with_every_option():
    options = {"m": 4, "sparse": True, "k": "learn", "dims": ("side", "obs")}

    def build(X, sides):
        with pm.Model(coords={"side": sides}) as model:
            pm.Deterministic("probe", pbt.BART("mu", X, **options) + 0)
        return model

    with build(FRAME, ["left", "right"]) as first:
        pm.Normal("y", first["mu"], observed=[Y, -Y])
        fit = sample(4, tune=4)
    model = build(FRAME[3:4], ["left", "right"])
    with pytest.raises(ValueError, match="`sparse` needs a column"):
        pbt.TreeStep(model=model)
    pbt.restore(fit, model)
    assert_array_equal(predicted(model, fit), fit.posterior["mu"][..., 3:4])
    with pytest.raises(ValueError, match="outputs' labels"):
        pbt.restore(fit, build(FRAME, ["right", "left"]))
    with pytest.raises(ValueError, match="in its columns"):
        pbt.restore(fit, build(FRAME.iloc[:, ::-1], ["left", "right"]))


@pytest.mark.parametrize(
    ("X", "term", "message"),
    [
        (FRAME.rename(columns={"dose": "age"}), {}, "columns.*'dose'.*against 'age'"),
        (FRAME.drop(columns="site"), {}, "columns"),
        (FRAME.assign(extra=1.0), {}, "columns"),
        (FRAME.assign(dose=FRAME["site"]), {}, "'dose' held numbers"),
        (FRAME.assign(dose=pd.Timestamp("2020")), {}, "'dose' was of kind 'number'"),
        (FRAME, {"m": 11}, r"`m` \(10 against 11\)"),
        (FRAME, {"shape": (2, N)}, "outputs"),
    ],
)
def test_another_term_is_refused_and_the_model_is_left_as_it_was(idata, X, term, message):
    model = second_model(X, **term)
    before = model["mu_spec"].data
    with pytest.raises(ValueError, match=message):
        pbt.restore(idata, model)
    assert_array_equal(model["mu_spec"].data, before)
