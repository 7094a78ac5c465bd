"""A hazard with each of BART's options, and with the rest of the library."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import predictive, sample
from tests.survival.cohort import (
    BREAKS,
    NO_MEDIAN,
    ROUNDED,
    ROWS,
    X,
    Z,
    build,
    fitted,
    hazards,
    offset_of,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning", NO_MEDIAN)]
OPTIONS = {
    "soft": {"soft": True},
    "monotone": {"monotone": {"dose": 1, "stop": -1}},
    "wide": {"wide": True},
    "learned": {"k": "learn", "sparse": True, "cuts": 2},
    "no time": {"split_prior": {"age": 1, "site": 0, "dose": 1, "stop": 0}},
}


def rates_of(idata, rows, causes=1):
    """Each period's hazard of any cause, from the curves."""
    times = np.array([0.3, *BREAKS, 2])
    offset = offset_of(idata, causes, Z[: len(rows)])
    found = pbt.survival_curves(idata, rows, times, offset=offset)["cumulative_hazard"]
    return (np.diff(found) / np.diff(times)).reshape(-1, len(rows), 4)


@pytest.mark.once
@pytest.mark.parametrize(("causes", "offset"), [(1, False), (2, True)])
@pytest.mark.parametrize("kind", OPTIONS)
def test_each_option_works_through_a_file(kind, causes, offset, tmp_path):
    rows = ROUNDED if causes > 1 else ROWS
    with build(causes, offset, rows, **OPTIONS[kind]):
        sample(10, tune=10).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    rates = rates_of(idata, X, causes)
    for times in ([0.2, 0.65, 1.2, 1.8], [*BREAKS, 2.5]):  # Soft trees too are constant by period.
        assert_allclose(rates, hazards(idata, X, Z, times).sum(axis=1))
    along = pbt.partial_dependence(idata, ROWS, "stop", [0.45, 0.85])["stop"]
    assert_allclose(along.diff("stop_grid"), 0, atol=1e-12)
    if kind == "monotone":
        assert (np.diff(rates) < 1e-12).all()
        assert (rates_of(idata, X.assign(dose=X["dose"].max()), causes) > rates - 1e-12).all()
    if kind == "no time":
        assert_allclose(np.diff(rates), 0, atol=1e-12)
    with build(causes, offset, rows, **OPTIONS[kind]):
        with pytest.raises(LookupError, match="restore"):
            predictive(idata)
        pbt.restore(idata)
        assert np.isfinite(predictive(idata)["h_time"]).all()


def test_the_forest_changes_exactly_at_the_breaks():
    idata, edges = fitted(), np.array([0.2, *BREAKS, 2.5])
    for inside in (edges[:-1] + 1e-9, edges[1:]):
        assert_allclose(hazards(idata, X, Z, inside), hazards(idata, X, Z))


def test_importance_and_dependence_work_as_for_any_term():
    idata = fitted(2, True)
    inclusion = pbt.variable_inclusion(idata)
    assert inclusion["feature"].values.tolist() == [*X, "stop"]
    assert inclusion["output"].values.tolist() == [1, 2]
    found = pbt.partial_dependence(idata, ROWS, "stop", [0.2, 1.2])["stop"]
    expected = np.log(hazards(idata, X, 0, [0.2, 1.2])).mean(axis=2)
    assert_allclose(found.values.reshape(expected.shape), expected)
    with pytest.raises(ValueError, match=r"log hazard.*X.assign\(stop="):
        pbt.partial_dependence(idata, X, "dose")
    shap = pbt.shap_values(idata, ROWS[:3], ROWS)
    total = shap["shap"].sum("feature") + shap["baseline"]
    assert_allclose(total, pbt.predict(idata, ROWS[:3]), atol=1e-6)
    assert pbt.summary(idata).index.tolist() == ["b", "h"]
    assert_allclose(
        pbt.predict(idata, ROWS, "h", model=build(2, True)), pbt.predict(idata, ROWS), atol=1e-9
    )


def test_new_values_of_the_offsets_data_reach_the_predictive_draws():
    idata = fitted(1, True)
    with build(1, True):
        pbt.restore(idata)
        pm.set_data({"z": np.full(len(Z), 500)})
        waits = predictive(idata)["h_time"].median("h_subject")
    b = idata.posterior["b"].values
    is_clear = abs(500 * b) > 10
    assert is_clear.sum() >= 4 and ((waits.values > 100) == (b < 0))[is_clear].all()


def test_chains_run_as_jobs_and_a_model_survives_pickling():
    import cloudpickle

    model = pickle.loads(cloudpickle.dumps(build(2, True)))
    idata = pbt.sample_chains(3, tune=3, chains=2, model=model, random_seed=0)
    assert_allclose(rates_of(idata, X, 2), hazards(idata, X, Z).sum(axis=1))


def test_two_hazards_in_a_nested_model_with_named_dims():
    time, event, array = ROWS["stop"].to_numpy(), ROWS["cause"].to_numpy(), X[["dose"]].to_numpy()
    with pm.Model(coords={"obs": range(len(Z))}):
        with pm.Model("study"):
            offset = pmd.Normal("b") * pmd.Data("z", Z, dims="obs")
            pbt.Hazard("first", array, time, event == 1, offset=offset, m=2)
        pbt.Hazard("second", None, time, event == 2, offset=pbt.BART("g", Z, m=2, scale=1), m=2)
        idata = sample(3, tune=3, var_names=["study::first_forest", "second_forest"])
    with pytest.raises(ValueError, match="one of 'second', 'study::first'"):
        pbt.survival_curves(idata, array)
    assert pbt.survival_curves(idata, array, 1, "study::first", offset=0).sizes["row"] == len(Z)
    assert pbt.survival_curves(idata, None, 1, "second", offset=0).sizes["row"] == 1


def test_it_runs_as_users_run_it(default_backend):
    with build(2, True, ROUNDED) as model:
        idata = sample(5, tune=5, chains=2, cores=2)
        assert np.isin(predictive(idata)["h_time"].sel(h_outcome="cause"), (1, 2)).all()
    assert "h_time ~ PiecewiseExponential(h, f(b" in model.str_repr().replace("f(z, b", "f(b")
