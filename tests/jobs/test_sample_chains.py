"""Chains of a user's own model as jobs."""

import logging
import warnings
from pathlib import Path

import joblib
import numpy as np
import pymc as pm
import pytest

import pymc_bart_tree as pbt
from pymc_bart_tree.jobs import stopping
from tests.helpers import friedman, predictive

X, _, Y = friedman(60, 5)
SHORT = {"draws": 15, "tune": 10, "chains": 2, "random_seed": 0}


def declare():
    with pm.Model() as model:
        mu = pbt.BART("mu", pm.Data("X", X), Y, m=5)
        pm.Normal("y", mu, 2, observed=Y, shape=mu.shape)
    return model


def test_the_joined_trace_serves_the_model_as_its_own_would():
    with declare():
        idata = pbt.sample_chains(**SHORT, tree={"sweeps": 3}, discard_tuned_samples=False)
        pm.set_data({"X": X[:7] / 2})
        new = predictive(idata, "mu")["mu"]
    fit = idata.posterior["mu"].values
    assert fit.shape == (2, 15, 60) and not np.array_equal(*fit)
    assert idata.warmup_posterior["chain"].values.tolist() == [0, 1]
    assert (idata.sample_stats["mu_sweeps"] == 3).all()
    np.testing.assert_allclose(pbt.predict(idata, X), fit)
    np.testing.assert_allclose(pbt.predict(idata, X[:7] / 2), new)


def test_a_chain_is_that_of_pm_sample_however_the_model_and_its_step_arrive():
    with declare() as model:
        alone = pm.sample(15, tune=10, chains=1, random_seed=5, quiet=True)
        step = pbt.TreeStep()
    options = SHORT | {"random_seed": [4, 5]}
    with joblib.parallel_config("threading"):
        threads = pbt.sample_chains(**options, model=model, step=step, n_jobs=2)
    for idata in (threads, pbt.sample_chains(**options, model=declare)):
        np.testing.assert_array_equal(idata.posterior["mu"][1], alone.posterior["mu"][0])


def test_threads_leave_warnings_on_and_may_start_jobs_of_their_own():
    def nested():
        pbt.sample_chains(**SHORT, model=declare, n_jobs=2, compute_convergence_checks=False)
        return declare()

    log = logging.getLogger("pymc.stats.convergence")
    before = log.getEffectiveLevel(), list(warnings.filters)
    with joblib.parallel_config("threading"):
        pbt.sample_chains(**SHORT, model=nested, n_jobs=2, compute_convergence_checks=False)
    assert log.getEffectiveLevel() == before[0] <= logging.WARNING
    assert not [f for f in warnings.filters if f not in before[1] and f[2] is UserWarning]


def test_each_chain_gets_its_own_start_in_a_model_without_trees():
    with pm.Model():
        stuck = pm.Metropolis(pm.Normal("a", 0, 10), scaling=1e-9, tune=False)
        idata = pbt.sample_chains(**SHORT, step=stuck, initvals=[{"a": -3.0}, {"a": 3.0}])
    np.testing.assert_allclose(idata.posterior["a"][:, -1], [-3, 3], atol=1e-4)


@pytest.mark.parametrize("by_function", [False, True])
def test_starts_may_be_keyed_by_their_variables(by_function):
    def stuck():
        with pm.Model() as model:
            return {"model": model, "step": pm.Metropolis(pm.Normal("a"), scaling=1e-9, tune=False)}

    own = stuck()
    starts = [{own["model"]["a"]: value} for value in (-3.0, 3.0)]
    idata = pbt.sample_chains(**SHORT, initvals=starts, **{"model": stuck} if by_function else own)
    np.testing.assert_allclose(idata.posterior["a"][:, -1], [-3, 3], atol=1e-4)


def test_a_job_on_another_machine_runs_though_it_has_the_callers_process_id(monkeypatch):
    job = stopping.Stopper(Path("no such folder"), keeps=True)
    monkeypatch.setattr(stopping, "_IMPORT", "another machine's")
    assert job.arrive() is None and not job.is_requested


def test_a_callback_sees_each_draw_with_its_chain():
    seen = []
    pbt.sample_chains(**SHORT, model=declare, callback=lambda trace, draw: seen.append(draw.chain))
    assert seen == [0] * 25 + [1] * 25


def test_a_run_that_a_wrapper_of_pm_sample_shortens_is_not_taken_for_interrupted(monkeypatch):
    sample = pm.sample
    monkeypatch.setattr(pm, "sample", lambda **options: sample(**options | {"draws": 3}))
    posterior = pbt.sample_chains(**SHORT, model=declare).posterior
    assert posterior["mu"].shape[:2] == (2, 3) and "interrupted" not in posterior.attrs


def test_a_function_for_the_model_may_set_the_draws_and_the_callback():
    def own():
        return {"model": declare(), "draws": 20, "callback": lambda trace, draw: 1 / len(stop)}

    stop = [1]
    assert pbt.sample_chains(**SHORT, model=own).posterior.sizes["draw"] == 20
    stop.clear()
    with pytest.raises(ZeroDivisionError):
        pbt.sample_chains(**SHORT, model=own)


@pytest.mark.filterwarnings("error:.*NOT converged")
def test_quiet_silences_the_checks_and_a_progress_bar_can_be_asked_for(monkeypatch):
    quiet, sample = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda **kw: quiet.append(kw["quiet"]) or sample(**kw))
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", X, Y, m=5), 0.1, observed=Y)
        pbt.sample_chains(100, tune=10, chains=1, random_seed=0, quiet=True)
        pbt.sample_chains(**SHORT, progressbar=True)
    assert quiet == [True, False, False]


@pytest.mark.slow
def test_chains_that_disagree_are_reported():
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", X, Y, m=5), 0.1, observed=Y)
        with pytest.warns(UserWarning, match="'mu': the fitted function has NOT converged"):
            pbt.sample_chains(100, tune=10, chains=2, random_seed=0, var_names=["mu_forest"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cores": 2}, "`n_jobs` stands for `cores`"),
        ({"return_inferencedata": False}, "sets 'return_inferencedata' itself"),
        ({"random_seed": [1, 1]}, "repeats a seed"),
        ({"random_seed": [1]}, "1 entries, for 2 chains"),
        ({"initvals": [{}]}, "1 entries, for 2 chains"),
        ({"chains": 0}, "`chains` must be"),
        ({"model": dict}, "must return a pm.Model"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pbt.sample_chains(**SHORT | {"model": declare} | options)
