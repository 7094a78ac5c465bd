"""Wide forests beside the default, bartz and CatBoost, on tables of 5,000 to 55,000 rows."""

import warnings
from typing import Any

import arviz as az
import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

import pymc_bart_tree as pbt
from benchmarks.data import FURTHER_LARGE, LARGE, friedman, real, split
from benchmarks.harness import Array, mixing, rmse, timed
from benchmarks.libraries import our_trace

HARD, FURTHER, LARGEST = list(LARGE)[:4], list(FURTHER_LARGE)[:4], list(FURTHER_LARGE)[4:]
_HELD_OUT, _DIAGNOSED = 1000, 200


def warm_up() -> None:
    """Compile."""
    our_trace(*friedman(100)[::2], 2, 2)


def held_out(name: str) -> tuple[Any, Array, Array, Array]:
    """A table, its response, the rows to train on, and the 1,000 to test on."""
    X, y = real(name)
    order = np.concatenate(split(len(y), 0)[::-1])
    return X, y, order[_HELD_OUT:], order[:_HELD_OUT]


def fit(X: Any, y: Array, new: Any, forest: str, draws: int) -> tuple[Any, Array, dict[str, Any]]:
    """Four chains as users run them. Returns the trace, its draws at new rows, and its figures."""
    options = {"wide": True} if forest == "wide" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata, seconds = timed(our_trace, X, y, draws, draws, 4, checks=True, **options)
    fits, predicting = timed(lambda: pbt.predict(idata, new).values)
    figures = mixing(fits[..., :_DIAGNOSED], seconds) | {
        "warned": any("NOT converged" in str(each.message) for each in caught),
        "width": float(np.diff(np.quantile(fits, [0.05, 0.95], axis=(0, 1)), axis=0).mean()),
        "sweeps": float(idata.sample_stats["mu_sweeps"].mean()),
        "predicting": predicting,
    }
    names = [name for name in idata.posterior.data_vars if name != "mu_forest"]
    for name, r_hat in az.rhat(idata, var_names=names).data_vars.items():
        figures[f"{name}_rhat"] = float(r_hat.median())
    return idata, fits, figures


def ours(name: str, forest: str, draws: int) -> dict[str, Any]:
    """The default forest or the wide one."""
    X, y, train, test = held_out(name)
    idata, fits, figures = fit(X.iloc[train], y[train], X.iloc[test], forest, draws)
    densities = norm.logpdf(y[test], fits, idata.posterior["sigma"].values[..., None])
    return figures | {
        "rmse": rmse(fits.mean(axis=(0, 1)), y[test]),
        "log_score": float(logsumexp(densities, axis=(0, 1), b=1 / (4 * draws)).mean()),
    }
