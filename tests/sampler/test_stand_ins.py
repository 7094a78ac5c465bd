"""Kinks and curves: exact however wrong they are, and right for the likelihoods they are for."""

import numpy as np
import pytest

from pymc_bart_tree.sampler.chain import DEFAULT_MOVES, Chain
from pymc_bart_tree.sampler.curves import Curves
from pymc_bart_tree.sampler.kinks import Kinks, find_kinks
from pymc_bart_tree.sampler.surrogate import Quadratic, Surrogate
from tests.helpers import ONCE, Z_LIMIT, assert_near_zero, frequency_z_scores, z_scores
from tests.sampler import test_soft_enumeration as soft
from tests.sampler.running import GRID, GRID_TERM, new_chain, record
from tests.sampler.test_enumeration import Y, exact

POOR = Quadratic(np.zeros(6), 0.4 * Y + 0.2, np.linspace(0.1, 0.6, 6))
# The likelihood is Student's. It has no kinks, and the curves are too low and too short for it.
WRONG = {
    "kinks": Kinks(Y + 0.2, np.array([1, 0, 0.7, 1.5, 0.01, 1])),
    "curves": Curves.from_gradient(
        lambda f: 2.2 * (Y - f) / (1 + (Y - f) ** 2) - POOR.gradient_at(f), Y, np.full(6, 2.0)
    ),
}


def discrepancies(kind, m, is_soft=False, draws=2500):
    """With two trees, a block is three sweeps."""
    chain = new_chain(DEFAULT_MOVES, m=m, soft=is_soft, proposals=2, **GRID_TERM)
    surrogate = Surrogate(chain)
    surrogate.stride.log_trees = surrogate.curved.log_trees = np.log(6 if m == 2 else 1)

    def loglik(f):
        return -1.5 * np.log1p((Y - f) ** 2 / 0.98).sum()

    options = {kind: WRONG[kind]}
    keys, fits = record(
        chain, lambda fit: surrogate.sweep(fit, POOR, loglik, 3, False, **options), draws
    )
    truth = (
        soft.exact("grid", "general", m, soft.MEAN_WIDTH) if is_soft else exact(GRID, "general", m)
    )
    return np.r_[frequency_z_scores(keys, truth[0]), z_scores(fits, truth[1][:12])]


@pytest.mark.parametrize(
    ("m", "is_soft"),
    [(1, False), pytest.param(2, False, marks=ONCE), pytest.param(1, True, marks=ONCE)],
)
@pytest.mark.parametrize("kind", WRONG)
def test_wrong_ones_match_enumeration(kind, m, is_soft):
    assert_near_zero(discrepancies(kind, m, is_soft))


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=ONCE) for kind in WRONG])
def test_the_check_fails_when_their_part_of_the_ratio_is_wrong(kind, monkeypatch):
    along = Chain.propose_along

    def with_the_wrong_sign(*arguments):
        fit, excess, accepted = along(*arguments)
        return fit, -excess, accepted

    monkeypatch.setattr(Kinks, "log_factor", lambda *_: 0.0)
    monkeypatch.setattr(Chain, "propose_along", with_the_wrong_sign)
    assert np.abs(discrepancies(kind, 1, draws=12_000)).max() > Z_LIMIT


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


def test_curves_leave_out_a_row_whose_gradient_fails():
    with np.errstate(all="ignore"):
        curves = Curves.from_gradient(np.log, np.array([0.5, 4]), np.ones(2))
    assert not curves.coefficients[:, 0].any()
    rise = np.polyval(np.r_[curves.coefficients[:, 1], 0], 1)
    assert rise == pytest.approx(5 * np.log(5) - 4 * np.log(4) - 1, rel=1e-7)
