"""The log likelihood, the predictive draws and the posterior, beside calculations by hand."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.step.likelihood import Likelihood
from tests.helpers import assert_near_zero, predictive, z_scores
from tests.survival.cohort import (
    BREAKS,
    ROUNDED,
    ROWS,
    X,
    Z,
    build,
    fitted,
    hazards,
    overlaps,
    run,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The times are read as rounded")]
KINDS = [(1, False), (2, True)]


def by_hand(idata, rows, causes, unit=0):
    """Each subject's log likelihood, as (draw, subject)."""
    rates, found = hazards(idata, rows[list(X)], Z[rows.index]), {}
    for at, row in enumerate(rows.itertuples()):
        total = rates[:, :, at].sum(axis=1)
        alive = [np.exp(-total @ overlaps(row.start, t)) for t in (row.stop - unit, row.stop)]
        period = np.searchsorted(BREAKS, row.stop)
        own = rates[:, min(row.cause, causes) - 1, at, period]
        ended = (alive[0] - alive[1]) * own / total[:, period] if unit else alive[1] * own
        found[row.id] = found.get(row.id, 0) + np.log(ended if row.cause else alive[1])
    return list(found), np.transpose(list(found.values()))


def scored(idata, model):
    pbt.restore(idata, model)
    found = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
    assert list(found.log_likelihood.data_vars) == ["h_time"]
    return found


@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore::RuntimeWarning")
@pytest.mark.parametrize("unit", [0, 0.1])
@pytest.mark.parametrize(("causes", "offset"), KINDS)
def test_the_log_likelihood_is_by_subject(causes, offset, unit):
    """The cohort has delayed entry, gaps, and covariates that change."""
    idata, rows = fitted(causes, offset, unit > 0), ROUNDED if unit else ROWS
    assert ((rows["stop"] - rows["start"])[rows["cause"] > 0] < 0.1).any()
    found = scored(idata, build(causes, offset, rows))
    ids, expected = by_hand(idata, rows, causes, unit)
    values = found.log_likelihood["h_time"]
    assert values.dims == ("chain", "draw", "h_subject") and list(values["h_subject"]) == ids
    assert_allclose(values.values.reshape(expected.shape), expected)


def test_an_exact_event_at_0_lies_before_half_of_the_least_time():
    with pm.Model() as model:
        pbt.Hazard("h", None, [0, 0, 0.5, 2], [1, 0, 1, 0], periods=1, center=0)
    found = model.compile_logp(model["h_time"], sum=False)(model.initial_point())[0]
    assert_allclose(found, [np.log(1 - np.exp(-0.25)), 0, -0.5, -2])


def test_other_subjects_are_scored_in_a_second_model():
    idata, rows = fitted(2, True), ROWS[ROWS["site"] != "a"]
    rows = rows.assign(stop=rows["stop"] + 5 * (rows["cause"] > 0))
    found = scored(idata, build(2, True, rows)).log_likelihood["h_time"]
    assert_allclose(found.values.reshape(8, -1), by_hand(idata, rows, 2)[1])


@pytest.mark.filterwarnings("ignore::pymc_bart_tree.ExtrapolationWarning")
def test_other_subjects_get_event_times_in_a_second_model():
    idata, rows = fitted(), ROWS[ROWS["site"] != "a"]
    with build(rows=rows.assign(start=rows["start"] + 50, stop=rows["stop"] + 50)):
        pbt.restore(idata)
        drawn = predictive(idata)["h_time"]
    assert drawn["h_subject"].values.tolist() == list(rows["id"].unique()) and (drawn > 50).all()


def test_a_second_model_must_have_the_periods_and_an_offset():
    with pytest.raises(ValueError, match=r"periods=\[0.4, 0.9, 1.5\]"):
        pbt.restore(fitted(2, True), build(2, True, periods=[0.4, 1]))
    with pytest.raises(ValueError, match="offset=0"):
        pbt.restore(fitted(2, True), build(2))


def test_the_times_cannot_be_replaced_nor_the_offset_lengthened():
    model = build(offset=True)
    with pytest.raises(ValueError, match="holds the times that it was declared with"):
        pm.logp(model["h_time"], np.ones(40)).eval()
    pm.set_data({"z": np.zeros(len(Z) + 1, int)}, model)
    with pytest.raises(ValueError, match="must keep a value for each row"):
        model.point_logps()


@pytest.mark.parametrize("rows", [ROWS, ROUNDED], ids=["exact", "rounded"])
def test_the_sum_by_subject_is_not_taken_to_couple_rows(rows, monkeypatch):
    found, init = [], Likelihood.__init__
    monkeypatch.setattr(Likelihood, "__init__", lambda x, *a: found.append(x) or init(x, *a))
    pbt.TreeStep(model=build(2, True, rows))
    assert [likelihood.couples_rows for likelihood in found] == [False, False]


