"""Raw frames against dummies with median imputation: held-out RMSE on real tables."""

from typing import Any

import pymc_bart_tree as pbt
from benchmarks.data import dummies, real, split
from benchmarks.harness import Run, rmse

NAMES = [
    "AER/CPS1985",
    "Ecdat/Diamond",
    "plm/RiceFarms",
    "datasets/airquality",
    "modeldata/credit_data",
    "modeldata/penguins",
    "modeldata/Sacramento",
    "MASS/Cars93",
]


def compare(name: str, seed: int, draws: int) -> dict[str, Any]:
    """One 5/6 split."""
    frame, y = real(name)
    train, test = split(len(y), seed)
    model = pbt.BARTRegressor(draws=draws, tune=draws, chains=1, sweeps=10, random_state=seed)
    numbers = dummies(frame, train)
    return {
        "raw": rmse(model.fit(frame.iloc[train], y[train]).predict(frame.iloc[test]), y[test]),
        "dummies": rmse(model.fit(numbers[train], y[train]).predict(numbers[test]), y[test]),
    }


if __name__ == "__main__":
    run = Run("tables", __doc__)
    for seed in range(run.pick(10, 1)):
        for name in NAMES:
            run.case(compare, name=name, seed=seed, draws=run.pick(120, 5))
    means = run.tables()["compare"].groupby("name")[["raw", "dummies"]].mean()
    means["ratio"] = means["raw"] / means["dummies"]
    print(means, f"mean ratio {means['ratio'].mean():.3f}", sep="\n")
