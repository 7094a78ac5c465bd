"""A forest's memory follows the size of its trees."""

import numpy as np
import pytest

from pymc_bart_tree.forest.tree import new_trees
from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.sampler.running import new_chain

X = np.random.default_rng(0).normal(size=(300, 3))


def test_trees_of_one_leaf_take_one_node_each():
    assert sum(field.nbytes for field in new_trees(10_000, 65)) < 6e6


@pytest.mark.parametrize("proposals", [1, 8])
def test_the_room_grows_with_the_largest_tree_and_is_never_passed(proposals):
    chain = new_chain(DEFAULT_MOVES, X=X, m=3, beta=0.3, proposals=proposals)
    chain.likelihood.set_gaussian(1e3 * X.sum(axis=1), np.full(300, 1e3))
    largest = 0
    for sweeps in (1, 1, 5, 200):
        chain.back_up(chain.all_trees)
        before = chain.fit()
        sweep(chain, sweeps)
        nodes = chain.state.trees.nodes
        largest = max(largest, nodes["end"][:, 0].max())
        assert largest <= nodes.shape[1] < 2 * largest + 16 * proposals
        np.testing.assert_array_equal(chain.fit(), chain.layout.evaluate(chain.freeze(0.0, 1.0)))
    assert largest > 15
    chain.undo(chain.all_trees)  # From a copy that has less room.
    np.testing.assert_array_equal(chain.fit(), before)
