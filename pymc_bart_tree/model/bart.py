"""The BART term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_bart_tree._types import ColumnKeys, Directions, TableLike, Weights
from pymc_bart_tree.common import one_at_a_time
from pymc_bart_tree.features import chosen_columns
from pymc_bart_tree.features.columns import DEFAULT_CUTS
from pymc_bart_tree.model.arguments import count_outputs, read_dims
from pymc_bart_tree.model.declare import Options, declare
from pymc_bart_tree.model.predictors import open_data
from pymc_bart_tree.model.pymc_bart_options import check_separate_trees, name_arguments, translate


@one_at_a_time()
def BART(
    name: str,
    X: TableLike | Variable,
    Y: ArrayLike | Variable | None = None,
    m: int | None = None,
    alpha: float = 0.95,
    beta: float | None = None,
    *pymc_bart_arguments: Any,
    k: float | str | None = None,
    link: str | None = None,
    exposure: ArrayLike | Variable | None = None,
    center: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    split_prior: Weights | None = None,
    categorical: ColumnKeys | None = None,
    cuts: int = DEFAULT_CUTS,
    sparse: bool | None = None,
    soft: bool = False,
    wide: bool = False,
    additive: bool = False,
    monotone: Directions | None = None,
    shape: int | Sequence[int | Variable] | Variable | None = None,
    dims: str | Sequence[str | None] | None = None,
    **pymc_bart_options: Any,
) -> TensorVariable:
    """Add a sum of regression trees to the model.

    The sum is a tensor with a value for each row of X. Put it in any likelihood, alone or beside
    other terms. Its prior is that of Chipman, George and McCulloch (2010).

    Parameters
    ----------
    name : str
        The sum's name in the trace. The free variable behind it is `{name}_forest`.
    X : table or tensor
        The predictors: an array, a list, a vector, a data frame or other labelled table,
        `pm.Data`, `Data`, or a variable of `pymc.dims`. Nothing needs encoding or imputing.
    Y : array-like, optional
        The raw response. It only calibrates `center` and `scale`; the likelihood is yours. Mask
        any missing values.
    m : int, optional
        The number of trees, by default 200.
    alpha : float, default 0.95
        The probability that a tree's root splits.
    beta : float, optional
        A node at depth d splits with probability `alpha * (1 + d) ** -beta`. By default 2.
    *pymc_bart_arguments
        For code written for pymc-bart: its further positional arguments.
    k : float or "learn", optional
        How many prior standard deviations of the sum reach the edge of the range of `Y`, by
        default 2. A larger value shrinks more. "learn" puts a prior on it.
    link : {"identity", "probit", "logit", "log"}, optional
        The scale on which the sum lives. By default log if there is an `exposure`, probit for a
        0/1 `Y`, and identity otherwise. You apply the inverse link yourself.
    exposure : array-like, optional
        Each row's time at risk, area or population, if `Y` holds counts and the sum is a log rate.
        The prior is then centred on the total count over the total exposure. Like `Y`, it only
        calibrates: multiply the rate by it in your likelihood.
    center, scale : float or array-like, optional
        The prior mean and standard deviation of the sum, one value or one for each output.
    split_prior : array-like or mapping, optional
        Relative split probabilities of the columns, in order or by name. By default all are equal.
    categorical : str, int or list, optional
        Names or positions of columns to treat as unordered, whatever their dtype.
    cuts : int, default 100
        The most cuts that an ordered column gets. They are spread by rank and by value.
    sparse : bool, optional
        Learn the split probabilities, under the Dirichlet prior of Linero (2018). By default
        False.
    soft : bool, default False
        Use the soft trees of Linero and Yang (2018), whose fit is smooth in the ordered columns.
        They cannot be `wide`, `additive` or `monotone`.
    wide : bool, default False
        Use thousands of deeper trees. For over 4,000 rows, set `additive` too. It changes
        four defaults: `m` is 25 times the root of the rows, to the nearest 100, `beta` is 1,
        `sparse` is True, and `k` is learned but at least 2, so that `scale` can only shrink. Any
        of them that you give is used as it is.
    additive : bool, default False
        Add a level, and a curve for each column, to the trees. They take the main effects, and
        each curve's sd is learned as `{name}_curve_sd`. Unless you give `k`, the trees' own sd is
        learned as `{name}_spread`. Both are multiples of `scale`. `sparse` then defaults to False.
        With `wide`, `m` is 32 times the root of the rows, and `split_prior` comes from a short run
        on `Y`. A monotone column gets no curve, and the trees cannot be `soft`.
    monotone : mapping, optional
        From names or positions of ordered columns to 1 or -1. Every draw of the sum then never
        falls, or never rises, along that column, whatever the other columns hold.
    shape : int or tuple of int, optional
        `(outputs, rows)` gives an independent forest for each output.
    dims : str or tuple of str, optional
        The name of the rows' dim, or those of the outputs and the rows.
    **pymc_bart_options
        The options `split_rules`, `size`, `response="constant"` and `separate_trees=True` of
        pymc-bart.

    Returns
    -------
    TensorVariable
        The sum of trees at the rows of X, of shape (rows,) or (outputs, rows). It is a variable
        of `pymc.dims` if X is one.

    Raises
    ------
    ValueError
        If `Y` is constant, not finite, or does not suit X or `link`; if an argument is out of
        range or names no column; or if X is beyond a limit below.

    Warns
    -----
    UserWarning
        If a column looks like a mistake: it gives the outcome away, is an id, or is text that
        holds numbers or dates.

    See Also
    --------
    NoisePrior : The usual prior for the noise around the sum.
    predict : The sum at new rows.

    Notes
    -----
    The limits are 20,000,000 rows, 20,000 columns, 4,096 levels or `cuts` in a column, 10,000
    trees and 1,000 outputs. A tree has at most 512 leaves, and an `alpha` and `beta` that nearly
    always exceed that are refused. `scale` must lie from 1e-140 to 1e140, and be at least 1e-13
    of `center`. The curves of an additive term may have 25,000 cells in all, which is 247 columns
    at the default `cuts`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     f = pbt.BART("f", X, y)
    ...     _ = pm.Normal("y", f, pbt.NoisePrior("sigma", X, y), observed=y)
    ...     idata = pm.sample()
    >>> idata.posterior["f"].shape[-1]
    100
    """
    theirs, split_prior = name_arguments(pymc_bart_arguments, pymc_bart_options, split_prior)
    dims = read_dims(dims)
    data = open_data(X, dims, Y)
    shape, unordered = translate(theirs, shape, data.table.n_rows, len(data.table.sources))
    unordered |= chosen_columns(categorical, data.table.column_names, "categorical")
    outputs = count_outputs(pm.modelcontext(None), shape, dims, data.table.n_rows)
    check_separate_trees(theirs, outputs)
    prior = Options(
        m, alpha, beta, k, center, scale, split_prior, cuts, sparse, soft, wide, monotone, additive
    )
    return declare(name, data, prior, unordered, dims, outputs, Y, link, exposure).add_to_model()
