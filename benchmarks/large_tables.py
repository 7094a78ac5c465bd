"""Wide forests, with and without curves, beside the default and peers, on 5,000 to 55,000 rows."""

import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import pymc_bart_tree as pbt
from benchmarks.data import FURTHER_LARGE, LARGE, dummies, friedman, real, split
from benchmarks.harness import Array, Run, coverage, mixing, rmse, timed
from benchmarks.libraries import LIBRARIES, our_trace
from benchmarks.processes import elsewhere, python
from pymc_bart_tree.model.declare import wide_trees

HARD, FURTHER, LARGEST = list(LARGE)[:4], list(FURTHER_LARGE)[:4], list(FURTHER_LARGE)[4:]
FORESTS = {"default": {}, "wide": {"wide": True}, "additive": {"wide": True, "additive": True}}
_LEARNED = ("k_r_hat", "spread_r_hat", "split_prob_r_hat", "curve_sd_r_hat")
_HELD_OUT, _DIAGNOSED = 1000, 200
_PARTS = {
    "pilot": ("pymc_bart_tree.model.declare.with_pilot", lambda spec, *_: spec),
    "roots": ("pymc_bart_tree.sampler.curves.roots._MOST_CELLS", 0),
    "held spread": ("pymc_bart_tree.sampler.hyper._SWEEPS_BEFORE_K", 0),
    "bound in sds": ("pymc_bart_tree.model.calibration._MOST_REACH_IN_SDS", np.inf),
}
_LOADING = """
import arviz as az, psutil
az.from_netcdf({small!r})["sample_stats"].load()
before = psutil.Process().memory_info().rss
idata = az.from_netcdf({path!r})
for group in ("posterior", "sample_stats", "constant_data"):
    idata[group].load()
print(psutil.Process().memory_info().rss - before)
"""


def warm_up() -> None:
    """Compile."""
    for options in FORESTS.values():
        pbt.predict(our_trace(*friedman(400)[::2], 2, 20, thin=3, **options), friedman(9)[0])


def held_out(name: str) -> tuple[Any, Array, Array, Array]:
    """A table, its response, the rows to train on, and the 1,000 to test on."""
    X, y = real(name)
    order = np.concatenate(split(len(y), 0)[::-1])
    return X, y, order[_HELD_OUT:], order[:_HELD_OUT]


def arrival(idata: Any) -> dict[str, float]:
    """The sweeps of tuning, and those until sigma is first within two sds of its posterior mean."""
    made = idata.warmup_sample_stats["mu_sweeps"].values.cumsum(axis=1)
    sigma, tuning = idata.posterior["sigma"].values, idata.warmup_posterior["sigma"].values
    is_near = np.abs(tuning - sigma.mean()) < 2 * sigma.std(axis=1).mean()
    first = np.where(is_near, made, made[:, -1:]).min(axis=1)
    return {"tuning_sweeps": float(made[:, -1].mean()), "arrival": float(np.median(first))}


def fit(
    X: Any, y: Array, new: Any, forest: str, chains: int, draws: int
) -> tuple[Any, Array, dict[str, Any]]:
    """Chains as users run them. Returns the trace, its draws at new rows, and its figures."""
    options = FORESTS[forest] | {"checks": True, "keeps_tuning": True}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata, seconds = timed(our_trace, X, y, draws, draws, chains, **options)
    fits, predicting = timed(lambda: pbt.predict(idata, new).values)
    figures = mixing(fits[..., :_DIAGNOSED], seconds) | {
        "warned": any("NOT converged" in str(each.message) for each in caught),
        "width": float(np.diff(np.quantile(fits, [0.05, 0.95], axis=(0, 1)), axis=0).mean()),
        "sweeps": float(idata.sample_stats["mu_sweeps"].mean()),
        "predicting": predicting,
    }
    report = pbt.convergence_report(idata, new[:2])
    figures |= {x: float(report[x].max()) for x in _LEARNED if x in report} | arrival(idata)
    figures["sigma_r_hat"] = float(az.rhat(idata, var_names=["sigma"])["sigma"])
    texts = idata.sample_stats["mu_trees"].values.flat
    figures["trees_mb"] = sum(len(text.encode()) for text in texts) / 1e6
    return idata, fits, figures


def ours(name: str, forest: str, chains: int, draws: int) -> dict[str, Any]:
    """One of `FORESTS`."""
    X, y, train, test = held_out(name)
    idata, fits, figures = fit(X.iloc[train], y[train], X.iloc[test], forest, chains, draws)
    densities = norm.logpdf(y[test], fits, idata.posterior["sigma"].values[..., None])
    return figures | {
        "rmse": rmse(fits.mean(axis=(0, 1)), y[test]),
        "log_score": float(logsumexp(densities, axis=(0, 1), b=1 / (chains * draws)).mean()),
    }


def without(part: str, name: str, draws: int) -> dict[str, Any]:
    """Two chains with curves, but without one part of their prior or their sampler."""
    with mock.patch(*_PARTS[part]) if part in _PARTS else nullcontext():
        return ours(name, "additive", 2, draws)


