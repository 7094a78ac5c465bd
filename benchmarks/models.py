"""Models on which the sampler's parts are measured. Each function declares one, given a seed.

The forest of interest is always named "f".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy import special

import pymc_bart_tree as pbt
from benchmarks import ordinary_models
from benchmarks.data import friedman, real
from benchmarks.harness import Array

TREES = 50


def _simulate(rows: int, seed: int) -> tuple[Array, Array, np.random.Generator]:
    """X, Friedman's function on about a standard scale, and a generator for the noise."""
    X, f, _ = friedman(rows, seed=seed)
    return X, (f - 14) / 5, np.random.default_rng(1000 + seed)


def _forest(X: Array, y: Array | None = None, name: str = "f", **options: Any) -> Any:
    return pbt.BART(name, X, y, m=TREES, **options)


def _gaussian(mean: Any, y: Array) -> None:
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def logit(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    y = rng.random(500) < special.expit(1.5 * f)
    pm.Bernoulli("y", logit_p=_forest(X, y, link="logit"), observed=y)


def poisson(seed: int, scaled: bool = False) -> None:
    X, f, rng = _simulate(500, seed)
    y = rng.poisson(3 * np.exp(f))
    factor = pm.LogNormal("a", 0, 1) if scaled else 1
    pm.Poisson("y", factor * pm.math.exp(_forest(X, y, link="log")), observed=y)


def identity_link(seed: int) -> None:
    """Some means are near 0, where the likelihood is far from any Gaussian."""
    X, f, rng = _simulate(500, seed)
    y = rng.poisson(4 * (f - f.min() + 0.1))
    pm.Poisson("y", _forest(X, y), observed=y)


def log_sd(seed: int) -> None:
    X, f, rng = _simulate(1000, seed)
    factor = pm.LogNormal("a", 0, 1)
    pm.Normal("y", 0, factor * pm.math.exp(_forest(X)), observed=rng.normal(0, np.exp(f / 2)))


def heteroskedastic(seed: int) -> None:
    X, f, _ = friedman(1000, seed=seed)
    y = np.random.default_rng(1000 + seed).normal(f, np.exp(2 * X[:, 5] - 0.7))
    pm.Normal("y", pbt.BART("f", X, y), pm.math.exp(_forest(X, name="g")), observed=y)


def quantile(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    y = f + 0.4 * rng.normal(size=500)
    pm.AsymmetricLaplace("y", mu=_forest(X, y), b=4, q=0.9, observed=y)


def hinge(seed: int) -> None:
    X, f, rng = _simulate(30, seed)
    y = np.maximum(f, 0) + rng.normal(0, 0.5, 30)
    pm.Normal("y", pt.maximum(_forest(X), 0), 0.5, observed=y)


def no_gradient(seed: int, summed: bool = False) -> None:
    X, f, rng = _simulate(200, seed)
    y = rng.poisson(3 * np.exp(f))
    by_row = wrap_py([pt.dvector], [pt.dvector])(lambda f: y * f - np.exp(f))
    loglik = by_row(_forest(X, y, link="log"))
    pm.Potential("y", loglik.sum() if summed else loglik)


def area_means(seed: int) -> None:
    X, f, rng = _simulate(300, seed)
    y = f.reshape(10, 30).mean(axis=1) + rng.normal(0, 0.02, 10)
    pm.Normal("y", _forest(X).reshape((10, 30)).mean(axis=1), 0.02, observed=y)


def centred(seed: int) -> None:
    X, f, rng = _simulate(300, seed)
    y, forest = f + rng.normal(0, 0.4, 300), _forest(X)
    pm.Normal("y", forest - forest.mean(), 0.4, observed=y - y.mean())


def softmax(seed: int) -> None:
    X, f, rng = _simulate(300, seed)
    y = rng.multinomial(1, special.softmax([f, -f, 0 * f], axis=0).T).argmax(axis=1)
    pm.Categorical("y", logit_p=_forest(X, shape=(3, 300)).T, observed=y)


def regression(seed: int, rows: int) -> None:
    X, _, y = friedman(rows, seed=seed)
    pm.Normal("y", pbt.BART("f", X, y), pbt.NoisePrior("sigma", X, y), observed=y)


def table(seed: int, name: str, wide: bool = False) -> None:
    X, y = real(name)
    pm.Normal("y", pbt.BART("f", X, y, wide=wide), pbt.NoisePrior("sigma", X, y), observed=y)


def intercept(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    y = f + rng.normal(0, 0.3, 500)
    _gaussian(_forest(X, y) + pm.Normal("a", 0, 3), y)


def outside_a_link(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    y = np.logaddexp(0, f + 3) + rng.normal(0, 0.5, 500)
    pm.Normal("y", pt.softplus(_forest(X, y)) + pm.Normal("a", 0, 3), 0.5, observed=y)


def slope(seed: int) -> None:
    """The covariate has a correlation of 0.9 with a column of X."""
    X, f, rng = _simulate(500, seed)
    z = X[:, 3] + rng.normal(0, 0.14, 500)
    y = f + z + rng.normal(0, 0.3, 500)
    _gaussian(_forest(X, y) + pm.Normal("b", 0, 3) * z, y)


def unrelated_slopes(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    Z = rng.normal(size=(500, 5))
    y = f + Z.sum(axis=1) + rng.normal(size=500)
    _gaussian(_forest(X, y, soft=True) + Z @ pm.Normal("slopes", 0, 3, shape=5), y)


def groups(seed: int, centred: bool = False) -> None:
    X, f, rng = _simulate(500, seed)
    group = rng.integers(10, size=500)
    y, sd = f + rng.normal(size=10)[group] + rng.normal(0, 0.3, 500), pm.HalfNormal("sd")
    if centred:
        effects = pm.Normal("effects", pm.Normal("a", 0, 3), sd, shape=10)
    else:
        effects = sd * pm.Normal("z", shape=10)
    _gaussian(_forest(X, y) + effects[group], y)


def own_columns(seed: int) -> None:
    """Forty groups of 50 rows, with two of the groups' columns and two of their members'."""
    rng, group = np.random.default_rng(seed), np.arange(2000) % 40
    X = np.c_[rng.integers(3, size=(2000, 2)), rng.uniform(size=(40, 2))[group]]
    y = X[:, 0] * X[:, 2] + 2 * X[:, 3] + rng.normal(size=40)[group] + rng.normal(size=2000)
    _gaussian(_forest(X, y) + (pm.HalfNormal("sd") * pm.Normal("z", shape=40))[group], y)


def easy_groups(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    group = rng.integers(5, size=500)
    y = 0.3 * f + 3 * rng.normal(size=5)[group] + rng.normal(size=500)
    effects = pm.HalfNormal("sd", 3) * pm.Normal("z", shape=5)
    _gaussian(pbt.BART("f", X, center=0, scale=1) + effects[group], y)


def two_forests(seed: int) -> None:
    X, f, rng = _simulate(500, seed)
    y = f + rng.normal(0, 0.3, 500)
    _gaussian(_forest(X[:, :3], y) + _forest(X[:, 3:], name="g"), y)


def semiparametric(seed: int, zero_sum: bool) -> None:
    """800 rows, a treatment that depends on X, and the effects of 25 groups.

    They sum to zero, and treatment follows the fourth column. Or they are free, beside a free
    intercept, and treatment follows the mean.
    """
    (X, f, y), rng = friedman(800, seed=seed), np.random.default_rng(100 + seed)
    chance = 0.2 + 0.6 * X[:, 3] if zero_sum else 1 / (1 + np.exp(-(f - f.mean()) / f.std()))
    treated = rng.random(800) < chance
    group = rng.integers(25, size=800)
    y = y + 2 * treated + rng.normal(size=25)[group]
    sd = pm.HalfNormal("sd", 2)
    if zero_sum:
        effects = pm.ZeroSumNormal("effects", sd, shape=25)
    else:
        effects = pm.Normal("a", 0, 10) + sd * pm.Normal("z", shape=25)
    mean = pbt.BART("f", X, y) + pm.Normal("b", 0, 5) * treated + effects[group]
    pm.Normal("y", mean, pbt.NoisePrior("sigma", X, y), observed=y)


MODELS: dict[str, Callable[[int], None]] = {
    "logit": logit,
    "Poisson": poisson,
    "Poisson, a factor": partial(poisson, scaled=True),
    "Poisson, identity link": identity_link,
    "log sd, a factor": log_sd,
    "mean and log sd": heteroskedastic,
    "quantile": quantile,
    "hinge": hinge,
    "no gradient": no_gradient,
    "no gradient, summed": partial(no_gradient, summed=True),
    "area means": area_means,
    "centred forest": centred,
    "softmax": softmax,
    "three classes": lambda _: ordinary_models.three_classes(pbt.BART),
    "repeated rows": lambda _: ordinary_models.logit_intercepts(pbt.BART, own=True),
    "100 rows": partial(regression, rows=100),
    "1,000 rows": partial(regression, rows=1000),
    "3,000 rows": partial(regression, rows=3000),
    "wide": partial(table, name="ISLR/Wage", wide=True),
    "houses": partial(table, name="ggplot2/txhousing"),
    "wages": partial(table, name="AER/CPS1985"),
    "intercept": intercept,
    "outside a link": outside_a_link,
    "slope": slope,
    "unrelated slopes": unrelated_slopes,
    "groups": groups,
    "centred groups": partial(groups, centred=True),
    "groups' own columns": own_columns,
    "groups, easy forest": easy_groups,
    "two forests": two_forests,
    "semiparametric": partial(semiparametric, zero_sum=False),
}
