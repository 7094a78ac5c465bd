"""Each model form takes its route, and matches weighted prior draws."""

import pymc as pm
import pytest

import pymc_bart_tree as pbt
from tests.posteriors.forms import CASES, NEARLY_OWN_COLUMNS, OWN_COLUMNS
from tests.posteriors.weighting import Unknowns, check


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.route])
@pytest.mark.slow
def test_the_route(name):
    with pm.Model():
        Unknowns(2).call(CASES[name].declare)
        assert next(iter(pbt.TreeStep().routes.values())) == CASES[name].route


@pytest.mark.parametrize("name", OWN_COLUMNS | NEARLY_OWN_COLUMNS)
@pytest.mark.slow
def test_trees_trade_with_effects_where_the_likelihood_sees_only_their_sum(name):
    with pm.Model():
        Unknowns(2).call((OWN_COLUMNS | NEARLY_OWN_COLUMNS)[name].declare)
        assert bool(pbt.TreeStep()._joint.groups) == (name in OWN_COLUMNS)


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_matches_weighted_prior_draws(name, default_backend):
    check(CASES[name])
