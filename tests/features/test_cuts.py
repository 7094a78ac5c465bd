"""Cuts resolve a column where its rows are dense, and in its tails."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.features.columns import cut_grid
from tests.helpers import DRAWS, quick_fit, rmse, sample


@pytest.mark.parametrize(("sign", "sentinel"), [(1, False), (-1, False), (1, True)])
def test_a_long_tail_is_resolved_by_default(sign, sentinel):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=3000)
    y = x + rng.normal(0, 0.5, 3000)
    if sentinel:  # One far value must not take the cuts that go by value.
        x[np.argmin(x)] = 1e12
    with pm.Model():
        mu = pbt.BART("mu", sign * x, y)
        pm.Normal("y", mu, 0.5, observed=y)
        idata = sample(30, tune=40, tree={"sweeps": 10})
    at = np.array([11.0, 14, 20])
    # A step function can do no better than the nearest row, with that row's noise.
    allowed = np.abs(x[:, None] - at).min(axis=0) + 2 * 0.5
    assert (np.abs(pbt.predict(idata, sign * at).mean(DRAWS) - at) < allowed).all()


def test_a_heavy_tie_has_its_own_cell_and_the_bulk_keeps_half_the_cuts():
    rng = np.random.default_rng(1)
    values = np.r_[np.ones(5000), np.exp(5 * rng.normal(size=5000))]
    cells = np.searchsorted(cut_grid(values), values)
    assert_array_equal(cells == cells[0], values == 1)
    assert np.bincount(cells[5000:]).max() <= 5000 / 47


def test_a_uniform_column_gets_even_cells():
    assert_allclose(np.diff(cut_grid(np.arange(10_000.0))), 100, atol=1)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=60), st.integers(1, 40))
def test_every_cut_is_used_and_separates_values(values, most):
    values = np.array(values)
    cuts = cut_grid(values, most)
    assert cuts.size == min(most, np.unique(values).size - 1)
    assert np.unique(np.searchsorted(cuts, values)).size == cuts.size + 1


@pytest.mark.parametrize("cuts", [1, 7, 256, 257, 1000])
def test_cuts_sets_the_grid_and_any_number_is_stored(cuts):
    x = np.linspace(0, 1, 1200)
    y = 3.0 * (x > 0.9)
    idata = quick_fit(x, y + x, cuts=cuts, m=20, draws=10)
    fit = idata.posterior["mu"]
    assert_array_equal(pbt.predict(idata, x), fit)
    steps = np.count_nonzero(np.diff(fit.values.reshape(-1, x.size)).any(axis=0))
    assert steps == cuts if cuts < 5 else 3 < steps <= cuts
    assert cuts < 100 or rmse(fit, y + x) < 0.2


def test_the_estimators_take_cuts():
    x = np.linspace(0, 1, 50)[:, None]
    model = pbt.BARTRegressor(5, cuts=2, draws=10, tune=10, chains=1).fit(x, x[:, 0])
    assert np.unique(model.predict(x)).size == 3
