"""PyMC's own prediction, when the rows or only the treatment change."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from tests.causal.study import (
    NEW,
    NEW_TREATED,
    PROPENSITY,
    TREATED,
    X,
    Y,
    by_hand,
    declare,
    short_run,
)
from tests.helpers import merge_into, predictive

pytestmark = pytest.mark.filterwarnings("ignore:.*implicitly frozen")  # It is said of `latent`.


@pytest.fixture
def fitted(_fitted):
    model, idata = _fitted
    pm.set_data({"x": pbt.encode(model["x"], X), "z": TREATED}, model)
    return model, idata.copy()


@pytest.fixture(scope="module")
def _fitted():
    with pm.Model() as model:
        mean = declare(pbt.Data("x", X), pm.Data("z", TREATED))
        pm.Normal("y", mean, 0.3, observed=Y, shape=mean.shape)
        pm.Deterministic("copy", pm.Normal("latent", mean[:2], 1) + 0)
        idata = short_run()
        pm.Deterministic("after", mean + 0)  # It reads the stored mean, if PyMC may reuse that.
    return model, idata


@pytest.mark.slow
def test_containers_take_new_rows_with_their_own_propensity(fitted):
    model, idata = fitted
    with model:
        pm.set_data({"x": pbt.encode(model["x"], NEW), "z": NEW_TREATED})
        assert_allclose(predictive(idata, "f")["f"], by_hand(idata, NEW, NEW_TREATED))
        for bad in (TREATED, 2 * NEW_TREATED):
            pm.set_data({"z": bad})
            with pytest.raises(ValueError, match="`treated` must be binary, with a value for each"):
                predictive(idata, "f")


@pytest.mark.parametrize("dropped", [[], ["f_baseline", "f_effect"]])
def test_a_stored_mean_is_not_reused_under_another_treatment(fitted, dropped):
    model, idata = fitted
    expected, ones = by_hand(idata, X, 1), np.ones(90, model["z"].dtype)
    for name in dropped:
        del idata.posterior[name]
    with pm.do(model, {"z": ones}, make_interventions_shared=False):
        assert_allclose(predictive(idata, "after")["after"], expected)
    with model:
        pm.set_data({"z": ones})
        merge_into(idata, pm.sample_posterior_predictive(idata, var_names=["f"], progressbar=False))
        assert_allclose(predictive(idata, "after")["after"], expected)


def test_under_the_same_treatment_a_variable_that_reads_the_mean_keeps_its_draws(fitted):
    model, idata = fitted
    with model:
        assert_array_equal(predictive(idata, "copy")["copy"], idata.posterior["latent"])


@pytest.mark.parametrize("rows", [X, NEW, NEW[:1]], ids=["same", "new", "one"])
def test_a_second_model_gets_the_fits_propensity_and_not_its_own(fitted, rows):
    idata = fitted[1]
    with pm.Model():
        declare(rows, np.ones(len(rows)), None)
        pbt.restore(idata)
        found = pm.sample_posterior_predictive(idata, var_names=["f"], progressbar=False)
    assert_allclose(found.posterior_predictive["f"], by_hand(idata, rows, 1))
    before = pbt.treatment_effects(idata, NEW, NEW_TREATED, func=np.exp)
    merge_into(idata, found)
    assert pbt.treatment_effects(idata, NEW, NEW_TREATED, func=np.exp).identical(before)


@pytest.mark.parametrize("propensity", [PROPENSITY, 0.5], ids=["by row", "one"])
def test_a_second_model_with_another_kind_of_propensity_is_refused(fitted, propensity):
    with pm.Model(), pytest.raises(ValueError, match="does not match the model's in its columns"):
        declare(propensity=propensity)
        pbt.restore(fitted[1])


def test_a_propensity_that_could_not_follow_a_container_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="Make it a column of X"):
        declare(pbt.Data("x", X), propensity=PROPENSITY)


def test_variables_with_dims():
    import pymc.dims as pmd

    rows = np.c_[X["age"], PROPENSITY]
    with pm.Model(coords={"feature": ["age", "p"], "obs": range(90)}):
        x, y = pmd.Data("x", rows.T, dims=("feature", "obs")), pmd.Data("seen", Y, dims="obs")
        mean = declare(x, pmd.Data("z", TREATED, dims="obs"), y, propensity="p")
        pmd.Normal("y", mean, 0.3, observed=y)
        idata = short_run()
    assert idata.posterior["f"].dims[-1] == "obs"
    assert_allclose(idata.posterior["f"], by_hand(idata, rows, TREATED))
    assert_array_equal(pbt.treatment_effects(idata, rows, TREATED)["propensity"], PROPENSITY)
