"""The trade between trees and group effects, beside the other features of a term."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from tests.helpers import optimised, sample

pytestmark = pytest.mark.slow

RNG, GROUP = np.random.default_rng(0), np.arange(120) % 12
SIZE, KIND = np.r_[np.nan, RNG.uniform(size=11)], np.array(list("abc") * 4)
X = pd.DataFrame({"age": RNG.uniform(size=120), "size": SIZE[GROUP], "kind": KIND[GROUP]})
Y = X["age"].to_numpy() + RNG.normal(size=12)[GROUP] + RNG.normal(0, 0.1, 120)


def declare(group=GROUP, **options):
    with pm.Model() as model:
        effects = pm.Normal("u", shape=12)[pm.Data("group", group)]
        pm.Normal("y", pbt.BART("f", X, Y, m=20, **options) + effects, 0.1, observed=Y)
    return model


def own_columns(step):
    return [move.own_axes.tolist() for move in step._joint.groups]


@pytest.mark.parametrize(
    "options",
    [{}, {"sparse": True}, {"wide": True}, {"soft": True}, {"monotone": {"size": 1}}],
    ids=str,
)
def test_the_stored_trees_give_the_fit_and_the_groups_move_freely(options):
    with declare(**options):
        step = pbt.TreeStep(sweeps=1)
        idata = sample(100, tune=100, step=step, **optimised())
    assert own_columns(step) == [[False, True, True, True, True]]  # `size` has three axes.
    np.testing.assert_allclose(pbt.predict(idata, X), idata.posterior["f"], atol=1e-8)
    # Given the effects, the data would hold a group's mean fit to within 0.03.
    means = idata.posterior["f"].values[0].reshape(100, 10, 12).mean(axis=1)
    assert np.diff(means[:, 1] - means[:, 2]).std() > 0.1


def test_a_step_that_is_used_again_follows_new_groups():
    with declare():
        step = pbt.TreeStep(sweeps=1)
        sample(2, tune=2, step=step, **optimised())
        pm.set_data({"group": np.arange(120) // 10})
        sample(2, tune=2, step=step, **optimised())
    assert own_columns(step) == []


def test_workers_give_the_same_draws():
    with declare():
        one, two = (sample(5, tune=30, chains=2, cores=n, **optimised()) for n in (1, 2))
    np.testing.assert_array_equal(one.posterior["f"], two.posterior["f"])
