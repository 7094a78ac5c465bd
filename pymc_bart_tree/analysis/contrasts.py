"""Average differences, ratios and slopes along a feature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import By, ColumnKey, Model, TableLike, Trace
from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.grids import Grid, given_grid, slope_ends
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.response import Difference, Func, open_response
from pymc_bart_tree.analysis.response.base import Response
from pymc_bart_tree.common import Array, one_at_a_time, warn
from pymc_bart_tree.features import find_column
from pymc_bart_tree.features.raw import DAY, NUMBER, label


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
    by: By | None = None,
    weights: str | ArrayLike | None = None,
    func: Func = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return the average change in a variable when one feature changes and the rest of X stays.

    With neither `values` nor `step`, each level of a factor or a two-valued column is compared with
    the first. So is each value of a column that a model reads only at whole numbers, such as a
    group index. Any other column gets a step of its sd in X. Without `model` the variable is the
    forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to average over, usually the training rows.
    feature : str or int
        The name or position of a column. With `model`, any that the variable reads.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, or a parameter of the likelihood. It may be left out if only one could be meant.
    values : sequence, optional
        A pair (a, b) gives the mean over X with the feature at b, less the mean with it at a.
        Further values are each compared with a too. Those of a column of times must be times.
    step : float or timedelta, optional
        A step h gives a slope: the mean of (f(x + h/2) - f(x - h/2)) / h, over the rows where x is
        not missing. A step that would leave the forest's training range is moved inside it. Hard
        trees are step functions, so h should be a change that matters in the data. For a column of
        times it is a timedelta, and the slope is for a day. If a model reads only whole numbers or
        days, h must be whole, and an odd h reaches one further up than down.
    ratio : bool, default False
        Divide the mean at b by the mean at a, as for a risk ratio or a rate ratio.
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
    ExtrapolationWarning
        If `values` lie beyond the training range, or `step` is longer than it.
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
    response = open_response(idata, weights_apart(X, weights), var_name, model, func)
    position = find_column(response.names, feature, "feature")
    own, groups = response.feature(position), read_groups(response.table, by, weights)
    attrs: dict[str, Any] = {"feature": own.column.name}
    if values is None and (step is not None or own.levels is None):
        if ratio:
            raise ValueError(f"A ratio needs two values of {own.column.name!r}: `values=(a, b)`.")
        present = groups.subset(np.isfinite(own.numbers[groups.rows]))
        ends, width = slope_ends(response, position, step, present)
        found = present.mean_of(Difference(response), {position: ends}, own.column.name)
        unit = 1.0 if own.column.kind == NUMBER else DAY
        found *= unit / width
        names = [f"step of {width / unit:.4g}{' days' * (unit == DAY)}"]
        attrs |= {"kind": "slope" + " for a day" * (unit == DAY), "step": width / unit}
    else:
        grid = _compared_values(response, position, values, groups)
        found = _compare(response, grid, ratio, groups)
        first, *others = map(label, grid.coords.values)
        names = [f"{other} vs {first}" for other in others]
        attrs["kind"] = "ratio" if ratio else "difference"
    attrs = response.attrs | attrs
    contrast = groups.label(response.labels, found, {"comparison": names})
    contrast = contrast.isel(comparison=0) if len(names) == 1 else contrast
    return groups.with_columns(xr.Dataset({"contrast": contrast.assign_attrs(attrs)}, attrs=attrs))


def _compared_values(response: Response, position: int, values: Any, groups: Groups) -> Grid:
    """Return the values given, or else the levels that X holds: all of them, if it has just one."""
    own = response.feature(position)
    if values is not None:
        if isinstance(values, Mapping) or np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(f"`values` must hold two values or more, as (a, b); got {values!r}.")
        return given_grid(response, position, values, "values", groups)
    assert own.levels is not None
    present = own.levels[np.isin(own.levels, own.numbers[groups.rows])]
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
