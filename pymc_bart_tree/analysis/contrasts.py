"""Average differences, ratios and slopes along a feature."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import ColumnKey, Model, TableLike, Trace
from pymc_bart_tree.analysis.averages import Groups, read_groups
from pymc_bart_tree.analysis.grids import Grid, given_grid
from pymc_bart_tree.analysis.response import Difference, Func, open_response
from pymc_bart_tree.analysis.response.base import Feature, Response
from pymc_bart_tree.common import Array, one_at_a_time, warn
from pymc_bart_tree.features import find_column
from pymc_bart_tree.features.raw import NUMBER, label

_DAY = 86_400.0  # Times are held in seconds, and their slopes are given for a day.


@one_at_a_time()
def contrasts(
    idata: Trace,
    X: TableLike,
    feature: ColumnKey,
    var_name: str | None = None,
    *,
    values: ArrayLike | Sequence[object] | None = None,
    step: float | timedelta | np.timedelta64 | None = None,
    ratio: bool = False,
    by: str | ArrayLike | None = None,
    func: Func = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return the average change in a variable when one feature changes and the rest of X stays.

    With neither `values` nor `step`, each level of a factor, a group index or a two-valued column
    is compared with the first, and any other column gets a step of its sd in X. Without `model`
    the variable is the forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to average over, usually the training rows.
    feature : str or int
        The name or position of a column. With `model`, any that the variable reads.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, any Deterministic that has a value
        for each row. It may be left out if only one could be meant.
    values : sequence, optional
        A pair (a, b) gives the mean over X with the feature at b, less the mean with it at a.
        Further values are each compared with a too.
    step : float or timedelta, optional
        A step h gives a slope: the mean of (f(x + h/2) - f(x - h/2)) / h, over the rows where x is
        not missing. Hard trees are step functions, so h should be a change that matters in the
        data. For a column of times it is a timedelta, and the slope is for a day.
    ratio : bool, default False
        Divide the mean at b by the mean at a, as for a risk ratio or a rate ratio.
    by : str or array-like, optional
        The name of a column of X, or a label for each row. The means are then by group.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`, applied before averaging. With
        several outputs, they are its argument's first axis.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    Dataset
        `contrast`, with dims (chain, draw, [output,] [group,] [comparison]). The coord
        `comparison` says what was compared, and is a dim if there are several. The attribute
        `describes` names the variable, and `step` has a slope's step.

    Raises
    ------
    ValueError
        If both `values` and `step` are given, a categorical feature gets a `step`, a ratio lacks
        two values, or `predict` refuses X.

    Warns
    -----
    UserWarning
        If `step` is shorter than the usual distance between cuts, or a ratio's means are not
        positive.

    See Also
    --------
    plot_contrasts : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"age": np.linspace(20, 60, 80), "urban": np.arange(80) % 2})
    >>> y = np.random.default_rng(0).uniform(20, 60, 80) < X["age"]
    >>> with pm.Model() as model:
    ...     eta = pbt.BART("f", X[["age"]], y) + pm.Normal("b") * pm.Data("urban", X["urban"])
    ...     _ = pm.Bernoulli("y", pm.Deterministic("p", pm.math.invprobit(eta)), observed=y)
    ...     idata = pm.sample()
    >>> risk_ratio = pbt.contrasts(idata, X, "urban", "p", ratio=True, model=model)
    >>> for_a_year = pbt.contrasts(idata, X, "age", "p", step=10, by="urban", model=model)
    >>> for_a_year["contrast"].dims
    ('chain', 'draw', 'group')
    """
    if values is not None and step is not None:
        raise ValueError("Give `values` for a difference or `step` for a slope, and not both.")
    response = open_response(idata, X, var_name, model, func)
    position = find_column(response.names, feature, "feature")
    own, groups = response.feature(position), read_groups(response.table, by)
    attrs = response.attrs | {"feature": own.column.name}
    if values is None and (step is not None or own.levels is None):
        if ratio:
            raise ValueError(f"A ratio needs two values of {own.column.name!r}: `values=(a, b)`.")
        width, unit = _read_step(own, step), 1.0 if own.column.kind == NUMBER else _DAY
        found = _slopes(response, position, width, groups) * unit
        names = [f"step of {width / unit:.4g}{' days' * (unit == _DAY)}"]
        attrs |= {"kind": "slope" + " for a day" * (unit == _DAY), "step": width / unit}
    else:
        grid = _compared_values(response, position, values)
        found = _compare(response, grid, ratio, groups)
        first, *others = map(label, grid.coords.values)
        names = [f"{other} vs {first}" for other in others]
        attrs["kind"] = "ratio" if ratio else "difference"
    contrast = groups.label(response.labels, found, {"comparison": names})
    contrast = contrast.isel(comparison=0) if len(names) == 1 else contrast
    return xr.Dataset({"contrast": contrast.assign_attrs(attrs)}, attrs=attrs)


