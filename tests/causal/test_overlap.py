"""The estimated propensity, and the rows that it flags."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from scipy.special import ndtr

import pymc_bart_tree as pbt
from pymc_bart_tree.causal.assignment import check_overlap, estimate_propensity
from pymc_bart_tree.features.tables import read_table
from tests.causal.study import SMALL, short_run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_estimate_is_reproducible_and_near_the_truth_at_new_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 5))
    truth = ndtr(np.abs(X[:, 0]) - 1 + 0.8 * (X[:, 1] > 0))
    treated = rng.uniform(size=1200) < truth
    first, second = (estimate_propensity(read_table(X[:800]), treated[:800], ()) for _ in range(2))
    assert first.draws == second.draws
    found = first(read_table(X[800:]))
    assert np.mean((found - truth[800:]) ** 2) < truth.var() / 5
    assert found[7] == first(read_table(X[807:808]))[0]


def test_a_region_where_all_are_treated_is_flagged_with_a_warning():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(400, 2))
    treated = (X[:, 0] > 0.7) | (rng.uniform(size=400) < 0.4)
    y = rng.normal(size=400)
    with pm.Model():
        with pytest.warns(UserWarning, match="Overlap is poor"):
            mean = pbt.BCF("f", X, treated, y, **SMALL)
        pm.Normal("y", mean, 1, observed=y)
        idata = short_run()
    with pytest.warns(UserWarning, match="Overlap is poor"):
        flagged = pbt.treatment_effects(idata, X, treated)["unsupported"].values
    assert flagged[X[:, 0] > 0.75].all()
    assert not flagged[X[:, 0] < 0.65].any()
    pbt.treatment_effects(idata, X[~flagged], treated[~flagged])  # With no warning.


def test_a_rare_treatment_is_not_poor_overlap_and_a_few_rows_get_no_warning():
    propensity, treated = np.r_[0.001, np.full(199, 0.02)], np.arange(200) >= 196
    assert_array_equal(check_overlap(propensity, treated, 0.02), np.arange(200) == 0)
    propensity[-1] = 0.95
    with pytest.warns(UserWarning, match="1 of 4 treated rows and 1 of 196 untreated"):
        check_overlap(propensity, treated, 0.02)
