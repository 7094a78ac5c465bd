"""BART probit, and its softmax extension, as a scikit-learn estimator."""

from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree.estimators.base import BaseBART
from pymc_bart_tree.features.cuts import DEFAULT_CUTS
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.bart import BART
from pymc_bart_tree.model.ops import term_nodes


def _declare(X: Any, y: Array, weight: Array | None, term: dict[str, Any]) -> list[Any]:
    shares = np.bincount(y, weight) / (y.size if weight is None else weight.sum())
    if shares.size == 2:
        mu = BART("mu", X, np.full(y.size, shares[1]), link="probit", **term)
        if weight is None:
            pm.Bernoulli("y", pm.math.invprobit(mu), observed=y)
            return []
        loglik = pm.logcdf(pm.Normal.dist(), (2 * y - 1) * mu)
    else:
        mu = BART("mu", X, center=np.log(shares), shape=(shares.size, y.size), **term)
        loglik = pt.special.log_softmax(mu, axis=0)[y, np.arange(y.size)]
    term_nodes(pm.modelcontext(None))["mu"].op.term.check_outcomes(X, [y.astype(float)])
    pm.Potential("y", loglik if weight is None else weight * loglik)
    return []


def _probabilities(draws: Array) -> Array:
    if draws.shape[1] > 1:
        return softmax(draws, axis=1).mean(axis=0).T
    return np.column_stack([ndtr(sign * draws[:, 0]).mean(axis=0) for sign in (-1, 1)])


class BARTClassifier(ClassifierMixin, BaseBART):
    """Probit for two classes; for more, a softmax of one forest a class.

    The parameters and `idata_` are those of `BARTRegressor`, without `nu` and `q`. `monotone`
    needs two classes, and is the direction of the probability of `classes_[1]`.
    """

    def __init__(
        self,
        m: int | None = None,
        *,
        alpha: float = 0.95,
        beta: float | None = None,
        k: float | str | None = None,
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
        self.m, self.alpha, self.beta, self.k = m, alpha, beta, k
        self.sparse, self.split_prior, self.categorical = sparse, split_prior, categorical
        self.draws, self.tune, self.chains, self.sweeps = draws, tune, chains, sweeps
        self.cuts, self.soft, self.n_jobs, self.random_state = cuts, soft, n_jobs, random_state
        self.monotone, self.wide = monotone, wide

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Sample the posterior. A row of weight w counts as w rows."""
        with self._all_or_nothing():
            X, y, weight = self._training_data(X, y, sample_weight)
            check_classification_targets(y)
            self.classes_, codes = np.unique(y, return_inverse=True)
            if self.classes_.size < 2:
                raise ValueError("y has only one class, and at least two are needed.")
            if self.classes_.size > 2 and self._directions(X):
                raise ValueError(
                    f"`monotone` needs two classes, and y has {self.classes_.size}. A softmax of "
                    "monotone forests would not give monotone probabilities."
                )
            self._sample(partial(_declare, X, codes, weight, self._term_arguments()), X)
        return self

    @one_at_a_time()
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy, with labels and masks read as in `fit`."""
        return super().score(*self._scoring_data(X, y, sample_weight))

    def predict_proba(self, X: Any) -> Array:
        """Posterior mean probabilities, (row, class)."""
        return self._summarise(X, _probabilities)

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
