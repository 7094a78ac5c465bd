"""BART probit, and its softmax extension, as a scikit-learn estimator."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from pymc_bart_tree._types import ColumnKeys, Directions, TableLike, Weights
from pymc_bart_tree.common import Array, one_at_a_time
from pymc_bart_tree.estimators.base import BaseBART
from pymc_bart_tree.features.columns import DEFAULT_CUTS
from pymc_bart_tree.features.raw import label
from pymc_bart_tree.features.suspicions import warn_about_spelling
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
    """BART classification as a scikit-learn estimator.

    Two classes get a probit model, and more a softmax of one forest a class. It takes raw frames,
    and needs the `sklearn` extra.

    Parameters
    ----------
    m : int, optional
        The number of trees, by default 200.
    alpha : float, default 0.95
        The probability that a tree's root splits.
    beta : float, optional
        A node at depth d splits with probability `alpha * (1 + d) ** -beta`. By default 2.
    k : float or "learn", optional
        The prior standard deviation of a forest is 3 / k, and by default k is 2. "learn" puts a
        prior on it.
    sparse : bool, optional
        Learn which columns to split on, under a Dirichlet prior. By default False.
    soft : bool, default False
        Use soft trees, whose fit is smooth in the ordered columns.
    wide : bool, default False
        Use thousands of deeper trees. It changes the defaults of `m`, `beta`, `k` and `sparse`, as
        in `BART`.
    additive : bool, default False
        Add a curve for each column to the trees, as in `BART`. For a table of over 4,000 rows,
        set both this and `wide`.
    monotone : mapping, optional
        From names or positions of columns to 1 or -1: the direction of the probability of
        `classes_[1]`. It needs two classes, since a softmax of monotone forests is not monotone.
    split_prior : array-like or mapping, optional
        Relative split probabilities of the columns, in order or by name. By default all are equal.
    categorical : str, int or list, optional
        Names or positions of columns to treat as unordered, whatever their dtype.
    cuts : int, default 100
        The most cuts that an ordered column gets. They are spread by rank and by value.
    draws : int, default 500
        The draws that each chain keeps.
    tune : int, default 500
        The draws that each chain first discards.
    chains : int, default 2
        The number of chains.
    sweeps : int, optional
        How many sweeps of all the trees make one draw. By default tuning chooses.
    n_jobs : int, optional
        How many chains joblib runs at once. The result does not depend on it.
    random_state : int or RandomState, optional
        The seed, as everywhere in scikit-learn.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    idata_ : DataTree or InferenceData
        The trace, for this library's analysis functions. It holds the trees of the
        term "mu", but no draws by row.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    BART : The same forest, in a PyMC model of your own.
    cv_grid : Settings to cross-validate.

    Examples
    --------
    >>> import numpy as np, pymc_bart_tree as pbt
    >>> X = np.random.default_rng(0).uniform(size=(100, 3))
    >>> y = np.where(X[:, 0] > X[:, 1], "yes", "no")
    >>> model = pbt.BARTClassifier(m=50, random_state=0).fit(X, y)
    >>> model.classes_.tolist()
    ['no', 'yes']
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
        additive: bool = False,
        monotone: Directions | None = None,
        split_prior: Weights | None = None,
        categorical: ColumnKeys | None = None,
        cuts: int = DEFAULT_CUTS,
        draws: int = 500,
        tune: int = 500,
        chains: int = 2,
        sweeps: int | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.m, self.alpha, self.beta, self.k = m, alpha, beta, k
        self.sparse, self.split_prior, self.categorical = sparse, split_prior, categorical
        self.draws, self.tune, self.chains, self.sweeps = draws, tune, chains, sweeps
        self.cuts, self.soft, self.n_jobs, self.random_state = cuts, soft, n_jobs, random_state
        self.monotone, self.wide, self.additive = monotone, wide, additive

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : table
            The predictors. Nothing needs encoding or imputing.
        y : array-like
            The labels. Rows in which this or the weight is masked are left out.
        sample_weight : array-like, optional
            A row of weight w counts as w rows, so do not normalise the weights to sum to 1.

        Returns
        -------
        BARTClassifier
            The estimator itself. After an error or Ctrl-C it is as it was before.

        Raises
        ------
        ValueError
            If y has one class, or more than two under `monotone`, or a setting is invalid.

        Warns
        -----
        ConvergenceWarning
            If the chains disagree on the fitted function.

        Examples
        --------
        >>> import numpy as np, pymc_bart_tree as pbt
        >>> X = np.random.default_rng(0).uniform(size=(100, 3))
        >>> y = np.where(X[:, 0] > X[:, 1], "yes", "no")
        >>> model = pbt.BARTClassifier(m=50, random_state=0).fit(X, y)
        """
        with self._all_or_nothing():
            table, y, weight = self._training_data(X, y, sample_weight)
            check_classification_targets(y)
            self.classes_, codes = np.unique(y, return_inverse=True)
            warn_about_spelling("y", map(label, self.classes_))
            if self.classes_.size < 2:
                raise ValueError("y has only one class, and at least two are needed.")
            if self.classes_.size > 2 and self._directions(table):
                raise ValueError(
                    f"`monotone` needs two classes, and y has {self.classes_.size}. A softmax of "
                    "monotone forests would not give monotone probabilities."
                )
            self._sample(partial(_declare, table, codes, weight, self._term_arguments()), table)
        return self

    @one_at_a_time()
    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of the most probable class.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.
        y : array-like
            The true labels. Rows in which this or the weight is masked are left out.
        sample_weight : array-like, optional
            Each row's weight in the score.

        Returns
        -------
        float
            The share of rows that are classified correctly.

        Raises
        ------
        NotFittedError
            Before `fit`.
        ValueError
            If X lacks a column of the fit.

        Examples
        --------
        >>> import numpy as np, pymc_bart_tree as pbt
        >>> X = np.random.default_rng(0).uniform(size=(100, 3))
        >>> y = np.where(X[:, 0] > X[:, 1], "yes", "no")
        >>> model = pbt.BARTClassifier(m=50, random_state=0).fit(X, y)
        >>> model.score(X, y) > 0.8
        True
        """
        table, y, weight = self._scoring_data(X, y, sample_weight)
        warn_about_spelling("y", dict.fromkeys(map(label, [*self.classes_, *np.unique(y)])))
        return super().score(table, y, weight)

    def predict_proba(self, X: TableLike) -> Array:
        """Return the posterior mean probability of each class at each row.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.

        Returns
        -------
        ndarray
            Of shape (rows, classes), in the order of `classes_`.

        Raises
        ------
        NotFittedError
            Before `fit`.
        ValueError
            If X lacks a column of the fit.

        Examples
        --------
        >>> import numpy as np, pymc_bart_tree as pbt
        >>> X = np.random.default_rng(0).uniform(size=(100, 3))
        >>> y = np.where(X[:, 0] > X[:, 1], "yes", "no")
        >>> model = pbt.BARTClassifier(m=50, random_state=0).fit(X, y)
        >>> model.predict_proba(X[:5]).shape
        (5, 2)
        """
        return self._summarise(X, _probabilities)

    def predict(self, X: TableLike) -> Array:
        """Return the most probable class at each row.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.

        Returns
        -------
        ndarray
            Labels, of shape (rows,).

        Raises
        ------
        NotFittedError
            Before `fit`.
        ValueError
            If X lacks a column of the fit.

        Examples
        --------
        >>> import numpy as np, pymc_bart_tree as pbt
        >>> X = np.random.default_rng(0).uniform(size=(100, 3))
        >>> y = np.where(X[:, 0] > X[:, 1], "yes", "no")
        >>> model = pbt.BARTClassifier(m=50, random_state=0).fit(X, y)
        >>> model.predict([[0.9, 0.1, 0.5]]).tolist()
        ['yes']
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
