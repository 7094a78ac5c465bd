"""Under a PyMC that has moved what a guard relies on, the answer is right or refused.

Each move is simulated on PyMC's own code: a function is rebuilt from its source, with edits.
"""

import inspect
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.model.transform import optimization
from pymc.sampling import forward
from pymc.step_methods.compound import BlockedStep

import pymc_bart_tree as pbt
from tests.helpers import PYMC_6, friedman, predictive, sample

X, _, Y = friedman(40, 5)
UNKNOWN = "cannot work safely with PyMC"
TEST_OF_DATA = "_data_var_is_volatile" if PYMC_6 else "compile_forward_sampling_function"
needs_frozen_models = pytest.mark.skipif(
    not hasattr(optimization, "freeze_model"), reason="This PyMC has no frozen models."
)


def rebuilt(function, module_name, *edits):
    source = inspect.getsource(function)
    for old, new in edits:
        assert old in source
        source = source.replace(old, new)
    space = inspect.unwrap(function).__globals__ | {"__name__": module_name}
    known = dict(space)
    exec("from __future__ import annotations\n" + source, space)
    return next(x for k, x in space.items() if inspect.isfunction(x) and x is not known.get(k))


def build(rows=X, sigma=None):
    with pm.Model() as model:
        mu = pbt.BART("mu", pm.Data("x", rows), Y, m=5)
        pm.Deterministic("stored", 2 * mu)
        pm.Normal("y", mu, sigma or pm.HalfNormal("sigma", 5), observed=Y, shape=mu.shape)
    return model


@pytest.fixture(scope="module")
def idata():
    with build(sigma=2):
        return sample(5, tune=10)


def at_new_rows(idata):
    with build(X[::-1], 2) as model:
        pm.Deterministic("probe", model["stored"] / 2)
        pbt.restore(idata)
        return predictive(idata, "probe")["probe"]


def test_prediction_is_right_if_the_test_of_data_moves_among_the_samplers(idata, monkeypatch):
    monkeypatch.setattr(forward, "__name__", "pymc.sampling.volatility")
    assert_array_equal(at_new_rows(idata), pbt.predict(idata, X[::-1]))


def test_prediction_is_right_if_its_function_is_renamed_and_moved(idata, monkeypatch):
    edit = "def sample_posterior_predictive", "def predictive_draws"
    moved = rebuilt(pm.sample_posterior_predictive, "elsewhere", edit)
    monkeypatch.setattr(pm, "sample_posterior_predictive", moved)
    assert_array_equal(at_new_rows(idata), pbt.predict(idata, X[::-1]))
    without = idata.copy()
    del without.posterior["mu_forest"], without.posterior["mu"]
    with build(sigma=2), pytest.raises(LookupError, match="would be drawn from its prior"):
        predictive(without)


@pytest.mark.parametrize(
    ("name", "module", "edits"),
    [
        (TEST_OF_DATA, "pymc.graphs", []),
        (
            TEST_OF_DATA,
            forward.__name__,
            [(f"isinstance({'var' if PYMC_6 else 'node'}, SharedVariable)", "False")],
        ),
        (
            "sample_posterior_predictive",
            forward.__name__,
            [("get_vars_in_point_list(_trace, model)", "[]")],
        ),
    ],
    ids=["moved far", "asks otherwise", "reuses nothing"],
)
def test_prediction_is_refused_if_pymc_would_not_heed_a_record(
    name, module, edits, idata, monkeypatch
):
    moved = rebuilt(getattr(forward, name), module, *edits)
    monkeypatch.setattr(pm if hasattr(pm, name) and "sample_" in name else forward, name, moved)
    with pytest.raises(RuntimeError, match=UNKNOWN):
        at_new_rows(idata)
    assert pbt.predict(idata, X).shape == (1, 5, 40)


def test_the_check_of_prediction_is_silent(idata, caplog):
    with caplog.at_level("INFO", "pymc"):
        at_new_rows(idata)
    assert caplog.text.count("Sampling:") == 1


def test_an_optimiser_is_refused_if_it_is_renamed_and_moved(monkeypatch):
    moved = rebuilt(pm.find_MAP, "elsewhere", ("def find_MAP", "def find_mode"))
    monkeypatch.setattr(pm, "find_MAP", moved)
    with build() as model, pytest.raises(ValueError, match="Only TreeStep"):
        pm.find_MAP(vars=[model["sigma"]], progressbar=False)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", ["mu", "mu_forest"])
