"""How often 90% intervals cover the truth in groups that the fit never saw."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks.harness import Run, coverage


def simulated(rng: np.random.Generator, prefix: str, sites: int, size: int) -> pd.DataFrame:
    """Return rows whose sites have intercepts with an sd of 1, and slopes with one of 0.5."""
    site = np.arange(sites).repeat(size)
    x0, x1, dose = rng.uniform(-1, 1, (3, site.size))
    level, slope = rng.normal([[0], [1]], [[1], [0.5]], (2, sites))
    mean = np.sin(3 * x0) + x0 * x1 + level[site] + slope[site] * dose
    labels, y = [f"{prefix} {x}" for x in site], rng.normal(mean, 0.5)
    return pd.DataFrame({"x0": x0, "x1": x1, "dose": dose, "site": labels, "mean": mean, "y": y})


def declare(data: pd.DataFrame) -> None:
    """A forest beside non-centred intercepts and centred slopes."""
    site = pd.Categorical(data["site"])
    pm.modelcontext(None).add_coord("site", site.categories)
    level = pm.HalfNormal("level_sd", 2) * pm.Normal("z", dims="site")
    slope = pm.Normal("slope", pm.Normal("b", 0, 2), pm.HalfNormal("slope_sd"), dims="site")
    mean = pbt.BART("f", data[["x0", "x1"]], data["y"], m=50) + level[site.codes]
    mean += slope[site.codes] * data["dose"].to_numpy()
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=data["y"])


def covered(seed: int, sites: int, draws: int) -> dict[str, Any]:
    """Fit sites of 12 rows, and predict one row in each of 500 others."""
    rng = np.random.default_rng(seed)
    model, new = (
        pbt.TableModel(declare, simulated(rng, "old", sites, 12)),
        simulated(rng, "new", 500, 1),
    )
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(draws, tune=draws // 2, model=model, random_seed=seed, **options)
    return {
        truth: coverage(
            pbt.predict(idata, new, name, model=model, random_seed=seed).values, new[truth]
        )
        for name, truth in (("mu", "mean"), ("y", "y"))
    }


if __name__ == "__main__":
    run = Run("new_groups", __doc__)
    for seed in range(run.pick(50, 1)):
        run.case(covered, seed=seed, sites=run.pick(40, 3), draws=run.pick(1000, 4))
    print(run.tables()["covered"][["mean", "y"]].agg(["mean", "sem"]))
