"""Section 5.2 of the paper: Friedman's function with 100 rows."""

from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import chdtri

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import RESULTS, Array, Run, coverage, rmse
from benchmarks.libraries import bartz

NOISE_PRIORS = {"default": (3, 0.9), "aggressive": (3, 0.99), "conservative": (10, 0.75)}


def fit(X: Array, y: Array, draws: int, seed: int = 0, **settings: Any) -> Any:
    """One chain of 10 sweeps a draw, after half as many draws of tuning."""
    model = pbt.BARTRegressor(draws=draws, tune=draws // 2, chains=1, sweeps=10, random_state=seed)
    return model.set_params(**settings).fit(X, y).idata_


def replicate(seed: int, draws: int) -> dict[str, Any]:
    """Coverage of 90% intervals for f."""
    (X, f, y), (new, f_new, _) = friedman(100, seed=seed), friedman(100, seed=10_000 + seed)
    idata = fit(X, y, draws, seed)
    return {
        "in_sample": coverage(pbt.predict(idata, X).values, f),
        "out_of_sample": coverage(pbt.predict(idata, new).values, f_new),
    }


def sigma_trace(m: int, draws: int) -> dict[str, Any]:
    """The draws of sigma, whose true value is 1. They are saved for `plot_sigma`."""
    X, _, y = friedman(100)
    sigma = fit(X, y, draws, m=m).posterior["sigma"].values[0]
    RESULTS.mkdir(exist_ok=True)
    np.savetxt(RESULTS / f"sigma-m{m}.txt", sigma)
    return dict(zip(("low", "median", "high"), np.quantile(sigma, [0.05, 0.5, 0.95]), strict=True))


def plot_sigma() -> None:
    """Draw the saved traces to sigma.png."""
    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    for path in sorted(RESULTS.glob("sigma-m*.txt")):
        ax.plot(np.loadtxt(path), linewidth=0.6, label=f"m = {path.stem.removeprefix('sigma-m')}")
    ax.axhline(1, color="black", linewidth=1, label="truth")
    ax.set(xlabel="draw", ylabel="sigma", ylim=(0, None))
    figure.legend(loc="outside right upper")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "sigma.png", dpi=90)


def robustness(noise: str, k: int, m: int, draws: int) -> dict[str, Any]:
    """Held-out RMSE under another prior."""
    (X, _, y), (new, f, _), (nu, q) = friedman(100), friedman(1000, seed=1), NOISE_PRIORS[noise]
    predicted = pbt.predict(fit(X, y, draws, nu=nu, q=q, k=k, m=m), new)
    return {"rmse": rmse(predicted.mean(("chain", "draw")), f)}


def dimension(p: int, seed: int, draws: int) -> dict[str, Any]:
    """Held-out RMSE among irrelevant predictors, beside bartz on the same data."""
    (X, _, y), (new, f, _) = friedman(100, p, seed), friedman(1000, p, 10_000 + seed)
    return {
        "ours": rmse(pbt.predict(fit(X, y, draws, seed), new).mean(("chain", "draw")), f),
        "bartz": rmse(bartz(X, y, draws, draws // 2, thin=5, seed=seed)(new).mean(axis=(0, 1)), f),
    }


def pure_noise(p: int, draws: int) -> dict[str, Any]:
    """The share of 90% intervals that hold 0, when f is 0."""
    X, f, y = friedman(200, p)
    predicted = pbt.predict(fit(X[:100], (y - f)[:100], draws), X).values
    return {
        "in_sample": coverage(predicted[..., :100], np.zeros(100)),
        "out_of_sample": coverage(predicted[..., 100:], np.zeros(100)),
    }


def same_prior(library: str, draws: int) -> dict[str, Any]:
    """Long chains at 1,000 rows, with bartz given our prior: the posteriors should agree."""
    (X, _, y), (new, f, _) = friedman(1000, seed=1), friedman(200, seed=101)
    if library == "ours":
        idata = fit(X, y, draws, sweeps=100)
        means, sigma = pbt.predict(idata, new).values[0], idata.posterior["sigma"].values
    else:
        from bartz import Bart
        from bartz.prepcovars import UniqueQuantileBinner

        squares = np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[1][0]
        peer = Bart(
            X.T.astype("f4"),
            y.astype("f4"),
            n_save=draws,
            n_burn=12 * draws,
            n_skip=50,
            num_chains=None,
            printevery=None,
            sigma_scale=float(np.sqrt(squares / (len(X) - 11) * chdtri(3, 0.9) / 3)),
            binner=partial(UniqueQuantileBinner, max_bins=101),
            init_kw={"min_points_per_leaf": None, "min_points_per_decision_node": None},
        )
        means = np.asarray(peer.predict(new.T.astype("f4"), kind="mean_samples"))
        sigma = np.asarray(peer.get_error_sdev())
    return {"rmse": rmse(means.mean(0), f), "sd": means.std(0).mean(), "sigma": sigma.mean()}


if __name__ == "__main__":
    run = Run("friedman_study", __doc__)
    draws = run.pick(200, 10)
    for seed in range(run.pick(200, 2)):
        run.case(replicate, seed=seed, draws=draws)
    for m in (1, 200):
        run.case(sigma_trace, m=m, draws=5 * draws)
    plot_sigma()
    for noise in NOISE_PRIORS:
        for k in run.pick([1, 2, 3], [2]):
            for m in run.pick([10, 50, 200], [50]):
                run.case(robustness, noise=noise, k=k, m=m, draws=draws)
    for p in run.pick([10, 100, 1000], [10]):
        run.case(pure_noise, p=p, draws=draws)
        for seed in range(run.pick(5, 1)):
            run.case(dimension, p=p, seed=seed, draws=draws)
    for library in ("ours", "bartz"):
        run.case(same_prior, library=library, draws=run.pick(500, 4))
    run.show(("replicate", "draws", "mean"), ("dimension", "p", "median"))
