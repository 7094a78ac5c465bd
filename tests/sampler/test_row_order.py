"""The order in which sweeps hold the rows: it saves work, and nothing outside them sees it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_bart_tree.forest.evaluation import evaluate, tabulate
from pymc_bart_tree.sampler import linear
from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.hard.row_order import order_rows
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.tuning.coupled import CoupledTuning
from tests.sampler.running import new_chain

N, RNG = 5000, np.random.default_rng(0)
# Cells are the values themselves. The levels need two words, and the rows two tiles.
CODES = np.array([RNG.integers(90, size=N), RNG.integers(70, size=N), RNG.random(N) < 0.1], "u2")
Y = CODES[0] / 45 - 1 + CODES[1] % 2 * CODES[2]


def fitted(weight):
    chain = new_chain(DEFAULT_MOVES, X=CODES.T, m=20, categorical=[1])
    chain.likelihood.set_gaussian(weight * Y, weight)
    sweep(chain, 60)
    return chain


def in_the_users_order(chain, forest):
    return evaluate(forest, tabulate(CODES, chain.prior.axes), np.empty((1, N)))[0]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_fit_and_the_likelihood_are_in_the_users_order(weighted):
    weight = 100 * RNG.uniform(size=N) ** weighted
    chain = fitted(weight)
    assert (chain.layout.order != np.arange(N)).mean() > 0.9
    fit = chain.fit()
    assert_array_equal(fit, in_the_users_order(chain, chain.freeze(0.0, 1.0)))
    assert np.std(Y - fit) < 0.3 * np.std(Y)
    assert chain.likelihood.sum_of_squares() == pytest.approx(weight @ (Y - fit) ** 2, rel=1e-4)


def test_so_are_a_probit_and_the_linear_algebra():
    chain, sign = fitted(np.ones(N)), np.sign(0.5 - CODES[2])
    assert_allclose(linear.leaf_sums(chain, Y[None]) @ chain.leaves(), Y @ chain.fit())
    leaves, imitation = linear.project_onto_leaves(chain, Y, np.arange(N) / N)
    chain.set_leaves(leaves)
    assert_allclose(imitation, chain.fit(), atol=1e-5)
    chain.likelihood.set_probit(sign * chain.fit(), sign)
    sweep(chain, 100)
    assert np.mean(np.sign(chain.fit()) == sign) > 0.99


def test_so_are_the_probes_of_a_coupled_likelihood():
    chain = new_chain(DEFAULT_MOVES, X=CODES.T, m=20, split_prior=[0, 0, 1])
    probe = CoupledTuning(chain)._from_prior[0]
    assert np.ptp(probe[CODES[2] == 0]) == np.ptp(probe[CODES[2] == 1]) == 0 < np.ptp(probe)


def test_most_words_lie_on_one_side_of_a_cut():
    axes = new_chain(DEFAULT_MOVES, X=CODES.T).prior.axes
    order = order_rows(CODES, axes, np.ones(3))
    assert_array_equal(np.sort(order), np.arange(N))
    for left in (CODES[0] < 30, CODES[1] < 50, CODES[2] < 1):
        shares = left[order][: N // 64 * 64].reshape(-1, 64).mean(axis=1)
        assert np.mean((shares > 0) & (shares < 1)) < 0.3


@pytest.mark.parametrize("rows", [64, 65, 129, 1025, 70_000])
def test_rows_that_are_all_alike_get_an_order_too(rows):
    axes = new_chain(DEFAULT_MOVES, X=CODES.T).prior.axes
    order = order_rows(np.zeros((3, rows), np.uint16), axes, np.zeros(3))
    assert_array_equal(np.sort(order), np.arange(rows))
