"""A forest as a linear function of its leaves, against the explicit matrix."""

import numpy as np
import pytest

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.linear import leaf_sums, project_onto_leaves
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from pymc_bart_tree.updates import surrogate
from tests.helpers import friedman
from tests.sampler.running import new_chain

X, _, Y = friedman(1100, 5)  # More rows than one tile of soft trees.


@pytest.fixture(params=[False, True], ids=["hard", "soft"])
def chain(request):
    chain = new_chain(DEFAULT_MOVES, X=X, m=10, beta=2.0, soft=request.param)
    chain.likelihood.set_gaussian(5 * (Y - Y.mean()), np.full(Y.size, 25.0))
    sweep(chain, 30)
    return chain


def basis(chain):
    """(row, leaf), from the fit of one leaf at a time."""
    leaves, columns = chain.leaves(), []
    for unit in np.eye(leaves.size):
        chain.set_leaves(unit)
        columns.append(chain.fit())
    chain.set_leaves(leaves)
    return np.transpose(columns)


def test_leaf_sums_are_a_matrix_product(chain):
    np.testing.assert_allclose(leaf_sums(chain, X.T), X.T @ basis(chain))


def test_an_imitation_reports_its_own_fit_and_ignores_the_current_leaves(chain):
    target, weight = X[:, 3] - 0.5, 100 * X[:, 0]
    leaves, fit = project_onto_leaves(chain, target, weight)
    np.testing.assert_allclose(fit, basis(chain) @ leaves, atol=1e-12)
    assert weight @ (fit - target) ** 2 < 0.3 * weight @ target**2
    chain.set_leaves(chain.leaves()[::-1].copy())
    np.testing.assert_array_equal(project_onto_leaves(chain, target, weight)[0], leaves)


@pytest.mark.parametrize("trees", [1, 9, 10])
def test_blocks_keep_the_fit_to_the_last_bit(chain, trees):
    q = surrogate.Surrogate(Y / 10, np.zeros(Y.size), np.ones(Y.size))

    def target(fit):
        return -((fit - Y / 10) ** 2).sum() / 2

    state = surrogate.State(chain, chain.fit(), target(chain.fit()))
    for _ in range(50):
        settings = surrogate.Settings(q, chain.rng.permutation(10)[:trees], 1)
        assert surrogate.update(state, target, settings).accepted
    np.testing.assert_array_equal(state.fit, chain.fit())
