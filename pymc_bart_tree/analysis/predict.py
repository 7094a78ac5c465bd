"""A forest, or any variable of its model, at new rows."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree.analysis.blocks import predict_cells
from pymc_bart_tree.analysis.forest_alone import ForestAlone
from pymc_bart_tree.analysis.response import Response, describe
from pymc_bart_tree.forest.fit import open_fit


def open_response(idata: Any, X: Any, var_name: str | None, model: Any) -> Response:
    """Return a variable of the model at the rows of X, or without a model, a forest."""
    if model is None:
        return ForestAlone(idata, X, var_name)
    # Only a model needs PyMC.
    from pymc_bart_tree.analysis.whole_model.reading import Reading
    from pymc_bart_tree.analysis.whole_model.variable import ModelVariable

    return ModelVariable(Reading(idata, model, var_name), X)


@one_at_a_time()
def predict(idata: Any, X: Any, var_name: str | None = None, *, model: Any = None) -> xr.DataArray:
    """Evaluate a forest, or a variable of the whole model, at new rows, draw for draw.

    Without `model` the result is the forest alone, on its own scale: it leaves out linear terms,
    random effects and the inverse link.

    Parameters
    ----------
    idata
        A trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X
        The rows. A frame's columns are matched by name, and levels by label. With `model`, it
        needs each column that the variable reads: those of its forests, one named after each
        `pm.Data` that is a vector of rows, and those in the coords of each that is a matrix.
    var_name
        The BART term, if the trace has several. With `model`, any Deterministic that has a value
        for each row. It may be left out if only one could be meant.
    model
        The PyMC model, or a second one like it. It is never changed, and needs no `restore`.

    Returns
    -------
    DataArray
        With dims (chain, draw, [output,] row). The attribute `describes` says what it holds.

    Raises
    ------
    ValueError
        If X lacks a column or has a group index out of range, or if the model has an array of
        rows outside any `pm.Data` and X is not the training table.

    Warns
    -----
    ExtrapolationWarning
        If rows lie well beyond the training range, where a forest is flat.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model() as model:
    ...     f = pbt.BART("f", X[["age"]], y)
    ...     eta = f + pm.Normal("b") * pm.Data("urban", X["urban"])
    ...     _ = pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(eta)), observed=y)
    ...     idata = pm.sample()
    >>> forest = pbt.predict(idata, {"age": [30, 50]})
    >>> p = pbt.predict(idata, {"age": [30, 50], "urban": 1}, "p", model=model)
    """
    if model is None:
        fit = open_fit(idata, var_name)
        values = predict_cells(fit, fit.spec.bin_new(X))
        layout, attrs = fit.layout, describe(fit.spec.name, is_forest=True)
    else:
        response = open_response(idata, X, var_name, model)
        values = response.at_rows({}, None, "Predicting")[..., 0]
        layout, attrs = response.layout, response.attrs()
    return layout.label(values, {"row": np.arange(values.shape[1])}).assign_attrs(attrs)
