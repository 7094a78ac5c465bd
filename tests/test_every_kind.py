"""Every public name, with each kind of term, works or refuses clearly.

The fits have been through a file. Where a result has a known value, it is checked.
"""

import traceback
import warnings
from functools import cache, partial
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import ParameterGrid

import pymc_bart_tree as pbt
from pymc_bart_tree.common import lock
from tests.helpers import predictive, sample
from tests.kinds import OPTIONS, X, Y, build, mean_at, table_model, term_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* (its|the) curves")
NEW = X[:9].assign(dose=X["dose"][:9] / 2 + 0.25)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    @cache
    def fit(kind):
        model, path = build(kind), str(tmp_path_factory.mktemp(kind) / "fit.nc")
        with model:
            sample(6, tune=10, chains=2, tree={"sweeps": 2}).to_netcdf(path)
        return SimpleNamespace(kind=kind, model=model, idata=az.from_netcdf(path))

    return fit


@pytest.fixture
def filters_change_under_the_lock(monkeypatch):
    """A dependency that changed them without it could do so at once with another thread."""
    enter, unguarded = warnings.catch_warnings.__enter__, []

    def watched(self):
        callers = [x.f_globals["__name__"].partition(".")[0] for x, _ in traceback.walk_stack(None)]
        called = [x for x in callers if x in ("pymc", "pytensor", "pymc_bart_tree")][-1:]
        is_compiling = "numba" in callers  # That depends on what earlier tests left in the cache.
        if called == ["pymc_bart_tree"] and not is_compiling and not lock._LOCK._is_owned():
            unguarded.append(traceback.format_stack())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    yield
    assert not unguarded, "".join(unguarded[0])


def analysis(function, *args, **options):
    return lambda fit: function(fit.idata, *args, var_name=term_of(fit.kind), **options)


def at(fit, rows):
    return pbt.predict(fit.idata, rows, term_of(fit.kind))


def declared(fit):
    with fit.model:
        prior = pm.sample_prior_predictive(2, random_seed=0).prior
    assert prior["f"].shape[2:] == fit.idata.posterior["f"].shape[2:]


def predicted(fit):
    assert_allclose(mean_at(fit.kind, fit.idata, X), fit.idata.posterior["f"], atol=1e-9)


def restored(fit):
    with build(fit.kind, NEW[::-1], None) as model:
        pbt.restore(fit.idata)
        arm = {"drug": NEW["drug"]} if fit.kind == "causal" else {}
        pm.set_data({"x": pbt.encode(model["x"], NEW), **arm})
        assert_allclose(predictive(fit.idata, "f")["f"], mean_at(fit.kind, fit.idata, NEW))


def vectorised(fit):
    model, posterior = fit.model, fit.idata.posterior
    pbt.restore(fit.idata, model)
    draws = getattr(posterior, "dataset", posterior)
    (found,) = pm.vectorize_over_posterior([model["f"]], draws, model.free_RVs)
    assert_allclose(found.eval(), posterior["f"], atol=1e-9)


def stepped(fit):
    with fit.model:
        assert set(pbt.TreeStep().routes.values()) == {"conjugate"}


def in_jobs(fit):
    idata = pbt.sample_chains(3, tune=3, chains=2, model=fit.model, random_seed=0)
    assert_allclose(mean_at(fit.kind, idata, X), idata.posterior["f"], atol=1e-9)


def with_noise(fit):
    with build(fit.kind, X, None) as model:
        sigma = pbt.NoisePrior("sigma", model["x"], Y)
        pm.Potential("y", pm.logp(pm.Normal.dist(model["f"], sigma), Y))
        assert (sample(2, tune=2).posterior["sigma"] > 0).all()


def with_varying_noise(fit):
    options = {k: v for k, v in OPTIONS[fit.kind].items() if k not in ("shape", "wide", "additive")}
    with build(fit.kind, X, None) as model:
        sigma = pbt.NoiseForest("sigma", model["x"], Y, m=3, sparse=True, **options)
        pm.Potential("y", pm.logp(pm.Normal.dist(model["f"], sigma), Y))
        idata = sample(2, tune=10)
    assert_allclose(pbt.predict(idata, X, "sigma"), idata.posterior["sigma"])
    if fit.kind == "monotone":
        assert (pbt.ice(idata, X, "dose", var_name="sigma")["dose"].diff("dose_grid") >= 0).all()


def cross_validated(fit):
    result = pbt.kfold(fit.model, 2, draws=2, tune=2, compute_convergence_checks=False, quiet=True)
    assert np.isfinite(result.elpd) and result.elpd_i.shape == fit.idata.observed_data["y"].shape


def extrapolated(fit):
    with pytest.warns(pbt.ExtrapolationWarning, match="'dose'"):
        far = at(fit, NEW.assign(dose=9.0))
    assert_allclose(far, at(fit, NEW.assign(dose=X["dose"].max())))


def dependence(fit):
    found = analysis(pbt.partial_dependence, X, "site")(fit)["site"].sel(site_grid="b")
    if fit.kind != "causal":  # The baseline's holds the propensity fixed.
        assert_allclose(found, at(fit, X.assign(site="b")).mean("row"))
    assert_allclose(analysis(pbt.ice, X, "site")(fit)["site"].mean("row")[..., 1], found)


def averaged(fit):
    found = analysis(pbt.average, NEW, weights=np.arange(9))(fit)
    assert_allclose(found, np.average(at(fit, NEW), axis=-1, weights=np.arange(9)))


def shapley(fit):
    found = analysis(pbt.shap_values, NEW, X)(fit)
    assert_allclose(found["shap"].sum("feature") + found["baseline"], at(fit, NEW), atol=1e-6)


