"""Treatment effects: the choice of priors, the ACIC 2016 sets, targeted selection, small trials."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks import studies
from benchmarks.harness import Array, Run, coverage, rmse, timed
from benchmarks.libraries import QUIET
from benchmarks.studies import Study

FIXED, ADAPTIVE = {"k": 2, "sparse": False}, {"k": "learn", "sparse": True}
# The baseline's options, the effect's, and the ratio of their scales. The first are the usual ones.
PRIORS: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {
    "usual": (FIXED, FIXED | {"k": 1, "alpha": 0.25, "beta": 3}, 1 / 2),
    "default": (ADAPTIVE, ADAPTIVE | {"alpha": 0.5, "beta": 2}, 1 / 2),
}
SWEEPS = {"small_trial": 2, "targeted": 10}


def ours(study: Study, sampling: dict[str, Any], plain: bool = False, **options: Any) -> Array:
    """Draws of the individual effects, (chain, draw, row), from BCF or from one plain forest."""
    X, y = study.X.assign(treated=study.treated), study.y
    with pm.Model() as model:
        mean = pbt.BART("f", X, y) if plain else pbt.BCF("f", X, "treated", y, **options)
        pm.Normal("y", mean, pbt.NoisePrior("sigma", X, y), observed=y)
        kept = [variable.name for variable in model.free_RVs]
        idata = pm.sample(var_names=kept, random_seed=0, **QUIET | sampling)
    return pbt.treatment_effects(idata, X, "treated")["cate"].values


def stochtree(study: Study, **iterations: int) -> Array:
    """Its BCF on one thread, with its own estimate of the propensity."""
    from stochtree import BCFModel

    fit, X = BCFModel(), pd.get_dummies(study.X, dtype=float).to_numpy(float)
    options = {"random_seed": 0, "num_threads": 1}
    fit.sample(X, study.treated.astype(float), study.y, general_params=options, **iterations)
    return np.asarray(fit.tau_hat_train).T[None]


def scores(draws: Array, study: Study) -> dict[str, float]:
    """Errors, and the coverage of 95% intervals."""
    result = {
        "rmse": rmse(draws.mean((0, 1)), study.effect),
        "coverage": coverage(draws, study.effect, 0.95),
    }
    for name, rows in (("ate", slice(None)), ("att", study.treated == 1)):
        average, truth = draws[..., rows].mean(axis=2), study.effect[rows].mean()
        result[f"{name}_error"] = average.mean() - truth
        result[f"{name}_covered"] = coverage(average, truth, 0.95)
    return result


def priors(prior: str, effect: str, rows: int) -> dict[str, Any]:
    """On our own simulations, with one short chain."""
    baseline, options, ratio = PRIORS[prior]
    sampling = {"chains": 1, "tree": {"sweeps": 5}, "draws": run.pick(300, 5)}
    sampling["tune"] = run.pick(200, 5)

    def one(study: Study) -> dict[str, float]:
        own = options | {"scale": ratio * np.ptp(study.y) / 4}
        return scores(ours(study, sampling, baseline_options=baseline, effect_options=own), study)

    seeds = range(run.pick(4, 1))
    found = pd.DataFrame([one(studies.simulated(effect, rows, seed)) for seed in seeds])
    return {"log_rmse": np.log(found["rmse"]).mean(), **found[["coverage", "ate_covered"]].mean()}


def acic(method: str, number: int) -> dict[str, Any]:
    """Ours run at the defaults of `pm.sample`, in two processes that share the one core."""
    study = studies.acic(number)
    if method.startswith("stochtree"):
        longer = {"num_burnin": run.pick(1000, 5), "num_mcmc": run.pick(1000, 5)}
        draws, seconds = timed(stochtree, study, **(longer if method.endswith("long") else {}))
        return scores(draws, study) | {"seconds": seconds}
    sampling = {"chains": 2, "cores": 2} | run.pick({}, {"draws": 5, "tune": 5})
    draws, seconds = timed(ours, study, sampling, plain=method == "plain")
    rhat = float(az.rhat(draws.mean(axis=2)))
    return scores(draws, study) | {"seconds": seconds, "ate_rhat": rhat}


def replicates(design: str, plain: bool, first: int) -> dict[str, Any]:
    """Twenty of the 200 replicates, each with one short chain."""
    data = [getattr(studies, design)(seed) for seed in range(first, first + run.pick(20, 2))]
    sampling = {"chains": 1, "tree": {"sweeps": SWEEPS[design]}, "draws": run.pick(500, 5)}
    sampling["tune"] = run.pick(150, 5)
    found = pd.DataFrame([scores(ours(study, sampling, plain), study) for study in data])
    errors = found["ate_error"]
    return {
        "bias": errors.mean(),
        "mse": (errors**2).mean(),
        "covered": found["ate_covered"].mean(),
    }


if __name__ == "__main__":
    run = Run("causal", __doc__)
    for rows in run.pick((400, 3000), (100,)):
        for effect in run.pick(studies.EFFECTS, ["steps"]):
            for prior in PRIORS:
                run.case(priors, prior=prior, effect=effect, rows=rows)
    for number in range(1, run.pick(11, 2)):
        for method in ("BCF", "plain", "stochtree", "stochtree long"):
            run.case(acic, method=method, number=number)
    for first in range(0, run.pick(200, 1), 20):
        for design in SWEEPS:
            for plain in (False, True):
                run.case(replicates, design=design, plain=plain, first=first)
    run.show(("acic", "method", "mean"), ("replicates", ["design", "plain"], "mean"))
