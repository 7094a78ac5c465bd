"""Poisson, logit, heteroskedastic and quantile models, at the defaults of each library."""

from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import Array, Run, coverage, mixing, rmse, timed
from benchmarks.libraries import QUIET, through_set_data


def simulate(family: str, n: int, seed: int) -> tuple[Array, Array, Array]:
    """X, the true function on the scale of the first forest, and y."""
    (X, f, _), rng = friedman(n, seed=seed), np.random.default_rng(1000 + seed)
    if family == "poisson":
        return X, f / 7 - 1, rng.poisson(np.exp(f / 7 - 1))
    if family == "logit":
        return X, (f - 14) / 3, (rng.random(n) < special.expit((f - 14) / 3)).astype(int)
    return X, f, rng.normal(f, np.exp(2 * X[:, 5] - 0.7))


def module_of(library: str) -> Any:
    """Import a library only when a case needs it."""
    return pbt if library == "ours" else import_module("pymc_bart")


def declare(library: str, family: str, X: Array, y: Array) -> list[str]:
    """Add the model, and return its terms' names. pymc-bart takes Y on the scale of the sum."""
    x, ours, pmb = pm.Data("x", X), library == "ours", module_of(library)
    if family == "poisson":
        f = pbt.BART("f", x, y, link="log") if ours else pmb.BART("f", x, np.log(y + 0.5))
        pm.Poisson("y", pm.math.exp(f), observed=y, shape=f.shape)
    elif family == "logit":
        f = pbt.BART("f", x, y, link="logit") if ours else pmb.BART("f", x, y)
        pm.Bernoulli("y", logit_p=f, observed=y, shape=f.shape)
    else:
        f = pbt.BART("f", x, y) if ours else pmb.BART("f", x, y)
        g = pbt.BART("g", x, m=50) if ours else pmb.BART("g", x, np.log(abs(y - y.mean()) + 0.1))
        pm.Normal("y", f, pm.math.exp(g), observed=y, shape=f.shape)
        return ["f", "g"]
    return ["f"]


def sample(draws: int) -> tuple[Any, float]:
    """Two chains and their time, once all is compiled."""
    pm.sample(2, tune=min(draws, 30), chains=1, random_seed=0, **QUIET)
    return timed(pm.sample, draws, tune=draws, chains=2, random_seed=0, **QUIET)


def quantiles(library: str, draws: int) -> dict[str, Any]:
    """The model of pymc-bart's example, on 400 simulated rows of body mass index by age."""
    rng, q = np.random.default_rng(0), np.array([[0.1], [0.5], [0.9]])
    age = rng.uniform(0, 21, 400)
    median = 16 + 0.012 * age**2 + 1.5 * np.exp(-((age - 1) ** 2)) - np.exp(-((age - 5) ** 2) / 9)
    spread = 0.07 + 0.003 * age
    y = median * np.exp(spread * rng.normal(size=400))
    with pm.Model():
        f = module_of(library).BART("f", age[:, None], y, m=50, shape=(3, 400))
        pm.AsymmetricLaplace("y", mu=f, b=pm.HalfNormal("b", 5), q=q, observed=np.stack([y] * 3))
        idata, seconds = sample(draws)
    draws_of_f, truth = idata.posterior["f"].values, median * np.exp(spread * special.ndtri(q))
    found = {"rmse": rmse(draws_of_f.mean(axis=(0, 1)), truth)}
    return found | mixing(draws_of_f.reshape(2, draws, -1)[..., ::6], seconds)


def fit(library: str, family: str, n: int, draws: int) -> dict[str, Any]:
    """Held-out log score and coverage; mixing at 200 training rows."""
    (X, _, y), (new, truth, y_new) = simulate(family, n, 0), simulate(family, 1000, 1)
    with pm.Model() as model:
        names = declare(library, family, X, y)
        idata, seconds = sample(draws)
    kept = idata.isel(draw=slice(None, None, max(draws // 200, 1)))
    if library == "ours":
        f, *g = (pbt.predict(kept, new, name).values for name in names)
    else:
        f, *g = through_set_data(model, kept, names, new)
    if family == "poisson":
        loglik = stats.poisson.logpmf(y_new, np.exp(f))
    elif family == "logit":
        loglik = special.log_expit((2 * y_new - 1) * f)
    else:
        loglik = stats.norm.logpdf(y_new, f, np.exp(g[0]))
    score = special.logsumexp(loglik, axis=(0, 1)).mean() - np.log(f[..., 0].size)
    found = {"log_score": score, "coverage": coverage(f, truth)}
    return found | mixing(idata.posterior["f"].values[..., :200], seconds)


if __name__ == "__main__":
    run = Run("likelihoods", __doc__)
    for library in ("ours", "pymc-bart"):
        run.case(quantiles, library=library, draws=run.pick(1000, 10))
        for family in ("heteroskedastic", "poisson", "logit"):
            sizes = {"n": run.pick(1000, 100), "draws": run.pick(1000, 10)}
            run.case(fit, library=library, family=family, **sizes)
    run.show()
