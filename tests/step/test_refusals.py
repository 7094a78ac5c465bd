"""What has no exact answer with trees is refused, with its cause."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph.replace import graph_replace

import pymc_bart_tree as pbt
from tests.helpers import friedman, sample

X, _, Y = friedman(40, 5)


def minibatch(f):
    rows, y = pm.Minibatch(np.arange(40), Y, batch_size=10)
    pm.Normal("y", f[rows], 1, observed=y, total_size=40)


def minibatch_in_a_potential(f):
    rows = pm.Minibatch(np.arange(40), batch_size=10)
    pm.Potential("y", -((f - Y)[rows] ** 2))


def minibatch_away_from_the_forest(f):
    pm.Normal("w", f, 1, observed=Y)
    pm.Normal("y", pm.Normal("a"), 1, observed=pm.Minibatch(Y, batch_size=10), total_size=40)


def simulator(f):
    pm.Simulator("y", lambda rng, mean, size: rng.normal(mean, 1, size), f, observed=Y)


def operation_with_its_own_generator(f):
    rng = np.random.default_rng(0)
    noisy = wrap_py([pt.dvector], [pt.dvector])(lambda x: x + rng.normal(size=x.size))
    pm.Normal("y", noisy(f), 1, observed=Y)


RANDOM = [
    minibatch,
    minibatch_in_a_potential,
    minibatch_away_from_the_forest,
    simulator,
    operation_with_its_own_generator,
]


@pytest.mark.parametrize("declare", RANDOM)
def test_a_random_density_is_refused(declare):
    with pm.Model():
        declare(pbt.BART("f", X, Y, m=3))
        with pytest.raises(ValueError, match="log density of 'y' is random"):
            sample(2, tune=2)


def test_an_undeclared_draw_is_refused():
    with pm.Model():
        pm.Normal("y", pbt.BART("f", X, Y, m=3) + pm.Normal.dist(), 1, observed=Y)
        with pytest.raises(ValueError, match=r"[Rr]andom"):
            sample(2, tune=2)


OPTIMISERS = {
    "find_MAP": lambda model: pm.find_MAP(progressbar=False),
    "without gradients": lambda model: pm.find_MAP(method="Powell", progressbar=False),
    "of the other variables": lambda model: pm.find_MAP(vars=[model["s"]], progressbar=False),
    "ADVI": lambda model: pm.fit(2, progressbar=False),
    "a gradient of one's own": lambda model: model.compile_dlogp(),
    "a Hessian": lambda model: pm.find_hessian(model.initial_point()),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_is_refused(name):
    with pm.Model() as model:
        pm.Normal("y", pbt.BART("f", X, Y, m=3), pm.HalfNormal("s"), observed=Y)
        with pytest.raises(Exception, match="Only TreeStep"):
            OPTIMISERS[name](model)
        assert sample(2, tune=2).posterior["f"].shape == (1, 2, 40)


def test_one_term_at_two_sets_of_rows_is_refused():
    with pm.Model():
        x = pm.Data("x", X)
        f = pbt.BART("f", x, Y, m=3)
        pm.Normal("y", f - graph_replace(f, {x: pm.Data("other", X[::-1])}), 1, observed=Y)
        with pytest.raises(ValueError, match="two sets of rows"):
            sample(2, tune=2)


def test_a_step_follows_shared_data_that_change_after_it_was_made():
    rows = pytensor.shared(np.arange(40))
    with pm.Model():
        f = pbt.BART("f", X, m=3)
        pm.Bernoulli("y", pm.math.invprobit(f[rows]), observed=Y > 14)
        step = pbt.TreeStep()
        assert step.routes == {"f": "probit"}
        rows.set_value(np.arange(40) // 2)
        assert sample(2, tune=2, step=step).sample_stats["f_route"].values.flat[0] == "general"


def test_advice_that_cannot_be_worked_out_does_not_stop_a_fit():
    @wrap_py([pt.dvector], [pt.dvector])
    def only_small(x):
        if (x > 0.9).any():  # The check of links tries the fit one prior sd higher.
            raise RuntimeError("out of range")
        return x

    with pm.Model():
        f = pbt.BART("f", X, m=3, center=0, scale=1)
        pm.Potential("y", -pt.exp(only_small(f)).sum())
        assert pbt.TreeStep().routes == {"f": "general"}
