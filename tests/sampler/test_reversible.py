"""A visit that serves as a proposal must be reversible, which is more than keeping the posterior.

Each step of a reversible chain is as likely as its reverse. So for any two functions of the state,
g(x) h(y) - h(x) g(y) has expectation 0, where y follows x.
"""

import numpy as np
import pytest

from pymc_bart_tree.sampler.gibbs import update_trees
from pymc_bart_tree.sampler.hard import slide
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import FULL, Z_LIMIT, assert_near_zero, z_scores
from tests.sampler.running import new_chain

pytestmark = pytest.mark.once

X = np.c_[np.arange(8), [0, 1, 1, 0, 0, 1, 0, 1]]
Y, WEIGHT = np.array([-1.5, -1, -1.2, 0.1, 0.2, 1.4, 0.8, 1.1]), np.linspace(1, 3, 8)


def asymmetries(reversible, m, monkeypatch, **options):
    monkeypatch.setattr(slide, "windows", lambda axes, _: np.where([axes.soft, True], 1, 4))
    chain, states = new_chain(DEFAULT_MOVES, X=X, m=m, beta=2.0, proposals=2, **options), []
    chain.likelihood.set_gaussian(WEIGHT * Y, WEIGHT)
    for _ in range(60_000):
        update_trees(chain, chain.rng.permutation(m), 1, reversible)
        fit, roots = chain.fit(), chain.state.trees.nodes[:, 0]
        rules = (roots["cut"] * (roots["axis"] == 0)).sum(), roots["end"].sum()
        states.append([*fit[[0, 3, 4, 7]], *rules, WEIGHT @ (Y - fit) ** 2, chain.widths.sum()])
    states = np.array(states[100:])[:, : 7 + chain.prior.axes.soft]
    states -= states.mean(axis=0)
    g, h = (states[:, columns] for columns in np.triu_indices(states.shape[1], 1))
    return z_scores(g[:-1] * h[1:] - h[:-1] * g[1:], 0)


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (1, {}),
        pytest.param(2, {}, marks=FULL),
        pytest.param(1, {"soft": True}, marks=FULL),
        pytest.param(1, {"monotone": {0: 1}}, marks=FULL),
    ],
    ids=["one tree", "two trees", "soft", "monotone"],
)
def test_slides_and_overrelaxation_keep_detailed_balance(m, options, monkeypatch):
    assert_near_zero(asymmetries(True, m, monkeypatch, **options))


@pytest.mark.full
def test_the_check_fails_when_the_slides_always_come_last(monkeypatch):
    assert np.abs(asymmetries(False, 1, monkeypatch)).max() > Z_LIMIT
