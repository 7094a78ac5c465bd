"""Degenerate data give the clean result, or an error that names the cause."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, predictive, quick_fit, rmse, sample

RNG = np.random.default_rng(0)
X = np.round(RNG.uniform(size=(100, 2)) * 1024) / 1024
F = 2.0 * (X[:, 0] > 0.5) + X[:, 1]
Y = RNG.normal(F, 0.3)


@pytest.fixture(scope="module")
def clean():
    return quick_fit(X, Y).posterior["mu"]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_infinities(X):
    return np.where(X.max(axis=0) == X, np.inf, np.where(X.min(axis=0) == X, -np.inf, X))


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda X: X.astype(np.float32),
        lambda X: (X * 1024).astype(np.uint16),
        lambda X: X.astype(">f8"),
        lambda X: X.tolist(),
        np.asfortranarray,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        read_only,
        lambda X: X * 1e-300,
        lambda X: (2 * X - 1) * 1.7e308,
        lambda X: X + 1e12,
        lambda X: np.exp(20 * X),
        with_infinities,
    ],
)
def test_only_the_order_of_a_column_matters(clean, rewrite):
    idata = quick_fit(rewrite(X), Y)
    assert_array_equal(idata.posterior["mu"], clean)
    assert_array_equal(pbt.predict(idata, rewrite(X)), clean)


@pytest.mark.parametrize("filler", [3.0, np.nan])
def test_a_constant_or_empty_column_is_never_split(clean, filler):
    idata = quick_fit(np.insert(X, 1, filler, axis=1), Y)
    assert_array_equal(idata.posterior["mu"], clean)
    assert (pbt.variable_inclusion(idata).mean(DRAWS) > 0).values.tolist() == [True, False, True]


def test_all_columns_constant_gives_an_intercept():
    with pytest.warns(UserWarning, match="only an intercept"):
        fit = quick_fit(np.ones((100, 2)), Y).posterior["mu"]
    assert rmse(fit, Y.mean()) < 0.05


def test_scattered_missing_values_and_an_empty_row_are_kept():
    rng = np.random.default_rng(1)
    gappy = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    gappy[0] = np.nan
    idata = quick_fit(gappy, Y)
    assert np.isfinite(idata.posterior["mu"]).all()
    assert_array_equal(pbt.predict(idata, np.ma.masked_invalid(gappy)), idata.posterior["mu"])


@pytest.mark.parametrize(("factor", "offset"), [(1e-100, 0), (1e100, 0), (1, 1e10), (1e-3, -1e6)])
@pytest.mark.slow
def test_a_response_on_any_scale(factor, offset):
    y = factor * Y + offset
    with pm.Model():
        sigma = pbt.NoisePrior("sigma", X, y)
        pm.Normal("y", pbt.BART("mu", X, y, m=10), sigma, observed=y)
        posterior = sample(40, tune=40).posterior
    assert rmse((posterior["mu"] - offset) / factor, F) < 0.2
    assert_allclose(posterior["sigma"].mean() / factor, 0.3, rtol=0.3)


@pytest.mark.filterwarnings("ignore:No column")
@pytest.mark.parametrize("rows", [20, 2, 1])
def test_few_rows_and_many_columns(rows):
    rng = np.random.default_rng(1)
    wide = rng.normal(size=(rows, 100))
    idata = quick_fit(wide, Y[:rows], scale=1)
    spread = pbt.predict(idata, rng.normal(size=(5, 100))).std(DRAWS)
    assert ((spread > 0.15) & (spread < 2)).all()
    assert pbt.predict(idata, wide[:0]).shape == (1, 30, 0)


def test_a_response_of_one_class():
    with pm.Model():
        pm.Bernoulli("y", pm.math.invprobit(pbt.BART("mu", X, np.ones(100))), observed=np.ones(100))
        fit = sample().posterior["mu"]
    assert 2 < fit.mean() < 6
    assert fit.std(DRAWS).min() > 0.2


@pytest.mark.slow
def test_floatx_float32():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        x = pm.Data("x", X + 0.1)
        mu = pbt.BART("mu", x, Y, m=10)
        pm.Normal("y", mu + pm.Normal("a", 0, 0.01), pbt.NoisePrior("sigma", x, Y), observed=Y)
        idata = sample()
        pm.set_data({"x": X[::-1] + 0.1})
        assert_array_equal(predictive(idata, "mu")["mu"][..., ::-1], idata.posterior["mu"])
    assert rmse(idata.posterior["mu"], F) < 0.2
    assert_array_equal(pbt.predict(idata, X + 0.1), idata.posterior["mu"])
