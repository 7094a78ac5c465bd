"""The truncated normal against SciPy, in the middle, the tails and narrow intervals."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

from pymc_bart_tree.sampler.truncated import log_mass_between, normal_between

INTERVALS = [(-np.inf, np.inf), (-1, 0.5), (-0.2, 3), (0.1, 1.3), (0.2, 1.5), (2, np.inf), (5, 5.1)]
INTERVALS += [(5, 5.3), (29.9, 30.1), (40, np.inf), (300, 300.01), (1, 1 + 1e-6), (50, 50 + 1e-7)]


@numba.njit
def mass_and_draws(low, high, rng):
    return log_mass_between(low, high), [normal_between(low, high, rng) for _ in range(5000)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_mass_and_draws_are_right(low, high, sign):
    limits = sorted([sign * float(low), sign * float(high)])
    log_mass, draws = mass_and_draws(*limits, np.random.default_rng(0))
    peak = max(low, 0)
    scaled, _ = integrate.quad(lambda x: np.exp((peak - x) * (peak + x) / 2), low, high)
    assert log_mass == pytest.approx(np.log(scaled) + stats.norm.logpdf(peak), rel=0, abs=1e-7)
    assert stats.kstest(draws, stats.truncnorm(*limits).cdf).pvalue > 1e-5


@pytest.mark.parametrize("limits", [(2.0, 2.0), (1e200, np.inf), (np.nan, np.nan)])
def test_limits_that_leave_no_room_end_the_draw(limits):
    log_mass, draws = mass_and_draws(*limits, np.random.default_rng(0))
    np.testing.assert_equal(np.array(draws), limits[0])
    assert np.isfinite(log_mass) == (limits[0] == 2)
