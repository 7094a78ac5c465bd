"""A sweep's time against rows and columns, memory at a million rows, and start-up time."""

import os
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import Run, timed
from benchmarks.libraries import PAPER_MOVES
from benchmarks.processes import python

LARGE = """
import resource, numpy as np, pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.libraries import our_trace
X, f, y = friedman({n})
idata = our_trace(X, y, 20, 60, **{term})
parts = [pbt.predict(idata, rows).mean(("chain", "draw")) for rows in np.array_split(X, 20)]
print(np.std(np.concatenate(parts) - f), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
      len(idata.sample_stats["mu_trees"].values.flat[-1]))
"""
THREADS = """
import os
os.environ["NUMBA_NUM_THREADS"] = str(os.cpu_count())
from benchmarks.scaling import sweep
os.sched_setaffinity(0, range(os.cpu_count()))
print(sweep({n}, 10, 5)["ms_per_sweep"])
"""
CROWDED = """
import os, time
os.environ["NUMBA_NUM_THREADS"] = "8"
from benchmarks.scaling import sweep
for cores in (2, 1, 8):  # The first compiles.
    os.sched_getaffinity, start = lambda _: range(cores), time.process_time()
    sweep({n}, 10, {sweeps})
    print(time.process_time() - start)
"""
START = """
import numpy as np, pymc as pm
X = np.random.default_rng(0).normal(size=(1000, 10)); y = X[:, 0] + X[:, 1] ** 2
with pm.Model():
    {mean}
    pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)
    pm.sample(1, tune=0, chains=1, nuts_sampler="pymc", quiet=True,
              compute_convergence_checks=False)
"""


def sweep(n: int, p: int, sweeps: int, **term: Any) -> dict[str, Any]:
    """The step alone, after 200 sweeps; and NumPy's time to rewrite a float32 a row and tree."""
    (X, _, y), m = friedman(n, p), term.get("m", 200)
    with pm.Model() as model:
        pm.Normal("y", pbt.BART("mu", X, y, **term), pm.HalfFlat("sigma"), observed=y)
        step, point = pbt.TreeStep(moves=PAPER_MOVES, sweeps=sweeps, rng=0), model.initial_point()
    step.stop_tuning()
    times = []
    for _ in range(200 // sweeps + 5):
        point["sigma_log__"] = np.log(np.std(y - point["mu_forest_fit__"][-n:]))
        (point, (stats,)), seconds = timed(step.step, point)
        times.append(seconds)
    seconds = min(times[-5:]) / sweeps
    rows = np.zeros(n, np.float32)
    stream = min(timed(lambda: [np.add(rows, rows, rows) for _ in range(m)])[1] for _ in range(5))
    return {
        "ms_per_sweep": 1e3 * seconds,
        "ns_per_row_and_tree": 1e9 * seconds / n / m,
        "streaming_passes": seconds / stream,
        "leaves": stats["mu_mean_leaves"],
        "bytes_per_draw": len(stats["mu_trees"][0]),
    }


def threads(n: int) -> dict[str, Any]:
    """`sweep` again, with every core of the machine."""
    return {"cores": os.cpu_count(), "ms_per_sweep": float(python(THREADS.format(n=n)))}


def crowded(n: int, sweeps: int) -> dict[str, Any]:
    """CPU time on one core that claims to be eight, over that when it is known to be one."""
    _, alone, with_helpers = map(float, python(CROWDED.format(n=n, sweeps=sweeps)).split())
    return {"seconds": alone, "ratio": with_helpers / alone}


def large(n: int, **term: Any) -> dict[str, Any]:
    """Fit and predict by the recipe in docs/prediction.md, in a process of its own."""
    output, seconds = timed(python, LARGE.format(n=n, term=term))
    return dict(
        zip(("rmse", "peak_gb", "bytes_per_draw"), map(float, output.split()), strict=True),
        seconds=seconds,
    )


def start(library: str, repeats: int) -> dict[str, Any]:
    """From a new process to the first draw. Cold means that this library's cache is empty."""
    code = START.format(mean='import pymc_bart_tree as pbt; mu = pbt.BART("mu", X, y)')
    if library == "no trees":
        code = START.format(mean='mu = X @ pm.Normal("b", shape=10)')
    run = partial(timed, python, code)
    warm = min(run()[1] for _ in range(repeats))
    with tempfile.TemporaryDirectory() as empty:
        return {"warm_seconds": warm, "cold_seconds": run(NUMBA_CACHE_DIR=empty)[1]}


if __name__ == "__main__":
    run = Run("scaling", __doc__)
    sizes = [(10_000, 10, 20), (10_000, 1000, 20), (100_000, 10, 20), (1_000_000, 10, 5)]
    for n, p, sweeps in run.pick(sizes, [(500, 10, 50)]):
        run.case(sweep, n=n, p=p, sweeps=sweeps)
    run.case(threads, n=run.pick(1_000_000, 1000))
    for sweeps in (1, 20):
        run.case(crowded, n=run.pick(140_000, 1000), sweeps=sweeps)
    run.case(large, n=run.pick(1_000_000, 1000))
    for library in ("ours", "no trees"):
        run.case(start, library=library, repeats=run.pick(2, 1))
    run.show()
