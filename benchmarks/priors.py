"""The sparse prior among 500 predictors, and the time of BART-cv."""

from typing import Any

import numpy as np
from scipy.special import chdtri
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold

import pymc_bart_tree as pbt
from benchmarks.data import friedman
from benchmarks.harness import Array, Run, rmse, timed
from benchmarks.libraries import bartz, ours, stochtree


def sparse(seed: int, draws: int) -> dict[str, Any]:
    """One chain each. That of bartz is lengthened until it takes about our time."""
    (X, _, y), (new, f, _) = friedman(250, 500, seed), friedman(1000, 500, 100 + seed)
    fit, seconds = timed(ours, X, y, draws, draws, seed=seed, sparse=True)
    fits = {"sparse": fit, "default": ours(X, y, draws // 2, draws // 2, seed=seed)}
    thin, taken = 1, 0.0
    while taken < 0.9 * seconds:
        thin = int(thin * seconds / taken) + 1 if taken else draws // 100 + 1
        for _ in range(2):  # The first fit of each length compiles.
            fits["bartz"], taken = timed(bartz, X, y, 100, 100, thin=thin, seed=seed, sparse=True)
    errors = {name: rmse(fit(new).mean(axis=(0, 1)), f) for name, fit in fits.items()}
    return {"seconds": seconds, "bartz_seconds": taken, "bartz_sweeps": 200 * thin} | errors


class Stochtree(RegressorMixin, BaseEstimator):
    """stochtree with the paper's priors. It standardises y to variance 1."""

    def __init__(
        self, m: int = 200, k: float = 2, nu: float = 3, q: float = 0.9, draws: int = 1000
    ):
        self.m, self.k, self.nu, self.q, self.draws = m, k, nu, q, draws

    def fit(self, X: Array, y: Array) -> "Stochtree":
        variance = (np.ptp(y) / y.std() / 2 / self.k) ** 2 / self.m
        unexplained = 1 - LinearRegression().fit(X, y).score(X, y)
        leaf = {"sample_sigma2_leaf": False, "sigma2_leaf_init": float(variance)}
        scale = float(unexplained * chdtri(self.nu, self.q) / 2)
        noise = {"sigma2_global_shape": self.nu / 2, "sigma2_global_scale": scale}
        self.fit_ = stochtree(X, y, self.draws, self.draws // 5, m=self.m, leaf=leaf, noise=noise)
        return self

    def predict(self, X: Array) -> Array:
        return self.fit_(X).mean(axis=(0, 1))


def cross_validation(library: str, draws: int) -> dict[str, Any]:
    """24 settings on one fold of five, and the refit, on 500 rows. Sweeps are not thinned."""
    (X, _, y), (new, f, _) = friedman(500), friedman(1000, seed=1)
    model: Any = Stochtree(draws=draws)
    if library == "ours":
        model = pbt.BARTRegressor(draws=draws, tune=draws // 5, chains=1, sweeps=1, random_state=0)
    fold = [next(KFold(5).split(X))]
    search = GridSearchCV(model, pbt.cv_grid(), cv=fold, error_score="raise")
    seconds = timed(search.fit, X, y)[1]
    return {"seconds": seconds, "rmse": rmse(search.predict(new), f)}


if __name__ == "__main__":
    run = Run("priors", __doc__)
    ours(*friedman(100)[::2], 2, 2, sparse=True)(np.zeros((1, 10)))  # Compile.
    for seed in range(run.pick(3, 1)):
        run.case(sparse, seed=seed, draws=run.pick(500, 10))
    for library in ("ours", "stochtree"):
        run.case(cross_validation, library=library, draws=run.pick(1000, 5))
    run.show()
