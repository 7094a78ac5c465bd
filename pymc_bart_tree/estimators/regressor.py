"""The regression model of Chipman, George and McCulloch (2010) as a scikit-learn estimator."""

from __future__ import annotations

from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from pymc_bart_tree._types import ColumnKeys, Directions, TableLike, Weights
from pymc_bart_tree.common import Array, one_at_a_time, real_number
from pymc_bart_tree.estimators.base import BaseBART, Declare
from pymc_bart_tree.estimators.noise import (
    declare_constant,
    declare_varying,
    normal_quantile,
    t_quantile,
)
from pymc_bart_tree.features import Table
from pymc_bart_tree.features.columns import DEFAULT_CUTS
from pymc_bart_tree.forest import term_names

_NU, _Q = 3, 0.9


class BARTRegressor(RegressorMixin, BaseBART):
    """BART regression as a scikit-learn estimator.

    By default the model is y ~ Normal(BART(X), sigma), with the priors of Chipman, George and
    McCulloch (2010). It takes raw frames, and needs the `sklearn` extra.

    Parameters
    ----------
    m : int, optional
        The number of trees, by default 200.
    alpha : float, default 0.95
        The probability that a tree's root splits.
    beta : float, optional
        A node at depth d splits with probability `alpha * (1 + d) ** -beta`. By default 2.
    k : float or "learn", optional
        How many prior standard deviations of the sum reach the edge of the range of y, by
        default 2. "learn" puts a prior on it.
    nu : float, default 3
        The degrees of freedom of the prior on sigma.
    q : float, default 0.9
        The prior probability that sigma is below its least-squares estimate.
    noise : {"constant", "varying"}, default "constant"
        "varying" makes the noise Student's t, with learned degrees of freedom and a `NoiseForest`
        for its scale. It also makes `k="learn"` and `sparse=True` the defaults, and has no use for
        `nu` and `q`. Of the other arguments, only `categorical`, `cuts` and `soft` reach the scale.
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
        From names or positions of columns to 1 or -1, for effects that only rise or only fall.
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
    idata_ : DataTree or InferenceData
        The trace, for this library's analysis functions. It holds `sigma` and the trees of the
        term "mu", but no draws by row. If the noise varies, it holds the trees of the term "sigma"
        too, and the degrees of freedom as `df`.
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
    >>> y = X[:, 0] * X[:, 1]
    >>> model = pbt.BARTRegressor(m=50, random_state=0).fit(X, y)
    >>> inclusion = pbt.variable_inclusion(model.idata_)
    """

    noise: str = "constant"  # For estimators that were saved without it.

    def __init__(
        self,
        m: int | None = None,
        *,
        alpha: float = 0.95,
        beta: float | None = None,
        k: float | str | None = None,
        nu: float = _NU,
        q: float = _Q,
        noise: str = "constant",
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
        self.m, self.alpha, self.beta, self.k, self.nu, self.q = m, alpha, beta, k, nu, q
        self.sparse, self.split_prior, self.categorical = sparse, split_prior, categorical
        self.draws, self.tune, self.chains, self.sweeps = draws, tune, chains, sweeps
        self.cuts, self.soft, self.n_jobs, self.random_state = cuts, soft, n_jobs, random_state
        self.monotone, self.wide, self.additive, self.noise = monotone, wide, additive, noise

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : table
            The predictors. Nothing needs encoding or imputing.
        y : array-like
            The response. Rows in which this or the weight is masked are left out.
        sample_weight : array-like, optional
            A row of weight w counts as w rows, so do not normalise the weights to sum to 1.

        Returns
        -------
        BARTRegressor
            The estimator itself. After an error or Ctrl-C it is as it was before.

        Raises
        ------
        ValueError
            If y is constant or not finite, or a setting is invalid.

        Warns
        -----
        ConvergenceWarning
            If the chains disagree on the fitted function, or on a scale that varies.

        Examples
        --------
        >>> import numpy as np, pymc_bart_tree as pbt
        >>> X = np.random.default_rng(0).uniform(size=(100, 3))
        >>> y = X[:, 0] * X[:, 1]
        >>> model = pbt.BARTRegressor(m=50, random_state=0).fit(X, y)
        """
        with self._all_or_nothing():
            table, y, weight = self._training_data(X, y, sample_weight)
            y = y.astype(float)
            if not np.ptp(y):
                raise ValueError(
                    f"y is constant over {y.size} sample(s), so it cannot set the prior."
                )
            self._sample(self._model(table, y, weight), table)
        return self

    def _model(self, table: Table, y: Array, weight: Array | None) -> Declare:
        term = self._term_arguments()
        if self.noise not in ("constant", "varying"):
            raise ValueError(f"`noise` must be 'constant' or 'varying'; got {self.noise!r}.")
        if self.noise == "constant":
            return partial(declare_constant, table, y, weight, term, self.nu, self.q)
        if (self.nu, self.q) != (_NU, _Q):
            raise ValueError(
                "`nu` and `q` set the prior of one sigma, so noise='varying' has no use for them."
            )
        defaults = {} if self.wide or self.additive else {"k": "learn", "sparse": True}
        term |= {name: value for name, value in defaults.items() if term[name] is None}
        return partial(declare_varying, table, y, weight, term)

    def predict(self, X: TableLike) -> Array:
        """Return the posterior mean at each row.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.

        Returns
        -------
        ndarray
            Of shape (rows,).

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
        >>> y = X[:, 0] * X[:, 1]
        >>> model = pbt.BARTRegressor(m=50, random_state=0).fit(X, y)
        >>> model.predict(X[:5]).shape
        (5,)
        """
        return self._summarise(X, lambda draws: draws[:, 0].mean(axis=0))

    @one_at_a_time()
    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R squared of the posterior mean.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.
        y : array-like
            The true response. Rows in which this or the weight is masked are left out.
        sample_weight : array-like, optional
            Each row's weight in the score.

        Returns
        -------
        float
            R squared, which is at most 1.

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
        >>> y = X[:, 0] * X[:, 1]
        >>> model = pbt.BARTRegressor(m=50, random_state=0).fit(X, y)
        >>> model.score(X, y) > 0.8
        True
        """
        return super().score(*self._scoring_data(X, y, sample_weight))

    def predict_interval(self, X: TableLike, prob: float = 0.9, *, noise: bool = True) -> Array:
        """Return an equal-tailed posterior interval at each row.

        Parameters
        ----------
        X : table
            The rows. A frame's columns are matched by name, and levels by label.
        prob : float, default 0.9
            The intervals' mass.
        noise : bool, default True
            Whether the interval is for a new y. Otherwise it is for the mean of y.

        Returns
        -------
        ndarray
            The lower and upper ends, of shape (rows, 2).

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
        >>> y = X[:, 0] * X[:, 1]
        >>> model = pbt.BARTRegressor(m=50, random_state=0).fit(X, y)
        >>> model.predict_interval(X[:5], prob=0.95).shape
        (5, 2)
        """
        prob = real_number(prob, "prob", high=1)
        ends = [(1 - prob) / 2, (1 + prob) / 2]

        if not noise:
            return self._summarise(X, lambda draws: np.quantile(draws[:, 0], ends, axis=0).T)
        check_is_fitted(self, "idata_")
        posterior = self.idata_.posterior
        if "sigma" in term_names(self.idata_):  # `self.noise` may have been set since the fit.
            df = posterior["df"].values.reshape(-1, 1)
            forests, quantile = 2, partial(t_quantile, df=df)
        else:
            sds = posterior["sigma"].values.reshape(-1, 1)
            forests, quantile = 1, partial(normal_quantile, sds=sds)

        def interval(*draws: Array) -> Array:
            by_row = [own[:, 0] for own in draws]
            return np.column_stack([quantile(*by_row, probability=end) for end in ends])

        return self._summarise(X, interval, forests)
