"""Section 5.1 of the paper: relative RMSE on real tables, against tuned competitors."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler

import pymc_bart_tree as pbt
from benchmarks.data import REAL, dummies, real, split
from benchmarks.harness import Run, rmse
from benchmarks.libraries import bartz, pymc_bart

PEERS = {
    "bartz": bartz,
    "pymc-bart": partial(pymc_bart, m=50),
    "pymc-bart-linear": partial(pymc_bart, m=50, response="linear"),
}
TUNED = ["lasso", "boosting", "forest", "net"]
METHODS = ["BART-default", "BART-soft", *PEERS, "CatBoost", *TUNED, "BART-cv"]
SPLITS, MOST_ROWS, MOST_COLUMNS = 2, 600, 30


def tuned(method: str, columns: int, draws: int) -> Any:
    """The paper's table 2, with 5-fold cross-validation."""
    if method == "lasso":
        return LassoCV(cv=5)
    units = np.unique(np.clip(np.array([50, 100, 200, 500, 800]) // (columns + 2), 3, 30))
    model, grid = {
        "boosting": (
            GradientBoostingRegressor(random_state=0),
            {
                "n_estimators": [50, 100, 200],
                "learning_rate": [0.01, 0.05, 0.1, 0.25],
                "max_depth": [1, 2, 3, 4],
            },
        ),
        "forest": (
            RandomForestRegressor(500, min_samples_split=6, random_state=0),
            {"max_features": [0.1, 0.25, 0.5, 1.0]},
        ),
        "net": (
            MLPRegressor(activation="logistic", solver="lbfgs", max_iter=100, random_state=0),
            {"hidden_layer_sizes": units, "alpha": [0.0001, 0.001, 0.01, 0.1, 1, 2, 3]},
        ),
        "BART-cv": (
            pbt.BARTRegressor(
                draws=draws // 20, tune=draws // 50, chains=1, sweeps=10, random_state=0
            ),
            pbt.cv_grid(),
        ),
    }[method]
    return GridSearchCV(model, grid, scoring="neg_mean_squared_error", refit=method != "BART-cv")


def error(name: str, seed: int, method: str, draws: int) -> dict[str, Any]:
    """Held-out RMSE in standard deviations of y. Every method gets the same scaled dummies."""
    frame, y = real(name)
    frame = frame.iloc[:, :: -(-frame.shape[1] // MOST_COLUMNS)]
    train, test = split(len(y), seed)
    X, train = dummies(frame, train), train[:MOST_ROWS]
    X, y = StandardScaler().fit(X[train]).transform(X), (y - y[train].mean()) / y[train].std()
    if method in PEERS:
        fit = PEERS[method](X[train], y[train], draws, draws)
        return {"rmse": rmse(fit(X[test]).mean(axis=(0, 1)), y[test])}
    model = pbt.BARTRegressor(draws=draws // 4, tune=draws // 4, chains=1, random_state=0)
    if method == "BART-cv":
        model.set_params(**tuned(method, X.shape[1], draws).fit(X[train], y[train]).best_params_)
    elif method == "BART-soft":
        model.set_params(soft=True)
    elif method == "CatBoost":
        from catboost import CatBoostRegressor

        model = CatBoostRegressor(verbose=False, thread_count=1, allow_writing_files=False)
    elif method in TUNED:
        model = tuned(method, X.shape[1], draws)
    return {"rmse": rmse(model.fit(X[train], y[train]).predict(X[test]), y[test])}


if __name__ == "__main__":
    run = Run("bakeoff", __doc__)
    for seed in range(SPLITS):
        for name in run.pick(list(REAL)[:12], ["DAAG/ais"]):
            for method in METHODS:
                run.case(error, name=name, seed=seed, method=method, draws=run.pick(1000, 40))
    errors = run.tables()["error"].pivot(index=["name", "seed"], columns="method", values="rmse")
    relative = errors.dropna().div(errors.min(axis=1), axis=0).dropna()
    print(relative.round(2).to_string(), relative.quantile([0.5, 0.75]).T.round(3), sep="\n")