def _compared_values(response: Response, position: int, values: Any) -> Grid:
    """Return the values given, or else the levels that X holds: all of them, if it has just one."""
    own = response.feature(position)
    if values is not None:
        if isinstance(values, Mapping) or np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(f"`values` must hold two values or more, as (a, b); got {values!r}.")
        return given_grid(response, position, values, "values")
    assert own.levels is not None
    present = own.levels[np.isin(own.levels, own.numbers)]
    if own.levels.size < 2:
        raise ValueError(f"{own.column.name!r} had one value in the fit, so it has no contrast.")
    return Grid(position, own.column, present if present.size > 1 else own.levels)


def _compare(response: Response, grid: Grid, ratio: bool, groups: Groups) -> Array:
    """Return each later point's mean against the first's, (draw, output, group, comparison)."""
    (means,) = groups.curves(response, {grid.column.name: {grid.position: grid.numbers[:, None]}})
    if not ratio:
        return means[..., 1:] - means[..., :1]
    if (means <= 0).any():
        warn(
            f"The mean of {response.attrs['describes']} is not positive in every draw, so "
            "its ratios mean little. Take a difference, or a variable on the response scale."
        )
    with np.errstate(all="ignore"):
        return means[..., 1:] / means[..., :1]


def _read_step(feature: Feature, step: Any) -> float:
    """Return the step on the scale of the feature's numbers."""
    name, is_time = feature.column.name, feature.column.kind != NUMBER
    if feature.column.levels is not None:
        raise ValueError(f"{name!r} is categorical, so it has no slope. Compare its `values`.")
    if step is None:
        finite = feature.numbers[np.isfinite(feature.numbers)]
        if np.unique(finite).size < 2:
            raise ValueError(f"{name!r} does not vary in X, so it has no sd. Give a `step`.")
        return float(finite.std(ddof=1))
    width = np.nan
    if isinstance(step, datetime.timedelta | np.timedelta64):
        width = pd.Timedelta(step).total_seconds() if is_time else np.nan
    elif isinstance(step, numbers.Real) and not is_time:
        width = float(step)
    if not 0 < width < np.inf:
        kind = "timedelta" if is_time else "number"
        raise ValueError(f"The `step` of {name!r} must be a positive {kind}; got {step!r}.")
    return width


def _slopes(response: Response, position: int, step: float, groups: Groups) -> Array:
    """Return the mean slopes, (draw, output, group, 1), or NaN where all values are missing."""
    feature, halves = response.feature(position), np.array([-step / 2, step / 2])
    name, groups = feature.column.name, groups.subset(np.isfinite(feature.numbers[groups.rows]))
    if not groups.rows.size:
        raise ValueError(f"X has no values of {name!r} at which to take a slope.")
    if step < feature.resolution * (1 - 1e-6):
        warn(
            f"The `step` is shorter than the usual distance between the cuts of {name!r}, which is "
            f"{feature.resolution / step:.3g} times as long. Hard trees are flat between cuts and "
            "jump at them, so this slope can be 0 or huge. Take a step that matters in the data."
        )
    at = feature.numbers[groups.rows]
    response.warn_if_beyond(position, np.median(at) + halves, "ends of a `step` at the median")
    return groups.mean_of(Difference(response), {position: at + halves[:, None]}, name) / step
