"""Soft trees beside the hard default: Friedman's function, real tables, and a million rows."""

from typing import Any

import numpy as np

import pymc_bart_tree as pbt
from benchmarks.data import FURTHER, REAL, friedman, real, split
from benchmarks.harness import Run, coverage, mixing, rmse, timed
from benchmarks.libraries import ours
from benchmarks.scaling import large, sweep

TERMS: dict[str, dict[str, Any]] = {
    "hard": {},
    "soft": {"soft": True},
    "soft, m=50": {"soft": True, "m": 50},
    "soft, learned k": {"soft": True, "k": "learn"},
    "soft, m=50, sparse": {"soft": True, "m": 50, "sparse": True},
}
SPLITS, MOST_ROWS = 5, 600


def friedman_fit(n: int, term: str, seed: int, draws: int) -> dict[str, Any]:
    """A default run of four chains, judged at 1,000 held-out rows."""
    (X, _, y), (new, f_new, _) = friedman(n, seed=seed), friedman(1000, seed=100 + seed)
    fit, seconds = timed(ours, X, y, draws, draws, chains=4, seed=seed, **TERMS[term])
    f = fit(new)
    found = {"rmse": rmse(f.mean(axis=(0, 1)), f_new), "coverage": coverage(f, f_new)}
    return found | mixing(f[..., :200], seconds)


def table_fit(name: str, term: str, seed: int, draws: int) -> dict[str, Any]:
    """Held-out RMSE on one 5/6 split of a raw table."""
    frame, y = real(name)
    train, test = split(len(y), seed)
    train = train[:MOST_ROWS]
    model = pbt.BARTRegressor(draws=draws, tune=draws, chains=1, random_state=seed, **TERMS[term])
    return {"rmse": rmse(model.fit(frame.iloc[train], y[train]).predict(frame.iloc[test]), y[test])}


def soft_sweep(n: int) -> dict[str, Any]:
    """Of 50 trees."""
    return sweep(n, 10, 50, soft=True, m=50)


def soft_large(n: int) -> dict[str, Any]:
    """With the default 200 trees."""
    return large(n, soft=True)


if __name__ == "__main__":
    run = Run("soft", __doc__)
    compared = ("hard", "soft, m=50, sparse")
    for term in compared:
        ours(*friedman(100)[::2], 2, 2, **TERMS[term])  # Compile.
    for n, seeds in run.pick({100: 10, 1000: 3, 10_000: 1}, {100: 1}).items():
        for seed in range(seeds):
            for term in compared:
                run.case(friedman_fit, n=n, term=term, seed=seed, draws=run.pick(1000, 10))
    for n in run.pick([1000, 10_000], [100]):
        run.case(soft_sweep, n=n)
    run.case(soft_large, n=run.pick(1_000_000, 1000))
    for name in run.pick([*REAL, *FURTHER], ["DAAG/ais"]):
        for seed in range(run.pick(SPLITS, 1)):
            for term in list(TERMS)[:4]:
                run.case(table_fit, name=name, term=term, seed=seed, draws=run.pick(250, 10))

    for name, table in run.tables().items():
        if name == "friedman_fit":
            table = (
                table.groupby(["n", "term"]).agg(["mean", "max"]).drop(columns=["seed", "draws"])
            )
        elif name == "table_fit" and table["term"].nunique() > 1:
            errors = table.pivot_table(index="name", columns="term", values="rmse")
            table = errors.drop(columns="hard").div(errors["hard"], axis=0)
            for title, names in {"REAL": REAL, "FURTHER": FURTHER, "all": errors.index}.items():
                ratios = table.loc[errors.index.intersection(list(names))]
                table.loc[f"{title}: geometric mean"] = np.exp(np.log(ratios).mean())
                table.loc[f"{title}: median"] = ratios.median()
        print(f"\n{name}\n{table.round(3).to_string()}")
