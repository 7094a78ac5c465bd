"""BARTRegressor with Student's t and a forest for its scale."""

import pickle

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_bart_tree as pbt
from pymc_bart_tree.estimators import noise
from pymc_bart_tree.model.declare import Options
from tests.helpers import assert_near_zero, z_scores
from tests.kinds import X, Y

TINY = {"m": 5, "draws": 10, "tune": 10, "chains": 1, "sweeps": 1, "random_state": 0}


def varying(**options):
    return pbt.BARTRegressor(noise="varying", **TINY | options)


def test_its_intervals_are_the_quantiles_of_its_model():
    model = varying().fit(X, Y)
    mu, sigma = (pbt.predict(model.idata_, X, name).values for name in ("mu", "sigma"))
    df, interval = model.idata_.posterior["df"].values[..., None], model.predict_interval(X, 0.8)
    for end, share in zip(interval.T, (0.1, 0.9), strict=True):
        assert_allclose(stats.t.cdf(end, df, mu, sigma).mean(axis=(0, 1)), share, atol=1e-8)
    assert_allclose(model.predict(X), mu.mean(axis=(0, 1)))
    assert all(own.ndim == 2 or "split" in x for x, own in model.idata_.posterior.items())
    copy = pickle.loads(pickle.dumps(model)).set_params(noise="constant")  # The fit decides.
    assert_array_equal(copy.predict_interval(X, 0.8), interval)


def test_a_quantile_is_found_between_far_modes():
    means, scales = np.array([[0.0, 0], [1e3, 0]]), np.array([[1e-3, 1e-4], [1, 1e4]])
    for share in (1e-6, 0.3, 0.5, 0.6, 0.999):
        found = noise.t_quantile(means, scales, np.full((2, 1), 3.5), share)
        assert_allclose(stats.t.cdf(found, 3.5, means, scales).mean(axis=0), share, atol=1e-8)


def test_the_step_for_the_degrees_of_freedom_keeps_the_models_conditional():
    weight, term = np.arange(60) % 3 + 0.5, dict.fromkeys(["categorical"]) | Options()._asdict()
    with pm.Model() as model:
        [step] = noise.declare_varying(X, Y, weight, term | {"m": 2})
    point, density, draws = model.initial_point(0), model.compile_logp(), []
    name, step.rng = step.vars[0].name, np.random.default_rng(0)
    grid = np.linspace(-9, 6, 150)
    heights = np.array([density(point | {name: np.array(u)}) for u in grid])
    for _ in range(2000):
        point = step.step(point)[0]
        draws.append(point[name] ** [1, 2])
    truth = [np.average(grid**power, weights=np.exp(heights - heights.max())) for power in (1, 2)]
    assert_near_zero(z_scores(draws, truth))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"noise": "t"}, "'constant' or 'varying'"), ({"q": 0.5}, "`nu` and `q`")],
)
def test_a_setting_that_it_cannot_follow_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        varying().set_params(**options).fit(X, Y)


@pytest.mark.once
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_intervals_cover_in_the_quiet_rows_and_in_the_noisy():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(2500, 2))
    is_noisy = x[:, 1] > 0.5
    y = 5 * x[:, 0] + np.where(is_noisy, 2, 0.5) * rng.standard_t(5, 2500)
    model = varying(m=30, draws=150, tune=150, sweeps=3).fit(x[:500], y[:500])
    low, high = model.predict_interval(x[500:]).T
    for rows in (is_noisy[500:], ~is_noisy[500:]):
        assert 0.84 < np.mean(((low < y[500:]) & (y[500:] < high))[rows]) < 0.96
