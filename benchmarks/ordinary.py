"""Ordinary models on real tables, with every default, beside the last release and pymc-bart.

Each fit has a new process, in which the library's own loops are cached. The first draw is timed
from the model's declaration: once with PyTensor's cache empty, as for a new model, and once again.
An ESS a second counts the time from the first draw until `pm.sample` returns.
"""

import io
import json
import subprocess
import tarfile
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from benchmarks.harness import RESULTS, Run, mixing
from benchmarks.ordinary_models import MODELS
from benchmarks.processes import python

RELEASE = "d518534"
_FIT = """
import json, logging, sys
sys.path.insert(0, {folder!r})
from benchmarks.ordinary import sample
logging.getLogger("pymc").setLevel(logging.CRITICAL)
print(json.dumps(sample(*{arguments!r}), default=float))
"""


@cache
def folder_of(library: str) -> str:
    """Return the folder from which to import this library. A release comes from git."""
    root, folder = Path(__file__).parents[1], RESULTS / RELEASE
    if library == "release" and not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_bart_tree"], cwd=root)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return str(folder if library == "release" else root)


def pymc_bart_forest(name: str, X: pd.DataFrame, y: Any, **options: Any) -> Any:
    """Declare pymc-bart's term. It takes numbers, and a Y on the scale of the sum of its trees."""
    import pymc_bart as pmb

    if y is None:
        y = np.random.default_rng(0).normal(options.get("center", 0), 1, len(X))
    y = np.log(np.asarray(y) + 0.5) if options.get("link") == "log" else np.asarray(y, float)
    shape = {"shape": options["shape"]} if "shape" in options else {}
    return pmb.BART(name, pd.get_dummies(X, dtype=float).to_numpy(float), y, **shape)


def sample(model: str, library: str, draws: int, chains: int, seed: int) -> dict[str, Any]:
    """Fit a model. Of classes, the fit is their probabilities; of two forests, the slower one."""
    import pymc_bart_tree as pbt

    times, forest = [], pymc_bart_forest if library == "pymc-bart" else pbt.BART
    options = {"chains": chains, "cores": 1, "random_seed": seed, "progressbar": False}
    options["callback"] = lambda **_: times or times.append(time.perf_counter())
    with warnings.catch_warnings(record=True) as caught, pm.Model() as declared:
        warnings.simplefilter("always")
        start = time.perf_counter()
        MODELS[model](forest)
        idata = pm.sample(draws, tune=draws, **options)
    seconds, posterior, fits = time.perf_counter() - times[0], idata.posterior, []
    for name in {"f", "g"} & set(posterior):
        values = posterior[name].values[..., :: posterior[name].shape[-1] // 200]
        values = softmax(values, axis=2) if values.ndim == 4 else values
        fits.append(mixing(values.reshape(chains, draws, -1), seconds))
    found = {"first_draw": times[0] - start} | min(fits, key=lambda fit: fit["ess"])
    found["warned"] = any("NOT converged" in str(each.message) for each in caught)
    if "f_sweeps" in idata.sample_stats:
        found["sweeps"] = float(idata.sample_stats["f_sweeps"].mean())
    if names := [x.name for x in declared.free_RVs if x.name.split("_")[0] not in ("f", "g")]:
        ess, rhat = az.ess(idata, var_names=names), az.rhat(idata, var_names=names)
        slowest = min(names, key=lambda name: float(ess[name].min()))
        found |= {"slowest": slowest, "slowest_per_second": float(ess[slowest].min()) / seconds}
        found["parameter_rhat"] = max(float(rhat[name].median()) for name in names)
        found |= {"sd_per_second": float(ess["sd"]) / seconds} if "sd" in names else {}
    return found


def fit(model: str, library: str, draws: int, seed: int) -> dict[str, Any]:
    """Time the first draw of a new model, and then two default chains."""
    if draws < 100:
        return sample(model, library, draws, 2, seed)

    def in_new_process(flags: str, draws: int, chains: int) -> dict[str, Any]:
        arguments = model, library, draws, chains, seed
        code = _FIT.format(folder=folder_of(library), arguments=arguments)
        return json.loads(python(code, PYTENSOR_FLAGS=flags).splitlines()[-1])

    with tempfile.TemporaryDirectory() as empty:
        if library != "pymc-bart":
            in_new_process("mode=FAST_COMPILE", 25, 1)  # This caches the library's loops.
        new = in_new_process(f"base_compiledir={empty}", 25, 1)["first_draw"]
        return {"first_draw_new": new} | in_new_process(f"base_compiledir={empty}", draws, 2)


def ratios(fits: pd.DataFrame, other: str) -> pd.DataFrame:
    """Return our figures over another library's, with their geometric means."""
    times = ["first_draw_new", "first_draw", "seconds"]
    columns = [x for x in fits if x in times or x.endswith("per_second")]
    logs = np.log(fits.set_index(["library", "model"])[columns]).groupby(level=[0, 1]).mean()
    found = (logs.loc["ours"] - logs.loc[other]).dropna(how="all")
    found.loc["geometric mean"] = found.mean()
    return np.exp(found)


if __name__ == "__main__":
    run = Run("ordinary", __doc__)
    for model in MODELS:
        for library in run.pick(["ours", "release", "pymc-bart"], ["ours"]):
            run.case(fit, model=model, library=library, draws=run.pick(1000, 10), seed=0)
    run.show()
    fits = run.tables()["fit"]
    for other in set(fits["library"]) - {"ours"} if "ours" in set(fits["library"]) else ():
        print(f"\nours over {other}\n{ratios(fits, other).round(2).to_string()}")
