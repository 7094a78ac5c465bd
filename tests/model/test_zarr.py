"""Fits that PyMC writes to disk as it samples."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from pymc.backends.zarr import ZarrTrace

import pymc_bart_tree as pbt
from tests.helpers import PYMC_6, friedman, predictive, sample

pytestmark = pytest.mark.once

X, _, Y = friedman(40, 5)


@pytest.fixture(autouse=True)
def what_pymc_needs_with_zarr_2(monkeypatch):
    """PyMC then pickles statistics of its own, which numcodecs reads back only if asked to."""
    if zarr.__version__.startswith("2."):
        monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
        try:
            xr.Dataset().to_zarr({})
        except (TypeError, ImportError):
            pytest.skip("this xarray cannot use Zarr 2; CI's run on the oldest versions can")


def build(**term):
    with pm.Model(coords={"obs": range(40)}) as model:
        x = pm.Data("x", X)
        mu = pbt.BART("mu", x, Y, m=5, wide=True, **term)  # Its trees are dense text.
        noise = pbt.BART("noise", x, m=2, center=0, scale=0.1, soft=True)
        pm.Normal("y", mu + noise, pm.HalfNormal("sigma", 3), observed=Y, shape=mu.shape)
    return model


@pytest.mark.parametrize("cores", [1, 2])
def test_a_zarr_trace_holds_what_a_trace_in_memory_does(tmp_path, cores):
    options = {"tune": 6, "chains": 2, "cores": cores}
    with build():
        memory = sample(7, **options)
    with build():
        idata = sample(7, **options, trace=ZarrTrace(str(tmp_path / "fit.zarr"), draws_per_chunk=3))
        pm.set_data({"x": X[::-1]})
        assert_array_equal(predictive(idata, "mu")["mu"], memory.posterior["mu"][..., ::-1])
    groups = ("posterior", "sample_stats", "constant_data")
    reopened = xr.DataTree.from_dict(
        {x: xr.open_zarr(tmp_path / "fit.zarr", group=x, mask_and_scale=False) for x in groups}
    )
    traces = [idata, reopened]
    if not zarr.__version__.startswith("2."):  # There, PyMC's own statistics cannot be converted.
        idata.to_netcdf(str(tmp_path / "fit.nc"))
        traces.append(az.from_netcdf(tmp_path / "fit.nc"))
    for trace in traces:
        assert_array_equal(pbt.predict(trace, X, "mu"), memory.posterior["mu"])
        for name in ("mu", "noise"):
            report = pbt.convergence_report(trace, var_name=name)
            xr.testing.assert_allclose(report, pbt.convergence_report(memory, var_name=name))
    with build():
        pbt.restore(reopened)
        pm.set_data({"x": X[:3]})
        assert_array_equal(
            predictive(reopened if PYMC_6 else idata, "mu")["mu"], memory.posterior["mu"][..., :3]
        )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_only_the_trees_and_the_trace_object_itself(tmp_path):
    with build(dims="obs"):
        kept = ["mu_forest", "noise_forest", "sigma"]
        trace = sample(
            5, tune=5, var_names=kept, trace=ZarrTrace(str(tmp_path)), return_inferencedata=False
        )
    with build(dims="obs"):
        memory = sample(5, tune=5)
    assert "mu" not in trace.posterior
    assert_array_equal(pbt.predict(trace, X, "mu"), memory.posterior["mu"])
    selection = pbt.variable_selection(trace, X, Y, "mu", permutations=1, level=0.5)
    assert np.isfinite(selection["threshold"]).all()


@pytest.mark.skipif(not PYMC_6, reason="Only Zarr 3 has a specification of its types.")
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.filterwarnings("error:.*does not have a Zarr V3 specification")
@pytest.mark.parametrize("through_netcdf", [False, True])
def test_a_wide_fit_goes_to_zarr_in_a_type_of_its_specification(tmp_path, through_netcdf):
    with build():
        idata = sample(4, tune=4)
    if through_netcdf:
        idata.to_netcdf(tmp_path / "fit.nc")
        idata = az.from_netcdf(tmp_path / "fit.nc")
    idata.to_zarr(tmp_path / "fit.zarr")
    stored = json.loads((tmp_path / "fit.zarr/sample_stats/mu_trees/zarr.json").read_text())
    assert stored["data_type"] == "string" or stored["data_type"]["name"] == "fixed_length_utf32"
    again = xr.open_datatree(tmp_path / "fit.zarr", engine="zarr")
    assert_array_equal(pbt.predict(again, X, "mu"), pbt.predict(idata, X, "mu"))
