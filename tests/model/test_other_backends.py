"""JAX evaluates a term, and samplers that cannot move trees say so."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_bart_tree as pbt
from tests.helpers import friedman, sample
from tests.survival import cohort

X, _, Y = friedman(20, 5)

pytestmark = pytest.mark.slow  # CI installs JAX and nutpie for them.


def with_jax():
    return {"compile_kwargs": {"mode": "JAX"}}  # A new one each time, since PyMC 5 adds to it.


def build(**term):
    with pm.Model() as model:
        mu = pbt.BART("mu", pm.Data("x", X), Y, m=3, **term)
        pm.Normal("y", mu, 1.0, observed=Y + np.zeros(mu.shape.eval()), shape=mu.shape)
    return model


@pytest.mark.parametrize("term", [{}, {"shape": (2, 20), "k": "learn"}])
def test_jax_predicts_scores_and_draws_the_prior(term):
    pytest.importorskip("jax")
    with build(**term):
        idata = sample(3, tune=3, **with_jax())
        scores = pm.compute_log_likelihood(idata, progressbar=False, **with_jax()).log_likelihood[
            "y"
        ]
        prior = pm.sample_prior_predictive(3, random_seed=0, **with_jax()).prior["mu"]
        pm.set_data({"x": X[:4]})
        new = pm.sample_posterior_predictive(
            idata, var_names=["mu"], progressbar=False, **with_jax()
        )
    assert_allclose(new.posterior_predictive["mu"], idata.posterior["mu"][..., :4])
    assert_allclose(scores, stats.norm.logpdf(Y, idata.posterior["mu"]))
    assert (prior.std("draw") > 0).all()


def test_jax_never_draws_missing_trees_from_the_prior():
    pytest.importorskip("jax")
    with build(), pytest.raises(LookupError, match="lacks 'mu_forest'"):
        pm.sample_posterior_predictive(sample(3, tune=3, var_names=["mu"]), **with_jax())


@pytest.mark.parametrize("options", [{}, {"backend": "jax", "gradient_backend": "jax"}])
def test_nutpie_called_directly_names_the_cause(options):
    nutpie = pytest.importorskip("nutpie")
    with pytest.raises(ValueError, match="Only TreeStep"):
        nutpie.sample(nutpie.compile_pymc_model(build(), **options))


def test_jax_scores_a_hazard_and_draws_its_event_times():
    pytest.importorskip("jax")
    idata = cohort.fitted(2, True)
    with cohort.build(2, True):
        pbt.restore(idata)
        own, usual = (
            pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False, **how)
            for how in (with_jax(), {})
        )
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, **with_jax())
    assert_allclose(own["h_time"], usual["h_time"])
    assert (drawn.posterior_predictive["h_time"] > 0).all()
