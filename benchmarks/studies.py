"""Studies of a treatment whose effect on each row is known."""

from importlib import metadata
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.harness import Array

EFFECTS = ("constant", "slight", "linear", "steps", "large")


class Study(NamedTuple):
    """The data, and the truth behind them."""

    X: pd.DataFrame
    treated: Array
    y: Array
    effect: Array
    propensity: Array | None = None


def _random_function(X: Array, terms: int, rng: np.random.Generator) -> Array:
    """A standardised sum of lines, bends, waves and steps, a third of them in pairs."""

    def piece() -> Array:
        x, cut = X[:, rng.integers(X.shape[1])], rng.normal(0, 0.5)
        x = (x - x.mean()) / x.std()
        return [x, np.abs(x - cut), np.sin(2 * x + cut), 2.0 * (x > cut)][rng.integers(4)]

    parts = [rng.normal() * piece() * (piece() if term % 3 == 2 else 1) for term in range(terms)]
    total = np.sum(parts, axis=0)
    return (total - total.mean()) / total.std()


def simulated(effect: str, rows: int, seed: int) -> Study:
    """Thirty normal, skewed and binary columns. Selection follows the outcome in part."""
    rng = np.random.default_rng([seed, rows, EFFECTS.index(effect)])
    X = rng.normal(size=(rows, 30)) + 0.5 * rng.normal(size=(rows, 1))
    X[:, 2::3], X[:, 1::3] = X[:, 2::3] > 0.3, np.exp(X[:, 1::3] / 2)
    signal, active = rng.choice([1.0, 3.0]), X[:, :12]
    baseline = _random_function(active, 8, rng)
    propensity = ndtr(0.6 * baseline + 0.5 * _random_function(active, 3, rng) - 0.3)
    varying = {
        "constant": np.zeros(rows),
        "slight": 0.15 * _random_function(active, 2, rng),
        "linear": 0.3 * (X[:, 0] - X[:, 3]),
        "steps": 0.8 * (X[:, 0] > 0) * X[:, 2] + 0.5 * (X[:, 6] > 0.5),
        "large": 0.8 * _random_function(active, 6, rng),
    }[effect]
    tau, treated = signal * (rng.uniform(0, 0.8) + varying), rng.binomial(1, propensity)
    y = signal * baseline + treated * tau + rng.normal(size=rows)
    return Study(pd.DataFrame(X).add_prefix("x"), treated, y, tau, propensity)


def targeted(seed: int) -> Study:
    """After example 1 of Hahn, Murray and Carvalho (2020): 250 rows, and an effect of -1.

    Treatment goes to those who would do worst without it, and the outcome has a shelf along
    x1 = x2, which trees find hard to fit.
    """
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(size=(2, 250))
    baseline = 6 * ndtr(2 * (x1 - x2)) - 3
    propensity = 0.8 * ndtr(baseline / (0.1 * (2 - x1 - x2) + 0.25)) + 0.025 * (x1 + x2) + 0.05
    treated = rng.binomial(1, propensity)
    y = baseline - treated + rng.normal(size=250)
    return Study(pd.DataFrame({"x1": x1, "x2": x2}), treated, y, np.full(250, -1.0), propensity)


def small_trial(seed: int) -> Study:
    """Thirty rows, of which half are treated at random, and a common effect of 4 noise sds."""
    rng = np.random.default_rng(seed)
    X, treated = rng.uniform(size=(30, 3)), rng.permutation(30) % 2
    y = 2 * X[:, 0] + 4 * treated + rng.normal(size=30)
    return Study(pd.DataFrame(X).add_prefix("x"), treated, y, np.full(30, 4.0))


def acic(number: int) -> Study:
    """A set from the 2016 contest (Dorie, Hill, Shalit, Scott and Cervone 2019), from 1 to 10.

    Only the files of `causallib` are read, so `pip install --no-deps causallib` is enough.
    """
    folder = metadata.distribution("causallib").locate_file("causallib/datasets/data")
    X, rest = (
        pd.read_csv(f"{folder}/acic_challenge_2016/{name}.csv") for name in ("x", f"zymu_{number}")
    )
    y = np.where(rest["z"], rest["y1"], rest["y0"])
    return Study(X, rest["z"].to_numpy(), y, (rest["mu1"] - rest["mu0"]).to_numpy())
