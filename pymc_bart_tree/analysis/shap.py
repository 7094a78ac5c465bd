"""Attributions of predictions to features."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._lock import one_at_a_time, others_may_run
from pymc_bart_tree.analysis.blocks import blocks
from pymc_bart_tree.analysis.kernels.choose import walks_over
from pymc_bart_tree.analysis.kernels.walks import parents
from pymc_bart_tree.forest.evaluation import evaluate, tabulate
from pymc_bart_tree.forest.fit import open_fit


@one_at_a_time()
def shap_values(
    idata: Any, X: Any, background: Any = None, var_name: str | None = None
) -> xr.Dataset:
    """Exact interventional Shapley values, for each draw.

    Parameters
    ----------
    idata, var_name
        As in `predict`.
    X
        The rows to explain.
    background
        The rows from which absent features are taken, by default X itself.

    Returns
    -------
    Dataset
        `shap` (chain, draw, [output,] row, feature) and `baseline` (chain, draw[, output]),
        the mean over the background. They add up to `predict`.
    """
    fit = open_fit(idata, var_name)
    schema = fit.spec.schema
    codes = fit.spec.bin_new(X)
    reference = codes if background is None else fit.spec.bin_new(background)
    rows, others = codes.shape[1], reference.shape[1]
    if not others:
        raise ValueError("`background` has no rows.")
    if background is None and rows == 1:
        raise ValueError(
            "One row cannot be its own `background`. Pass one, such as the training X."
        )
    absent = tabulate(reference, schema.axes)
    shap = np.zeros((fit.n_forests, rows, len(schema.columns)))
    for place, forests, chunk, table in blocks(fit, codes, "Shapley values"):
        values = np.zeros(shap[place, chunk].shape)
        with others_may_run():
            walks_over(table).add_shapley(
                forests, parents(forests.axis), schema.axes.column, table, absent, values
            )
        shap[place, chunk] = values
    baseline = np.zeros(fit.n_forests)
    for place, forests, chunk, table in blocks(fit, reference, "Baseline"):
        values = np.empty((forests.center.size, chunk.stop - chunk.start))
        baseline[place] += evaluate(forests, table, values).sum(axis=1) / others
    return xr.Dataset(
        {
            "shap": fit.label(shap, {"row": np.arange(rows), "feature": schema.names}),
            "baseline": fit.label(baseline, {}),
        }
    )
