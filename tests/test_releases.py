"""What earlier releases saved must keep working. The fixtures are never regenerated.

`fixtures/d72af49` was written by that commit from the first 400 rows of its simulated table, which
has a skewed column of several hundred distinct values, levels and gaps. The predictions saved
beside the fits are at the last 20 rows.
"""

import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import pymc_bart_tree as pbt
from tests.helpers import predictive

SAVED = Path(__file__).parent / "fixtures" / "d72af49"
TABLE = pd.read_csv(SAVED / "table.csv")
X, Y, NEW = TABLE.iloc[:400, :3], TABLE["y"].to_numpy()[:400], TABLE.iloc[400:, :3]


def test_a_saved_fit_opens_whole():
    idata = az.from_netcdf(SAVED / "fit.nc")
    assert X["income"].nunique() > 300
    assert_allclose(pbt.predict(idata, X), idata.posterior["mu"], rtol=1e-12)
    assert_allclose(pbt.predict(idata, NEW), np.load(SAVED / "fit_new_rows.npy"), rtol=1e-12)
    assert pbt.variable_inclusion(idata)["feature"].values.tolist() == list(X)


def test_a_saved_fit_restores_into_a_rebuilt_model():
    idata = az.from_netcdf(SAVED / "fit.nc")
    with pm.Model():
        x = pbt.Data("x", X)
        mu = pbt.BART("mu", x, Y, m=10)
        pm.Normal("y", mu, pbt.NoisePrior("sigma", X, Y), observed=Y, shape=mu.shape)
        pbt.restore(idata)
        pm.set_data({"x": pbt.encode(x, NEW)})
        found = predictive(idata, "mu")["mu"]
    assert_allclose(found, np.load(SAVED / "fit_new_rows.npy"), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("kind", "method"),
    [("regressor", "predict"), ("regressor", "predict_interval"), ("classifier", "predict_proba")],
)
def test_a_saved_estimator_loads_predicts_prints_and_clones(kind, method):
    # An estimator holds the trace type of its ArviZ, so there is a file for each major PyMC.
    saved = pickle.loads((SAVED / f"estimators_pymc{pm.__version__[0]}.pkl").read_bytes())
    estimator = saved[kind]
    assert_allclose(getattr(estimator, method)(NEW), saved[method], rtol=1e-9)
    assert "m=10" in repr(estimator)
    assert clone(estimator).get_params() == estimator.get_params()
