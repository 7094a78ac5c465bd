"""Answers from a TableModel, from a model with containers, and from a loop over pm.set_data."""

import resource
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import psutil
import pymc as pm
from scipy.special import expit

import pymc_bart_tree as pbt
from benchmarks.harness import RESULTS, Run, timed
from benchmarks.processes import elsewhere

FOREST, GROUPS, GRID = [f"x{at}" for at in range(10)], 50, np.linspace(0.02, 0.98, 25)


def table(rows: int) -> pd.DataFrame:
    """Return simulated rows for `declare`."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(rows, 11)), columns=[*FOREST, "z"])
    X["group"] = np.arange(rows) % GROUPS
    eta = 2 * np.sin(np.pi * X["x0"] * X["x1"]) - 2 * X["x2"] + X["z"]
    return X.assign(y=rng.uniform(size=rows) < expit(eta + rng.normal(0, 0.5, GROUPS)[X["group"]]))


def declare(data: pd.DataFrame, in_containers: bool = False) -> None:
    """A logit model with a forest of 200 trees, a linear term and random intercepts."""
    groups = pd.Categorical(data["group"])
    pm.modelcontext(None).add_coord("groups", groups.categories)
    X, z, group = data[FOREST], data["z"].to_numpy(), groups.codes
    if in_containers:
        X, z, group = pbt.Data("x", X), pm.Data("z", z), pm.Data("group", data["group"])
    u = pm.HalfNormal("sd") * pm.Normal("u", dims="groups")
    eta = pbt.BART("f", X, data["y"], link="logit") + pm.Normal("b") * z + u[group]
    pm.Bernoulli("y", pm.Deterministic("p", pm.math.sigmoid(eta)), observed=data["y"])


def declared(rows: int, kind: str = "containers") -> tuple[Any, pd.DataFrame]:
    """Return that model, as a TableModel or with containers, and its predictors."""
    data = table(rows)
    if kind == "table":
        return pbt.TableModel(declare, data), data.drop(columns="y")
    with pm.Model() as model:
        declare(data, in_containers=True)
    return model, data.drop(columns="y")


def fitted(rows: int, draws: int, kind: str = "table") -> Any:
    """Four chains, from a file if they were sampled before."""
    path = RESULTS / f"whole_model-{kind}-{rows}-{draws}.nc"
    if not path.exists():
        with declared(rows, kind)[0]:
            options = {"var_names": ["f", "f_forest", "sd", "u", "b"], "tree": {"sweeps": 1}}
            options |= {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
            idata = pm.sample(draws // 4, tune=min(draws, 200), chains=4, random_seed=0, **options)
        RESULTS.mkdir(exist_ok=True)
        idata.to_netcdf(path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return az.from_netcdf(path).map_over_datasets(lambda group: group.load())


def by_loop(idata: Any, model: Any, X: pd.DataFrame, feature: str, grid: Any) -> Any:
    """The partial dependence, as PyMC alone gives it."""
    means = []
    with model:
        for value in grid:
            rows = X.assign(**{feature: value})
            pm.set_data({"x": pbt.encode(model["x"], rows[FOREST]), "z": rows["z"]})
            found = pm.sample_posterior_predictive(idata, var_names=["p"], progressbar=False)
            means.append(found.posterior_predictive["p"].values.mean(axis=-1))
    return np.stack(means, axis=-1)


def speed(feature: str, rows: int, draws: int, points: int) -> dict[str, Any]:
    """Each side has run once before, on a few draws. Its own compiling of the graph is timed."""
    idata, (model, X) = fitted(rows, draws, "containers"), declared(rows)
    pbt.restore(idata, model)
    few, grid = idata.sel(draw=[0, 1]), GRID[:points]
    pbt.partial_dependence(few, X, feature, grid, model=model)
    curve, ours = timed(pbt.partial_dependence, idata, X, feature, grid, model=model)
    by_loop(few, model, X, feature, grid[:1])
    expected, loop = timed(by_loop, idata, model, X, feature, grid)
    error = float(np.abs(curve[feature].values - expected).max())
    return {"ours": ours, "loop": loop, "ratio": loop / ours, "largest_difference": error}


def by_function(feature: str, rows: int, draws: int, points: int, pairs: int) -> dict[str, Any]:
    """A TableModel and one with containers take turns, after each has run on a few draws."""
    idata, times, curves = fitted(rows, draws), [], []
    for trace in [idata.sel(draw=[0, 1])] + [idata] * pairs:
        for model, X in (declared(rows, "table"), declared(rows)):
            curve, seconds = timed(
                pbt.partial_dependence, trace, X, feature, GRID[:points], model=model
            )
            times, curves = [*times, seconds], [*curves[-1:], curve[feature].values]
    ours, containers = np.reshape(times[2:], (-1, 2)).T
    return {
        "table": np.median(ours),
        "containers": np.median(containers),
        "ratio": np.median(ours / containers),
        "largest_difference": np.abs(curves[0] - curves[1]).max(),
    }


def warm_up() -> None:
    """Nothing: the memory that compiling takes is counted."""


def peak(call: str, kind: str, rows: int, draws: int) -> dict[str, Any]:
    """Megabytes from before the call to the process's peak, less those of the result."""
    idata, (model, X) = fitted(rows, draws), declared(rows, kind)
    arguments = {
        "predict": (X[::-1],),
        "partial_dependence": (X, "x0", GRID),
        "contrasts": (X, "z"),
        "predict outcomes in new groups": (X.assign(group=np.arange(rows) % 1000), "y"),
    }[call]
    before = psutil.Process().memory_info().rss
    result, seconds = timed(getattr(pbt, call.split()[0]), idata, *arguments, model=model)
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {"seconds": seconds, "beyond_result_mb": (most - before - result.nbytes) / 1e6}


def memory(**settings: Any) -> dict[str, Any]:
    """In a process that has not sampled."""
    elsewhere(prepare, {name: settings[name] for name in ("rows", "draws")})
    return elsewhere(peak, settings)


def prepare(rows: int, draws: int) -> dict[str, Any]:
    """Sample, if that has not been done."""
    return dict(fitted(rows, draws).posterior.sizes)


if __name__ == "__main__":
    run = Run("whole_model", __doc__)
    draws = run.pick(4000, 8)
    sizes = {"rows": run.pick(20_000, 200), "draws": draws}
    run.case(memory, call="predict outcomes in new groups", kind="table", **sizes)
    for call in ("predict", "partial_dependence", "contrasts"):  # A child inherits the peak.
        for kind in ("table", "containers"):
            run.case(memory, call=call, kind=kind, **sizes)
    rows, points = run.pick((2000, GRID.size), (200, 2))
    for feature in ("x0", "z"):
        settings = {"feature": feature, "rows": rows, "draws": draws, "points": points}
        run.case(by_function, **settings, pairs=run.pick(5, 1))
        run.case(speed, **settings)
    run.show()
