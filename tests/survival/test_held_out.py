"""Any subjects can be scored under a fit, and each one's score is its own."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests import saved_kinds
from tests.helpers import predictive, sample
from tests.survival.cohort import NO_MEDIAN, scores

EXPECTED = NO_MEDIAN, "ignore:The times are read as rounded up", "ignore:No column of X can split"
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", *EXPECTED)]
RNG, N = np.random.default_rng(0), 120
EXACT = pd.DataFrame(
    {
        "x": RNG.uniform(size=N),
        "t": np.where(np.arange(N) % 20, RNG.exponential(3, N), 0),
        "cause": np.arange(N) % 7 % 4,
    }
)
COHORTS = {"exact": EXACT, "yearly": EXACT.assign(t=np.ceil(EXACT["t"]).clip(1))}
FOLDS = {
    "one subject": "index == 1",
    "an event at the start": "index == 100",
    "censored at the start": "index == 0",
    "nobody has an event": "cause == 0",
    "only the first cause": "cause < 2",
    "the first cause is lacking": "cause in (0, 2)",
    "even years": "t % 2 < 0.5 and cause < 3",
}


def declare(rows, coords=None, **options):
    with pm.Model(coords=coords) as model:
        pbt.Hazard("h", rows, "t", "cause", **{"m": 3} | options)
    return model


@cache
def fitted(kind, **options):
    with declare(COHORTS[kind], **options) as model:
        idata = sample(4, tune=4, tree={"sweeps": 2})
    return idata, scores(idata, model)


@pytest.mark.parametrize("fold", FOLDS)
@pytest.mark.parametrize("kind", COHORTS)
def test_a_subjects_score_does_not_depend_on_the_others(kind, fold):
    (idata, whole), rows = fitted(kind), COHORTS[kind].query(FOLDS[fold])
    assert_allclose(scores(idata, declare(rows)), whole[:, rows.index])
    periods = pbt.survival_curves(idata, rows).attrs["periods"]
    assert_allclose(scores(idata, declare(rows, periods=periods)), whole[:, rows.index])


@pytest.mark.parametrize("options", [{"soft": True}, {"k": "learn", "sparse": True}])
def test_a_fold_that_lacks_a_cause_under_other_options(options):
    (idata, whole), rows = fitted("exact", **options), EXACT.query("cause < 3")
    with declare(rows, **options) as model:
        assert_allclose(scores(idata, model), whole[:, rows.index])
        assert predictive(idata, "h")["h"].sizes["h_cause"] == 2


def test_finer_times_are_scored_as_the_fit_would_have_recorded_them():
    (idata, whole), rows = fitted("yearly"), EXACT.query("cause > 0 and t % 1 > 0.05")
    with pytest.warns(UserWarning, match="no 0"):
        model = declare(rows)
    with pytest.warns(UserWarning, match="are rounded up to the next one"):
        assert_allclose(scores(idata, model), whole[:, rows.index])


def test_other_subjects_get_draws_on_the_fits_grid_and_of_its_causes():
    idata, rows = fitted("yearly", resolution=1)[0], EXACT.query("cause == 0")
    with declare(rows, {"h_cause": [1, 2, 3]}):
        pbt.restore(idata)
        time, cause = predictive(idata)["h_time"].values.T
    assert not (time % 1).any() and time.min() == 1 and set(cause.flat) == {1, 2, 3}
    with declare(rows):
        pbt.restore(idata)
        assert_allclose(predictive(idata)["h_time"].values.T, time)


def test_an_offset_that_differs_by_cause_tells_how_many_there_are():
    (idata, whole), rows = fitted("exact"), EXACT.query("cause == 0")
    for offset in (np.full((3, 1), np.log(2)), np.log(2)):
        assert_allclose(scores(idata, declare(rows, offset=offset)), 2 * whole[:, rows.index])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cause": np.arange(N) % 5}, {}, r"has 3 cause\(s\), and the model's .* has 4"),
        ({"cause": np.arange(N) % 2}, {"offset": np.zeros((2, 1))}, r"has 3 cause\(s\)"),
        ({"cause": np.arange(N) % 2 > 0}, {}, "does not say which of them"),
        ({}, {"resolution": 2}, "has the resolution 0, and the model's 2"),
        ({}, {"periods": [1, 2]}, "has other periods"),
        ({"t": pd.to_timedelta(EXACT["t"], "D")}, {}, "times that are plain numbers"),
    ],
)
def test_a_declaration_that_contradicts_the_fit_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        pbt.restore(fitted("exact")[0], declare(EXACT.assign(**change), **options))


def test_one_model_takes_several_fits_in_turn_and_can_still_be_fitted():
    rows, (exact, _), (yearly, expected) = COHORTS["yearly"], fitted("exact"), fitted("yearly")
    model = declare(rows)
    scores(exact, model)
    assert_allclose(scores(yearly, model), expected)
    with pytest.raises(LookupError, match="restore"):
        pm.compute_log_likelihood(exact.copy(), model=model, progressbar=False)
    pbt.restore(exact, model)
    assert_allclose(scores(sample(4, tune=4, tree={"sweeps": 2}, model=model), model), expected)


def test_a_released_fit_to_tied_times_scores_them_as_exact():
    """It was fitted without a resolution."""
    idata, time = az.from_netcdf(saved_kinds.FOLDER / "hazard.nc"), saved_kinds.TIME
    with pm.Model() as model:
        saved_kinds.FITS["hazard"]()
    found, X = scores(idata, model), saved_kinds.X
    cumulative = pbt.survival_curves(idata, X, time)["cumulative_hazard"].values
    expected = saved_kinds.EVENT * pbt.predict(idata, X.assign(time=time)).values
    assert_allclose(found, (expected - np.diagonal(cumulative, 0, 2, 3)).reshape(found.shape))


def test_a_probability_is_not_compared_with_a_density_in_silence():
    def scored(time, **options):
        with pm.Model() as model:
            pbt.Hazard("h", None, time, np.ones(N), m=2, **options)
            return scores(sample(2, tune=2), model)

    days = np.ceil(RNG.exponential(500, N))
    for time in (COHORTS["yearly"]["t"], days / 365.25):
        with pytest.warns(UserWarning, match="of a probability, and not of a density"):
            scored(time)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_allclose(scored(days / 365.25, resolution=1 / 365.25), scored(days), rtol=1e-5)


def test_a_subject_counts_once_toward_a_warning_of_extrapolation():
    """A training subject has a row for each year, and a scored one a row for each period."""
    rng = np.random.default_rng(0)

    def cohort(shift=0):
        X = pd.DataFrame(shift + rng.exponential(size=(N, 30))).add_prefix("x")
        return X.assign(id=range(N), start=0, t=4 + rng.exponential(size=N), cause=1)

    long = cohort().loc[np.repeat(range(N), 4)].assign(start=np.arange(4 * N) % 4)
    long.loc[long["start"] < 3, ["t", "cause"]] = np.c_[np.arange(3 * N) % 3 + 1, np.zeros(3 * N)]
    options = {"entry": "start", "subject": "id"}
    idata = sample(2, tune=2, model=declare(long, **options))
    for _ in range(4):
        pbt.predict(idata, rows := cohort())
        scores(idata, declare(rows, **options))
    with pytest.warns(pbt.ExtrapolationWarning, match=f"of {N} rows"):
        scores(idata, declare(cohort(9), **options))
