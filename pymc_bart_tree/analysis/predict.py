"""A forest, or any variable of its model, at new rows."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pymc_bart_tree._types import Model, TableLike, Trace
from pymc_bart_tree.analysis.response import open_response
from pymc_bart_tree.common import one_at_a_time


@one_at_a_time()
def predict(
    idata: Trace, X: TableLike, var_name: str | None = None, *, model: Model | None = None
) -> xr.DataArray:
    """Evaluate a forest, or a variable of the whole model, at new rows, draw for draw.

    Without `model` the result is the forest alone, on its own scale: it leaves out linear terms,
    random effects and the inverse link. It never includes the noise.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows. A frame's columns are matched by name, and levels by label. With `model`, it
        needs each column that the variable reads: see the notes.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, any Deterministic that has a value
        for each row. It may be left out if only one could be meant.
    model : pymc.Model, optional
        The model, or a second one like it. It is never changed, and needs no `restore`. The
        Deterministic may be added after the fit, and may have one axis beside the rows.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] row). The attribute `describes` says what it holds.

    Raises
    ------
    TypeError
        If `idata` is only a part of a trace, as `az.extract` gives.
    ValueError
        If the trees are missing or damaged, or X lacks a column. With `model`, also in the cases
        that the notes list.

    Warns
    -----
    ExtrapolationWarning
        If rows lie well beyond the training range, where a forest is flat.
    UserWarning
        If a column has a level or a missing value that it did not have in training.

    See Also
    --------
    partial_dependence : The mean prediction along one feature.
    contrasts : Differences, ratios and slopes of predictions.

    Notes
    -----
    With `model`, each of the model's inputs takes these from X:

    a forest on a frame, or `Data`
        Its columns, by name.
    a `pm.Data` vector of rows
        The column that has its name.
    a `pm.Data` matrix of rows
        The columns in its coords, or else "x0", "x1" and so on.
    the treatment of `BCF`
        The column that it named, its `pm.Data`'s column, or for an array the column "treated".
    data that are not read row by row, such as a group-level predictor
        Nothing.

    These are errors, and each says what to write:

    - Two containers would take one column, and hold different values.
    - A group index is out of range, or negative.
    - X is not the training rows in their order, and part of the variable is tied to those: an
      array outside any `pm.Data`, a parameter for each row, or rows that read each other, as in
      `x - x.mean()`.
    - A column changes from which such an array was made. If the array matches no column, that
      is a warning, as is a column that is plainly a rescaled copy of its container.
    - The trace lacks a parameter, or its shape or coords differ from the model's.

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
    """
    response = open_response(idata, X, var_name, model)
    values, rows = response.at_rows({}, "Predicting")[..., 0], np.arange(response.table.n_rows)
    return response.labels.label(values, {"row": rows}).assign_attrs(response.attrs)
