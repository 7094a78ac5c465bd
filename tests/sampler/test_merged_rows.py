"""Rows that no rule can part share a place in the sweeps, and the posterior is the same."""

import numpy as np
import pytest

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.linear import leaf_sums
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import FULL, assert_near_zero, frequency_z_scores, z_scores
from tests.sampler.designs import WEIGHTS, Y, exact, soft_exact
from tests.sampler.running import GRID, GRID_TERM, GRID_X, new_chain, record
from tests.soft_oracle import MEAN_WIDTH

ROWS = np.array([5, 0, 1, 2, 3, 4, 0, 0, 2, 5, 4, 1, 3])


@pytest.mark.parametrize(("m", "soft"), [(2, False), pytest.param(1, True, marks=FULL)])
def test_they_match_enumeration(m, soft):
    """The copies of a row share its weight, and their outcomes have its outcome as their mean."""
    copies, apart = np.bincount(ROWS)[ROWS], np.linspace(-2, 2, ROWS.size)
    y = Y[ROWS] + apart - np.bincount(ROWS, apart)[ROWS] / copies
    weight = WEIGHTS["weighted"][ROWS] / copies
    term = GRID_TERM | {"X": GRID_X[ROWS], "soft": soft}
    chain = new_chain(DEFAULT_MOVES, m=m, merge=True, **term)
    assert chain.layout.order.size == 6

    def advance(fit):
        chain.likelihood.set_gaussian(weight * (y - fit), weight)
        sweep(chain, 25)

    keys, fits = record(chain, advance, 3000)
    truth = soft_exact("grid", "weighted", m, MEAN_WIDTH) if soft else exact(GRID, "weighted", m)
    moments = truth[1][np.r_[ROWS, 6 + ROWS]]
    assert_near_zero(np.r_[frequency_z_scores(keys, truth[0]), z_scores(fits, moments)])


@pytest.mark.parametrize("soft", [False, True])
def test_only_rows_that_agree_in_every_column_are_merged(soft):
    rng = np.random.default_rng(0)
    X = rng.choice([0, 0.5, 7, np.nan], (500, 3))
    chain = new_chain(DEFAULT_MOVES, X=X, m=10, merge=True, soft=soft)
    assert chain.layout.order.size == len(np.unique(np.nan_to_num(X, nan=-1), axis=0))
    chain.likelihood.set_gaussian(rng.normal(size=500), np.ones(500))
    sweep(chain, 20)
    apart = new_chain(DEFAULT_MOVES, X=X, m=10, soft=soft)
    apart.state = apart.state._replace(trees=chain.state.trees)
    np.testing.assert_allclose(chain.fit(), apart.fit(), atol=1e-6)
    lines = rng.normal(size=(2, 500))
    np.testing.assert_allclose(leaf_sums(chain, lines), leaf_sums(apart, lines), atol=1e-4)
