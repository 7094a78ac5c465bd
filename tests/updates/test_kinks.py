"""The search for a kink in each row's log likelihood."""

import numpy as np

from pymc_bart_tree.tuning.kinks import find_kinks
from tests.sampler.designs import Y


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
    """That of log(1 - exp(-exp(f))) does so."""

    def gradient(f):
        rate = np.exp(2.4 * f - np.linspace(0, 6, 200))
        with np.errstate(over="ignore"):
            return rate / np.expm1(rate)

    assert find_kinks(gradient, 200) is None
