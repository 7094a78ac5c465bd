"""The chain against enumerated posteriors."""

from collections import Counter

import numpy as np
import pytest

from pymc_bart_tree.sampler.gibbs import sweep
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import ONCE, PAPER, Z_LIMIT, assert_near_zero, frequency_z_scores, z_scores
from tests.sampler.designs import MIXES, OTHER_DESIGNS, advancer, exact
from tests.sampler.running import GRID, GRID_TERM, new_chain, record, shapes


def discrepancies(chain, design, likelihood, draws=3000):
    probabilities, moments = exact(design, likelihood, chain.prior.m)
    keys, fits = record(chain, advancer(chain, likelihood), draws)
    z = [frequency_z_scores(keys, probabilities), z_scores(fits, moments)]
    if chain.prior.m == 2:  # Pairs are many and each is rare, so check one tree's margin too.
        margin = Counter()
        for (first, _), probability in probabilities.items():
            margin[first] += probability
        z.append(frequency_z_scores([first for first, _ in keys], margin))
    return np.concatenate(z)


def test_the_oracle_prior_sums_to_one():
    assert len(GRID.trees) == 62
    assert sum(GRID.trees.values()) == pytest.approx(1)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("likelihood", ["gaussian", "weighted", "probit"])
@pytest.mark.parametrize("mix", [pytest.param(x, marks=ONCE * (x != "default")) for x in MIXES])
def test_trees_and_fit_match_enumeration(mix, likelihood, m):
    assert_near_zero(discrepancies(new_chain(MIXES[mix], m=m, **GRID_TERM), GRID, likelihood))


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("likelihood", ["gaussian", "weighted", "probit"])
@pytest.mark.once
def test_several_proposals_a_visit_match_enumeration(likelihood, m):
    chain = new_chain(DEFAULT_MOVES, m=m, proposals=8, **GRID_TERM)
    assert_near_zero(discrepancies(chain, GRID, likelihood))


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.full
def test_surrogate_transitions_match_enumeration_with_a_poor_surrogate(m):
    chain = new_chain(DEFAULT_MOVES, m=m, **GRID_TERM)
    assert_near_zero(discrepancies(chain, GRID, "general", draws=6000))


@pytest.mark.parametrize("mix", ["change", "swap", "shift"])
@pytest.mark.parametrize("name", OTHER_DESIGNS)
@pytest.mark.once
def test_other_columns_match_enumeration(name, mix):
    term, design = OTHER_DESIGNS[name]
    assert_near_zero(
        discrepancies(
            new_chain(MIXES[mix], m=1, proposals=3 if mix == "shift" else 1, **term),
            design,
            "gaussian",
        )
    )


@pytest.mark.parametrize(
    "dropped", [{"log_prune_over_grow": 0.0}, {"log_axis": np.zeros(2)}], ids=["move", "axis"]
)
def test_the_check_fails_when_a_proposal_ratio_is_dropped(dropped):
    chain = new_chain(MIXES["change"], m=1, **GRID_TERM)
    spoilt = chain.proposals.proposal(reversible=False)._replace(**dropped)
    chain.proposals.proposal = lambda reversible: spoilt
    assert np.abs(discrepancies(chain, GRID, "gaussian")).max() > 2 * Z_LIMIT


def test_axes_proposed_unlike_the_prior_match_enumeration():
    chain = new_chain(DEFAULT_MOVES, m=1, **GRID_TERM)
    chain.proposals.favour(np.array([0.8, 0.2]))
    assert_near_zero(discrepancies(chain, GRID, "gaussian"))


def test_a_swap_moves_both_children_when_they_share_a_rule():
    chain = new_chain(
        {"grow": 0.25, "prune": 0.25, "swap": 0.5}, m=1, X=[[0, 0], [0, 1], [1, 0], [1, 1]]
    )
    chain.likelihood.set_gaussian(np.zeros(4), np.zeros(4))
    visited = []
    for _ in range(5000):
        sweep(chain, 1)
        visited.append(shapes(chain))
    full = [(a, 0, (1 - a, 0, None, None), (1 - a, 0, None, None)) for a in (0, 1)]
    assert full in [visited[i : i + 2] for i in range(len(visited))]


@pytest.mark.parametrize("moves", [PAPER, DEFAULT_MOVES], ids=["paper", "default"])
def test_a_flat_likelihood_recovers_the_prior_of_tree_sizes(moves):
    def sizes(depth):
        split = 0.95 / (1 + depth) ** 2
        below = sizes(depth + 1) if depth < 6 else np.eye(6)[1]
        return (1 - split) * np.eye(6)[1] + split * np.convolve(below, below)[:6]

    expected = np.r_[sizes(0)[1:5], 1 - sizes(0)[1:5].sum()]
    np.testing.assert_allclose(expected, [0.05, 0.55, 0.28, 0.09, 0.03], atol=0.006)
    chain = new_chain(moves, X=np.random.default_rng(0).normal(size=(200, 5)), m=50, beta=2.0)
    chain.likelihood.set_gaussian(np.zeros(200), np.zeros(200))
    draws = []
    for _ in range(2100):
        sweep(chain, 5)
        leaves, moments = (chain.state.trees.nodes["end"][:, 0] + 1) // 2, chain.moments()
        shares = np.bincount(np.minimum(leaves, 5), minlength=6)[1:] / 50
        draws.append([*shares, 50 * moments.squares / moments.leaves])
    assert_near_zero(z_scores(draws[100:], [*expected, 1]))