def test_an_optimiser_may_fit_the_rest_once_the_trees_are_fixed(name, idata):
    model, fit = build(), idata.posterior["mu"].values[0, -1]
    pbt.restore(idata, model)
    with pm.do(model, {name: idata.posterior[name].values[0, -1]}, prune_vars=True):
        found = pm.find_MAP(progressbar=False)["sigma"]
    assert found == pytest.approx(np.sqrt(np.mean((Y - fit) ** 2)), rel=0.02)


@pytest.mark.parametrize("name", ["find_MAP", "sample_posterior_predictive", "to_inference_data"])
def test_a_pymc_without_a_guarded_function_is_refused(name, monkeypatch):
    monkeypatch.delattr(pm, name)
    with pytest.raises(RuntimeError, match=f"{UNKNOWN}.*no pm.{name}"), build():
        pbt.TreeStep()


@pytest.mark.parametrize("names", [("setup_chain", "set_rng"), ("stop_tuning",)])
def test_a_pymc_that_would_not_tell_a_step_of_a_new_chain_is_refused(names, monkeypatch):
    for name in names:
        monkeypatch.delattr(BlockedStep, name, raising=False)
    with build(), pytest.raises(RuntimeError, match=UNKNOWN):
        pbt.TreeStep()


@pytest.mark.once
def test_a_missing_private_name_is_explained():
    code = "import pymc; del pymc.logprob.abstract._logprob; from pymc_bart_tree import BART"
    assert (
        UNKNOWN
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def warnings_of_a_poor_fit(**options):
    with build(sigma=0.1), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        sample(120, tune=10, chains=2, compute_convergence_checks=True, **options)
    return " ".join(str(w.message) for w in said)


def test_slow_mixing_is_reported_if_the_variables_of_sample_are_renamed(monkeypatch):
    def sample_anew(*args, **options):
        return hidden(*args, **options)

    hidden = rebuilt(pm.sample, "elsewhere", ("def sample", "def run"))
    monkeypatch.setattr(pm, "sample", sample_anew)
    assert warnings_of_a_poor_fit().count("NOT converged") == 1


@pytest.mark.slow
def test_workers_whose_messages_are_lost_are_reported(monkeypatch):
    def without_message(self, point):
        point, (stats,) = step(self, point)
        return point, [dict(stats)]

    step = pbt.TreeStep.step
    monkeypatch.setattr(pbt.TreeStep, "step", without_message)
    assert "convergence was not checked" in warnings_of_a_poor_fit(cores=2, mp_ctx="fork")


@needs_frozen_models
@pytest.mark.parametrize("warm", [lambda x: x.logp(jacobian=False), lambda x: x.compile_logp()])
def test_a_frozen_model_refuses_an_optimiser_whatever_it_has_cached(warm):
    model = optimization.freeze_model(build())
    warm(model)
    for _ in range(2):
        with pytest.raises(ValueError, match="Only TreeStep"):
            pm.find_MAP(vars=[model["sigma"]], model=model, progressbar=False)


@needs_frozen_models
def test_a_frozen_model_works_wherever_a_model_does(idata):
    with optimization.freeze_model(build(sigma=2)):
        own, jobs = sample(5, tune=10), pbt.sample_chains(5, tune=5, chains=2, random_seed=0)
        pbt.restore(idata)
        for rows in (X, X[::-1], X):
            pm.set_data({"x": rows})
            for trace in (own, jobs, idata):
                assert_array_equal(
                    predictive(trace, "stored")["stored"], 2 * pbt.predict(trace, rows)
                )
        assert pm.compute_log_likelihood(own, progressbar=False).log_likelihood["y"].size == 200


@pytest.mark.parametrize("names", [None, ["sigma"]])
def test_the_log_prior_says_that_it_leaves_the_forest_out(names):
    with build(), warnings.catch_warnings(action="error", category=UserWarning):
        idata = sample(3, tune=3)
        pm.compute_log_likelihood(idata, progressbar=False)
        with pytest.warns(UserWarning, match="`log_prior` leaves its trees out. az.psense"):
            pm.stats.compute_log_prior(idata, var_names=names, progressbar=False)
    assert np.isfinite(idata.log_prior["sigma"]).all()
