"""The remainder of a surrogate: exact however wrong it is, and close to its own likelihood."""

import numpy as np
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step.routes.blocks import sweep_in_blocks
from pymc_bart_tree.tuning import expansions
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.tuning.kinks import Kinks
from pymc_bart_tree.updates import surrogate
from tests.helpers import (
    FULL,
    Z_LIMIT,
    assert_near_zero,
    frequency_z_scores,
    friedman,
    optimised,
    sample,
    z_scores,
)
from tests.sampler.designs import Y, exact, soft_exact, student
from tests.sampler.running import GRID, GRID_TERM, new_chain, record
from tests.soft_oracle import MEAN_WIDTH

# Some trees are visited in long spells. With fewer sweeps a draw, a chain sees too few of those to
# estimate its own error, and z-scores come out too wide.
SWEEPS = 18


def expand(gradient, mean, sd, kinks=None):
    return expansions.expand(gradient, kinks, mean, np.full(mean.size, sd))


def wrong(name):
    """The likelihood is Student's. These are too low for it and end too soon, or have kinks."""
    kinks = Kinks(Y + 0.2, np.array([1, 0, 0.7, 1.5, 0.01, 1])) if name == "kinks" else None

    def gradient(f):
        return kinks.gradient(f) if kinks else 2.2 * (Y - f) / (1 + (Y - f) ** 2)

    q, remainder = expand(gradient, Y, 0.4, kinks)
    return q._replace(weight=np.linspace(0.3, 1, 6), gradient=q.gradient + 0.2), remainder


def discrepancies(name, m, is_soft=False, draws=2500):
    """With two trees, a block is three sweeps, and each tree is a step of its own."""
    chain = new_chain(DEFAULT_MOVES, m=m, soft=is_soft, proposals=2, **GRID_TERM)
    tuning, (q, remainder) = BlockTuning(chain.prior), wrong(name)
    tuning.block.trees = 6 if m == 2 else 1

    def advance(_):
        sweep_in_blocks(chain, student, q, tuning, SWEEPS, remainder=remainder)

    keys, fits = record(chain, advance, draws)
    truth = soft_exact("grid", "general", m, MEAN_WIDTH) if is_soft else exact(GRID, "general", m)
    return np.r_[frequency_z_scores(keys, truth[0]), z_scores(fits, truth[1][:12])]


@pytest.mark.once
@pytest.mark.parametrize("name", ["polynomials", "kinks"])
@pytest.mark.parametrize(
    ("m", "is_soft"),
    [(2, False), pytest.param(1, False, marks=FULL), pytest.param(1, True, marks=FULL)],
)
def test_a_wrong_remainder_matches_enumeration(name, m, is_soft):
    assert_near_zero(discrepancies(name, m, is_soft))


@pytest.mark.full
@pytest.mark.parametrize("name", ["polynomials", "kinks"])
def test_the_check_fails_when_its_part_of_the_ratio_is_wrong(name, monkeypatch):
    update = surrogate.update_in_steps
    monkeypatch.setattr(surrogate, "update_in_steps", lambda *x: (-update(*x)[0], 1))
    assert np.abs(discrepancies(name, 1)).max() > Z_LIMIT


@pytest.mark.parametrize("soft", [False, pytest.param(True, marks=pytest.mark.once)])
@pytest.mark.parametrize("repeats", [1, 4], ids=["distinct rows", "merged rows"])
def test_with_its_own_likelihood_nothing_is_left_to_reject(soft, repeats):
    """A polynomial of degree 5 with a kink is matched exactly, wherever the fit may go."""
    X, _, y = friedman(75, 5)
    X, y = np.tile(X, (repeats, 1)), np.resize(y, 75 * repeats + 1)[::-1][: 75 * repeats] / 10
    kinks = Kinks(y + 0.1, np.linspace(0, 0.1, y.size))
    powers = np.array([1e-4, -0.002, 0.003, -0.5, 0.1, 0])

    def gradient(f):
        return np.polyval(np.polyder(powers), f - y) + kinks.gradient(f)

    def loglik(f):
        return np.polyval(powers, f - y).sum() - kinks.strength @ abs(f - kinks.place)

    chain = new_chain(DEFAULT_MOVES, X=X, m=7, beta=2.0, soft=soft, merge=True)
    assert chain.layout.is_merged == (repeats > 1)
    q, remainder = expand(gradient, y, 1.5, kinks)
    state = surrogate.State(chain, chain.fit(), loglik(chain.fit()))
    settings = [surrogate.Settings(q, chain.rng.permutation(7), 2, remainder, 4) for _ in range(30)]
    chances, _, of_steps = np.transpose([surrogate.update(state, loglik, x)[:3] for x in settings])
    assert chances.min() > 0.995  # The sweeps' residuals are float32.
    assert 0.1 < of_steps.mean() < 0.98  # Without the remainder, some would be rejected.


def test_a_kink_is_matched_however_far_the_fit_goes_from_where_tuning_saw_it():
    kinks, chain = Kinks(Y, np.full(6, 0.2)), new_chain(DEFAULT_MOVES, m=5, **GRID_TERM)
    q, remainder = expand(kinks.gradient, Y + 0.1, 0.15, kinks)

    def loglik(f):
        return -kinks.strength @ abs(f - Y)

    state = surrogate.State(chain, chain.fit(), loglik(chain.fit()))
    settings = surrogate.Settings(q, chain.all_trees, 1, remainder, 5)
    found = [
        (surrogate.update(state, loglik, settings).chance, abs(state.fit - Y).max())
        for _ in range(100)
    ]
    chances, distances = np.transpose(found)
    assert chances.min() > 0.999 and distances.max() > 2 * remainder.reach.max()


def test_a_row_whose_gradient_fails_is_left_out():
    with np.errstate(all="ignore"):
        q, found = expand(np.log, np.array([0.1, 4]), 0.25)
    assert np.isfinite(np.r_[q.gradient, q.weight, found.coefficients.ravel()]).all()
    assert not found.coefficients[:3, 0].any()
    rise = q.gradient[1] - q.weight[1] / 2 + np.polyval(np.r_[found.coefficients[:, 1], 0], 1)
    assert rise == pytest.approx(5 * np.log(5) - 4 * np.log(4) - 1, rel=1e-5)


@pytest.mark.once
def test_a_log_sd_beside_a_mean_comes_to_have_long_blocks_that_are_accepted():
    X, f, _ = friedman(1000)
    y = np.random.default_rng(0).normal(f, np.exp(2 * X[:, 5] - 0.7))
    with pm.Model():
        pm.Normal("y", pbt.BART("f", X, y), pm.math.exp(pbt.BART("g", X, m=50)), observed=y)
        stats = sample(50, tune=190, **optimised()).sample_stats
    # Under q alone, blocks are a tree or two, and most are rejected.
    assert stats["g_sweeps"].min() > 4
    assert stats["g_accept_block"].mean() > 0.5
