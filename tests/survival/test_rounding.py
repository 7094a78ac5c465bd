"""The unit of rounded times is found, round-off changes nothing, and doubtful readings are told."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.survival.cohort import NO_MEDIAN, checked_for_fitting, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)
RNG, N = np.random.default_rng(0), 300
LIFETIME, AGE = RNG.exponential(2, N), np.round(RNG.uniform(20, 70, N), 1)
DEAD, EXACT = LIFETIME <= 5, np.minimum(LIFETIME, 5)
YEARS, MONTHS, DAYS = (np.ceil(EXACT * x) for x in (1, 12, 365.25))
X = {"x": np.arange(N) % 2}


def declare(time, event=DEAD, X=X, **options):
    with pm.Model() as model:
        pbt.Hazard("h", X, time, event, **{"m": 3} | options)
    return model


def design_of(*data, **options):
    return declare(*data, **options)["h_periods"].design


UNITS = {
    "years": (YEARS, 1),
    "even years": (2 * YEARS, 2),
    "years from two ages": (AGE + YEARS - AGE, 1),
    "years from two ages in float32": (np.float32(AGE + YEARS) - np.float32(AGE), 1),
    "years in whole days": (np.round(365.25 * YEARS), 365.2),
    "months in years": (MONTHS / 12, 1 / 12),
    "months in float32": (np.float32(MONTHS / 12), 1 / 12),
    "months to three decimals": (np.round(MONTHS / 12, 3), 1 / 12),
    "days in years": (DAYS / 365.25, 1 / 365.25),
    "days in seconds": (86400 * DAYS, 86400),
    "no two events a unit apart": (np.choose(np.arange(N) % 3, [6, 10, 15]), 1),
    "exact censoring": (np.where(DEAD, YEARS, RNG.uniform(0, 5, N)), 1),
    "exact": (EXACT, 0),
    "exact, with copies": (np.resize(EXACT[:50], N), 0),
    "two exact times, with copies": (np.resize(EXACT[:2], N), 0),
    "whole numbers without a tie": (np.arange(1, N + 1), 0),
}


@pytest.mark.parametrize("name", UNITS)
def test_the_unit_is_inferred(name):
    time, unit = UNITS[name]
    precision = 1e-4 if "decimals" in name else 1e-6 * ("float32" in name)
    assert_allclose(design_of(time, X=None).resolution, unit, rtol=precision)


@pytest.mark.parametrize(
    "time", [YEARS, MONTHS / 12, np.where(AGE < 30, 0, EXACT[AGE.astype(int)])]
)
def test_round_off_in_any_time_changes_nothing(time):
    """Each subject has two rows, so noise also makes overlaps, and entries before 0."""
    rows = {"start": np.r_[0 * time, time / 2], "stop": np.r_[time / 2, time]}
    event, noise = np.r_[0 * DEAD, DEAD], np.random.default_rng(1).normal(0, 1e-12, (2, 2 * N))
    fixed = {"X": {"x": np.arange(2 * N) % 3}, "subject": np.tile(np.arange(N), 2)}
    clean, noisy = (
        declare(rows["stop"] + size[0], event, entry=rows["start"] + size[1], **fixed)
        for size in (0 * noise, noise)
    )
    ours, theirs = (x["h_periods"].design for x in (clean, noisy))
    assert ours.resolution == theirs.resolution and clean["h"].type.shape == noisy["h"].type.shape
    assert_allclose(theirs.breaks, ours.breaks, rtol=0, atol=0 if ours.resolution else 1e-11)
    assert_allclose(*(x.point_logps(round_vals=9)["h_time"] for x in (clean, noisy)))


@pytest.mark.slow
def test_years_from_two_ages_give_the_very_fit_of_whole_years():
    found = []
    for time in (YEARS, AGE + YEARS - AGE):
        with declare(time):
            found.append(pbt.survival_curves(run(100, 50), X, [1, 5])["survival"])
    assert_array_equal(*found)
    draws = found[0].sel(time=1).mean("row")
    assert abs(draws.mean() - np.mean(LIFETIME > 1)) < draws.std()


def test_periods_end_on_the_grid():
    assert design_of(YEARS).breaks == [1, 2, 3, 4]
    assert set(design_of(MONTHS / 12).breaks) <= set(np.arange(60) / 12)
    assert design_of(np.ceil(10 * EXACT) * 0.1, periods=[0.3, 0.7]).breaks == [0.3, 0.7]
    model = checked_for_fitting(declare(DAYS / 365.25, periods=[1, 2]))
    assert_allclose(model["h_periods"].design.breaks, [365 / 365.25, 730 / 365.25])
    with pytest.warns(UserWarning, match="in `periods` 0.4 becomes 1"):
        model = checked_for_fitting(declare(YEARS, periods=[0.4, 1.2, 2.7]))
    assert model["h_periods"].design.breaks == [1, 3]
    assert design_of(YEARS, periods=[0.4], resolution=0).breaks == [0.4]


@pytest.mark.slow
@pytest.mark.parametrize("periods", [[16, 20, 25], None])
def test_nobody_dies_before_the_first_events_unit(periods):
    age = 17.0 + np.random.default_rng(0).geometric(0.2, N)
    with declare(np.minimum(age, 30), age <= 30, None, periods=periods, m=None):
        found = pbt.survival_curves(run(100, 100), None, 16)["survival"]
    assert found.mean() > 1 - 3 / N  # The rule of three.


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (YEARS - DEAD, {}, "suggests that they were rounded down"),
        (
            np.choose(np.minimum(YEARS, 3).astype(int), [0, 31, 59, 90]),
            {},
            "tied at times that lie",
        ),
        (np.where(np.arange(N) < 20, EXACT, YEARS), {}, "these are read as exact"),
        (EXACT, {"resolution": 1}, "event times are no multiples of the `resolution`"),
        (YEARS, {"periods": [1, 365]}, r"1 break\(s\) outside the follow-up"),
        (60 + YEARS, {"entry": np.full(N, 60), "periods": [1, 2]}, r"2 break\(s\) outside"),
    ],
)
def test_a_doubtful_reading_is_told_when_it_is_fitted(time, options, message):
    model = declare(time, **options)
    with pytest.warns(UserWarning, match=message):
        checked_for_fitting(model)


def test_a_reading_that_was_stated_or_hardly_matters_is_not_told():
    checked_for_fitting(declare(YEARS - DEAD, resolution=1))
    checked_for_fitting(declare(YEARS, resolution=0))
    checked_for_fitting(declare(np.where(AGE < 21, 0, DAYS)))
