"""Individual and average treatment effects."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree._warn import once_each
from pymc_bart_tree.analysis.effects import Func, apply_func
from pymc_bart_tree.causal import inputs, outcomes
from pymc_bart_tree.causal.overlap import check_overlap, supported_range
from pymc_bart_tree.features.columns import Column
from pymc_bart_tree.features.labels import axis_labels, warn_about_order
from pymc_bart_tree.features.raw import NUMBER
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.forest.fit import Fit
from pymc_bart_tree.kernels.jit import Array


@one_at_a_time()
def treatment_effects(
    idata: Any,
    X: Any,
    treated: Any,
    var_name: str | None = None,
    *,
    by: Any = None,
    func: Func = None,
    offset: Any = None,
    propensity: Any = None,
) -> xr.Dataset:
    """Return draws of the treatment's effect on the expected outcome, at the rows of X.

    Only the named term is evaluated. The model's other terms, such as random effects, count as 0
    unless they are passed as `offset`, and any of them that involves the treatment is left out.

    Parameters
    ----------
    idata, X
        As in `predict`.
    treated
        For a fit of `BCF`, 0 or 1 for each row, or the name of a column of X that has them. For a
        plain `BART` term, the name or position of the treatment among its columns.
    var_name
        The name given to `BCF` or `BART`, if there are several.
    by
        The name of a column of X, or a label for each row. The averages are then by group.
    func
        A NumPy function to the response scale, such as `scipy.special.ndtr` or `np.exp`. It is
        applied with and without the treatment, before the two are subtracted.
    offset
        The rest of the linear predictor, which is added before `func`: a number, a value for each
        row, or a DataArray of draws from `idata.posterior`.
    propensity
        As in `BCF`, where the fit cannot tell it: at new rows of a plain term, or of a `BCF` that
        was given a value for each row.

    Returns
    -------
    Dataset
        `cate` (chain, draw, row) is the mean effect among units with that row's X. `ate`, `att`
        and `atc` (chain, draw[, group]) are its means over all, the treated and the untreated
        rows of X, or NaN if there are none. Each row has the coord `treated`, and if the
        propensity is known, `propensity` and `unsupported`.
    """
    if offset is not None and func is None:
        raise ValueError("`offset` cancels from a difference unless there is a `func`.")
    name, is_causal = outcomes.choose_model(idata, var_name)
    if is_causal:
        with once_each():  # Both forests read the same columns.
            found = outcomes.of_causal_forest(idata, name, X, treated, propensity, func is not None)
    else:
        found = outcomes.of_plain_term(idata, name, X, treated, propensity)
    fit, table, effect = found.fit, found.table, found.effect
    if not table.n_rows:
        raise ValueError("X has no rows.")
    if func is not None and (untreated := found.untreated) is not None:
        if offset is not None:
            untreated += _read_offset(offset, fit, table)
        effect += untreated
        effect = apply_func(func, effect, fit)
        effect -= apply_func(func, untreated, fit)

    result = xr.Dataset({"cate": fit.label(effect, {"row": np.arange(table.n_rows)})})
    membership, labels = _groups(by, table)
    for title, rows in (("ate", True), ("att", found.treated), ("atc", ~found.treated)):
        means = [_mean(effect, rows & (membership == at)) for at in range(len(labels))]
        means_by_group = fit.label(np.stack(means, axis=1), {"group": labels})
        result[title] = means_by_group.isel(group=0, drop=True) if by is None else means_by_group
    result.coords["treated"] = "row", found.treated
    result.attrs = {"term": name, "scale": "term" if func is None else "response"}
    if found.propensity is not None:
        result.coords["propensity"] = "row", found.propensity
        result.coords["unsupported"] = (
            "row",
            check_overlap(found.propensity, found.treated, found.share),
        )
        result.attrs["supported_range"] = list(supported_range(found.share))
    return result


def _mean(effect: Array, rows: Array) -> Array:
    return effect[:, rows].mean(axis=1) if rows.any() else np.full(len(effect), np.nan)


def _groups(by: Any, table: Table) -> tuple[Array, list[Any]]:
    """Return each row's group, and the labels of the groups that have rows, in their order."""
    if by is None:
        return np.zeros(table.n_rows, int), ["all"]
    column = inputs.beside(table, by, "by")
    if (missing := inputs.missing_in(column)).any():
        raise ValueError(f"`by` has {missing.sum()} missing value(s). Give those rows a label.")
    if column.labels is None and column.kind != NUMBER:
        raise ValueError("`by` holds times. Turn them into labels, such as the year.")
    described = Column.describe("by", column)
    values = column.values if column.labels is None else described.numbers(column, False)
    membership, present = pd.factorize(values, sort=True)
    levels = described.levels
    return membership, present.tolist() if levels is None else [levels[int(x)] for x in present]


def _read_offset(offset: Any, fit: Fit, table: Table) -> Array:
    """Return the offset as (forest, row). Draws are matched by their labels."""
    samples, n_rows = fit.samples, table.n_rows
    if fit.spec.outputs:
        raise ValueError("`offset` needs a term with one output.")
    if isinstance(offset, xr.DataArray) and set(samples.dims) & set(offset.dims):
        rest = [dim for dim in offset.dims if dim not in samples.dims]
        try:
            offset = offset.sel({dim: samples[dim].values for dim in samples.dims})
        except (KeyError, ValueError):
            raise ValueError("`offset` must have every chain and draw of `idata`.") from None
        labels = offset.indexes.get(rest[0]) if rest else None
        values = offset.transpose(*samples.dims, *rest).to_numpy()
        shape, values = values.shape[samples.ndim :], values.reshape(samples.size, -1)
    else:
        labels, values = axis_labels(offset)[0], np.asarray(offset, float)
        shape = values.shape
    if shape not in ((), (n_rows,)) or not np.isfinite(values).all():
        raise ValueError(
            f"`offset` must be finite, with one value or one for each of the {n_rows} rows of X, "
            f"and has shape {shape}. Pass draws as a DataArray with dims chain and draw."
        )
    warn_about_order("X", table.index, "`offset`", labels)
    return values
