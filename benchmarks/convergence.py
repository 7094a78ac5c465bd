"""R-hat and ESS of the fitted function at 200 held-out rows, from default runs on one core."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks import models
from benchmarks.data import friedman, real, split
from benchmarks.harness import Array, Run, mixing, rmse, timed
from benchmarks.libraries import LIBRARIES, QUIET, our_trace
from benchmarks.processes import elsewhere

EASY = ["AER/CPS1985", "AER/HousePrices", "ISLR/College"]


def warm_up() -> None:
    """Compile."""
    our_trace(*friedman(100)[::2], 2, 2)


def default_run(X: Any, y: Array, new: Any, truth: Array, **options: Any) -> dict[str, Any]:
    """Ours, with PyMC's checks of convergence, as users run it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata, seconds = timed(our_trace, X, y, checks=True, **options)
    fits = pbt.predict(idata, new).values
    return mixing(fits, seconds) | {
        "rmse": rmse(fits.mean(axis=(0, 1)), truth),
        "sweeps": float(idata.sample_stats["mu_sweeps"].mean()),
        "sigma_ess": float(az.ess(idata, var_names=["sigma"])["sigma"]),
        "warned": any("NOT converged" in str(each.message) for each in caught),
    }


def friedman_fit(library: str, n: int, seed: int, draws: int) -> dict[str, Any]:
    """Four chains at the defaults, except that each of bartz's runs 40,000 sweeps.

    pymc-bart is diagnosed at training rows, since its predictions do not follow its chains.
    """
    (X, _, y), (new, f_new, _) = friedman(n, seed=seed), friedman(200, seed=100 + seed)
    options = {"draws": draws, "tune": draws, "chains": 4, "seed": seed}
    if library == "ours, AVX2":
        settings = {"library": "ours", "n": n, "seed": seed, "draws": draws}
        return elsewhere(friedman_fit, settings, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")
    if library == "ours":
        return default_run(X, y, new, f_new, **options)
    if library == "pymc-bart":
        LIBRARIES[library](*friedman(100)[::2], 2, 2)  # Compile.
        fit, seconds = timed(LIBRARIES[library], X, y, **options)
        return mixing(fit(X)[..., :200], seconds)
    fit, seconds = timed(LIBRARIES[library], X, y, thin=20, **options)
    return mixing(fit(new), seconds) | {"rmse": rmse(fit(new).mean(axis=(0, 1)), f_new)}


def real_fit(name: str, draws: int) -> dict[str, Any]:
    """Two chains, on all but 200 rows of a large table, and five sixths of a small one."""
    X, y = real(name)
    train, test = split(len(y), 0)
    train, test = np.r_[train, test[200:]], test[:200]
    options = {"draws": draws, "tune": draws, "chains": 2}
    return {"n": train.size} | default_run(
        X.iloc[train], y[train], X.iloc[test], y[test], **options
    )


def semiparametric(zero_sum: bool, seed: int, draws: int) -> dict[str, Any]:
    """Four default chains of `models.semiparametric`."""
    with pm.Model():
        models.semiparametric(seed, zero_sum)
        idata, seconds = timed(pm.sample, draws, tune=draws, chains=4, random_seed=seed, **QUIET)
    names = [x for x in ("b", "sd", "a", "sigma") if x in idata.posterior]
    found = {"rhat": az.rhat(idata, var_names=names), "ess": az.ess(idata, var_names=names)}
    mixed = {f"{name}_{k}": float(v[name]) for name in names for k, v in found.items()}
    return {"seconds": seconds, "sweeps": float(idata.sample_stats["f_sweeps"].mean())} | mixed


if __name__ == "__main__":
    run = Run("convergence", __doc__)
    draws, n = run.pick((1000, 1000), (10, 200))
    warm_up()
    for seed in range(run.pick(3, 1)):
        for library in ("ours", "ours, AVX2", "pymc-bart", "bartz"):
            run.case(friedman_fit, library=library, n=n, seed=seed, draws=draws)
    run.case(friedman_fit, library="ours", n=10 * n, seed=0, draws=draws)
    for name in run.pick([*EASY, "AER/CPS1988"], ["ISLR/Auto"]):
        run.case(real_fit, name=name, draws=draws)
    for zero_sum in (True, False):
        for seed in range(run.pick(2, 1)):
            run.case(semiparametric, zero_sum=zero_sum, seed=seed, draws=draws)
    run.show()
