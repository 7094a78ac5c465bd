"""Fit, diagnose, save and predict."""

import gc
import multiprocessing
import subprocess
import sys
import warnings

import arviz as az
import cloudpickle
import numpy as np
import psutil
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model
from scipy import stats

import pymc_bart_tree as pbt
from tests.helpers import DRAWS, assert_near_zero, friedman, predictive, rmse, sample

X, F, Y = friedman(80, 5)
X_NEW, F_NEW, _ = friedman(15, 5, seed=1)


def build(X=X, y=Y, sigma=1.0, **term):
    with pm.Model() as model:
        x, observed = pm.Data("x", X), pm.Data("observed", y)
        mu = pbt.BART("mu", x, observed, **{"m": 30} | term)
        sigma = sigma or pbt.NoisePrior("sigma", x, observed)
        pm.Normal(
            "y", pm.Deterministic("wrapped", mu + 0.0), sigma, observed=observed, shape=mu.shape
        )
    return model


@pytest.fixture
def fitted():
    with build() as model:
        return model, sample(20, tune=20, chains=2)


@pytest.mark.once
def test_an_ordinary_run_is_silent_and_works_with_arviz(default_backend, capfd):
    with warnings.catch_warnings(record=True) as caught, build(sigma=None):
        warnings.simplefilter("always")
        idata = sample(150, chains=2, cores=2, progressbar=True)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_prior_predictive(5)
        pm.set_data({"x": X_NEW})
        new = predictive(idata, "mu", "y")
    ours = [
        w for w in caught if not issubclass(w.category, DeprecationWarning) or "bart" in w.filename
    ]
    assert not [str(w.message) for w in ours if "BLAS" not in str(w.message)]
    assert "Warning" not in capfd.readouterr().err
    assert new["mu"].shape == new["y"].shape == (2, 150, 15)
    assert rmse(new["mu"], F_NEW) < 0.6 * F_NEW.std()
    assert np.isfinite(az.summary(idata, round_to="none")[["mean", "r_hat"]].to_numpy(float)).all()
    assert az.hdi(idata)["mu"].shape == (80, 2)
    assert np.isfinite(az.rhat(idata)["mu"]).all()
    with warnings.catch_warnings(action="ignore"):
        assert az.loo(idata) is not None
    expected = stats.norm.logpdf(
        Y, idata.posterior["mu"], idata.posterior["sigma"].values[..., None]
    )
    assert_allclose(idata.log_likelihood["y"], expected)
    for move in ("grow", "prune", "change", "swap", "shift"):
        assert 0 < idata.sample_stats[f"mu_accept_{move}"].mean() < 1
    leaves = pbt.tree_table(idata).dropna(subset="value")
    assert idata.sample_stats["mu_mean_leaves"][0, 0] == pytest.approx(len(leaves) / 30)
    assert idata.sample_stats["mu_mean_depth"][0, 0] == pytest.approx(
        leaves.groupby("tree")["depth"].max().mean()
    )


@pytest.mark.parametrize("part", [{}, {"draw": slice(1, None, 3)}, {"chain": [1]}])
def test_reversed_rows_give_the_posterior_reversed(fitted, part):
    model, idata = fitted
    idata = idata.isel(**part)
    with model:
        pm.set_data({"x": X[::-1], "observed": np.zeros(80)})
        found = predictive(idata, "wrapped")["wrapped"]
    assert_array_equal(found.values[..., ::-1], idata.posterior["mu"])
    assert_array_equal(pbt.predict(idata, X[::-1]).values[..., ::-1], idata.posterior["mu"])


