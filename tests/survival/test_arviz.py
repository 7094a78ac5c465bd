"""ArviZ's tools for censored data find each subject's status in the trace."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model

import pymc_bart_tree as pbt
from tests.helpers import PYMC_6, sample
from tests.survival.cohort import ROWS, build, fitted

pytestmark = pytest.mark.slow
TIME, EVENT = np.array([0.5, 1.1, 1.7, 2.3, 3.4]), np.array([1, 0, 1, 0, 1])


def declare(rows=slice(None)):
    with pm.Model() as model, pm.Model("study"):
        pbt.Hazard("h", None, TIME[rows], EVENT[rows], periods=2, m=2)
    return model


@pytest.mark.skipif(not PYMC_6, reason="ArviZ 0 has no such tools.")
def test_kaplan_meier_and_the_predictive_check():
    with declare():
        idata = sample(5, tune=2)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    found = az.kaplan_meier(idata, "study::h_time")["study::h_time"]
    assert_allclose(found, [TIME, [4 / 5, 4 / 5, 8 / 15, 8 / 15, 0]])
    az.plot_ppc_censored(idata, num_samples=5, extrapolation_factor=None, backend="matplotlib")
    assert_allclose(plt.gca().lines[-1].get_ydata(), found[1])
    plt.close("all")


@pytest.mark.skipif(not PYMC_6, reason="ArviZ 0 has no such tools.")
def test_with_several_causes_arviz_says_that_it_has_no_status():
    with pytest.warns(UserWarning, match="No status variable"):
        az.kaplan_meier(fitted(2, True), "h_time")


def test_the_status_is_by_subject_and_that_of_the_model_that_made_the_trace():
    last = ROWS.sort_values("stop").groupby("id")["cause"].last().clip(upper=1)
    status = fitted().constant_data["h_time"]
    assert_array_equal(status, last[status["h_subject"].values])
    prior = pm.sample_prior_predictive(2, model=clone_model(build()))
    assert_array_equal(prior.constant_data["h_time"], status)

    idata = sample(2, tune=2, model=declare())
    with declare(slice(1, 4)):
        pbt.restore(idata)
        other = pm.sample_posterior_predictive(idata, progressbar=False)
    assert_array_equal(other.constant_data["study::h_time"], EVENT[1:4])


def test_a_pymc_that_fills_its_traces_elsewhere_gets_the_status_under_its_own_name(monkeypatch):
    monkeypatch.setattr(pm.to_inference_data, "__module__", "pymc.moved")
    constants = pm.sample_prior_predictive(2, model=declare()).constant_data
    assert "study::h_time_status" in constants and "study::h_time" not in constants
