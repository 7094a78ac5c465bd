"""The default number of sweeps, and the warning when it was not enough."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_bart_tree as pbt
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.tuning.mixing import autocorrelation_times
from pymc_bart_tree.tuning.schedule import SweepSchedule
from tests.helpers import friedman, optimised, sample
from tests.sampler.running import new_chain

X, _, Y = friedman(800, 5)
SLOW = "the fitted function has NOT converged"


def test_autocorrelation_times_are_those_of_an_autoregression():
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(5000, 100)), axis=0)
    # Each has a relative standard error of about 0.15.
    assert autocorrelation_times(series).mean() == pytest.approx(1.8 / 0.2, rel=0.07)
    assert autocorrelation_times(np.full((50, 2), 0.1)).tolist() == [1, 1]


def tuned(fit_time, other_time=1, rows=1000, tune=1000, calls=0, in_tuning=False, **term):
    """The sweeps chosen for a simulated chain with these autocorrelation times, in sweeps."""
    schedule = SweepSchedule(new_chain(DEFAULT_MOVES, X=np.arange(9), **term).prior, rows)
    rng, times = np.random.default_rng(0), np.r_[other_time, np.full(100, fit_time)]
    state, made = rng.normal(size=times.size), []
    while len(made) < tune:
        sweeps = schedule.sweeps(True, calls)
        made += [sweeps] + [0] * schedule.rest
        kept = ((times - 1) / (times + 1)) ** sweeps
        state = kept * state + np.sqrt(1 - kept**2) * rng.normal(size=times.size)
        schedule.observe(sweeps, state[1:] + rng.normal(), [state[:1]])
    chosen = schedule.sweeps(False, calls)
    assert schedule.sweeps(False, calls) == chosen
    return np.array(made) if in_tuning else chosen


@pytest.mark.parametrize("tune", [250, 1000])
@pytest.mark.parametrize("time", [5, 40, 120])
def test_the_sweeps_give_nearly_the_most_ess_for_the_work(time, tune):
    """The rest of a draw costs about six sweeps. An effective draw takes at most about three."""
    sweeps, chosen = np.arange(1, 200), tuned(time, rows=500, tune=tune)
    kept = ((time - 1) / (time + 1)) ** sweeps
    efficiency = (1 - kept) / (1 + kept) / (sweeps + 6)
    assert efficiency[chosen - 1] > 0.9 * efficiency.max() and time / chosen < 3.75


@pytest.mark.parametrize("time", [1, 5, 40, 120])
def test_the_trees_rest_only_in_later_tuning(time):
    made = tuned(time, rows=500, in_tuning=True)
    assert made[:200].all() and (made[200:] == 0).any()
    assert 0.15 < made[200:].mean() / tuned(time, rows=500) < 0.6


def test_many_rows_get_a_margin_for_what_tuning_cannot_see():
    assert 2.25 < 40 / (tuned(40, rows=4500) / 3) < 3.75


def test_a_slow_parameter_gets_sweeps_but_fewer_than_a_slow_fit():
    assert 3 * tuned(1) < tuned(30) < tuned(30, other_time=1e5) < tuned(1e5)
    assert tuned(1, other_time=1e5) < tuned(30) / 3  # Here the trees are not the cause.


def test_a_short_tuning_leaves_the_first_guess():
    assert tuned(1) < tuned(1, tune=0) == tuned(1, tune=60) == tuned(1e5, tune=150)


def test_a_hopeless_chain_costs_a_bounded_amount():
    """However slowly it mixes, and whatever makes its sweeps dear."""
    most = tuned(1e5)
    assert tuned(1e3) == most and 2 * tuned(40) < most <= 100
    assert 1 <= tuned(1e5, calls=24) <= most / 10
    for rows, m in ((10_000, 200), (50_000, 200), (10_000, 2000)):
        assert 0 < tuned(1e5, rows=rows, m=m) * rows * m < 1e8  # Visits of a row to a tree.


def test_a_few_trees_give_up_on_a_large_table_where_the_budget_cannot_be_enough():
    assert tuned(100, rows=10_000) < tuned(30, rows=10_000) / 2
    # More sweeps still pay where they are cheap, the table is small, or the trees are many.
    assert tuned(75, rows=10_000, m=50) >= tuned(30, rows=10_000, m=50)
    assert tuned(1e5, rows=4000) >= tuned(30, rows=4000)
    assert tuned(1e5, rows=10_000, m=2000) >= tuned(30, rows=10_000, m=2000)


def test_a_wide_forest_gets_a_few_sweeps_however_fast_it_mixes_and_however_dear_they_are():
    for rows, m in ((5000, 2000), (50_000, 5000)):
        assert 2 * tuned(1, rows=rows, m=m) < tuned(1, rows=rows, m=m, wide=True) < 10


LIKELIHOODS = {
    "conjugate": lambda f, sd: pm.Normal("y", f, sd, observed=Y),
    "probit": lambda f, sd: pm.Bernoulli("y", pm.math.invprobit((f - 14) / sd), observed=Y > 14),
    "general": lambda f, sd: pm.Laplace("y", f, sd, observed=Y),
}


@pytest.mark.once
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("route", "soft"),
    [("conjugate", False), ("conjugate", True), ("probit", False), ("general", False)],
)
def test_sweeps_follow_the_difficulty_and_are_fixed_after_tuning(route, soft):
    sweeps = []
    for sd in (300, 1):
        with pm.Model():
            LIKELIHOODS[route](pbt.BART("f", X, Y, m=50, soft=soft), sd)
            stats = sample(10, tune=300, **optimised()).sample_stats
        assert stats["f_route"].values.flat[0] == route
        assert np.ptp(stats["f_sweeps"].values) == 0
        sweeps.append(int(stats["f_sweeps"].max()))
    assert sweeps[1] > 2 * sweeps[0]


def warnings_of(sd, **options):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.Normal("y", pbt.BART("f", X[:200], Y[:200], m=10), sd, observed=Y[:200])
        idata = sample(**{"draws": 400, "tune": 60, "compute_convergence_checks": True} | options)
    return idata, [str(w.message) for w in caught if SLOW in str(w.message)]


@pytest.mark.slow
def test_pm_sample_warns_once_and_alike_from_workers():
    (one, in_turn), (other, at_once) = (warnings_of(0.5, chains=2, cores=n) for n in (1, 2))
    assert len(in_turn) == 1 and in_turn == at_once
    assert "pm.sample(tree={'sweeps': " in in_turn[0] and "wide=True" not in in_turn[0]
    assert not pbt.convergence_report(one).attrs["converged"]
    np.testing.assert_array_equal(one.posterior["f"], other.posterior["f"])


@pytest.mark.parametrize(
    ("sd", "options", "count"),
    [
        (0.5, {"chains": 1}, 1),
        (0.5, {"compute_convergence_checks": False}, 0),
        (30, {"chains": 2}, 0),
        (30, {"chains": 1}, 0),
    ],
)
def test_the_warning_comes_only_when_due(sd, options, count):
    assert len(warnings_of(sd, **options)[1]) == count
