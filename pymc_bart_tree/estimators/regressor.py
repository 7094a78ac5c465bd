"""The regression model of Chipman, George and McCulloch (2010) as a scikit-learn estimator."""

from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
from scipy.special import ndtr, ndtri
from sklearn.base import RegressorMixin

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree.estimators.base import BaseBART
from pymc_bart_tree.features.cuts import DEFAULT_CUTS
from pymc_bart_tree.hooks.extensions import StepMethod
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.arguments import real_number
from pymc_bart_tree.model.bart import BART
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.noise import NoisePrior


class _SigmaStep(StepMethod):
    """The inverse gamma draw of equation (11)."""

    name = "sigma"

    def __init__(self, vars: list[Any], y: Array, weight: Array, **_: Any) -> None:
        self.vars, self._y, self._weight = [pm.modelcontext(None).rvs_to_values[vars[0]]], y, weight
        parameters = vars[0].owner.op.dist_params(vars[0].owner)
        self._nu, self._scale = (float(run_graph([x], {})[x]) for x in parameters)
        self.rng = np.random.default_rng()

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        residual = (self._y - point["mu_forest_fit__"][-self._y.size :]) / self._scale
        squares = self._nu + self._weight @ residual**2
        sigma = self._scale * np.sqrt(squares / self.rng.chisquare(self._nu + self._weight.sum()))
        return point | {self.vars[0].name: np.array(np.log(sigma), self.vars[0].dtype)}, [{}]


def _declare(
    X: Any, y: Array, weight: Array | None, nu: float, q: float, term: dict[str, Any]
) -> list[Any]:
    mu, sigma = BART("mu", X, y, link="identity", **term), NoisePrior("sigma", X, y, nu, q)
    if weight is None:
        pm.Normal("y", mu, sigma, observed=y)
    else:
        pm.Potential("y", weight * pm.logp(pm.Normal.dist(mu, sigma), y))
    return [_SigmaStep([sigma], y, np.ones(y.size) if weight is None else weight)]


def _mixture_quantile(means: Array, sds: Array, probability: float) -> Array:
    """Return a quantile of a mixture of normals, by bisection."""
    own = means + sds * ndtri(probability)
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(25):
        middle = (low + high) / 2
        below = ndtr((middle - means) / sds).mean(axis=0) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


class BARTRegressor(RegressorMixin, BaseBART):
    """y ~ Normal(BART(X), sigma), with the priors of Chipman, George and McCulloch (2010).

    Parameters
    ----------
    m, alpha, beta, k, sparse, soft, wide, monotone, split_prior, categorical, cuts
        As in `BART`.
    nu, q
        As in `NoisePrior`.
    draws, tune, chains
        As in `pm.sample`.
    sweeps
        As in `TreeStep`.
    n_jobs
        How many chains joblib runs at once. The result does not depend on it.
    random_state
        As everywhere in scikit-learn.

    Attributes
    ----------
    idata_
        The trace, for this library's analysis functions. It holds `sigma` and the trees of
        the term "mu", but no draws by row.
    """

    def __init__(
        self,
        m: int | None = None,
        *,
        alpha: float = 0.95,
        beta: float | None = None,
        k: float | str | None = None,
        nu: float = 3,
        q: float = 0.9,
        sparse: bool | None = None,
        soft: bool = False,
        wide: bool = False,
        monotone: Any = None,
        split_prior: Any = None,
        categorical: Any = None,
        cuts: int = DEFAULT_CUTS,
        draws: int = 500,
        tune: int = 500,
        chains: int = 2,
        sweeps: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.m, self.alpha, self.beta, self.k, self.nu, self.q = m, alpha, beta, k, nu, q
        self.sparse, self.split_prior, self.categorical = sparse, split_prior, categorical
        self.draws, self.tune, self.chains, self.sweeps = draws, tune, chains, sweeps
        self.cuts, self.soft, self.n_jobs, self.random_state = cuts, soft, n_jobs, random_state
        self.monotone, self.wide = monotone, wide

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. A row of weight w counts as w rows."""
        with self._all_or_nothing():
            X, y, weight = self._training_data(X, y, sample_weight)
            y = y.astype(float)
            if not np.ptp(y):
                raise ValueError(
                    f"y is constant over {y.size} sample(s), so it cannot set the prior."
                )
            self._sample(
                partial(_declare, X, y, weight, self.nu, self.q, self._term_arguments()), X
            )
        return self

    def predict(self, X: Any) -> Array:
        """Return the posterior mean."""
        return self._summarise(X, lambda draws: draws[:, 0].mean(axis=0))

    @one_at_a_time()
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R squared, with labels and masks read as in `fit`."""
        return super().score(*self._scoring_data(X, y, sample_weight))

    def predict_interval(self, X: Any, prob: float = 0.9, *, noise: bool = True) -> Array:
        """Return equal-tailed intervals (row, 2) for a new y, or without `noise` for its mean."""
        prob = real_number(prob, "prob", high=1)
        ends = [(1 - prob) / 2, (1 + prob) / 2]

        def interval(draws: Array) -> Array:
            if not noise:
                return np.quantile(draws[:, 0], ends, axis=0).T
            sds = self.idata_.posterior["sigma"].values.reshape(-1, 1)
            return np.column_stack([_mixture_quantile(draws[:, 0], sds, end) for end in ends])

        return self._summarise(X, interval)
