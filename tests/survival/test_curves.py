"""Every summary equals a calculation by hand, and says what it cannot know."""

import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.forest.packing import pack
from pymc_bart_tree.survival import curves as module
from pymc_bart_tree.survival.design import Design, open_design
from pymc_bart_tree.survival.summaries import Curves
from tests.forest.fuzzing import ODD
from tests.helpers import quick_fit
from tests.survival.cohort import (
    BREAKS,
    NO_MEDIAN,
    ROUNDED,
    ROWS,
    X,
    build,
    fitted,
    hazards,
    offset_of,
    overlaps,
    scores,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)
NEW, Z = X[:6].assign(arm=list("ybyyby"), id=range(6)), np.array([0, 1, 1, 0, 2, 0])
ORIGIN, END, TIMES = ROWS["start"].min(), ROWS["stop"].max(), [2.5, 0, 0.4, 1.1]
SAVED = Path(__file__).parents[1] / "fixtures" / "format_7_hazard.nc"


def by_hand(rates, horizon):
    """The summaries of the mean curve of some rows, from their hazards (cause, row, period)."""

    def alive(t):
        return np.exp(-rates.sum(axis=0) @ overlaps(ORIGIN, t))

    def area(function, start, stop):
        points = [x for x in (ORIGIN, *BREAKS) if start < x < stop]
        return quad(function, start, stop, points=points or None)[0] if stop > start else 0

    def density(cause):
        return lambda t: np.mean(rates[cause, :, np.searchsorted(BREAKS, t)] * alive(t))

    survival, is_reached = np.array([alive(t).mean() for t in TIMES]), alive(END).mean() < 0.5
    return {
        "survival": survival,
        "cumulative_hazard": -np.log(survival),
        "median": brentq(lambda t: alive(t).mean() - 0.5, 0, END) if is_reached else np.inf,
        "restricted_mean": area(lambda t: alive(t).mean(), 0, horizon),
        "incidence": [[area(density(c), ORIGIN, t) for t in TIMES] for c in range(len(rates))],
    }


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "arm"])
@pytest.mark.parametrize(("causes", "offset"), [(1, False), (2, True)])
def test_every_summary_equals_a_hand_calculation(causes, offset, by):
    idata = fitted(causes, offset)
    found = pbt.survival_curves(
        idata, NEW, TIMES, offset=offset_of(idata, causes, Z), horizon=2, by=by
    )
    dim = "group" if by else "row"
    assert found["survival"].dims == ("chain", "draw", dim, "time")
    assert ("incidence" in found) == (causes > 1)
    if causes > 1:
        assert found["incidence"].dims == ("chain", "draw", "cause", dim, "time")
        assert_allclose(found["incidence"].sum("cause") + found["survival"], 1)
    for draw, rates in enumerate(hazards(idata, NEW[list(X)], Z)):
        for label in found[dim].values:
            own = found.isel(chain=draw // 4, draw=draw % 4).sel({dim: label})
            expected = by_hand(rates[:, NEW["arm"] == label if by else [label]], 2)
            for name in own.data_vars:
                assert_allclose(own[name], expected[name], rtol=1e-8, atol=1e-12)


def test_groups_with_hazards_of_any_size():
    rates = np.array([1e-100, 1e100, 1e-3, 1e3, 1e5])
    groups = Groups(np.arange(5), np.array([0, 0, 0, 1, 1]), 2)
    curves = Curves(np.tile(np.log(rates)[:, None], (1, 1, 1, 2)), np.array([0, 1.0]), groups)
    assert_allclose(curves.median(1e9)[0], [1e3 * np.log(2), brentq(
        lambda t: np.exp(-rates[3:] * t).mean() - 0.5, 0, 1, xtol=1e-20
    )])  # fmt: skip
    assert_allclose(curves.cumulative_hazard(np.array([2.0]))[0, 1], 2e3 + np.log(2))


def test_the_size_of_the_pieces_of_work_does_not_matter(monkeypatch):
    idata = fitted(2, True)
    options = {"offset": offset_of(idata, 2, Z), "by": "arm"}
    whole = pbt.survival_curves(idata, NEW, **options)
    monkeypatch.setattr(module, "VALUES_IN_CACHE", 1)
    monkeypatch.setattr("pymc_bart_tree.analysis.response.base.VALUES_IN_CACHE", 1)
    xr.testing.assert_allclose(pbt.survival_curves(idata, NEW, **options), whole)


def test_a_huge_result_gets_a_warning(monkeypatch):
    monkeypatch.setattr(module, "_MOST_BYTES", 16 * 8 * len(NEW))
    pbt.survival_curves(fitted(), NEW, 1)
    with pytest.warns(UserWarning, match="These curves will take"):
        pbt.survival_curves(fitted(), NEW, [1, 2])


def test_the_default_times_span_the_follow_up():
    found = pbt.survival_curves(fitted(), NEW)
    times = found["time"].values
    assert (times[0], times[-1], found.attrs["horizon"]) == (ORIGIN, END, END)
    assert set(BREAKS) <= set(times) and np.diff(times).max() <= (END - ORIGIN) / 20


def test_an_offset_is_never_dropped():
    idata = fitted(2, True)
    with pytest.raises(ValueError, match="fitted with an `offset`"):
        pbt.survival_curves(idata, NEW)

    def cumulative(offset, idata=idata):
        return pbt.survival_curves(idata, NEW, 1, offset=offset)["cumulative_hazard"]

    assert_allclose(cumulative(np.log(1 + Z)), cumulative(0) * (1 + Z[:, None]))
    by_cause = xr.DataArray([0.5, -1], coords={"cause": [2, 1]})
    assert_allclose(cumulative(by_cause), cumulative([[-1], [0.5]]))
    draws = offset_of(idata, 2, Z)
    assert_allclose(cumulative(draws, idata.sel(draw=[3, 1])), cumulative(draws).sel(draw=[3, 1]))
    two = [
        pbt.survival_curves(idata, NEW[:2], 1, offset=x)
        for x in (by_cause.rename(cause="h_cause"), by_cause)
    ]
    xr.testing.assert_equal(*two)
    with pytest.raises(ValueError, match="length of both the rows and the causes"):
        pbt.survival_curves(idata, NEW[:2], offset=by_cause.rename(cause="kind"))
    for wrong in (Z[1:], draws.rename(cause="kind"), np.nan, xr.DataArray([1, 2, 3], dims="cause")):
        with pytest.raises(ValueError, match="`offset` must be finite"):
            cumulative(wrong)
    with pytest.raises(ValueError, match="every chain and draw"):
        cumulative(draws.isel(draw=[0]))


def test_times_outside_the_follow_up_get_a_warning():
    for options in ({"times": END + 1}, {"horizon": END + 1}):
        with pytest.warns(pbt.ExtrapolationWarning, match=f"The follow-up ends at {END:.6g}"):
            pbt.survival_curves(fitted(), NEW, **options)
    with pytest.warns(pbt.ExtrapolationWarning, match="Nobody was at risk before"):
        assert (pbt.survival_curves(fitted(), NEW, ORIGIN / 2)["survival"] == 1).all()


def test_a_median_that_is_not_reached_is_infinite_and_gets_a_warning():
    with pytest.warns(UserWarning, match=r"median is not reached.* 1 of 2 row\(s\)"):
        median = pbt.survival_curves(fitted(), NEW[:2], offset=[5, -9])["median"]
    assert np.isfinite(median.sel(row=0)).all() and np.isinf(median.sel(row=1)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1]}, "`times` must be"),
        ({"times": [np.nan]}, "`times` must be"),
        ({"times": []}, "`times` must be"),
        ({"times": "h"}, "`times` must be"),
        ({"horizon": 0}, "`horizon` must be"),
        ({"var_name": "g"}, "one of 'h'"),
        ({"X": NEW.drop(columns="dose")}, "lacks the column"),
        ({"X": None}, "X has no columns"),
        ({"X": NEW[:0]}, "X has no rows"),
        ({"by": "age"}, "`by` has 1 missing|`by` has . missing"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pbt.survival_curves(fitted(), **{"X": X} | options)


def test_a_plain_forest_is_no_hazard():
    with pytest.raises(ValueError, match="no fit of Hazard"):
        pbt.survival_curves(quick_fit(X, ROWS["stop"], draws=2, tune=2), X)


@pytest.mark.filterwarnings("ignore::pymc_bart_tree.ExtrapolationWarning")
@pytest.mark.parametrize("key", Design.__dataclass_fields__)
def test_damaged_periods_are_refused_or_give_curves(key):
    idata, refused = fitted().copy(), 0
    fields = asdict(open_design(idata, "h"))
    for value in [*ODD, BREAKS[::-1], [*BREAKS[:2], np.nan]]:
        words = pack(fields | {key: value})
        idata.constant_data["h_periods"] = xr.DataArray(words, dims=f"of_{words.size}")
        try:
            survival = pbt.survival_curves(idata, X[:2], offset=0)["survival"]
            assert ((survival >= 0) & (survival <= 1)).all()
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > len(ODD) / 2


def test_the_periods_of_another_fit_are_refused():
    idata, other = fitted().copy(), Design([0.5, 1.0, 2.0], 0.0, 3.0, False, True)
    idata.constant_data["h_periods"] = xr.DataArray(other.to_array(), dims="word")
    with pytest.raises(ValueError, match="not those of its trees"):
        pbt.survival_curves(idata, NEW)


def test_a_saved_fit_gives_the_curves_that_it_gave():
    """The fixture is `fitted(2, True)`, with its curves. It is never regenerated."""
    idata = az.from_netcdf(SAVED)
    found = pbt.survival_curves(idata, NEW, TIMES, offset=offset_of(idata, 2, Z))
    assert_allclose(found["incidence"], idata.posterior["saved_incidence"], rtol=1e-10)


def test_a_saved_fit_to_rounded_times_gives_its_curves_and_its_scores():
    """The fixture is `fitted(2, True, True)`, with both. It is never regenerated."""
    idata = az.from_netcdf(SAVED.with_name("format_8_hazard.nc"))
    found = pbt.survival_curves(idata, ROUNDED, TIMES, offset=0, standardize="site")
    assert_allclose(found["incidence"], idata.posterior["saved_incidence"], rtol=1e-10)
    found = scores(idata, build(2, True, ROUNDED, periods=None, resolution=0.1))
    assert_allclose(found, idata.posterior["saved_scores"].values.reshape(found.shape))


@pytest.mark.once
def test_a_file_alone_gives_curves_that_can_be_saved(tmp_path):
    code = f"""
import sys, xarray as xr, pymc_bart_tree as pbt
rows = {{"age": [0, 1], "site": ["a", "b"], "dose": 0.5}}
curves = pbt.survival_curves(xr.open_datatree({str(SAVED)!r}), rows, offset=0, by="site")
curves.to_netcdf("curves.nc")
assert "pymc" not in sys.modules
pbt.plot_survival_curves(xr.open_dataset("curves.nc"), time=[1, 2], event=[1, 2])
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
