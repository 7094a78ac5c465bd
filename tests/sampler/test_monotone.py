"""Monotone trees: the chain and the prior's draws, against quadrature and the prior itself."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from pymc_bart_tree.forest.evaluation import evaluate
from pymc_bart_tree.sampler import hyper
from pymc_bart_tree.sampler.gibbs import sweep, update_trees
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests import monotone_oracle as oracle
from tests.helpers import FULL, ONCE, PAPER, Z_LIMIT, assert_near_zero, frequency_z_scores, z_scores
from tests.oracle import Design
from tests.sampler import hyperpriors
from tests.sampler.designs import LOGLIKS, MIXES, OTHER_DESIGNS, advancer
from tests.sampler.running import GRID, GRID_TERM, new_chain, record, shapes

pytestmark = ONCE

FOUR_TERM, FOUR = OTHER_DESIGNS["four values"]
MISSING_TERM, MISSING = OTHER_DESIGNS["numbers with missing values"]
# The term, its design, and the direction of each axis. Trees have up to 4, 6 or 8 leaves.
DESIGNS = {
    "one constrained, one free": (GRID_TERM | {"monotone": {0: 1}}, GRID, [1, 0]),
    "two opposite": (GRID_TERM | {"monotone": {0: -1, 1: 1}}, GRID, [-1, 1]),
    "a chain of four": (FOUR_TERM | {"monotone": {0: -1}}, FOUR, [-1]),
    "missing values in the column": (MISSING_TERM | {"monotone": {0: 1}}, MISSING, [1, 1, 0]),
    "a category with missing values": (
        {"X": [["a", 0], ["b", 0], [None, 0], ["a", 1], ["b", 1], [None, 1]], "monotone": {1: -1}},
        Design([([0, 1, 2, 0, 1, 2], True, 1), ([0, 0, 0, 1, 1, 1], False, 1)]),
        [0, -1],
    ),
}


@cache
def exact(name, likelihood, normalised=True):
    return oracle.one_tree(*DESIGNS[name][1:], LOGLIKS[likelihood], normalised)


def discrepancies(name, likelihood, mix="default", proposals=None, normalised=True):
    chain = new_chain(MIXES[mix], m=1, proposals=proposals, **DESIGNS[name][0])
    keys, fits = record(
        chain, advancer(chain, likelihood), 6000 if likelihood == "general" else 3000
    )
    probabilities, moments = exact(name, likelihood, normalised)
    return np.r_[frequency_z_scores(keys, probabilities), z_scores(fits, moments)]


@pytest.mark.parametrize(
    "mix", ["change", *(pytest.param(x, marks=FULL) for x in ("swap", "shift"))]
)
@pytest.mark.parametrize("name", DESIGNS)
def test_trees_and_fit_match_enumeration(name, mix):
    assert_near_zero(discrepancies(name, "gaussian", mix, proposals=3 if mix == "shift" else 1))


@pytest.mark.parametrize(
    "likelihood", ["weighted", *(pytest.param(x, marks=FULL) for x in ("probit", "general"))]
)
@pytest.mark.parametrize("name", ["one constrained, one free", "two opposite"])
def test_every_route_matches_enumeration(name, likelihood):
    assert_near_zero(discrepancies(name, likelihood))


@pytest.mark.parametrize("name", ["one constrained, one free", "a chain of four"])
def test_the_check_fails_with_the_wrong_normaliser(name):
    assert np.abs(discrepancies(name, "gaussian", normalised=False)).max() > 2 * Z_LIMIT


def test_the_check_fails_with_a_normaliser_that_is_right_for_one_rule(monkeypatch):
    """A factor of 2 for each rule differs from the true one only from three leaves on."""
    monkeypatch.setattr(
        FOUR, "trees", {t: p * 2.0 ** len(FOUR.leaves(t)) for t, p in FOUR.trees.items()}
    )
    wrong, _ = oracle.one_tree(FOUR, [-1], LOGLIKS["gaussian"], normalised=False)
    chain = new_chain(DEFAULT_MOVES, m=1, **DESIGNS["a chain of four"][0])
    keys, _ = record(chain, advancer(chain, "gaussian"), 3000)
    assert np.abs(frequency_z_scores(keys, wrong)).max() > Z_LIMIT


def test_slides_match_enumeration(monkeypatch):
    monkeypatch.setattr("pymc_bart_tree.sampler.hard.slide.windows", lambda *_: np.array([3]))
    design = Design([(list(range(6)), False, 1)], beta=2.0)
    chain = new_chain(DEFAULT_MOVES, m=1, X=np.arange(6), beta=2.0, monotone={0: 1})
    assert chain.proposals.slides
    keys, fits = record(chain, advancer(chain, "gaussian"), 3000)
    probabilities, moments = oracle.one_tree(design, [1], LOGLIKS["gaussian"])
    assert_near_zero(np.r_[frequency_z_scores(keys, probabilities), z_scores(fits, moments)])


def test_a_reversible_update_is_in_detailed_balance():
    """The general route relies on it. Leaves must look the same after a grow as before a prune."""
    chain = new_chain(MIXES["grow-prune"], m=1, **DESIGNS["a chain of four"][0])
    chain.likelihood.set_gaussian(np.zeros(6), np.zeros(6))
    keys, fits = record(
        chain, lambda _: update_trees(chain, chain.all_trees, reversible=True), 60_000
    )
    fits = np.c_[fits, fits[:, [0, 1, 3]] - fits[:, [1, 3, 5]]]
    change = np.diff([repr(key).count("None") for key in keys])
    for side in (1, -1):  # The larger tree of each pair, and then the smaller.
        arriving, leaving = fits[1:][side * change > 0], fits[:-1][side * change < 0]
        pairs = min(len(arriving), len(leaving))
        assert_near_zero(z_scores(arriving[:pairs] - leaving[:pairs], 0))


@cache
def prior_fits(m):
    return oracle.prior_fits(GRID, [1, 0], m, 200_000, np.random.default_rng(0))


def test_three_trees_match_weighted_draws_from_the_prior():
    fits = prior_fits(3)
    truth = np.average(np.c_[fits, fits**2], 0, np.exp(LOGLIKS["gaussian"](fits).sum(axis=1)))
    chain = new_chain(DEFAULT_MOVES, m=3, **DESIGNS["one constrained, one free"][0])
    assert_near_zero(z_scores(record(chain, advancer(chain, "gaussian"), 2000)[1], truth))


@pytest.mark.parametrize("source", ["prior draws", "default moves", "the paper's moves"])
def test_the_thinned_prior_is_recovered(source):
    moves = PAPER if "paper" in source else DEFAULT_MOVES
    chain, keys, fits = new_chain(moves, m=3, **DESIGNS["one constrained, one free"][0]), [], []
    chain.likelihood.set_gaussian(np.zeros(6), np.zeros(6))
    for _ in range(3000):
        if source == "prior draws":
            trees = chain.prior.draw_trees(chain.state.prior, 3**-0.5, chain.rng)
            chain.state = chain.state._replace(trees=trees)
        else:
            sweep(chain, 25)
        keys.append(shapes(chain)[0])
        fits.append(chain.fit())
    assert_near_zero(frequency_z_scores(keys, oracle.tree_probabilities(GRID, [1, 0], 3)))
    fits, truth = np.array(fits), prior_fits(3)
    assert_near_zero(z_scores(np.c_[fits, fits**2], np.c_[truth, truth**2].mean(axis=0)))


@pytest.mark.parametrize(("columns", "constrained"), [(1, 1), (5, 1), (5, 3), (20, 20)])
def test_center_and_scale_hold_on_average_over_the_rows(columns, constrained):
    X = np.random.default_rng(0).uniform(size=(300, columns))
    chain = new_chain(DEFAULT_MOVES, X=X, beta=2.0, monotone=dict.fromkeys(range(constrained), 1))
    fits = np.empty((500, 1, 300))
    for fit in fits:
        evaluate(chain.prior.draw(0.0, 1.0, chain.rng)[0], chain.state.table, fit)
    assert_near_zero(z_scores(fits.mean(axis=2), 0))
    assert fits.std(axis=0).mean() == pytest.approx(1, abs=0.1)


def hyperprior_discrepancies():
    """With this thinning, the share of trees that is kept depends much on s."""
    return hyperpriors.discrepancies(rounds=3, updates=10, m=40, monotone={0: 1})


def test_the_chain_keeps_both_hyperpriors():
    assert_near_zero(hyperprior_discrepancies())


def test_the_check_fails_without_the_discarded_trees(monkeypatch):
    monkeypatch.setattr(hyper, "_with_discarded", lambda trees, *_: [trees])
    assert np.abs(hyperprior_discrepancies()).max() > Z_LIMIT


@pytest.mark.parametrize("precision", [1e2, 1e6])
def test_leaves_that_the_data_oppose_meet_at_their_pooled_mean(precision):
    """The chain starts with the rule, and with leaves that are far apart."""
    y, chain = np.array([1.0, -0.6]), new_chain(DEFAULT_MOVES, m=1, X=[0, 1], monotone={0: 1})
    for direction in (-1, 1):  # The first lets it grow the rule.
        chain.state.monotone.direction[:] = direction
        chain.set_leaves(np.sort(chain.leaves()))
        chain.likelihood.set_gaussian(precision * (y - chain.fit()), np.full(2, precision))
        sweep(chain, 50)
    fits = np.array([sweep(chain, 1) or chain.fit() for _ in range(2000)])
    level = stats.norm(0.4 * precision / (2 * precision + 1), (2 * precision + 1) ** -0.5)
    assert (fits[:, 1] >= fits[:, 0]).all()
    assert np.diff(fits).mean() < 2 / precision
    standard = (fits.mean(axis=1) - level.mean()) / level.std()
    assert_near_zero(z_scores(np.c_[standard, standard**2], [0, 1]))
