"""The periods and the prior are those that the manual states, in any unit of time."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.tuning.schedule import SweepSchedule

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG, N = np.random.default_rng(1), 400
X, LIFETIME = RNG.uniform(size=(N, 3)), RNG.weibull(0.7, N)
COHORTS = {
    "plain": (np.minimum(LIFETIME, 2), LIFETIME < 2),
    "one event": (np.minimum(LIFETIME, 1), LIFETIME.min() == LIFETIME),
    "heavy censoring": (np.minimum(LIFETIME, 0.01), LIFETIME < 0.01),
    "ties": (np.ceil(np.minimum(LIFETIME, 4)), LIFETIME < 4),
    "zeros": (np.floor(10 * np.minimum(LIFETIME, 3)), LIFETIME < 3),
    "every event at 0": (np.where(LIFETIME < 0.1, 0, 5), LIFETIME < 0.1),
    "one time": (np.ones(N), LIFETIME < 1),
}


def declare(time, event, **options):
    with pm.Model() as model:
        pbt.Hazard("h", X, time, event, **options)
    return model, term_nodes(model)["h"].op.term, model["h_periods"].design.breaks


def start_of(model):
    return model.point_logps(round_vals=10)["h_time"]


@pytest.mark.filterwarnings("ignore:No column of X can split")
@pytest.mark.parametrize("unit", [1 / 365.25, 1e9])
@pytest.mark.parametrize("name", COHORTS)
@pytest.mark.slow
def test_the_unit_of_time_does_not_matter(name, unit):
    time, event = COHORTS[name]
    (model, term, breaks), (other, scaled, moved) = (declare(x * time, event) for x in (1, unit))
    assert_allclose(moved, unit * np.array(breaks))
    assert_allclose(scaled.center, term.center - np.log(unit))
    assert_allclose(
        [*scaled.scale, *scaled.spec.split_prior], [*term.scale, *term.spec.split_prior]
    )
    assert np.isfinite(start_of(model)) and 1.3 < term.scale[0] < 4
    densities = event.sum() if name in ("plain", "one event", "heavy censoring") else 0
    assert_allclose(start_of(other), start_of(model) - densities * np.log(unit))


def crossing(time, event, edges, half):
    halves = np.array([half, ~half]).T
    exposure = np.diff(np.minimum(time, edges[:, None]) @ halves, axis=0)
    events = np.diff(1 * (event & (time <= edges[:, None])) @ halves, axis=0)
    expected = exposure * (events.sum(axis=1) / exposure.sum(axis=1))[:, None]
    expected *= events.sum(axis=0) / expected.sum(axis=0)
    return np.mean(np.log((events + 0.5) / (expected + 0.5)) ** 2)


def test_the_prior_does_not_depend_on_the_order_of_the_rows():
    rows = pd.DataFrame(
        {"site": np.resize(list("abcde"), N), "dose": np.where(X[:, 0] < 0.2, np.nan, X[:, 1])}
    )
    rows, scales = rows.assign(t=LIFETIME ** (1 + 2 * (rows["site"] > "c")), dead=True), []
    for own in (rows, rows.sample(frac=1, random_state=0)):
        with pm.Model() as model:
            pbt.Hazard("h", own, "t", "dead")
        scales.append(term_nodes(model)["h"].op.term.scale)
    assert_allclose(*scales)


def test_the_defaults_are_as_stated():
    time, event = COHORTS["plain"]
    _, term, breaks = declare(time, event)
    count, times = round(event.sum() ** (1 / 3)), np.sort(time[event])
    exposure = np.minimum(time, times[:, None]).sum(axis=1)
    share = (np.arange(1, times.size + 1) / times.size + exposure / exposure[-1]) / 2
    assert breaks == [times[np.abs(share - (at / count) ** 1.5).argmin()] for at in range(1, count)]

    edges, rate = np.r_[0, breaks, 9], event.sum() / time.sum()
    expected = rate * np.diff(np.minimum(time, edges[:, None]).sum(axis=1))
    events = np.diff((times <= edges[:, None]).sum(axis=1))
    v = 0.81 + np.mean(np.log((events + 0.5) / (expected + 0.5)) ** 2)
    w = max(crossing(time, event, edges, x > np.median(x)) for x in X.T)
    assert_allclose([*term.center, *term.scale], [np.log(rate), np.sqrt(1 + v + 2 * w)])
    assert_allclose(term.spec.split_prior, np.array([1 / 3, 1 / 3, 1 / 3, v]) / (1 + v))
    assert (term.spec.m, term.spec.beta, term.center_sd) == (75, 1, 0)
    assert term.spec.schema.columns[-1].cuts.tolist() == breaks
    assert_allclose(declare(time, event, k=4)[1].scale, term.scale / 2)


def test_a_long_time_without_events_gets_a_period_of_its_own():
    time, event = np.where(LIFETIME < 1, LIFETIME, 9), LIFETIME < 1
    assert declare(time, event, periods=4)[2][3:] == [time[event].max()]


def test_a_rounded_event_is_at_risk_for_half_of_its_last_unit():
    time = np.r_[1, 3, 3, 3, 3, 0, np.full(N - 6, 3)]  # The 0 lies in the first unit.
    term = declare(time, np.arange(N) < 6)[1]
    assert_allclose(term.center, np.log(6 / (2 * 0.5 + 4 * 2.5 + 3 * (N - 6))))


def test_a_fixed_offset_weights_the_exposure():
    time, event = COHORTS["plain"]
    offset = 5 + X[:, 0]
    term = declare(time, event, offset=offset)[1]
    assert_allclose(term.center, np.log(event.sum() / (time * np.exp(offset)).sum()))
    assert term.center_sd == 0


def test_given_periods_are_used_as_they_are():
    time, event = COHORTS["plain"]
    assert declare(time, event, periods=[0, 0.5, 7])[2] == [0.5, 7]
    assert declare(time, event, periods=1)[2] == declare(time, event, periods=[])[2] == []
    assert len(declare(time, event, periods=30, cuts=5)[1].spec.schema.columns[-1].cuts) == 29
    assert declare(*COHORTS["ties"], periods=30)[2] == [1, 2, 3]


def test_equal_rows_share_the_forests_rows():
    time, event = COHORTS["plain"]
    with pm.Model():
        forest = pbt.Hazard("h", X[:, :2] > 0.5, time, event, periods=[0.5, 1])
    assert forest.type.shape == (4 * 3,)


def test_a_hazards_sweeps_go_by_its_events_and_not_by_its_rows():
    term = declare(*COHORTS["plain"])[1]
    assert term.events == COHORTS["plain"][1].sum()
    chosen = []
    for events in (term.events, None):
        schedule, rng = SweepSchedule(term.prior, 8000, events=events), np.random.default_rng(0)
        for fit in lfilter([1], [1, -0.5], rng.normal(size=(400, 100)), axis=0):
            schedule.observe(3, fit, [])
        chosen.append(schedule.sweeps(False))
    assert chosen[0] < 4 * 3 < chosen[1]  # The 3 were about enough, and 8,000 have a margin of 4.
