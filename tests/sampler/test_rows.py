"""The fused pass against plain NumPy, on more rows than one tile."""

import subprocess
import sys
import threading

import numba
import numpy as np
import pytest

from pymc_bart_tree.forest.tree import LEAF
from pymc_bart_tree.kernels import lanes
from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.hard.rows import DISMISSED, help_with_passes
from pymc_bart_tree.sampler.linear import leaf_sums
from pymc_bart_tree.sampler.moves import GROW, SHIFT
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import friedman
from tests.sampler.running import new_chain


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n", [1, 63, 64, 65, 4099])
@pytest.mark.filterwarnings("ignore:No column")
def test_the_running_residual_is_the_data_less_the_trees(n, weighted):
    X, _, y = friedman(n)
    y, weight = y / 10, 50 * np.random.default_rng(0).uniform(size=n) ** (8 * weighted)
    chain = new_chain(DEFAULT_MOVES, X=X, m=20, beta=2.0)
    chain.likelihood.set_gaussian(weight * y, weight)
    sweep(chain, 50)
    fit = chain.fit()
    assert chain.likelihood.sum_of_squares() == pytest.approx(weight @ (y - fit) ** 2, rel=1e-3)
    np.testing.assert_array_equal(fit, chain.layout.evaluate(chain.freeze(0.0, 1.0)))
    root = chain.state.trees.nodes[-1, 0]
    assert root["weight"] == pytest.approx(weight.sum() / weight.max(), rel=1e-5)


@pytest.mark.parametrize(("largest", "by_leaves"), [(10, False), (1e12, True)])
def test_light_leaves_keep_their_sums_beside_heavy_ones(largest, by_leaves):
    """A sibling's sum is a difference only where rounding is small beside the prior's precision."""
    X = np.random.default_rng(0).normal(size=(300, 2))
    weight = np.where(X[:, 0] > 1, largest, 0.5)
    chain = new_chain(DEFAULT_MOVES, X=X, m=1, beta=0.5)
    chain.proposals.slides = False  # They leave the sums of the nodes behind.
    chain.likelihood.set_gaussian(weight * np.sign(X[:, 1]), weight)
    for _ in range(20):
        sweep(chain, 20)
        nodes = chain.state.trees.nodes[0, : 2 * chain.moments().leaves - 1]
        found = nodes["weight"][nodes["axis"] == LEAF] * chain.likelihood.precision
        np.testing.assert_allclose(found, leaf_sums(chain, weight[None])[0], rtol=1e-4, atol=1e-4)
    assert chain.state.rows.state["by_leaves"][0] == by_leaves and found.size > 2


@pytest.mark.once
def test_a_tree_stops_at_the_cap_on_leaves():
    X = np.random.default_rng(0).normal(size=(3000, 4))
    chain = new_chain({"grow": 0.9, "prune": 0.1}, X=X, m=1, beta=0.0)
    chain.likelihood.set_gaussian(1e4 * X.sum(axis=1), np.full(3000, 1e4))
    sweep(chain, 20_000)
    assert 500 < chain.moments().leaves <= 512
    assert np.std(chain.fit() - X.sum(axis=1)) < 1
    np.testing.assert_array_equal(chain.fit(), chain.layout.evaluate(chain.freeze(0.0, 1.0)))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_visit_that_runs_out_of_room_for_its_sets_keeps_its_sums(weighted):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(500, 4)), 1e3 * rng.uniform(size=500) ** weighted
    moves = {"grow": 0.3, "prune": 0.1, "shift": 0.6}
    chain = new_chain(moves, X=X, m=1, beta=0.0, proposals=6000)
    chain.proposals.slides = False  # They need no sums, and leave those of the nodes behind.
    chain.likelihood.set_gaussian(weight * X[:, 0], weight)
    sweep(chain, 3)
    assert chain.state.tally[[GROW, SHIFT], 1].sum() > 3 * 1024  # Each takes 2 of 2,048 sets.
    assert chain.likelihood.sum_of_squares() == pytest.approx(
        weight @ (X[:, 0] - chain.fit()) ** 2, rel=1e-3
    )
    nodes = chain.state.trees.nodes[0, : 2 * chain.moments().leaves - 1]
    leaves = nodes[nodes["axis"] == LEAF]
    found = leaves["residual"] @ leaves["value"] * chain.likelihood.precision
    assert found == pytest.approx(weight * X[:, 0] @ chain.fit(), rel=1e-4)


@pytest.mark.parametrize("masks", [False, True])
def test_both_ways_to_add_under_a_set_agree_with_numpy(masks, monkeypatch):
    """LLVM builds either on any processor."""
    monkeypatch.setattr(lanes, "HAS_MASKS", masks)
    rng, sums = np.random.default_rng(0), np.ones(128, np.float32)
    members, values = rng.random(128) < 0.5, rng.normal(size=128).astype(np.float32)
    add_where = numba.extending.intrinsic(lanes.add_where.__wrapped__)

    @numba.njit
    def add(sums, words, values):
        for word in range(2):
            added = add_where(lanes.load(sums, word), words, word, lanes.load(values, word))
            lanes.store(sums, word, added)

    add(sums, np.packbits(members, bitorder="little").view(np.uint64), values)
    np.testing.assert_array_equal(sums, 1 + members * values)


def test_the_core_does_not_import_pymc():
    code = (
        "import sys, pymc_bart_tree.updates.surrogate, pymc_bart_tree.analysis.predict;"
        "sys.exit('pymc' in sys.modules or 'pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.once
def test_threads_change_nothing_and_do_not_outlive_a_call(monkeypatch):
    X, _, y = friedman(140_000, 5)
    fits, running = [], threading.active_count()
    for spare in (0, 2):
        monkeypatch.setattr(
            "pymc_bart_tree.sampler.hard.threads.spare_cores", lambda spare=spare: spare
        )
        chain = new_chain(DEFAULT_MOVES, X=X, m=20, beta=2.0)
        chain.likelihood.set_gaussian(10 * y, np.full(y.size, 100.0))
        sweep(chain, 20)
        fits.append(chain.fit())
        assert chain.likelihood.sum_of_squares() == pytest.approx(
            ((y - 10 * fits[-1]) ** 2).sum(), rel=1e-4
        )
        assert chain.state.trees.nodes[-1, 0]["weight"] == y.size
    np.testing.assert_array_equal(*fits)
    chain.state.rows.counters[DISMISSED] = 0
    assert help_with_passes(chain.state.rows) == 0  # With no work, it returns to sleep.
    assert threading.active_count() == running
