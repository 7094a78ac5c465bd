"""Individual and average treatment effects."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import By, ColumnKey, Model, TableLike, Trace
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.response import Difference, Func, read_offset
from pymc_bart_tree.causal.assignment import check_overlap, supported_range
from pymc_bart_tree.causal.response import arms_of_term
from pymc_bart_tree.common import one_at_a_time


@one_at_a_time()
def treatment_effects(
    idata: Trace,
    X: TableLike,
    treated: ColumnKey | ArrayLike,
    var_name: str | None = None,
    *,
    by: By | None = None,
    weights: str | ArrayLike | None = None,
    func: Func = None,
    offset: ArrayLike | None = None,
    propensity: str | ArrayLike | None = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return draws of the treatment's effect on the expected outcome, at the rows of X.

    Without `model` it is the effect in the forest alone. The other terms, such as random effects,
    then count as 0 unless they are passed as `offset`, and any that involves the treatment is
    left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows, old or new.
    treated : array-like, str or int
        For a fit of `BCF`, 0 or 1 for each row, or the name of a column of X that has them. For a
        plain `BART` term, the name or position of the treatment among its columns. With `model`,
        the name of any binary column that the variable reads, in a forest or outside it.
    var_name : str, optional
        The name given to `BCF` or `BART`, if there are several. With `model`, a Deterministic that
        has a value for each row, or a parameter of the likelihood.
    by : str, array-like or tuple, optional
        The name of a column of X, or a label for each row. A tuple of those gives a group for each
        combination that occurs, in sorted order, with a coord for each column.
    weights : str or array-like, optional
        The name of a column of X, or a number for each row, such as a survey weight. A row of
        weight 3 counts as three rows. They must be finite and not negative.
    func : callable, optional
        A NumPy function to the response scale, such as `scipy.special.ndtr` or `np.exp`. It is
        applied with and without the treatment, before the two are subtracted.
    offset : float, array-like or DataArray, optional
        The rest of the linear predictor, which is added before `func`: a number, a value for each
        row such as `np.log(exposure)`, or draws such as
        `idata.posterior["u"].sel(site=xr.DataArray(site, dims="row"))`. A `model` needs none.
    propensity : str, array-like or float, optional
        As in `BCF`, where the fit cannot tell it: at new rows of a plain term or of a `BCF` that
        was given a value for each row, and with a `model` that has no `BCF`. For a plain term at
        exactly its fitted table, one is estimated. Where it is unknown, overlap is not checked.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    Dataset
        `cate` (chain, draw, row) is the mean effect among units with that row's X. `ate`, `att`
        and `atc` (chain, draw[, group]) are its means over all, the treated and the untreated
        rows of X, or NaN if there are none. Each row has the coord `treated`, its `weight` if
        it was given one, and if the propensity is known, `propensity` and `unsupported`. The
        attribute `describes` names the variable.

    Raises
    ------
    ValueError
        If `treated` is not 0 or 1, or `offset` comes with `model` or without `func`.

    Warns
    -----
    UserWarning
        If over a tenth of either arm's weight is unsupported: an arm is more than ten times rarer
        among rows like it than in the whole study.

    See Also
    --------
    plot_treatment_effects : Draw each row's effect.
    plot_overlap : Draw the propensities of both arms.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(200, 2))
    >>> treated = rng.uniform(size=200) < 0.3 + 0.4 * X[:, 0]
    >>> y = X[:, 0] + treated * X[:, 1] + rng.normal(0, 0.2, 200)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BCF("f", X, treated, y), 0.2, observed=y)
    ...     idata = pm.sample()
    >>> effects = pbt.treatment_effects(idata, X, treated, by=X[:, 1] > 0.5)
    >>> effects["ate"].dims
    ('chain', 'draw', 'group')
    """
    if offset is not None and func is None:
        raise ValueError("`offset` cancels from a difference unless there is a `func`.")
    X = weights_apart(X, weights)
    if model is None:
        arms = arms_of_term(idata, var_name, X, treated, propensity, func is not None)
    elif offset is not None:
        raise ValueError("With `model`, the variable has all its terms. Leave `offset` out.")
    else:
        from pymc_bart_tree.causal.in_model import arms_of_model  # Only a model needs PyMC.

        arms = arms_of_model(idata, model, var_name, X, treated, propensity)
    response, groups = arms.response, read_groups(arms.response.table, by, weights)
    effect = Difference(response, func, None if offset is None else read_offset(offset, response))
    cate = effect.at_rows(arms.changes, "Treatment effects")[..., 0]

    result = xr.Dataset({"cate": effect.labels.label(cate, {"row": np.arange(cate.shape[-1])})})
    is_treated = arms.treated[groups.rows]
    for title, rows in (("ate", slice(None)), ("att", is_treated), ("atc", ~is_treated)):
        result[title] = groups.label(effect.labels, groups.subset(rows).mean_of_stored(cate), {})
    result.coords["treated"] = "row", arms.treated
    if (by_row := groups.by_row(cate.shape[-1])) is not None:
        result.coords["weight"] = "row", by_row
    result.attrs = effect.attrs | {"scale": "term" if func is None else "response"}
    if arms.propensity is not None:
        result.coords["propensity"] = "row", arms.propensity
        unsupported = check_overlap(arms.propensity, arms.treated, arms.share, by_row)
        result.coords["unsupported"] = "row", unsupported
        result.attrs["supported_range"] = list(supported_range(arms.share))
    return groups.with_columns(result)
