"""What goes to a worker, and what happens to an id that is treated as a number."""

import copy
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.jobs import chains
from pymc_bart_tree.model.ops import term_nodes
from tests.helpers import PYMC_6, friedman, predictive, sample

X, _, Y = friedman(30, 5)


@pytest.fixture
def fitted():
    with pm.Model() as model:
        pm.Normal("y", pbt.BART("f", X, Y, m=5), pm.HalfNormal("sigma", 5), observed=Y)
        return model, sample(20, tune=5, step=pm.Slice([model["sigma"]]), tree={"sweeps": 1})


def has_trees(pickled, idata):
    return idata.sample_stats["f_trees"].values.flat[0].encode() in pickled


def test_a_pickled_step_leaves_earlier_trees_behind_and_a_pickled_model_does_not(fitted):
    model, idata = fitted
    step = pbt.TreeStep(model=model)
    assert not has_trees(cloudpickle.dumps(step), idata)
    copies = copy.copy(step), pickle.loads(cloudpickle.dumps(step))
    assert all(x.routes == step.routes for x in copies)
    del idata.posterior["f"]
    with pickle.loads(cloudpickle.dumps(model)):
        assert_allclose(predictive(idata, "f")["f"], pbt.predict(idata, X))


def test_no_step_that_pm_sample_pickles_has_them_whichever_comes_first(fitted):
    (model, idata), seen = fitted, []
    with model:
        other = pm.NUTS([model["sigma"]])
        sample(1, tune=0, step=other, callback=lambda **_: seen.append(cloudpickle.dumps(other)))
    assert seen and not has_trees(seen[0], idata)


def test_a_job_has_only_the_trees_of_a_forest_that_is_held_fixed(fitted, monkeypatch):
    (model, idata), sent, run_jobs = fitted, [], chains.run_jobs
    monkeypatch.setattr(chains, "run_jobs", lambda *x: sent.append(x[0][0].args[0]) or run_jobs(*x))
    fixed = pm.do(model, {"f_forest": idata.posterior["f_forest"].values[0, 0]})
    for own in (model, fixed):
        options = {"step": pm.Slice([own["sigma"]], model=own), "compute_convergence_checks": False}
        second = pbt.sample_chains(2, tune=0, chains=1, model=own, **options)
    assert [has_trees(x, idata) for x in sent] == [False, True]
    assert_allclose(second.posterior["f"][0, 1], idata.posterior["f"][0, 0])


@pytest.mark.slow
@pytest.mark.skipif(not PYMC_6, reason="ArviZ 0 has no moment matching.")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_moment_matching_is_refused_by_name(fitted):
    model, idata = fitted
    with model:
        idata = sample(40, tune=5, chains=2, step=pm.Slice([model["sigma"]]), tree={"sweeps": 1})
        pm.compute_log_likelihood(idata, progressbar=False)
    with pytest.raises(LookupError, match="cannot be moment-matched"):
        az.loo(idata, moment_match=True, model=model, pointwise=True)


@pytest.mark.parametrize("move", [np.mean, lambda ids: ids.min() - 0.9], ids=["mean", "below 0"])
def test_an_id_that_was_moved_is_neither_a_draw_nor_a_seed(fitted, move):
    model, idata = fitted
    with pytest.raises(LookupError, match="shifted or averaged") as refused:
        term_nodes(model)["f"].op.term.fit(float(move(idata.posterior["f_forest"].values)), X)
    assert "restore" not in str(refused.value)
