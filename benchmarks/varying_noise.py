"""Held-out predictive distributions with one sigma, with noise that varies, and by boosting."""

from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_bart_tree as pbt
from benchmarks.data import FURTHER, REAL, dummies, friedman, real, split
from benchmarks.harness import Array, Run, rmse, timed
from benchmarks.libraries import QUIET

# The prior of the noise was chosen on these, which are therefore left out.
CHOSEN_ON = ["concrete", "Hitters", "Auto", "CPS1985", "Diamond", "RiceFarms", "NMES1988", "cpus"]
TABLES = [name for name in REAL | FURTHER if name.split("/")[1] not in CHOSEN_ON]
OF_1000_ROWS = ["ISLR/Wage", "mosaicData/SaratogaHouses", "modeldata/concrete"]
THIRDS = ["low", "middle", "high"]


class Mixture(NamedTuple):
    """A predictive distribution: Student's t in each (draw, row), or Normal without `df`."""

    mean: Array
    scale: Array
    df: Array | None = None


def forest(X: Any, y: Array, new: Any, seed: int, size: int, **options: Any) -> Mixture:
    """The estimator, with half of `size` draws in each of two chains."""
    length = {"draws": size // 2, "tune": size // 2, "random_state": seed}
    idata = pbt.BARTRegressor(**length | options).fit(X, y).idata_
    mean = np.concatenate(pbt.predict(idata, new, "mu").values)
    if "df" not in idata.posterior:
        return Mixture(mean, idata.posterior["sigma"].values.reshape(-1, 1))
    scale = np.concatenate(pbt.predict(idata, new, "sigma").values)
    return Mixture(mean, scale, idata.posterior["df"].values.reshape(-1, 1))


def catboost(X: pd.DataFrame, y: Array, new: pd.DataFrame, seed: int, size: int) -> Mixture:
    """CatBoost's RMSEWithUncertainty. A fifth of the rows choose the rounds, and all are refit."""
    from catboost import CatBoostRegressor

    levels = [x for x in X if not pd.api.types.is_numeric_dtype(X[x])]
    X, new = (rows.assign(**{x: rows[x].map(str) for x in levels}) for rows in (X, new))
    options = {"loss_function": "RMSEWithUncertainty", "cat_features": levels, "random_seed": seed}
    options |= {"learning_rate": 0.03, "thread_count": 1, "allow_writing_files": False}
    z, aside = stats.zscore(y), len(y) // 5
    trial = CatBoostRegressor(2 * size, early_stopping_rounds=100, verbose=False, **options)
    trial.fit(X[aside:], z[aside:], eval_set=(X[:aside], z[:aside]))
    fit = CatBoostRegressor(trial.tree_count_, verbose=False, **options).fit(X, z)
    mean, variance = fit.predict(new).T[:, None]
    return Mixture(y.mean() + y.std() * mean, y.std() * np.sqrt(variance))


def ngboost(X: pd.DataFrame, y: Array, new: pd.DataFrame, seed: int, size: int) -> Mixture:
    """NGBoost's Normal distribution on dummies. The rounds are chosen as for CatBoost."""
    from ngboost import NGBRegressor

    numbers, n = dummies(pd.concat([X, new]), np.arange(len(X))), len(X)
    z, aside, options = stats.zscore(y), n // 5, {"verbose": False, "random_state": seed}
    trial = NGBRegressor(n_estimators=2 * size, early_stopping_rounds=100, **options)
    trial.fit(numbers[aside:n], z[aside:], X_val=numbers[:aside], Y_val=z[:aside])
    fit = NGBRegressor(n_estimators=trial.best_val_loss_itr + 1, **options).fit(numbers[:n], z)
    found = fit.pred_dist(numbers[n:])
    return Mixture(y.mean() + y.std() * found.loc[None], y.std() * found.scale[None])


def scores(predicted: Mixture, y: Array) -> dict[str, float]:
    """Return the mean log score, CRPS and RMSE, and the coverage of equal-tailed 90% intervals."""
    mean, scale, df = predicted
    noise = stats.norm(mean, scale) if df is None else stats.t(df, mean, scale)
    draws = noise.rvs((4000 // len(mean), *mean.shape), random_state=0).reshape(-1, y.size)
    draws, ranks = np.sort(draws, axis=0), np.linspace(-1, 1, len(draws))[:, None]
    covered = np.abs(noise.cdf(y).mean(axis=0) - 0.5) < 0.45
    thirds = np.array_split(np.argsort(np.broadcast_to(scale, mean.shape).mean(axis=0)), 3)
    return {
        "log_score": np.mean(special.logsumexp(noise.logpdf(y), axis=0, b=1 / len(mean))),
        "crps": np.mean(np.abs(draws - y) - ranks * draws),
        "rmse": rmse(mean.mean(axis=0), y),
        "coverage": covered.mean(),
    } | {name: covered[rows].mean() for name, rows in zip(THIRDS, thirds, strict=True)}


def predicts(method: str, X: Any, y: Array, new: Any, y_new: Array, *run: int) -> dict[str, Any]:
    """Fit one method, and score it at new rows."""
    peers = {"catboost": catboost, "ngboost": ngboost}
    options = {} if method in peers else {"noise": method}
    predicted, seconds = timed(peers.get(method, forest), X, y, new, *run, **options)
    return scores(predicted, y_new) | {"seconds": seconds}


def on_a_table(name: str, method: str, seed: int, size: int) -> dict[str, Any]:
    """One 5/6 split."""
    frame, y = real(name)
    train, test = split(len(y), seed)
    return predicts(method, frame.iloc[train], y[train], frame.iloc[test], y[test], seed, size)


def on_constant_noise(name: int, method: str, seed: int, size: int) -> dict[str, Any]:
    """Friedman's function at `name` rows, with Normal noise of sd 1, and at 2,000 new rows."""
    X, _, y = friedman(name + 2000, seed=seed)
    return predicts(method, X[:name], y[:name], X[name:], y[name:], seed, size)


def default_run(name: str, noise: str, seed: int, size: int) -> dict[str, Any]:
    """Two chains of `pm.sample` on `size` rows. Noise varies fivefold in Friedman's function."""
    if name == "Friedman":
        X, f, y = friedman(size, seed=seed)
        y = f + (y - f) * 5 ** (X[:, 5] - 0.5)
    else:
        frame, y = real(name)
        rows = np.random.default_rng(seed).permutation(y.size)[:size]
        X, y = frame.iloc[rows], y[rows]

    def fit() -> Any:
        with pm.Model():
            mu = pbt.BART("mu", X, y, **{"k": "learn", "sparse": True} if noise == "t" else {})
            sigma = (pbt.NoisePrior if noise == "constant" else pbt.NoiseForest)("sigma", X, y)
            if noise == "t":
                pm.StudentT("y", pm.Gamma("df", 2, 0.1) + 3, mu=mu, sigma=sigma, observed=y)
            else:
                pm.Normal("y", mu, sigma, observed=y)
            return pm.sample(size, tune=size, chains=2, random_seed=seed, **QUIET)

    idata, seconds = timed(fit)
    found = {"seconds": seconds}
    for term in ["mu"] if noise == "constant" else ["mu", "sigma"]:
        report = pbt.convergence_report(idata, var_name=term)
        found[f"{term}_converged"] = report.attrs["converged"]
        found[f"{term}_rhat"] = float(report["r_hat"].median())
    learned = [x for x in ("mu_k", "mu_split_prob", "sigma_spread", "df") if x in idata.posterior]
    return found | {x: float(az.rhat(idata, var_names=[x])[x].max()) for x in learned}


def against_constant(cases: pd.DataFrame) -> pd.DataFrame:
    """Average the splits. Give the log score as a difference, and errors and time as ratios."""
    means = cases.drop(columns=["seed", "size"]).groupby(["name", "method"]).mean()
    constant, ratios = means.xs("constant", level="method"), ["crps", "rmse", "seconds"]
    means["log_score"] = means["log_score"].sub(constant["log_score"], level="name")
    means[ratios] = means[ratios].div(constant[ratios], level="name")
    return means


def overall(means: pd.DataFrame) -> pd.DataFrame:
    """Summarise each method over the tables."""
    best = means["log_score"] == means.groupby("name")["log_score"].transform("max")
    statistics = {"log_score": ["mean", "min"], "best": "sum", "crps": stats.gmean}
    statistics |= {"rmse": [stats.gmean, "max"], "seconds": stats.gmean}
    statistics |= dict.fromkeys(["coverage", *THIRDS], "mean")
    return means.assign(best=best).groupby("method").agg(statistics)


if __name__ == "__main__":
    run = Run("varying_noise", __doc__)
    size = run.pick(1000, 8)
    for seed in range(run.pick(5, 1)):
        for name in run.pick(TABLES, ["MASS/mcycle"]):
            for method in ("constant", "varying", "catboost", "ngboost"):
                run.case(on_a_table, name=name, method=method, seed=seed, size=size)
        for rows in run.pick([100, 1000], [30]):
            for method in ("constant", "varying"):
                run.case(on_constant_noise, name=rows, method=method, seed=seed, size=size)
    for name in run.pick(["Friedman", *OF_1000_ROWS], ["Friedman"]):
        for noise in ("constant", "normal", "t"):
            run.case(default_run, name=name, noise=noise, seed=0, size=size)
    for case, found in run.tables().items():
        if case != "default_run":
            found = against_constant(found)
            print(overall(found).round(3).to_string())
        print(found.round(3).to_string())
