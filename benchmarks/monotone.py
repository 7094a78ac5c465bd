"""Monotone trees beside free ones and scikit-learn's monotone boosting: error, mixing and speed."""

from typing import Any

import numpy as np
import pymc as pm
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV

import pymc_bart_tree as pbt
from benchmarks import libraries
from benchmarks.harness import Array, Run, coverage, mixing, rmse, timed

run = Run("monotone", __doc__)
DRAWS = run.pick(1000, 10)
DIRECTIONS = {0: 1, 1: 1, 2: -1}


def three_of_five(X: Array) -> Array:
    """A curve, a soft step and a falling root, with a wave in a free column. The fifth is idle."""
    step = 3 / (1 + np.exp(-12 * (X[:, 1] - 0.5)))
    return 4 * X[:, 0] ** 2 + step - 2 * np.sqrt(X[:, 2]) * (1 + X[:, 3]) + np.sin(6 * X[:, 3])


def product(X: Array) -> Array:
    """Weaker effects, two of them as a product, with the same directions."""
    return 3 * X[:, 0] * X[:, 1] - 2 * X[:, 2] ** 2 + np.sin(6 * X[:, 3])


def simulated(
    rows: int, seed: int, sign: int = 1, function: Any = three_of_five
) -> tuple[Array, Array, Array, Array]:
    """Training X and y, and 500 new rows with their true values. The noise has sd 1."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(rows + 500, 5))
    f = sign * function(X)
    return X[:rows], f[:rows] + rng.normal(size=rows), X[rows:], f[rows:]


def forest(
    constrained: bool,
    seed: int,
    rows: int = 300,
    sign: int = 1,
    function: Any = three_of_five,
    **term: Any,
) -> dict[str, Any]:
    """Four chains at the default settings. With `sign=-1` the data oppose every constraint."""
    X, y, new, truth = simulated(rows, seed, sign, function)
    term |= {"monotone": DIRECTIONS if constrained else None}
    libraries.ours(X, y, 2, 2, **term)  # Compiling is not timed.
    predict, seconds = timed(libraries.ours, X, y, DRAWS, DRAWS, 4, seed=seed, **term)
    draws = predict(new)
    errors = {"rmse": rmse(draws.mean((0, 1)), truth), "coverage": coverage(draws, truth)}
    return errors | mixing(draws, seconds)


def weak(constrained: bool, seed: int) -> dict[str, Any]:
    """Where the noise that the free columns fit is a large part of the error."""
    return forest(constrained, seed, function=product)


def harder(constrained: bool, setting: str) -> dict[str, Any]:
    """Where the constraint could cost more."""
    options: dict[str, Any] = {
        "opposed": {"rows": 2000, "sign": -1},
        "many rows": {"rows": 2000},
        "sparse": {"sparse": True},
    }
    return forest(constrained, 0, **options[setting])


def plateau(constrained: bool, seed: int) -> dict[str, Any]:
    """One column, with a rise of 3 over its first 40% and nothing after. Two short chains."""
    rng, new = np.random.default_rng(seed), np.linspace(0, 1, 200)
    x, knots = rng.uniform(size=300), ([0, 0.4], [0, 3])
    y, monotone = np.interp(x, *knots) + rng.normal(size=300), {0: 1} if constrained else None
    draws = libraries.ours(x, y, DRAWS // 3, DRAWS // 3, 2, seed=seed, monotone=monotone)(new)
    truth = np.interp(new, *knots)
    return {"rmse": rmse(draws.mean((0, 1)), truth), "coverage": coverage(draws, truth)}


def linear_term(constrained: bool) -> dict[str, Any]:
    """The mixing of a slope on a covariate that has correlation 0.95 with a monotone column."""
    X, y, _, _ = simulated(300, 0)
    z = (X[:, 0] - 0.5) / X[:, 0].std() + np.random.default_rng(1).normal(size=300) / 3
    with pm.Model():
        mu = pbt.BART("mu", X, y, monotone=DIRECTIONS if constrained else None)
        pm.Normal("y", mu + pm.Normal("b", 0, 2) * z, pbt.NoisePrior("sigma", X, y), observed=y)
        pm.sample(2, tune=2, chains=1, **libraries.QUIET)
        options = libraries.QUIET | {"tune": DRAWS, "chains": 4, "random_seed": 0}
        idata, seconds = timed(pm.sample, DRAWS, **options)
    return mixing(idata.posterior["b"].values[..., None], seconds)


def boosting(tuned: bool, seed: int) -> dict[str, Any]:
    """With the same constraints, at its defaults or tuned by five-fold cross-validation."""
    X, y, new, truth = simulated(300, seed)
    model = HistGradientBoostingRegressor(monotonic_cst=[1, 1, -1, 0, 0], random_state=seed)
    if tuned:
        grid = {"max_depth": [1, 2, 3], "max_iter": run.pick([50, 100, 200, 400], [10])}
        model = GridSearchCV(model, grid | {"min_samples_leaf": [5, 20]})
    return {"rmse": rmse(model.fit(X, y).predict(new), truth)}


if __name__ == "__main__":
    for flag in (False, True):
        run.case(linear_term, constrained=flag)
    for setting in ("opposed", "many rows", "sparse"):
        for flag in (False, True):
            run.case(harder, constrained=flag, setting=setting)
    for seed in range(run.pick(5, 1)):
        for flag in (False, True):
            run.case(forest, constrained=flag, seed=seed)
            run.case(plateau, constrained=flag, seed=seed)
            run.case(boosting, tuned=flag, seed=seed)
    for seed in range(run.pick(8, 1)):
        for flag in (False, True):
            run.case(weak, constrained=flag, seed=seed)
    means = [(name, "constrained", "mean") for name in ("forest", "weak", "plateau")]
    run.show(*means, ("boosting", "tuned", "mean"))
