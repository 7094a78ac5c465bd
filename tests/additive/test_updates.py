"""Each update of the curves, with no other to cover for it, and then all of them together."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_bart_tree.forest.curves import draw_curves
from pymc_bart_tree.forest.prior import score_all
from pymc_bart_tree.sampler import rescale
from pymc_bart_tree.sampler.curves import part, roots, together
from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.linear import in_order
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.step.routes import blocks
from pymc_bart_tree.tuning.blocks import BlockTuning
from pymc_bart_tree.updates import center, curves, surrogate
from tests.additive.oracle import correlation, exact_moments
from tests.helpers import FULL, Z_LIMIT, assert_near_zero, z_scores
from tests.sampler.designs import OTHER_DESIGNS
from tests.sampler.running import GRID, GRID_TERM, new_chain

pytestmark = pytest.mark.once

Y, WEIGHT = np.array([1.0, 2.5, 0.0, -1.5, 3.0, 0.5]), np.array([0.5, 2, 0.3, 1, 3, 0.2])
FIRST, SECOND = [0, 1, 2, 0, 1, 2], [0, 0, 0, 1, 1, 1]
DESIGNS = {
    "grid": (GRID_TERM, GRID, [correlation(FIRST, True), correlation(SECOND, True)]),
    "categories": (
        *OTHER_DESIGNS["categories"],
        [correlation(FIRST, False), correlation(SECOND, True)],
    ),
    "missing": (
        *OTHER_DESIGNS["numbers with missing values"],
        [correlation([0, 1, 0, 0, 1, 0], True, [0, 0, 1, 0, 0, 1])],
    ),
}


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("missing", "conjugate"),
        *(
            pytest.param(name, route, marks=FULL)
            for name in ("grid", "categories")
            for route in ("conjugate", "general")
        ),
    ],
)
def test_the_chain_matches_enumeration_and_quadrature(name, route, monkeypatch):
    monkeypatch.setattr(part, "SWEEPS_BETWEEN", 4)
    monkeypatch.setattr(rescale, "_WIDTH", 0.7)
    term, design, correlations = DESIGNS[name]
    chain, draws = new_chain(DEFAULT_MOVES, m=1, additive=True, **term), []
    poor, tuning = surrogate.Surrogate(Y + 0.3, 0 * Y, np.ones(6)), BlockTuning(chain.prior)
    for curve in chain.curves.all:
        tuning.curves[curve].step = 0.8
    for _ in range(5000):
        if route == "general":
            blocks.sweep_in_blocks(chain, lambda f: -WEIGHT @ (Y - f) ** 2 / 2, poor, tuning, 3)
        else:
            chain.likelihood.set_gaussian(WEIGHT * (Y - chain.fit()), WEIGHT)
            sweep(chain, 4)  # Each update works on the residual that the last one left.
        draws.append(np.r_[chain.fit(), 2 / chain.hyper.k, np.log(chain.curves.sds[1:])])
    draws = np.array(draws[200:])
    exact = exact_moments(design, correlations, Y, WEIGHT, 30)
    assert_near_zero(z_scores(np.c_[draws, draws**2], exact))


_rng, N = np.random.default_rng(0), 50
X = pd.DataFrame(
    {
        "number": _rng.uniform(size=N),
        "gaps": np.where(np.arange(N) % 4, _rng.integers(5, size=N), np.nan),
        "level": _rng.choice(["a", "b", "c", None], N),
    }
)
SDS = np.where(np.arange(N) % 9, _rng.uniform(0.2, 1, N), 1e9)  # Some rows say nothing.


def each(chain, state, target, q):
    for curve in chain.curves.all.tolist():
        curves.update(state, target, curves.Settings(q, curve, chain.rng.choice([0.3, 1])))


def in_blocks(chain, state, target, q):
    for block in chain.curves.blocks:
        curves.update(state, target, curves.Settings(q, block, chain.rng.choice([0.3, 1])))


def with_roots(chain, state, target, q):
    curves.update_with_roots(state, target, q, chain.curves.blocks)


def of_the_spread(chain, state, target, q):
    surrogate.update_scale(state, target, q)


def of_the_center(chain, state, target, q):
    center.update(chain, 1.0)


def discrepancies(move, is_gaussian, replicates=1000, **options):
    """A draw from the prior, with data drawn from it, is a draw from that posterior.

    After any exact move it still is, so no statistic changes on average.
    """
    chain = new_chain(DEFAULT_MOVES, X=X, m=8, cuts=12, additive=True, **options)
    prior, rng, own, changes = chain.prior, chain.rng, chain.curves, []
    noise = stats.norm(0, SDS) if is_gaussian else stats.t(3, 0, SDS)
    owner = np.repeat(own.all, np.diff(own.prior.start))

    def statistics(y):
        leaves, z = chain.leaves() / chain.leaf_variance**0.5, own.values / own.sds[owner]
        spread = [np.mean(leaves), np.mean(leaves**2), np.log(chain.hyper.k), chain.center**2]
        by_curve = np.r_[
            np.log(own.sds), np.bincount(owner, z**2), np.bincount(owner[1:], np.diff(z) ** 2)
        ]
        misfit = np.mean(np.abs(noise.cdf(y - chain.fit()) - 0.5))
        return np.r_[spread, by_curve, misfit, np.tanh(np.mean(chain.sum_of_trees() * y))]

    for _ in range(replicates):
        chain.hyper, chain.center = prior.draw_hyper(rng), rng.normal()
        trees = prior.draw_trees(chain.state.prior, chain.leaf_variance**0.5, rng)
        score_all(trees, chain.state.prior)
        chain.state = chain.state._replace(trees=trees)
        own.values, own.sds = draw_curves(own.prior, rng)
        y = chain.fit() + noise.rvs(N, random_state=rng)

        def target(fit, y=y):
            z = (y - fit) / SDS
            return -z @ z / 2 if is_gaussian else -2 * np.log1p(z**2 / 3).sum()

        is_seen = SDS < 1e9  # Under Student's t the surrogate is off its mark, and too narrow.
        q = surrogate.Surrogate(y * is_seen + 0.1 * (not is_gaussian), 0 * y, is_seen / SDS**2)
        state, before = surrogate.State(chain, chain.fit(), target(chain.fit())), statistics(y)
        for _ in range(2):
            move(chain, state, target, q)
        np.testing.assert_allclose(state.fit, chain.fit(), atol=1e-4)
        assert in_order(chain, chain.leaves())
        changes.append(statistics(y) - before)
    assert np.mean(np.any(changes, axis=1)) > 0.5  # Or nothing was tested.
    return np.mean(changes, axis=0) / np.maximum(stats.sem(changes), 1e-7)


@pytest.mark.parametrize(
    ("move", "is_gaussian", "monotone"),
    [
        (each, False, None),
        (in_blocks, False, None),
        pytest.param(with_roots, False, None, marks=FULL),
        pytest.param(with_roots, True, {"number": 1}, marks=FULL),
        *(
            pytest.param(move, True, None, marks=FULL)
            for move in (each, in_blocks, with_roots, of_the_spread, of_the_center)
        ),
    ],
)
def test_a_draw_from_the_posterior_stays_one(move, is_gaussian, monotone, monkeypatch):
    monkeypatch.setattr(together, "_MOST_CURVES", 2)  # So that there are two blocks.
    assert_near_zero(discrepancies(move, is_gaussian, monotone=monotone))


@pytest.mark.full
@pytest.mark.parametrize("move", [each, in_blocks, with_roots])
def test_the_check_fails_without_the_surrogates_part_of_the_ratio(move, monkeypatch):
    monkeypatch.setattr(surrogate.Surrogate, "change", lambda *_: 0.0)
    assert np.abs(discrepancies(move, True)).max() > Z_LIMIT


@pytest.mark.full
def test_the_check_fails_when_missing_values_are_on_the_wrong_side_of_a_root(monkeypatch):
    sides = roots.Roots._sides

    def wrong(*arguments):
        found, *others = sides(*arguments)
        return np.c_[found[:, :-1], 1 - found[:, -1]], *others

    monkeypatch.setattr(roots.Roots, "_sides", wrong)
    assert np.abs(discrepancies(with_roots, True)).max() > Z_LIMIT


def test_a_move_with_the_roots_reports_its_change_in_the_fit():
    chain = new_chain(DEFAULT_MOVES, X=X, m=100, cuts=12, additive=True)
    chain.likelihood.set_gaussian(np.zeros(N), np.ones(N))
    sweep(chain, 10)
    before = chain.fit()
    with roots.moving_roots(chain, chain.curves) as moving:
        changes = [moving.update(curve) for curve in (1, 2, 3)]
    assert np.std(changes, axis=1).min() > 0.01
    np.testing.assert_allclose(chain.fit() - before, np.sum(changes, axis=0), atol=1e-5)


def test_a_wide_tables_blocks_take_turns():
    own = new_chain(DEFAULT_MOVES, X=np.eye(230), m=1, additive=True).curves
    turns = [due for sweeps in range(3 * part.SWEEPS_BETWEEN) if (due := own.blocks_due(sweeps))]
    assert [len(due) for due in turns] == [3, 3, 2]
    assert {x for due in turns for block in due for x in block.curves} == set(own.all)


def test_roots_stay_where_a_cell_has_a_gradient_and_no_weight():
    """No observation with normal noise stands for such a likelihood."""
    chain, weight = new_chain(DEFAULT_MOVES, m=3, additive=True, **GRID_TERM), np.sign(FIRST)
    chain.likelihood.set_gaussian(np.ones(6), weight)
    with roots.moving_roots(chain, chain.curves) as moving:
        assert [np.any(moving.update(curve)) for curve in (1, 2)] == [False, True]
