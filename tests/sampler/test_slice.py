"""One step from exact draws must give exact draws."""

import numpy as np
import pytest
from scipy import stats

from pymc_bart_tree.sampler.slice import reflecting_step, screened_step, slice_step
from tests.helpers import assert_near_zero


def two_humps(x):
    return float(np.logaddexp(-(x**2) / 2, -2 * (x - 3) ** 2 + np.log(2)))


def wrongly_screened(log_density, start, width, rng):
    """The screen is a Cauchy density."""
    return start + screened_step(
        lambda t: log_density(start + t), lambda t: -np.log1p((start + t - 1) ** 2), width, rng
    )


TARGETS = {
    "skewed and bounded": (
        lambda x: np.log(x) - x if x > 0 else -np.inf,
        lambda rng, n: rng.gamma(2, size=n),
        stats.gamma(2).cdf,
    ),
    "two humps": (
        two_humps,
        lambda rng, n: np.where(rng.random(n) < 0.5, rng.normal(size=n), rng.normal(3, 0.5, n)),
        lambda x: (stats.norm.cdf(x) + stats.norm.cdf(x, 3, 0.5)) / 2,
    ),
}


@pytest.mark.parametrize("width", [0.1, 3])
@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("step", [slice_step, reflecting_step, wrongly_screened])
def test_the_target_is_kept(step, name, width):
    (log_density, draw, cdf), rng, n = TARGETS[name], np.random.default_rng(0), 10_000
    before = draw(rng, n)
    after = np.array([step(log_density, x, width, rng) for x in before])
    assert np.mean(after != before) > 1 / 3  # Standing still would keep it too.
    counts = np.histogram(cdf(after), 10, (0, 1))[0]
    assert_near_zero((counts - n / 10) / np.sqrt(n * 0.09))


def test_a_gaussian_is_reflected_in_its_mean():
    point = reflecting_step(lambda x: -((x - 1) ** 2), 0.6, 1.0, np.random.default_rng(0))
    assert point == pytest.approx(1.4)
