"""Sweeps a second with the paper's moves, held-out error, and prediction, beside the peers."""

import tracemalloc
from typing import Any

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import Run, rmse, timed
from benchmarks.libraries import LIBRARIES, PAPER_MOVES, our_trace
from benchmarks.processes import elsewhere


def warm_up() -> None:
    """Compile."""
    our_trace(*friedman(100)[::2], 2, 2)


def sweep(library: str, n: int, sweeps: int) -> dict[str, Any]:
    """The fastest of three runs.

    Ours count all of `sampling_time`, with 50 sweeps a draw. A peer counts what a fit of `sweeps`
    costs beyond one a third as long, so that its set-up cancels.
    """
    ours = {"library": "ours", "n": n, "sweeps": sweeps}
    if library == "ours, AVX2":
        return elsewhere(sweep, ours, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="")
    X, _, y = friedman(n)
    if library == "ours":
        draws = max(sweeps // 100, 1)
        traces = (our_trace(X, y, draws, draws, thin=50, moves=PAPER_MOVES) for _ in range(3))
        seconds = min(idata.posterior.attrs["sampling_time"] for idata in traces)
        return {"ms_per_sweep": 1e3 * seconds / (100 * draws)}
    short, long = (
        min(timed(LIBRARIES[library], X, y, 10, 10, thin=thin)[1] for _ in range(3))
        for thin in (sweeps // 60, sweeps // 20)
    )
    return {"ms_per_sweep": 1e3 * (long - short) / (2 * sweeps / 3)}


def accuracy(seed: int, draws: int) -> dict[str, Any]:
    """Held-out RMSE against f, after the same number of sweeps."""
    (X, _, y), (new, f, _) = friedman(1000, seed=seed), friedman(1000, seed=100 + seed)
    fits = {
        "ours": LIBRARIES["ours"](
            X, y, draws // 10, draws // 10, thin=10, seed=seed, moves=PAPER_MOVES
        ),
        "bartz": LIBRARIES["bartz"](X, y, draws // 10, draws // 10, thin=10, seed=seed),
    }
    return {name: rmse(fit(new).mean(axis=(0, 1)), f) for name, fit in fits.items()}


def prediction(library: str, rows: int, draws: int) -> dict[str, Any]:
    """The faster of two calls."""
    X, _, y = friedman(1000)
    predict, new = LIBRARIES[library](X, y, draws, 200, thin=1), friedman(rows, seed=1)[0]
    return {"seconds": min(timed(predict, new)[1] for _ in range(2))}


def dependence(rows: int, draws: int) -> dict[str, Any]:
    """Ten features with 25 grid points each. Brute force is timed at one point of the 250."""
    (X, _, y), new = friedman(1000), friedman(rows, seed=1)[0]
    idata = our_trace(X, y, draws, 200, thin=1)
    pbt.partial_dependence(idata.isel(draw=[0]), new, 0)
    seconds = timed(pbt.partial_dependence, idata, new, list(range(10)))[1]
    brute = min(timed(lambda: pbt.predict(idata, new).mean("row"))[1] for _ in range(2))
    tracemalloc.start()
    pbt.partial_dependence(idata, new, list(range(10)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "ratio": 250 * brute / seconds, "peak_mb": peak / 2**20}


if __name__ == "__main__":
    run = Run("speed", __doc__)
    warm_up()
    lengths = {
        **dict.fromkeys(("ours", "ours, AVX2"), (10_000, 1500, 200)),
        "bartz": (1800, 300, 60),
        "stochtree": (600, 60, 0),
        "pymc-bart": (300, 60, 0),
    }
    for place, n in enumerate(run.pick([1000, 10_000, 100_000], [200])):
        for library, sweeps in lengths.items():
            if sweeps[place]:
                run.case(sweep, library=library, n=n, sweeps=run.pick(sweeps[place], 60))
    for seed in range(run.pick(5, 1)):
        run.case(accuracy, seed=seed, draws=run.pick(1000, 20))
    for library in LIBRARIES:
        run.case(prediction, library=library, rows=run.pick(10_000, 50), draws=run.pick(200, 10))
    run.case(dependence, rows=run.pick(10_000, 50), draws=run.pick(4000, 10))
    run.show()
