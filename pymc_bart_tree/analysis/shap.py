"""Attributions of predictions to features."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import TableLike, Trace
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.kernels import shapley, soft_shapley
from pymc_bart_tree.analysis.kernels.walks import parents
from pymc_bart_tree.analysis.response import ForestAlone
from pymc_bart_tree.common import one_at_a_time, others_may_run
from pymc_bart_tree.forest import open_fit, tabulate


@one_at_a_time()
def shap_values(
    idata: Trace,
    X: TableLike,
    background: TableLike | None = None,
    var_name: str | None = None,
    *,
    weights: str | ArrayLike | None = None,
) -> xr.Dataset:
    """Return the forest's exact interventional Shapley values, for each draw.

    They share out each row's prediction among the features.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to explain.
    background : table, optional
        The rows from which absent features are taken, by default X itself.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.
    weights : str or array-like, optional
        The name of a column of the background, or a number for each of its rows. A row of
        weight 3 counts as three rows. They must be finite and not negative.

    Returns
    -------
    Dataset
        `shap` (chain, draw, [output,] row, feature) and `baseline` (chain, draw[, output]),
        the mean over the background. They add up to `predict`. If `weights` are those of X, they
        are the coord `weight`.

    Raises
    ------
    ValueError
        If the background is empty or the one row of X, or a leaf of a soft tree has more than 16
        columns on its path. The cost doubles with each of those.

    See Also
    --------
    plot_shap_values : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> parts = pbt.shap_values(idata, X[:3], background=X)
    >>> total = parts["baseline"] + parts["shap"].sum("feature")
    >>> np.allclose(total, pbt.predict(idata, X[:3]), atol=1e-6)
    True
    """
    fit = open_fit(idata, var_name)
    explained = reference = ForestAlone(fit, weights_apart(X, weights), as_sum=True)
    if background is not None:
        reference = ForestAlone(fit, weights_apart(background, weights), as_sum=True)
    schema, labels, rows = explained.schema, explained.labels, explained.table.n_rows
    reference.table.check_has_rows("`background`")
    if background is None and rows == 1:
        raise ValueError(
            "One row cannot be its own `background`. Pass one, such as the training X."
        )
    others = read_groups(reference.table, weights=weights)
    absent = tabulate(reference.codes.take(others.rows, axis=1), schema.axes)
    counts = np.zeros(0) if others.weights is None else others.weights
    kernels = soft_shapley if schema.soft else shapley
    shap = np.zeros((*labels.shape, rows, len(schema.columns)))
    for draws, chunk, (forests, table) in explained.trees("Shapley values", len(schema.columns)):
        values = np.zeros((forests.center.size, table.n_rows, len(schema.columns)))
        with others_may_run():
            kernels.add_shapley(
                forests, parents(forests.axis), schema.axes.column, table, absent, counts, values
            )
        shap[draws, :, chunk] = values.reshape(-1, labels.n_outputs, *values.shape[1:])
    baseline = others.mean_of(reference, {}, "Baseline")
    by_row = labels.label(shap, {"row": np.arange(rows), "feature": schema.names})
    if background is None and weights is not None:
        by_row.coords["weight"] = "row", others.by_row(rows)
    attrs = (
        {"describes": f"{labels.name}, on the log scale of its trees"} if fit.spec.is_scale else {}
    )
    return xr.Dataset({"shap": by_row, "baseline": labels.label(baseline, {})}, attrs=attrs)
