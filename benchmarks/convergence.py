"""R-hat and ESS of the fitted function at 200 held-out rows, with four chains on one core."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks.data import dummies, friedman, real, split
from benchmarks.harness import Run, mixing, rmse, timed
from benchmarks.libraries import LIBRARIES, PAPER_MOVES, QUIET


def friedman_fit(library: str, n: int, seed: int, draws: int) -> dict[str, Any]:
    """Defaults, except that each chain of bartz runs 40,000 sweeps.

    pymc-bart is diagnosed at training rows, since its predictions do not follow its chains.
    """
    (X, _, y), (new, f_new, _) = friedman(n, seed=seed), friedman(200, seed=100 + seed)
    options = {"thin": 20} if library == "bartz" else {}
    fit, seconds = timed(LIBRARIES[library], X, y, draws, draws, chains=4, seed=seed, **options)
    if library == "pymc-bart":
        return mixing(fit(X)[..., :200], seconds)
    return mixing(fit(new), seconds) | {"rmse": rmse(fit(new).mean(axis=(0, 1)), f_new)}


def real_fit(name: str, sampler: str, draws: int) -> dict[str, Any]:
    """Our defaults, ours with the paper's moves, or pymc-bart with dummies and training rows."""
    X, y = real(name)
    train, test = split(len(y), 0)
    if sampler == "pymc-bart":
        X = dummies(X, train)[train]
        fit, seconds = timed(LIBRARIES[sampler], X, y[train], draws, draws, chains=4)
        return {"n": train.size} | mixing(fit(X)[..., :200], seconds)
    options = {"chains": 4, "moves": PAPER_MOVES if sampler == "paper" else None}
    fit, seconds = timed(LIBRARIES["ours"], X.iloc[train], y[train], draws, draws, **options)
    return {"n": train.size} | mixing(fit(X.iloc[test[:200]]), seconds)


def semiparametric(zero_sum: bool, seed: int, draws: int) -> dict[str, Any]:
    """800 rows, a treatment that depends on X, and the effects of 25 groups.

    They sum to zero, and treatment follows the fourth column. Or they are free, beside a free
    intercept, and treatment follows the mean.
    """
    (X, f, y), rng = friedman(800, seed=seed), np.random.default_rng(100 + seed)
    chance = 0.2 + 0.6 * X[:, 3] if zero_sum else 1 / (1 + np.exp(-(f - f.mean()) / f.std()))
    treated = rng.random(800) < chance
    group = rng.integers(25, size=800)
    y = y + 2 * treated + rng.normal(size=25)[group]
    with pm.Model():
        sd = pm.HalfNormal("group_sd", 2)
        if zero_sum:
            effects = pm.ZeroSumNormal("effects", sd, shape=25)
        else:
            effects = pm.Normal("intercept", 0, 10) + sd * pm.Normal("z", shape=25)
        mean = pbt.BART("mu", X, y) + pm.Normal("treatment", 0, 5) * treated + effects[group]
        pm.Normal("y", mean, pbt.NoisePrior("sigma", X, y), observed=y)
        idata, seconds = timed(pm.sample, draws, tune=draws, chains=4, random_seed=seed, **QUIET)
    names = [x for x in ("treatment", "group_sd", "intercept", "sigma") if x in idata.posterior]
    found = {"rhat": az.rhat(idata, var_names=names), "ess": az.ess(idata, var_names=names)}
    mixed = {f"{name}_{k}": float(v[name]) for name in names for k, v in found.items()}
    return {"seconds": seconds} | mixed


if __name__ == "__main__":
    run = Run("convergence", __doc__)
    draws, n = run.pick((1000, 1000), (10, 200))
    for library in ("ours", "pymc-bart"):
        LIBRARIES[library](*friedman(100)[::2], 2, 2)  # Compile.
    for seed in range(run.pick(3, 1)):
        for library in ("ours", "pymc-bart", "bartz"):
            run.case(friedman_fit, library=library, n=n, seed=seed, draws=draws)
    for library in ("ours", "pymc-bart"):
        run.case(friedman_fit, library=library, n=10 * n, seed=0, draws=draws)
    for name in run.pick(["ISLR/College", "AER/CPS1985", "modeldata/concrete"], ["ISLR/Auto"]):
        for sampler in ("ours", "paper", "pymc-bart"):
            run.case(real_fit, name=name, sampler=sampler, draws=draws)
    for zero_sum in (True, False):
        for seed in range(run.pick(5, 1)):
            run.case(semiparametric, zero_sum=zero_sum, seed=seed, draws=draws)
    run.show()