@pytest.mark.once
def test_a_new_process_predicts_from_a_file_or_a_pickled_model(fitted, tmp_path):
    model, idata = fitted
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    (tmp_path / "model.pkl").write_bytes(cloudpickle.dumps(model))
    code = f"""
import pickle, arviz as az, pytensor
from tests.model.test_workflow import *
pytensor.config.mode = "FAST_COMPILE"
idata = az.from_netcdf({str(tmp_path / "fit.nc")!r})
found = [pbt.predict(idata, X[::-1])]
pickled, rebuilt = pickle.load(open({str(tmp_path / "model.pkl")!r}, "rb")), build()
pbt.restore(idata, rebuilt)
for model in (pickled, rebuilt):
    with model:
        pm.set_data({{"x": X[::-1]}})
        found.append(predictive(idata, "mu")["mu"])
np.save({str(tmp_path / "found.npy")!r}, found)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    for found in np.load(tmp_path / "found.npy"):
        assert_array_equal(found[..., ::-1], idata.posterior["mu"])


def test_missing_or_mismatched_trees_are_errors(fitted):
    _, idata = fitted
    with build():
        pm.set_data({"x": X_NEW})
        with pytest.raises(LookupError, match="restore"):
            predictive(idata)
    with pytest.raises(ValueError, match=r"does not match.*columns"):
        pbt.restore(idata, build(X[:, :4]))
    with build():
        other = sample(20, tune=5, chains=2, random_seed=2)
    idata.sample_stats["mu_trees"] = other.sample_stats["mu_trees"]
    with pytest.raises(ValueError, match="different fits"):
        pbt.predict(idata, X)
    del idata.constant_data["mu_spec"]
    with pytest.raises(ValueError, match="mu_spec"):
        pbt.predict(idata, X)
    del idata.sample_stats["mu_trees"]
    with pytest.raises(ValueError, match="no trees"):
        pbt.restore(idata, build())


def test_a_trace_without_the_forest_never_yields_prior_draws():
    with build():
        idata = sample(10, tune=10, var_names=["mu"])
        with pytest.raises(LookupError, match="mu_forest"):
            predictive(idata)
    assert_array_equal(pbt.predict(idata, X), idata.posterior["mu"])


def test_a_fit_without_draws_by_row_is_small_and_still_predicts():
    sizes = []
    for n in (5000, 50_000):
        X, f, y = friedman(n, 5)
        with build(X, y, m=50):
            idata = sample(10, tune=30, var_names=["mu_forest"], tree={"sweeps": 5})
        assert "mu" not in idata.posterior
        assert rmse(pbt.predict(idata, X), f) < 1.5
        sizes.append(len(idata.sample_stats["mu_trees"].values.flat[0]))
    assert sizes[1] < 3 * sizes[0] < 15_000


@pytest.mark.parametrize("step_first", [False, True])
def test_a_refit_uses_the_new_data_and_the_earlier_trace_keeps_its_trees(fitted, step_first):
    model, first = fitted
    X2, f2, y2 = friedman(120, 5, seed=3)
    with model:
        step = pbt.TreeStep() if step_first else None
        pm.set_data({"x": X2, "observed": 30 - y2})
        second = sample(step=step)
        pm.set_data({"x": X[::-1]})
        assert_array_equal(predictive(first, "mu")["mu"].values[..., ::-1], first.posterior["mu"])
    assert rmse(second.posterior["mu"], 30 - f2) < 1.2
    assert_array_equal(pbt.predict(second, X2), second.posterior["mu"])


def test_a_refit_outside_the_grid_warns():
    with build():
        pm.set_data({"x": X + np.eye(5)[1]})
        with pytest.warns(UserWarning, match="'x1' lie beyond the cuts"):
            pbt.TreeStep()


def test_copies_of_the_model_sample_and_predict(fitted):
    model, idata = fitted
    with pm.do(model, {"x": X_NEW}):
        assert_array_equal(predictive(idata, "mu")["mu"], pbt.predict(idata, X_NEW))
    with clone_model(model):
        assert_array_equal(sample(20, tune=20, chains=2).posterior["mu"], idata.posterior["mu"])
    with pm.Model() as open_model:
        pm.Normal("y", pbt.BART("mu", X, Y, m=30), 1.0)
    with pm.observe(open_model, {"y": Y}):
        assert rmse(sample().posterior["mu"], F) < 1.2


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
@pytest.mark.once
def test_one_seed_gives_the_same_draws_in_any_process(context):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {context} here")
    with build(sigma=None):
        assert not multiprocessing.active_children()
        step = pbt.TreeStep()
        apart = sample(10, tune=10, chains=2, cores=2, mp_ctx=context, step=step)
        pm.set_data({"x": X[::-1]})
        assert_array_equal(predictive(apart, "mu")["mu"].values[..., ::-1], apart.posterior["mu"])
    assert type(apart.sample_stats["mu_trees"].values.flat[0]) is str
    with build(sigma=None):
        alone = sample(10, tune=10, chains=2, step=pbt.TreeStep())
    assert_array_equal(apart.posterior["mu"], alone.posterior["mu"])
    assert (apart.posterior["mu"][0] != apart.posterior["mu"][1]).all()


@pytest.mark.parametrize("family", ["normal", "bernoulli", "poisson"])
@pytest.mark.once
def test_seeds_alone_decide_the_draws(family):
    def run(seed, global_seed):
        np.random.seed(global_seed)  # noqa: NPY002
        with pm.Model():
            mu = pbt.BART("mu", X, m=5)
            if family == "normal":
                pm.Normal("y", mu, observed=Y / 10)
            elif family == "bernoulli":
                pm.Bernoulli("y", pm.math.invprobit(mu), observed=Y > 14)
            else:
                pm.Poisson("y", pm.math.exp(mu), observed=Y // 5)
            idata = sample(5, tune=5, chains=2, cores=2, random_seed=seed)
            draws = np.r_[idata.posterior["mu"], predictive(idata)["y"]]
        assert np.random.get_state()[1][0] == global_seed  # noqa: NPY002
        return draws

    assert_array_equal(run(1, 1), run(1, 2))
    assert not np.array_equal(run(1, 1), run(2, 1))


def test_a_pickled_step_carries_on_as_the_original_does():
    with build() as model:
        step, point = pbt.TreeStep(rng=0), model.initial_point()
    step.stop_tuning()
    point, _ = step.step(point)
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    assert_array_equal(
        copy.step(point)[0]["mu_forest_fit__"], step.step(point)[0]["mu_forest_fit__"]
    )


@pytest.mark.once
def test_nothing_is_left_behind(tmp_path, monkeypatch):
    from pymc_bart_tree.model.store import _STORES

    def fit_and_count():
        with build(m=3):
            sample(3, tune=3, chains=2, cores=2, mp_ctx="fork")
        gc.collect()
        me = psutil.Process()
        return len(me.children()), me.num_fds(), len(_STORES)

    monkeypatch.chdir(tmp_path)
    counts = [fit_and_count() for _ in range(5)]
    assert np.all(np.array(counts[-1]) <= counts[1])
    assert not list(tmp_path.iterdir())


def test_the_prior_predictive_is_the_prior_before_and_after_a_fit():
    with build(m=20):
        before = pm.sample_prior_predictive(600, random_seed=1).prior["mu"]
        sample(3, tune=3)
        assert_array_equal(pm.sample_prior_predictive(600, random_seed=1).prior["mu"], before)
    z = (before.values[0, :, :5] - (Y.max() + Y.min()) / 2) / (np.ptp(Y) / 4)
    assert_near_zero(np.r_[z.mean(axis=0), (z**2 - 1).mean(axis=0) / 2**0.5] * 600**0.5)
    assert (before.std("mu_dim_0") > 0).all()


@pytest.mark.once
def test_default_chains_converge_and_a_short_run_is_flagged(default_backend):
    X, f, y = friedman(500, 5)
    with build(X, y, sigma=None, m=200):
        idata = sample(400, tune=200, chains=4)
        short = sample(20, tune=5, chains=2, tree={"sweeps": 1})
    low, high = idata.posterior["mu"].quantile([0.05, 0.95], DRAWS).values
    assert 0.85 < np.mean((low < f) & (f < high)) < 0.99
    assert np.isfinite(az.ess(idata)["sigma"])
    assert pbt.convergence_report(idata).attrs["converged"]
    report = pbt.convergence_report(short)
    assert not report.attrs["converged"]
    assert "sweeps" in report.attrs["verdict"]


def test_a_term_that_do_replaces_is_sampled_only_without_its_trees():
    x = np.linspace(0, 1, 30)
    with pm.Model() as model:
        pm.Normal("y", pbt.BART("mu", x, x, m=2) + pm.Flat("b"), 0.01, observed=x + 3)
    options = {"chains": 1, "progressbar": False, "random_seed": 0, "nuts_sampler": "pymc"}
    with pytest.raises(ValueError, match="prune_vars=True"):
        pm.sample(50, model=pm.do(model, {"mu": x}), **options)
    idata = pm.sample(50, model=pm.do(model, {"mu": x}, prune_vars=True), **options)
    assert abs(idata.posterior["b"].mean() - 3) < 4 * 0.01 / np.sqrt(30)
