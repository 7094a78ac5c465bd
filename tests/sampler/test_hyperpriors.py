"""With a flat likelihood, k and the sparse prior are recovered."""

import numpy as np
import pytest

from pymc_bart_tree.sampler import hyper
from pymc_bart_tree.sampler.proposals import DEFAULT_MOVES
from tests.helpers import Z_LIMIT, assert_near_zero, z_scores
from tests.sampler.hyperpriors import WEIGHTS, X, discrepancies, expected, statistics
from tests.sampler.running import new_chain

pytestmark = pytest.mark.once


@pytest.mark.parametrize("soft", [False, True])
def test_the_chain_keeps_both_hyperpriors(soft):
    assert_near_zero(discrepancies(soft=soft))


def test_the_check_fails_if_closed_columns_are_taken_for_open(monkeypatch):
    exact = hyper._log_exposure

    def all_open(*arguments):
        exposure = exact(*arguments)
        return np.full_like(exposure, np.log(arguments[2].sum() + 1e-300))

    monkeypatch.setattr(hyper, "_log_exposure", all_open)
    assert np.abs(discrepancies()).max() > Z_LIMIT


def test_prior_draws_have_both_hyperpriors():
    prior = new_chain(DEFAULT_MOVES, X=X, k="learn", sparse=True, split_prior=WEIGHTS).prior
    (k, concentration, truth), rng = expected(), np.random.default_rng(0)
    draws = [statistics(prior.draw_hyper(rng), k, concentration) for _ in range(10_000)]
    assert_near_zero(z_scores(draws, truth))
