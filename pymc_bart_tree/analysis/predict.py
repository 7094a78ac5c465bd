"""A forest, or any variable of its model, at new rows or averaged over them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import By, Model, Seed, TableLike, Trace
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.response import Func, open_response
from pymc_bart_tree.common import one_at_a_time


@one_at_a_time()
def predict(
    idata: Trace,
    X: TableLike,
    var_name: str | None = None,
    *,
    func: Func = None,
    model: Model | None = None,
    random_seed: Seed | None = None,
) -> xr.DataArray:
    """Evaluate a forest, or a variable of the whole model, at new rows, draw for draw.

    Without `model` the result is the forest alone, on its own scale: it leaves out linear terms,
    random effects and the inverse link. With `model`, an observed variable gives outcomes with
    their noise, whose quantiles are prediction intervals.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows. A frame's columns are matched by name, and levels by label. With `model`, it
        needs each column that the variable reads.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, a parameter of the likelihood such as "mu" or "p", or an observed variable. It
        may be left out if only one mean could be meant.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`. It must keep rows apart. With
        several outputs, they are its argument's first axis.
    model : pymc.Model, optional
        The model, or a second one like it, and best a `TableModel`. It is never changed, and needs
        no `restore`. The variable may have one axis beside the rows.
    random_seed : int or Generator, optional
        The seed for outcomes, and for the effects of new groups. Without one, outcomes are drawn
        afresh, and the same call gives new groups the same effects.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] row). The attribute `describes` says what it holds, and
        `new_groups` lists any groups whose effects were drawn from their prior.

    Raises
    ------
    TypeError
        If `idata` is only a part of a trace, as `az.extract` gives.
    ValueError
        If the trees are missing or damaged, or X lacks a column. With `model`, also if the
        variable cannot be computed at these rows: see the notes, and those of `TableModel`.

    Warns
    -----
    ExtrapolationWarning
        If rows lie well beyond the training range, where a forest is flat.
    UserWarning
        If a column has a level or a missing value that it did not have in training.

    See Also
    --------
    TableModel : A model that gives answers at any rows, and for new groups.
    average : The mean prediction over rows, with weights.
    partial_dependence : The mean prediction along one feature.
    contrasts : Differences, ratios and slopes of predictions.

    Notes
    -----
    In a plain `pm.Model`, each input takes these from X:

    a forest on a frame, or `Data`
        Its columns, by name.
    a `pm.Data` vector of rows
        The column that has its name, less the prefix of a named model.
    a `pm.Data` matrix of rows
        The columns in its coords, or else "x0", "x1" and so on.
    the treatment of `BCF`
        The column that it named, its `pm.Data`'s column, or for an array the column "treated".
    an array of rows outside any container
        The one column that it equals exactly, in X or in a container, if there is such a column.
    data that are not read row by row, such as a group-level predictor
        Nothing.

    Anything else that differs by row is tied to the training rows: any other array, a row's
    position, a parameter for each row, or rows that read each other, as in `x - x.mean()`. X must
    then be the training rows in their order, and a call that may change a column gives a warning.
    So does a column that is a rescaled copy of its container, or lies far from it. A group index
    must be in range, and two containers that take one column must hold the same values.

    Beyond its result, the function works in bounded memory. It shows a progress bar after 3
    seconds.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model() as model:
    ...     eta = pbt.BART("f", X[["age"]], y) + pm.Normal("b") * pm.Data("urban", X["urban"])
    ...     _ = pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(eta)), observed=y)
    ...     idata = pm.sample()
    >>> pbt.predict(idata, {"age": [30, 50]}).dims  # The forest alone, in probits.
    ('chain', 'draw', 'row')
    >>> p = pbt.predict(idata, {"age": [30, 50], "urban": 1}, "p", model=model)
    >>> outcomes = pbt.predict(idata, {"age": [30, 50], "urban": 1}, "y", model=model)
    """
    response = open_response(idata, X, var_name, model, func, random_seed=random_seed)
    values, rows = response.at_rows({}, "Predicting")[..., 0], np.arange(response.table.n_rows)
    return response.labels.label(values, {"row": rows}).assign_attrs(response.attrs)


@one_at_a_time()
def average(
    idata: Trace,
    X: TableLike,
    var_name: str | None = None,
    *,
    by: By | None = None,
    weights: str | ArrayLike | None = None,
    func: Func = None,
    model: Model | None = None,
) -> xr.DataArray:
    """Return the mean prediction over the rows of X, draw for draw.

    With the cells of a census as X and their counts as `weights`, this is poststratification.
    Without `model` it is the mean of the forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to average over, as in `predict`.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, or a parameter of the likelihood. It may be left out if only one could be meant.
    by : str, array-like or tuple, optional
        The name of a column of X, or a label for each row. A tuple of those gives a group for each
        combination that occurs, in sorted order, with a coord for each column.
    weights : str or array-like, optional
        The name of a column of X, or a number for each row, such as a survey weight. A row of
        weight 3 counts as three rows. They must be finite and not negative.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`, applied before averaging. It must
        keep rows apart. With several outputs, they are its argument's first axis.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] [group]). The attribute `describes` says what it holds.

    Raises
    ------
    ValueError
        If `weights` are negative, missing, all zero or not aligned with X, or `predict` refuses X.

    Warns
    -----
    ExtrapolationWarning
        If rows lie well beyond the training range, where a forest is flat.

    See Also
    --------
    predict : The draws at each row.
    plot_contrasts : Draw the result.

    Notes
    -----
    The rows and their weights count as known, so the intervals leave out any error in them. Rows
    of weight 0 are left out, and so is a group that has no others. The label of a combination is
    its columns' labels with commas between. A column whose name the result already uses gives a
    coord with an underscore after it.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> from scipy.special import ndtr
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model():
    ...     _ = pm.Bernoulli("y", pm.math.invprobit(pbt.BART("f", X, y)), observed=y)
    ...     idata = pm.sample()
    >>> census = {"age": [30, 50, 30, 50], "urban": [0, 0, 1, 1], "people": [200, 400, 900, 500]}
    >>> pbt.average(idata, census, by="urban", weights="people", func=ndtr).dims
    ('chain', 'draw', 'group')
    """
    response = open_response(idata, weights_apart(X, weights), var_name, model, func)
    groups = read_groups(response.table, by, weights)
    means = groups.label(response.labels, groups.mean_of(response, {}, "Averaging")[..., 0], {})
    return groups.with_columns(means).assign_attrs(response.attrs, kind="average")
