import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_bart_tree as pbt

PAPER = {"grow": 0.25, "prune": 0.25, "change": 0.4, "swap": 0.1}
DRAWS = ("chain", "draw")
ONCE, FULL = [pytest.mark.once], [pytest.mark.full]
PYMC_6 = not pm.__version__.startswith("5.")

# A correct sampler exceeds this many Monte Carlo standard errors about once in 100,000 checks.
Z_LIMIT = 4.5


def friedman(n, p=10, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, p))
    f = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X, f, f + rng.normal(size=n)


def sample(draws=60, tune=60, chains=1, random_seed=1, **options):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False} | options
    return pm.sample(draws, tune=tune, chains=chains, random_seed=random_seed, **options)


def optimised():
    """Options for graphs that need PyTensor's rewrites to run at a bearable speed."""
    mode = pytensor.compile.get_mode("FAST_RUN").excluding(
        "fusion", "inplace", "cxx_only", "BlasOpt"
    )
    return {"compile_kwargs": {"mode": pytensor.compile.Mode("py", mode.provided_optimizer)}}


def predictive(idata, *names):
    found = pm.sample_posterior_predictive(
        idata, var_names=list(names) or None, progressbar=False, random_seed=1
    )
    return found.posterior_predictive


def merge_into(idata, other):
    """Overwrite a trace's groups with another's, `constant_data` included."""
    idata.update(other) if PYMC_6 else idata.extend(other, join="right")


def quick_fit(X, y, draws=30, chains=1, sigma=0.3, tune=30, **term):
    """The plainest model. The noise is fixed, so the trees are all there is to sample."""
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", X, y, **{"m": 10} | term), sigma, observed=y)
        return sample(draws, tune=tune, chains=chains)


def rmse(draws, truth):
    return float(np.sqrt(np.mean((draws.mean(DRAWS).values - truth) ** 2)))


def z_scores(series, expected, sd=None):
    """Of the column means of a chain's output (draw, statistic), by effective sample size."""
    series = np.asarray(series, float).reshape(len(series), -1)
    ess = az.ess(xr.Dataset({"x": (("chain", "draw", "i"), series[None])}), method="mean")["x"]
    sd = series.std(axis=0) if sd is None else sd
    return (series.mean(axis=0) - expected) / (sd / np.sqrt(ess.values))


def frequency_z_scores(keys, probabilities, least_visits=100):
    """Of visit frequencies. States expected fewer than `least_visits` times are pooled, in runs."""
    assert set(keys) <= set(probabilities), "the chain visited a state of probability 0"
    pool_of, masses, least = {}, [0.0], least_visits / len(keys)
    for key, probability in sorted(probabilities.items(), key=lambda item: item[1]):
        if masses[-1] >= least:
            masses.append(0.0)
        pool_of[key] = len(masses) - 1
        masses[-1] += probability
    visits = np.array([pool_of[key] for key in keys])[:, None] == np.arange(len(masses))
    # The standard error takes the true variance, so that a rare state cannot shrink its own.
    masses = np.array(masses)
    return z_scores(visits, masses, np.sqrt(masses * (1 - masses)))


def assert_near_zero(z):
    assert np.all(np.abs(z) < Z_LIMIT), np.round(z, 1)
