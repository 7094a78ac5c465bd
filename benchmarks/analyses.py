"""Each analysis's time beside a release's, and its time and memory as the table grows."""

import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import RESULTS, Run

RELEASE, ROOT = "d518534", Path(__file__).parents[1]
FOREST = [f"x{at}" for at in range(10)]
ROWS, GROUPS, POINTS = 2000, 10, 25


def table(rows: int, groups: int = GROUPS) -> tuple[pd.DataFrame, Any]:
    """Friedman's function, with a treatment, a linear term, groups and weights."""
    X, _, y = friedman(rows)
    at = np.arange(rows)
    X = pd.DataFrame(X, columns=FOREST)
    return X.assign(z=at // 3 % 2, linear=np.sin(at), group=at % groups, weight=1 + at % 7), y


@cache
def declared(kind: str) -> Any:
    """Return a model with the default forests, on 1,000 rows."""
    X, y = table(1000)
    with pm.Model() as model:
        if kind == "hazard":
            life = np.random.default_rng(0).exponential(y / 10)
            pbt.Hazard("f", X[FOREST], np.minimum(life, 3), life < 3)
            return model
        if kind == "causal":
            f = pbt.BCF("f", X[FOREST], X["z"], y, propensity=0.5)
        else:
            f = pbt.BART("f", X[[*FOREST, "z"]], y, soft=kind == "soft")
        mean = f + pm.Normal("b") * pm.Data("linear", X["linear"])
        pm.Normal("y", pm.Deterministic("mean", mean), 1, observed=y)
    return model


@cache
def fitted(kind: str, draws: int) -> Any:
    """Return two chains, from a file if they were sampled before."""
    path = RESULTS / f"analyses-{kind}-{draws}.nc"
    if not path.exists():
        options = {"tree": {"sweeps": 1}, "cores": 1, "quiet": True, "model": declared(kind)}
        idata = pm.sample(draws // 2, tune=min(draws, 200), chains=2, random_seed=0, **options)
        RESULTS.mkdir(exist_ok=True)
        idata.to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return az.from_netcdf(path).map_over_datasets(lambda group: group.load())


def analyses(draws: int, size: float) -> dict[str, tuple[int, Callable[[], Any]]]:
    """Return each call, after the power of `size` by which its work grows.

    `size` multiplies the rows, the groups and the grid points. A power of 0 reads none of those.
    """
    X, _ = table(int(ROWS * size), max(int(GROUPS * size), 1))
    few, points = X[: len(X) // 20], max(int(POINTS * size), 2)
    grid, times = np.linspace(0.02, 0.98, points), np.linspace(0, 3, points)
    fit, soft, causal, hazard = (fitted(x, draws) for x in ("plain", "soft", "causal", "hazard"))
    weights = {"weights": "weight"}
    whole, by = {"var_name": "mean", "model": declared("plain")}, {"by": "group"}
    regressor = pbt.BARTRegressor()
    regressor.idata_ = fit
    return {
        "predict": (1, lambda: pbt.predict(fit, X)),
        "predict, few rows": (1, lambda: pbt.predict(fit, few)),
        "predict, soft": (1, lambda: pbt.predict(soft, X)),
        "predict, model": (1, lambda: pbt.predict(fit, X, **whole)),
        "estimator": (1, lambda: regressor.predict(X)),
        "dependence": (1, lambda: pbt.partial_dependence(fit, X, FOREST[:3], grid)),
        "dependence, soft": (1, lambda: pbt.partial_dependence(soft, X, "x0", grid)),
        "dependence, by": (2, lambda: pbt.partial_dependence(fit, X, "x0", grid, **by)),
        "dependence, func": (2, lambda: pbt.partial_dependence(fit, X, "x0", grid, func=np.exp)),
        "dependence, model": (2, lambda: pbt.partial_dependence(fit, X, "x0", grid, **by, **whole)),
        "ice": (2, lambda: pbt.ice(fit, few, "x0", grid)),
        "local effects": (1, lambda: pbt.accumulated_local_effects(fit, X, "x0", grid)),
        "contrast": (1, lambda: pbt.contrasts(fit, X, "z", **by)),
        "slope": (1, lambda: pbt.contrasts(fit, X, "x0", **by)),
        "slope, model": (1, lambda: pbt.contrasts(fit, X, "linear", **by, **whole)),
        "treatment": (1, lambda: pbt.treatment_effects(fit, X, "z", **by)),
        "treatment, BCF": (1, lambda: pbt.treatment_effects(causal, X, "z")),
        "treatment, BCF, func": (1, lambda: pbt.treatment_effects(causal, X, "z", func=np.exp)),
        "treatment, model": (1, lambda: pbt.treatment_effects(fit, X, "z", **by, **whole)),
        "survival": (2, lambda: pbt.survival_curves(hazard, few, times)),
        "survival, by": (2, lambda: pbt.survival_curves(hazard, X, times, **by)),
        "Shapley": (1, lambda: pbt.shap_values(fit, few)),
        "inclusion, by rows": (1, lambda: pbt.variable_inclusion(fit, weight_by=X)),
        "inclusion": (0, lambda: pbt.variable_inclusion(fit)),
        "interactions": (0, lambda: pbt.interactions(fit)),
        "report": (0, lambda: pbt.convergence_report(fit)),
        "summary": (0, lambda: pbt.summary(fit)),
        "new: average": (1, lambda: pbt.average(fit, X, by=("group", "z"), **weights)),
        "new: dependence": (1, lambda: pbt.partial_dependence(fit, X, "x0", grid, **weights)),
        "new: local effects": (1, lambda: pbt.accumulated_local_effects(fit, X, "x0", grid, **by)),
    }


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """Return the least CPU time of some calls."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        found.append(time.process_time() - start)
    return min(found)


def serve(draws: int, size: float) -> None:
    """Time each analysis whose name is read from the input."""
    warnings.simplefilter("ignore")
    calls = analyses(draws, size)
    for name in sys.stdin:
        print(seconds(calls[name.strip()][1], 1), flush=True)


@cache
def server(release: bool, draws: int, size: float) -> Any:
    """Start a process that serves with the release, or with this code."""
    if release and not (RESULTS / RELEASE).exists():
        archive = ["git", "archive", f"--prefix={RELEASE}/", RELEASE, "pymc_bart_tree"]
        RESULTS.mkdir(exist_ok=True)
        files = subprocess.check_output(archive, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", RESULTS], input=files, check=True)
    path = os.pathsep.join(map(str, [RESULTS / RELEASE] * release + [ROOT]))
    code = f"from benchmarks.analyses import serve; serve({draws}, {size})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.Popen([sys.executable, "-P", "-c", code], env=environment, **pipes)


def beside_release(name: str, draws: int, size: float, pairs: int) -> dict[str, Any]:
    """Call it in turn with each, since the machine's speed drifts. The first pair compiles."""

    def time_of(release: bool) -> float:
        process = server(release, draws, size)
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    # The release comes first, and so makes the fits: it could not read a later format.
    theirs, ours = np.transpose([(time_of(True), time_of(False)) for _ in range(1 + pairs)][1:])
    return {"theirs": np.median(theirs), "ours": np.median(ours), "ratio": np.median(ours / theirs)}


def growth(name: str, draws: int, size: float) -> dict[str, Any]:
    """Ten times the size: the time against the work, and the peak of allocations."""
    (power, small), (_, large) = (analyses(draws, x)[name] for x in (size, 10 * size))
    before, after = seconds(small, 3), seconds(large, 2)
    tracemalloc.start()
    result = large()
    beyond = tracemalloc.get_traced_memory()[1] - result.nbytes
    tracemalloc.stop()
    ratio = after / before / 10**power
    return {"seconds": after, "time_over_work": ratio, "beyond_mb": beyond / 1e6}


if __name__ == "__main__":
    run = Run("analyses", __doc__)
    draws, size = run.pick((1000, 1), (8, 0.02))
    fewer = draws // run.pick(5, 1)
    powers = {name: power for name, (power, _) in analyses(fewer, size).items()}
    for name in run.pick(powers, ()):  # A copy of the project may have no history.
        if not name.startswith("new"):
            run.case(beside_release, name=name, draws=draws, size=size, pairs=11)
    for name in filter(powers.get, powers):
        run.case(growth, name=name, draws=fewer, size=size)
    run.show()
