"""The slide of a cut, against enumeration and against the fit worked out afresh."""

from functools import cache

import numba
import numpy as np
import pytest
from scipy import special

from pymc_bart_tree.forest.tree import LEAF, Tree
from pymc_bart_tree.sampler.gibbs import sweep, update_trees
from pymc_bart_tree.sampler.hard import slide
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import PAPER, Z_LIMIT, assert_near_zero, frequency_z_scores, z_scores
from tests.oracle import Design
from tests.sampler.running import new_chain, record

Y = np.array([1.0, -1.2, -0.9, 0.2, 1.6, -0.4, -0.7])
WEIGHTS = {"gaussian": np.full(7, 2.0), "weighted": np.array([0.2, 3, 4, 0, 2, 0.7, 5])}
SLOPE = np.sign(Y) * [1, 2, 1.5, 0, 1, 3, 2]
FIRST, SECOND = [3, 0, 2, 1, 4, 2, 1], [0, 1, 0, 0, 1, 1, 1]
TABLES = {
    "six values": ({"X": [3, 0, 2, 1, 4, 5, 2]}, [([3, 0, 2, 1, 4, 5, 2], False, 1)]),
    "a cut below": ({"X": np.c_[FIRST, SECOND]}, [(FIRST, False, 1), (SECOND, False, 1)]),
    "levels below": (
        {"X": np.c_[FIRST, SECOND], "categorical": [1]},
        [(FIRST, False, 1), (SECOND, True, 1)],
    ),
}


@pytest.fixture
def windows_of_three(monkeypatch):
    """Columns with so few values would not slide."""
    monkeypatch.setattr(slide, "windows", lambda axes, rows: np.where(axes.unordered, 1, 3))


@cache
def exact(table, likelihood):
    def loglik(f):
        if likelihood == "probit":
            return special.log_ndtr(SLOPE * f)
        return -WEIGHTS[likelihood] * (Y - f) ** 2 / 2

    return Design(TABLES[table][1], beta=2.0).one_tree(loglik)


def discrepancies(table, likelihood, spoil=lambda chain: None):
    """Shifts are rare here, so slides make most of the moves of a cut."""
    moves = {"grow": 0.45, "prune": 0.45, "shift": 0.1}
    chain = new_chain(moves, m=1, beta=2.0, **TABLES[table][0])
    spoil(chain)

    def advance(fit):
        if likelihood == "probit":
            chain.likelihood.set_probit(SLOPE * fit, SLOPE)
        else:
            chain.likelihood.set_gaussian(WEIGHTS[likelihood] * (Y - fit), WEIGHTS[likelihood])
        sweep(chain, 25)

    probabilities, moments = exact(table, likelihood)
    keys, fits = record(chain, advance, 12_000)
    return np.r_[frequency_z_scores(keys, probabilities), z_scores(fits, moments)]


@pytest.mark.full
@pytest.mark.parametrize("likelihood", ["weighted", "gaussian", "probit"])
@pytest.mark.parametrize("table", TABLES)
def test_slides_match_enumeration(table, likelihood, windows_of_three):
    assert_near_zero(discrepancies(table, likelihood))


@pytest.mark.full
@pytest.mark.parametrize("table", TABLES)
def test_the_check_fails_when_the_rows_are_out_of_order(table, windows_of_three):
    def spoil(chain):
        chain.state.by_cell.order[0] = np.arange(7)

    assert np.abs(discrepancies(table, "gaussian", spoil=spoil)).max() > 2 * Z_LIMIT


@numba.njit
def add_up_gains(*arguments):
    slide._add_up_gains(*arguments)


def test_the_gains_under_a_deep_tree_are_the_change_in_log_likelihood():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(300, 3)), rng.integers(5, size=300)]
    y, weight = X[:, 0] * X[:, 1] + X[:, 2] * (X[:, 3] % 2), 30 * rng.uniform(size=300)
    X[::7, 1] = np.nan
    chain = new_chain(DEFAULT_MOVES, X=X, m=1, beta=0.5, categorical=[3])
    chain.likelihood.set_gaussian(weight * y, weight)
    sweep(chain, 3000)
    chain.likelihood.set_gaussian(weight * y, weight)  # With one tree, R_j is y.
    state, tree = chain.state, Tree(*(field[0] for field in chain.state.trees))
    nodes, found = tree.nodes[: tree.nodes["end"][0]], {}
    for node, axis in enumerate(nodes["axis"]):
        if axis != LEAF and state.by_cell.window[axis] > 1:
            ends = state.by_cell.ends[axis]
            band = state.by_cell.order[axis, ends[10] : ends[90]]
            members = state.rows.sets.members[nodes["slot"][node]].view(np.uint8)
            band = band[np.unpackbits(members, bitorder="little")[band] == 1]
            add_up_gains(tree, node, band, state.table, state.by_cell, state.rows)
            found[node] = weight.max() * state.by_cell.gains[band.size]
    assert len(found) > 10 and {3, 4, 5} <= set(nodes["axis"])

    for node, gain in found.items():
        cut, logliks = nodes["cut"][node], []
        for nodes["cut"][node] in (90, 10):
            logliks.append(-weight @ (y - chain.sum_of(chain.all_trees)) ** 2 / 2)
        nodes["cut"][node] = cut
        assert gain == pytest.approx(logliks[0] - logliks[1], abs=1e-3)


@pytest.mark.parametrize(
    ("moves", "reversible", "slides"),
    [(DEFAULT_MOVES, False, True), (DEFAULT_MOVES, True, True), (PAPER, False, False)],
)
def test_the_papers_moves_do_not_slide(moves, reversible, slides):
    X = np.random.default_rng(0).normal(size=(200, 2))
    chain = new_chain(moves, X=X, m=5)
    chain.likelihood.set_gaussian(X[:, 0], np.ones(200))
    update_trees(chain, chain.all_trees, 20, reversible)
    assert chain.state.by_cell.gains.any() == slides
