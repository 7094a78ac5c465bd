"""kfold beside ArviZ, joblib, earlier fits and other calls."""

import pickle
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.validation import refit
from tests.helpers import PYMC_6, predictive, sample
from tests.kinds import X, Y, build

SHORT = {"draws": 10, "tune": 5, "progressbar": False, "compute_convergence_checks": False}


def line():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), 0.5, observed=Y)
    return model


def mixed():
    with pm.Model() as model:
        mean = pbt.BART("f", X, Y, m=5) + pm.Normal("b") * X["dose"].to_numpy()
        pm.Normal("y", mean, 0.5, observed=Y)
    return model


def test_results_go_into_arviz_and_share_their_folds():
    models = {"forest": build("plain"), "line": line()}
    results = {name: pbt.kfold(model, 2, **SHORT) for name, model in models.items()}
    assert_array_equal(results["forest"].folds, results["line"].folds)
    table = az.compare(pickle.loads(pickle.dumps(results)))
    assert table.index.tolist() == ["forest", "line"] and "Estimate" in str(results["line"])
    held_out = results["forest"].held_out
    assert_array_equal(held_out.observed_data["y"], Y)
    az.plot_ppc_pit(held_out) if PYMC_6 else az.plot_bpv(held_out)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_the_users_model_is_left_as_it_was(capsys):
    model = build("plain")
    idata = sample(3, tune=3, model=model)
    store = term_nodes(model)["f"].op.term.store

    def state():
        with model:
            drawn = predictive(idata, "y")["y"].values.tolist()
        variables = [*model.named_vars], [*model.observed_RVs], [*model.potentials]
        return variables, dict(store.texts), model.point_logps(), drawn

    before = state()
    pbt.kfold(model, 2, **SHORT | {"progressbar": True})
    assert state() == before and not refit._LATEST
    assert "2/2" in capsys.readouterr().err


def test_a_model_that_has_predicted_is_still_read():
    """PyMC 5 then lists its observed variables twice."""
    with build("plain") as model:
        idata = sample(2, tune=2)
        mean = pbt.predict(idata, X, "mu", model=model)
        predictive(idata)
    assert_array_equal(pbt.predict(idata, X, "mu", model=model), mean)
    assert np.isfinite(pbt.kfold(model, 2, **SHORT | {"draws": 2, "tune": 2}).elpd)


@pytest.mark.slow
def test_more_folds_compile_no_more(monkeypatch):
    compiled, compile_fn, gradient = [], pm.Model.compile_fn, pm.Model.logp_dlogp_function
    for name, own in {"compile_fn": compile_fn, "logp_dlogp_function": gradient}.items():
        monkeypatch.setattr(
            pm.Model, name, lambda *x, own=own, **y: compiled.append(own) or own(*x, **y)
        )
    counts = []
    for k in (2, 4):
        compiled.clear()
        pbt.kfold(mixed(), k, **SHORT | {"draws": 2, "tune": 2})
        counts.append(len(compiled))
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
@pytest.mark.parametrize("declare", [mixed, line])
def test_a_fold_does_not_depend_on_those_before_it(declare, monkeypatch):
    """So neither does the result on how the folds are shared among processes."""
    first, other = (pbt.kfold(declare(), 3, **SHORT, random_seed=seed) for seed in (0, 1))
    assert (first.folds != other.folds).any()
    monkeypatch.setattr(refit, "_LATEST", type("Forgetful", (dict,), {"get": lambda *_: None})())
    again = pbt.kfold(declare(), 3, **SHORT, random_seed=0)
    assert_array_equal(again.elpd_i, first.elpd_i)
    assert_array_equal(*(x.held_out.posterior_predictive["y"] for x in (again, first)))


@pytest.mark.slow
def test_it_names_the_folds_that_did_not_converge():
    """Only the first observation tells the sign of a, and the two modes lie far apart."""
    with pm.Model() as model:
        a = pm.Normal("a", 0, 3)
        mean = pm.math.where(np.arange(6) == 0, 8 * a, abs(a))
        pm.Normal("y", mean, np.r_[0.4, np.full(5, 0.3)], observed=np.r_[24, np.full(5, 3.0)])
    options = {"draws": 600, "tune": 200, "initvals": [{"a": 3.0}, {"a": -3.0}], "random_seed": 0}
    with pytest.warns(UserWarning, match="not shown in 1 of 2 folds.*rhat") as said:
        result = pbt.kfold(model, 2, progressbar=False, **options)
    assert result.warning and result.not_converged == [int(result.folds[0])]
    assert str(result.not_converged) in str(said[0].message)


@pytest.mark.slow
def test_a_forest_that_has_not_converged_is_named_and_a_short_run_is_not_passed():
    options = SHORT | {"compute_convergence_checks": True, "tree": {"sweeps": 1}}
    with pytest.warns(UserWarning, match=r"\[0, 1\].*'f': the fitted function has NOT"):
        pbt.kfold(build("plain"), 2, **options | {"draws": 100}, random_seed=0)
    with pytest.warns(UserWarning, match="It takes 2 chains of 100 draws"):
        assert pbt.kfold(build("plain"), 2, **options).warning


@pytest.mark.slow
def test_a_restored_hazard_is_refitted_under_its_own_periods():
    def declare(time):
        with pm.Model() as model:
            pbt.Hazard("h", X, time, np.arange(60) % 3, m=3)
        return model

    model, options = declare(np.exp(-Y)), SHORT | {"random_seed": 0}
    before = pbt.kfold(model, 2, **options)
    with warnings.catch_warnings(action="ignore"):
        pbt.restore(sample(2, tune=2, model=declare(np.exp(-Y / 2))), model)
    assert_array_equal(pbt.kfold(model, 2, **options).elpd_i, before.elpd_i)
