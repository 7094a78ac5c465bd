"""New intervals take their place in the order of the fitted ones."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import predictive, quick_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FITTED = [(0, 1), (4, 5), (5, 6), (6, 7), (10, 11)]
Y = np.tile([0.0, 1, 2, 3, 4], 12) + np.random.default_rng(0).normal(0, 0.3, 60)
SCALES = {
    "numbers": lambda x: x,
    "times": lambda x: pd.Timestamp("2020-01-01") + pd.Timedelta(days=x),
    "durations": lambda x: pd.Timedelta(hours=x),
}


def bands(pairs, scale=SCALES["numbers"]):
    return pd.DataFrame({"band": [pd.Interval(scale(a), scale(b)) for a, b in pairs]})


@pytest.fixture(scope="module")
def idata():
    return quick_fit(bands(FITTED * 12), Y, draws=5)


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
def test_one_between_or_inside_levels_goes_with_the_nearest(scale):
    idata = quick_fit(bands(FITTED * 12, scale), Y, draws=5)
    new = bands([(1, 2), (3, 4), (9, 10), (10.25, 10.5), (0.0, 1.0)], scale)
    nearest = bands([(0, 1), (4, 5), (10, 11), (10, 11), (0, 1)], scale)
    assert_array_equal(pbt.predict(idata, new), pbt.predict(idata, nearest))


def test_levels_in_falling_order_and_through_a_container():
    falling = pd.CategoricalDtype(bands(FITTED[::-1])["band"], ordered=True)
    idata = quick_fit(bands(FITTED * 12).astype(falling), Y, draws=5)
    with pm.Model():
        x = pbt.Data("x", bands(FITTED).astype(falling))
        pbt.BART("mu", x, m=10)
        pbt.restore(idata)
        pm.set_data({"x": pbt.encode(x, bands([(9, 10), (1, 2)]))})
        found = predictive(idata, "mu")["mu"]
    assert_array_equal(found, pbt.predict(idata, bands([(10, 11), (0, 1)])))


def test_one_beyond_all_levels_is_an_extrapolation(idata):
    with pytest.warns(pbt.ExtrapolationWarning, match="'band'.* 2 of 2"):
        found = pbt.predict(idata, bands([(-5, -4), (20, 30)]))
    assert_array_equal(found, pbt.predict(idata, bands([(0, 1), (10, 11)])))


def test_one_across_a_levels_end_has_no_place(idata):
    with pytest.warns(UserWarning, match="no place in its order"):
        pbt.predict(idata, bands([(4, 6)]))


def test_a_grid_holds_only_fitted_levels(idata):
    rows = bands([(0, 1), (3, 4), (10, 11)])
    grid = pbt.partial_dependence(idata, rows, "band")["band_grid"]
    assert grid.values.tolist() == ["(0, 1]", "(10, 11]"]
    with pytest.raises(ValueError, match="must be among"):
        pbt.partial_dependence(idata, rows, "band", rows["band"])
