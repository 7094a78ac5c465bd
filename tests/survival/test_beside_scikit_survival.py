"""With no covariates, the curves are those of Kaplan and Meier, and of Aalen and Johansen.

Both come from the same data, so they must agree within two posterior sds at each time that is
tried. That leaves room for the steps of the one and the periods of the other.
"""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.survival.summaries import kaplan_meier
from tests.helpers import DRAWS
from tests.survival.cohort import NO_MEDIAN, run

peer = pytest.importorskip("sksurv.nonparametric")  # CI installs it for them.
pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)]
RNG, N = np.random.default_rng(0), 600
LIFETIME, LIMIT, CHANCE = RNG.weibull(1.4, N), RNG.uniform(0.3, 3, N), RNG.uniform(size=N)
TIME, EVENT = np.minimum(LIFETIME, LIMIT), LIFETIME < LIMIT
CAUSE = EVENT * (1 + (CHANCE < TIME / 2))
COHORTS = {
    "plain": (TIME, EVENT, None),
    "delayed entry": (TIME, EVENT, np.where(CHANCE < 0.3, 0, TIME * RNG.uniform(size=N))),
    "heavy censoring": (np.minimum(TIME, 0.15), EVENT & (TIME < 0.15), None),
    "rounded, with delayed entry": (np.ceil(4 * TIME), EVENT, np.floor(4 * TIME * CHANCE**2)),
    "a fifth die at 0": (np.where(CHANCE < 0.2, 0, TIME), EVENT | (CHANCE < 0.2), None),
    "half are cured": (np.where(CHANCE < 0.5, 20, LIFETIME), CHANCE >= 0.5, None),
}


def at(times, steps, values):
    return values[..., np.searchsorted(steps, times, side="right") - 1]


def curves_of(time, event, entry, times):
    with pm.Model():
        pbt.Hazard("h", None, time, event, entry=entry)
        return pbt.survival_curves(run(), None, times).sel(row=0)


def agrees(draws, expected):
    assert (np.abs(draws.mean(DRAWS) - expected) < 2 * draws.std(DRAWS)).all()


@pytest.mark.parametrize("name", COHORTS)
def test_kaplan_meier(name):
    time, event, entry = COHORTS[name]
    times = np.quantile(time[event & (time > 0)], [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest")
    times = np.r_[times, 20] if name == "half are cured" else times
    expected = at(times, *peer.kaplan_meier_estimator(event, time, entry))
    agrees(curves_of(time, event, entry, times)["survival"], expected)
    own = kaplan_meier(0 * time if entry is None else entry, time, 1 * event, 1)
    assert_allclose(at(times, own.times, own.survival), expected)


def test_aalen_johansen():
    times = np.array([0.5, 0.75, 1, 1.5])
    expected = at(times, *peer.cumulative_incidence_competing_risks(CAUSE, TIME))[1:]
    agrees(curves_of(TIME, CAUSE, None, times)["incidence"], expected)
    own = kaplan_meier(0 * TIME, TIME, CAUSE, 2)
    assert_allclose(at(times, own.times, own.incidence), expected)


@pytest.mark.parametrize("causes", [1, 2])
@pytest.mark.parametrize("units", [1, 12], ids=["yearly", "monthly"])
def test_rounded_times_agree_at_every_recorded_time(units, causes):
    """The follow-up is five years."""
    time = np.ceil(units * np.minimum(3 * TIME, 5)) / units
    cause = np.minimum(CAUSE, causes) * (3 * TIME <= 5)
    found = curves_of(time, cause, None, times := np.unique(time))
    assert found.attrs["resolution"] == 1 / units
    agrees(found["survival"], at(times, *peer.kaplan_meier_estimator(cause > 0, time)))
    if causes > 1:
        steps = peer.cumulative_incidence_competing_risks(cause, time)
        agrees(found["incidence"], at(times, *steps)[1:])