def effects(fit):
    found = pbt.treatment_effects(fit.idata, X, "drug")
    arms = [mean_at(fit.kind, fit.idata, X.assign(drug=arm)) for arm in (0, 1)]
    assert_allclose(found["cate"], arms[1] - arms[0], atol=1e-9)
    return found


def in_the_model(fit):
    found = pbt.predict(fit.idata, NEW, "f", model=fit.model)
    assert_allclose(found, mean_at(fit.kind, fit.idata, NEW), atol=1e-9)
    found = pbt.contrasts(fit.idata, X, "site", "f", values=("a", "b"), model=fit.model)
    a, b = (mean_at(fit.kind, fit.idata, X.assign(site=site)).mean("row") for site in "ab")
    assert_allclose(found["contrast"], b - a, atol=1e-9)
    return found


def from_its_table(fit):
    found = pbt.predict(fit.idata, NEW, "f", model=(model := table_model(fit.kind)))
    assert_allclose(found, mean_at(fit.kind, fit.idata, NEW), atol=1e-9)
    with pytest.warns(UserWarning, match="cannot show"):  # The fit is that of a plain model.
        assert pbt.predict(fit.idata, NEW, "y", model=model).shape == found.shape


def summarised(fit):
    assert pbt.summary(fit.idata).loc[term_of(fit.kind), "forest"] == "NOT converged"
    pbt.plot_trace(fit.idata)
    assert all(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")


def inclusion(fit):
    found = analysis(pbt.variable_inclusion, weight_by=X)(fit)
    assert_allclose(found.sum("feature"), 1)
    return found


def trees(fit):
    table, text = analysis(pbt.tree_table)(fit), analysis(pbt.tree_text)(fit)
    assert len(text.splitlines()) == len(table) + (table["parent"] < 0).sum()


def estimator(kind, y):
    def check(fit):
        options = {k: v for k, v in OPTIONS[fit.kind].items() if k != "shape"}
        grid = (
            ParameterGrid(pbt.cv_grid("probit"))[0]
            | {"m": 3}
            | ({"k": 2} if fit.kind == "outputs" else {})
        )
        model = kind(draws=3, tune=3, chains=1, sweeps=1, **grid, **options)
        assert model.fit(X, y[fit.kind == "outputs"]).predict(NEW).shape == (9,)

    return check


def survival(fit):
    """tests/survival has each option with causes and an offset."""
    with pytest.raises(ValueError, match="no fit of Hazard"):
        pbt.survival_curves(fit.idata, X)
    options = {k: v for k, v in OPTIONS[fit.kind].items() if k != "shape"}
    time, event = np.arange(60) % 7, np.arange(60) % 5 % (2 + (fit.kind == "outputs"))
    with pm.Model():
        pbt.Hazard("h", X, time, event, m=3, resolution=1, **options)
        idata = sample(3, tune=3)
    return pbt.survival_curves(idata, NEW, offset=5)


def plotted(plot, make):
    def check(fit):
        assert np.ravel(plot(make(fit)))[0].has_data()
        plt.close("all")

    return check


MAKERS = {
    "partial_dependence": analysis(pbt.partial_dependence, X, ["dose", ("site", "age")], 4),
    "ice": analysis(pbt.ice, NEW, "dose", 4),
    "accumulated_local_effects": analysis(pbt.accumulated_local_effects, X, ["dose", "site"], 4),
    "variable_inclusion": inclusion,
    "interactions": analysis(pbt.interactions),
    "variable_selection": analysis(pbt.variable_selection, X, Y, permutations=1, level=0.5),
    "shap_values": analysis(pbt.shap_values, NEW, X),
    "convergence_report": analysis(pbt.convergence_report),
    "treatment_effects": effects,
    "contrasts": in_the_model,
}
# Each cell is under the public names that it calls.
CELLS = {
    "BART BCF Data": declared,
    "predict": predicted,
    "average": averaged,
    "restore encode": restored,
    "pm.vectorize_over_posterior": vectorised,
    "TableModel": from_its_table,
    "TreeStep": stepped,
    "sample_chains": in_jobs,
    "NoisePrior": with_noise,
    "NoiseForest": with_varying_noise,
    "kfold": cross_validated,
    "ExtrapolationWarning": extrapolated,
    "partial_dependence ice": dependence,
    "shap_values": shapley,
    "tree_table tree_text": trees,
    "summary plot_trace": summarised,
    "BARTRegressor": estimator(pbt.BARTRegressor, [Y, np.c_[Y, Y]]),
    "BARTRegressor varying": estimator(partial(pbt.BARTRegressor, noise="varying"), [Y, Y]),
    "BARTClassifier cv_grid": estimator(pbt.BARTClassifier, [Y > 1, np.digitize(Y, [1, 2])]),
    "Hazard survival_curves plot_survival_curves": plotted(pbt.plot_survival_curves, survival),
    "plot_overlap": plotted(pbt.plot_overlap, effects),
    **{f"{x} plot_{x}": plotted(getattr(pbt, f"plot_{x}"), make) for x, make in MAKERS.items()},
}
REFUSALS = {
    ("variable_selection plot_variable_selection", "outputs"): "pass those traces as `null`",
    ("BARTRegressor", "outputs"): "y should be a 1d array",
}


def test_the_table_has_every_public_name():
    assert set(pbt.__all__) <= {name for cell in CELLS for name in cell.split()}


@pytest.mark.once
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("kind", OPTIONS)
def test_it_works_or_refuses_clearly(kind, cell, fitted, filters_change_under_the_lock):
    if (cell, kind) in REFUSALS:
        with pytest.raises(ValueError, match=REFUSALS[cell, kind]):
            CELLS[cell](fitted(kind))
    else:
        CELLS[cell](fitted(kind))