@pytest.mark.parametrize(("causes", "offset"), KINDS)
def test_predictive_draws_are_event_times(causes, offset):
    """Under one forest, a subject's cumulative hazard at its drawn time is a unit exponential."""
    idata = fitted(causes, offset).isel(chain=[0], draw=[0] * 150)
    with build(causes, offset):
        pbt.restore(idata)
        drawn = predictive(idata)["h_time"]
    rates, cumulative, surplus = hazards(idata, X, Z)[0], [], []
    for subject, rows in ROWS.sort_values("start").groupby("id"):
        stops = np.r_[rows["stop"].to_numpy()[:-1], np.inf]
        for time, *cause in drawn.sel(h_subject=subject).values.reshape(150, -1):
            (at,) = rows.index[(rows["start"] < time) & (time <= stops)]
            pieces = zip(rows.index, rows["start"], np.minimum(stops, time), strict=True)
            cumulative.append(sum(rates[:, row].sum(0) @ overlaps(*ends) for row, *ends in pieces))
            own = rates[:, at, np.searchsorted(BREAKS, time)]
            surplus += [(cause[0] == 1) - own[0] / own.sum()] if cause else []
    assert stats.kstest(cumulative, "expon").pvalue > 1e-4
    if causes > 1:
        assert_near_zero(np.mean(surplus) / stats.sem(surplus))


def test_predictive_draws_of_rounded_times_follow_the_likelihood():
    entry, rates = np.array([0, 0.3, 0, 0]), np.array([0.5, 1])
    with pm.Model():
        options = {"entry": entry, "m": 1, "scale": 1e-9, "center": np.log(rates)}
        pbt.Hazard("h", None, [0.5, 0.5, 1, 2], [1, 2, 1, 0], **options)
        drawn = pm.sample_prior_predictive(400, random_seed=0).prior_predictive["h_time"].values[0]
    assert not (drawn[..., 0] % 0.5).any()
    for time, cause in ((0.5, 1), (0.5, 2), (1, 2)):
        alive = np.exp(-rates.sum() * np.maximum(np.array([[time - 0.5], [time]]) - entry, 0))
        chance = (alive[0] - alive[1]) * rates[cause - 1] / rates.sum()
        seen = (drawn == [time, cause]).all(axis=-1).mean(axis=0)
        assert_near_zero((seen - chance) / np.sqrt(chance * (1 - chance) / 400))


def test_prior_predictive_draws_are_event_times():
    time, event = np.arange(1.0, 21), np.arange(20) % 2
    with pm.Model():
        pbt.Hazard("h", np.arange(20) % 3, time, event, entry=time / 2, m=2, scale=1e-6)
        drawn = pm.sample_prior_predictive(100, random_seed=0).prior_predictive["h_time"]
    waits = (drawn.values - time / 2).ravel()
    assert stats.kstest(waits * event.sum() / (time / 2).sum(), "expon").pvalue > 1e-4


@pytest.mark.full
@pytest.mark.parametrize("unit", [0, 0.5])
def test_a_constant_hazard_and_a_hazard_ratio_match_quadrature(unit):
    rng, z = np.random.default_rng(0), np.arange(30) % 2 + 3.0
    lifetime = rng.exponential(np.exp(3 - z))
    time, event = np.minimum(lifetime, 1), lifetime < 1
    time = unit * np.ceil(time / unit) if unit else time
    with pm.Model() as model, pytest.warns(UserWarning, match="only an intercept|far from 0"):
        pbt.Hazard("h", None, time, event, offset=pm.Normal("b") * z, periods=1, m=5)
    with model:
        posterior = run(3000, 300).posterior
    term = term_nodes(model)["h"].op.term
    f, b = (x.ravel() for x in np.meshgrid(np.linspace(-12, 8, 400), np.linspace(-3, 4, 400)))
    eta = f[:, None] + b[:, None] * z
    ended = np.log(-np.expm1(-unit * np.exp(eta))) + unit * np.exp(eta) if unit else eta
    log_density = (event * ended - time * np.exp(eta)).sum(axis=1) + stats.norm.logpdf(b)
    weights = np.exp(log_density + stats.norm.logpdf(f, term.center, np.hypot(term.scale, 3)))

    def moments(f, b):
        return np.column_stack([f, b, f**2, b**2, f * b])

    drawn = moments(posterior["h"].values.ravel(), posterior["b"].values.ravel())
    assert_near_zero(z_scores(drawn, weights @ moments(f, b) / weights.sum()))


@pytest.mark.once
def test_loo_prefers_the_model_with_the_covariate_whatever_the_periods():
    rng, fits = np.random.default_rng(0), {}
    x = np.arange(200) % 2
    time = rng.exponential(np.exp(-1.5 * x))
    for name, covariates, periods in (("full", x, 3), ("null", None, 8)):
        with pm.Model():
            pbt.Hazard(name, covariates, time, np.ones(200), periods=periods, m=10)
            fits[name] = pm.compute_log_likelihood(run(200, 100), progressbar=False)
    assert az.loo(fits["full"]).n_data_points == 200
    assert az.compare(fits).index.tolist() == ["full", "null"]
