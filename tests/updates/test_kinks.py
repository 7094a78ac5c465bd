"""Kinks: exact however wrong they are, and right for their own likelihoods."""

import numpy as np
import pytest

from pymc_bart_tree.updates.kinks import Kinks, find_kinks
from pymc_bart_tree.updates.surrogate import Surrogate, Target
from tests.helpers import FULL, Z_LIMIT, assert_near_zero
from tests.sampler.designs import Y, student
from tests.updates.enumeration import discrepancies

POOR = Surrogate(np.zeros(6), 0.4 * Y + 0.2, np.linspace(0.1, 0.6, 6))
# The likelihood is Student's, which has no kinks.
WRONG = Target(student, Kinks(Y + 0.2, np.array([1, 0, 0.7, 1.5, 0.01, 1])))


@pytest.mark.once
@pytest.mark.parametrize(
    ("m", "is_soft"),
    [(2, False), pytest.param(1, False, marks=FULL), pytest.param(1, True, marks=FULL)],
)
def test_wrong_kinks_match_enumeration(m, is_soft):
    assert_near_zero(discrepancies(WRONG, POOR, m, is_soft))


@pytest.mark.full
def test_the_check_fails_when_their_part_of_the_ratio_is_wrong(monkeypatch):
    monkeypatch.setattr(Kinks, "log_factor", lambda *_: 0.0)
    assert np.abs(discrepancies(WRONG, POOR, 1, draws=12_000)).max() > Z_LIMIT


def test_the_weights_of_a_kink_have_their_moments():
    distance, strength = np.array([2, 0.01, -0.3]), np.array([1, 30, 4])
    kinks = Kinks(np.zeros(300_000), np.tile(strength, 100_000))
    weights = kinks.draw_weights(np.tile(distance, 100_000), np.random.default_rng(0))
    found = np.c_[weights.reshape(-1, 3), 1 / weights.reshape(-1, 3)]
    truth = np.r_[strength / abs(distance), abs(distance) / strength + 1 / strength**2]
    assert_near_zero((found.mean(axis=0) - truth) / found.std(axis=0) * 100_000**0.5)


def test_kinks_are_found_and_followed_and_smooth_peaks_are_not():
    def gradient(f, moved=0.0):
        """A quantile's kink, a hinge, a kink beyond reach, a sharp Gaussian, and no likelihood."""
        d = Y[:5] + moved + [0, 0, 50, 0, 0] - f
        return np.array([np.where(d[0] > 0, 9, -1), 4 * (d[1] > 0), np.sign(d[2]), 1e6 * d[3], 0])

    kinks = find_kinks(gradient, 5)
    moved = find_kinks(lambda f: gradient(f, 0.5), 5, kinks)
    for found, shift in ((kinks, 0), (moved, 0.5)):
        np.testing.assert_allclose(found.strength, [5, 2, 0, 0, 0])
        np.testing.assert_allclose(found.place[:2], Y[:2] + shift, atol=1e-5)
    assert find_kinks(lambda f: Y - f, 6) is None
    assert find_kinks(lambda f: f * np.nan, 6) is None


def test_a_gradient_that_underflows_is_no_kink():
    """That of log(1 - exp(-exp(f))) does so, and weights for so weak a kink would overflow."""

    def gradient(f):
        rate = np.exp(2.4 * f - np.linspace(0, 6, 200))
        with np.errstate(over="ignore"):
            return rate / np.expm1(rate)

    assert find_kinks(gradient, 200) is None