def many_columns(columns: int, draws: int) -> dict[str, Any]:
    """The time of 200 trees with curves over that without, on 1,000 rows and at 5 sweeps a draw."""
    X, _, y = friedman(1000, columns)
    plain, additive = (
        timed(our_trace, X, y, draws, draws, thin=5, additive=x)[1] for x in (False, True)
    )
    return {"seconds": additive, "ratio": additive / plain}


def bartz(name: str, forest: str, draws: int) -> dict[str, Any]:
    """Four chains with as many trees as ours, and a million visits to a tree in each."""
    X, y, train, test = held_out(name)
    X, m = dummies(X, train), wide_trees(train.size) if forest == "wide" else 200
    options = {"chains": 4, "thin": round(2500 / m), "m": m}
    predict, seconds = timed(LIBRARIES["bartz"], X[train], y[train], draws, draws, **options)
    return mixing(predict(X[test[:_DIAGNOSED]]), seconds)


def catboost(name: str) -> dict[str, Any]:
    """At its defaults, with its own handling of levels."""
    from catboost import CatBoostRegressor

    X, y, train, test = held_out(name)
    levels = list(X.select_dtypes(exclude=["number", "bool"]))
    X = X.assign(**{column: X[column].map(str) for column in levels})
    model = CatBoostRegressor(thread_count=1, verbose=0, allow_writing_files=False)
    model.fit(X.iloc[train], y[train], cat_features=levels)
    return {"rmse": rmse(model.predict(X.iloc[test]), y[test])}


def steps(n: int, seed: int) -> tuple[Array, Array, Array]:
    """X, f(X) and y for a function with jumps, an interaction and a wave."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 8))
    f = 3 * (X[:, 0] > 0.3) * (X[:, 1] > 0.6) + 2 * (X[:, 2] > 0.5) * X[:, 3] + np.sin(9 * X[:, 4])
    return X, f, f + rng.normal(size=n)


def known(truth: str, forest: str, n: int, draws: int) -> dict[str, Any]:
    """Two chains, against the true function."""
    simulate = {"friedman": friedman, "steps": steps}[truth]
    (X, _, y), (new, f, _) = simulate(n, seed=1), simulate(_HELD_OUT, seed=101)
    _, fits, figures = fit(X, y, new, forest, 2, draws)
    return figures | {"rmse": rmse(fits.mean(axis=(0, 1)), f), "coverage": coverage(fits, f)}


def sweep(name: str, avx2: bool, draws: int) -> dict[str, Any]:
    """A sweep of 2,000 trees with `beta=1`: the best of three runs, with all their other work."""
    if avx2:
        settings = {"name": name, "avx2": False, "draws": draws}
        return elsewhere(sweep, settings, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")
    X, y = friedman(10_000)[::2] if name == "friedman" else real(name)
    traces = (our_trace(X, y, draws, draws, thin=20, m=2000, beta=1) for _ in range(3))
    seconds = min(idata.posterior.attrs["sampling_time"] for idata in traces)
    return {"ms_per_sweep": 1e3 * seconds / (40 * draws)}


def loading(forest: str, draws: int) -> dict[str, Any]:
    """The resident memory that a fit without draws by row takes in a new process."""
    X, y = real(HARD[1])
    idata = our_trace(X, y, draws, 100, thin=1, **FORESTS[forest])
    with tempfile.TemporaryDirectory() as folder:
        path, small = f"{folder}/fit.nc", f"{folder}/small.nc"
        idata.to_netcdf(path)
        idata.isel(draw=[0]).to_netcdf(small)
        memory, size = (
            int(python(_LOADING.format(path=path, small=small))),
            Path(path).stat().st_size,
        )
    return {"file_mb": size / 1e6, "memory_over_file": memory / size}


if __name__ == "__main__":
    run = Run("large_tables", __doc__)
    draws, forests = run.pick(1000, 10), list(FORESTS)[::-1]
    warm_up()
    for name in run.pick(HARD + FURTHER + LARGEST, HARD[:1]):
        for forest in forests:
            run.case(ours, name=name, forest=forest, chains=4, draws=draws)
            if name in HARD and forest != "additive":
                run.case(bartz, name=name, forest=forest, draws=draws // 5)
        run.case(catboost, name=name)
    for forest in forests:
        for truth in ("friedman", "steps"):
            run.case(known, truth=truth, forest=forest, n=10 * draws, draws=draws)
        run.case(loading, forest=forest, draws=draws)
    for part in ("nothing", "pilot", "roots", "held spread"):
        run.case(without, part=part, name=HARD[3], draws=draws)
    for part in ("nothing", "bound in sds"):
        run.case(without, part=part, name=HARD[2], draws=draws)
    for columns in (10, 50, 247):
        run.case(many_columns, columns=columns, draws=draws // 2)
    for name in ("friedman", "modeldata/deliveries"):
        for avx2 in (False, True):
            run.case(sweep, name=name, avx2=avx2, draws=run.pick(8, 1))
    run.show()
