"""Hazard forests: accuracy beside Cox and a random survival forest, coverage, speed and memory."""

import resource
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored, integrated_brier_score
from sksurv.util import Surv

import pymc_bart_tree as pbt
from benchmarks.cohorts import HELD_OUT, SIMULATED, USED, cohort, simulated, true_survival
from benchmarks.data import dummies
from benchmarks.harness import Array, Run, coverage, mixing, rmse, timed
from benchmarks.processes import elsewhere

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
PEERS = {
    "cox": lambda: make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(1.0, ties="efron")),
    "rsf": lambda: RandomSurvivalForest(300, min_samples_leaf=15, random_state=0),
}


def fitted(X: Any, time: Array, event: Array, draws: int, chains: int, **options: Any) -> Any:
    """Return the trace of a default model."""
    with pm.Model():
        pbt.Hazard("h", X, time, event)
        return pm.sample(draws, tune=draws, chains=chains, **{"random_seed": 0} | QUIET | options)


def folds_and_times(time: Array, event: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """Return five folds, and even times between the 5% and 90% quantiles of the follow-up."""
    folds = list(StratifiedKFold(5, shuffle=True, random_state=0).split(time, event))
    return folds, np.linspace(*np.quantile(time, [0.05, 0.9]), 40, endpoint=False)


def scores(time: Array, event: Array, times: Array, survival: Array) -> tuple[float, float]:
    """Return the integrated Brier score, and Harrell's C of the area under the curves."""
    y = Surv.from_arrays(event, time)
    brier = integrated_brier_score(y, y, survival, times)
    return brier, concordance_index_censored(event, time, -survival.sum(axis=1))[0]


def by_peer(peer: str, X: Any, time: Array, event: Array, fold: Any, times: Array) -> Array:
    """Return a peer's survival at a fold's held-out rows."""
    (train, test), y = fold, Surv.from_arrays(event, time)
    numbers = dummies(X, train)
    model = PEERS[peer]().fit(numbers[train], y[train])
    steps = model.predict_survival_function(numbers[test], return_array=True)
    known = np.searchsorted(np.unique(time[train]), times, side="right")
    return np.c_[np.ones(len(test)), steps][:, known]


def accuracy(name: str, draws: int) -> dict[str, Any]:
    """Score the held-out curves of all five folds together."""
    X, time, event = cohort(name)
    folds, times = folds_and_times(time, event)
    curves = {key: np.empty((len(X), times.size)) for key in ("ours", *PEERS)}
    for train, test in folds:
        trace = fitted(X.iloc[train], time[train], event[train], draws, 1, var_names=["h_forest"])
        found = pbt.survival_curves(trace, X.iloc[test], times)["survival"]
        curves["ours"][test] = found.mean(("chain", "draw"))
        for peer in PEERS:
            curves[peer][test] = by_peer(peer, X, time, event, (train, test), times)
    found = {key: scores(time, event, times, survival) for key, survival in curves.items()}
    return {
        "held_out": name in HELD_OUT,
        "rows": len(X),
        "events": int(event.sum()),
        **{f"brier_{key}": value[0] for key, value in found.items()},
        "ratio": found["ours"][0] / min(found[peer][0] for peer in PEERS),
        **{f"c_{key}": value[1] for key, value in found.items()},
    }


def intervals(kind: str, rows: int, rounded: str, seed: int, draws: int) -> dict[str, Any]:
    """Cover the survival of 200 new rows, at five quantiles of the event times or on their grid."""
    (X, time, event), new = simulated(kind, rows, 100 + seed, rounded), simulated(kind, 200, 99)[0]
    exact = np.quantile(time[event], [0.1, 0.3, 0.5, 0.7, 0.9])
    times = exact if rounded == "no" else np.unique(time)
    trace = fitted(X, time, event, draws, 1, var_names=["h_forest"])
    found = pbt.survival_curves(trace, new, times)["survival"]
    truth = true_survival(kind, new, times)
    error = rmse(found.mean(("chain", "draw")).values, truth)
    return {"coverage": coverage(found.values, truth), "rmse": error}


def convergence(name: str, draws: int) -> dict[str, Any]:
    """Judge four default chains, by the log hazard at 500 of its rows and by the curves."""
    X, time, event = simulated(name, 3000, 0) if name in SIMULATED else cohort(name)
    trace, seconds = timed(fitted, X, time, event, draws, 4)
    forest = trace.posterior["h"].values
    found = mixing(forest[..., np.linspace(0, forest.shape[-1] - 1, 500).astype(int)], seconds)
    curves = pbt.survival_curves(trace, X[:100], np.quantile(time[event], [0.25, 0.5, 0.75]))
    of_curves = mixing(curves["survival"].values.reshape(4, draws, -1), seconds)["rhat"]
    return {"rows": len(X), **found, "rhat_of_curves": of_curves}


def by_hand(X: pd.DataFrame, time: Array, event: Array, draws: int, **options: Any) -> Any:
    """Fit 50 trees to the person-periods of 8 periods, under a Poisson likelihood."""
    edges = np.r_[0, np.quantile(time[event], np.arange(1, 8) / 8), np.inf]
    row, period = np.nonzero(time[:, None] > edges[:-1])
    exposure = np.minimum(time[row], edges[period + 1]) - edges[period]
    counts = event[row] & (time[row] <= edges[period + 1])
    with pm.Model():
        center = np.log(counts.sum() / exposure.sum())
        f = pbt.BART("h", X.iloc[row].assign(period=period), m=50, center=center, scale=1)
        pm.Poisson("y", exposure * pm.math.exp(f), observed=counts.astype(int))
        return pm.sample(draws, tune=draws, chains=1, **QUIET, **options)


def speed(name: str, seed: int, draws: int) -> dict[str, Any]:
    """Time one default chain on 1,000 subjects, from the declaration on."""
    X, time, event = simulated(name, 1000, seed) if name in SIMULATED else cohort(name)
    rows = np.random.default_rng(seed).permutation(len(X))[:1000]
    data = X.iloc[rows], time[rows], event[rows]
    ours, seconds = timed(fitted, *data, draws, 1, random_seed=seed)
    theirs, hand = timed(by_hand, *data, draws, random_seed=seed)
    ess = [mixing(trace.posterior["h"].values[..., ::37], 1)["ess"] for trace in (ours, theirs)]
    return {"ours": seconds, "hand": hand, "ratio": seconds / hand, "ess": ess[0], "its": ess[1]}


def peak(rows: int, draws: int) -> dict[str, Any]:
    """Return the process's peak memory, through a fit and the curves of two groups of all rows."""
    X, time, event = simulated("nonlinear", rows, 0)
    trace, seconds = timed(fitted, X, time, event, draws, 1, var_names=["h_forest"])
    pbt.survival_curves(trace.sel(draw=slice(None, None, 10)), X, by=X["x0"] > 0.5)
    gb, times = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, np.array([0.2, 1, 2])
    found = pbt.survival_curves(trace, X[:200], times)["survival"].mean(("chain", "draw"))
    error = rmse(found.values, true_survival("nonlinear", X[:200], times))
    return {"seconds": seconds, "gb": gb, "rmse": error}


def memory(rows: int, draws: int) -> dict[str, Any]:
    """Measure it in a new process."""
    return elsewhere(peak, {"rows": rows, "draws": draws})


def warm_up() -> None:
    """Compile what both models need."""
    data = simulated("nonlinear", 200, 0)
    fitted(*data, 30, 1), by_hand(*data, 30)


def main() -> None:
    """Run the cases and print their tables."""
    run = Run("survival", __doc__)
    warm_up()
    for name in run.pick([*USED, *HELD_OUT], ["survival/veteran"]):
        run.case(accuracy, name=name, draws=run.pick(500, 10))
    kinds, sizes = run.pick(SIMULATED, ["crossing"]), run.pick((300, 2000), (100,))
    for rounded, kind, rows in product(run.pick(("no", "visits", "all"), ["visits"]), kinds, sizes):
        for seed in range(run.pick(12 if rows < 1000 else 4, 1)):
            settings = {"kind": kind, "rows": rows, "rounded": rounded, "seed": seed}
            run.case(intervals, **settings, draws=run.pick(500, 10))
    real = ["survival/gbsg", "survival/mgus2", "survival/rotterdam"]
    for name in run.pick([*real, "nonlinear", "crossing"], real[:1]):
        run.case(convergence, name=name, draws=run.pick(1000, 10))
    for name in run.pick(["nonlinear", "rare events", *real[1:]], ["nonlinear"]):
        for seed in range(run.pick(3, 1)):
            run.case(speed, name=name, seed=seed, draws=run.pick(1000, 10))
    run.case(memory, rows=run.pick(100_000, 500), draws=run.pick(300, 10))
    run.show(("intervals", ["rounded", "kind", "rows"], "mean"), ("speed", "name", "median"))
    if (table := run.tables().get("accuracy")) is not None:
        ratios = np.log(table["ratio"]).groupby(table["held_out"]).mean()
        print("\nGeometric mean of the ratio, by held_out:", np.exp(ratios).round(4).to_dict())


if __name__ == "__main__":
    main()
