"""How a forest, or a variable of its model, changes along a feature."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import By, ColumnKey, ColumnKeys, GridLike, Model, TableLike, Trace
from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.grids import Grid, feature_groups, make_grid
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.names import by_feature
from pymc_bart_tree.analysis.response import Changes, Difference, Func, Response, open_response
from pymc_bart_tree.common import Array, one_at_a_time, warn
from pymc_bart_tree.features import UNSEEN


def _grids(
    response: Response, features: Any, grid: Any, groups: Groups, pairs: bool = False
) -> dict[str, list[Grid]]:
    """Return the grids of each feature or pair that is asked for, by the name of its result."""
    asked = feature_groups(features, response.names, pairs)
    names = {own: ":".join(response.names[at] for at in own) for own in asked}
    if len(set(names.values())) < len(names):
        raise ValueError("A pair has the name of a column, as 'a:b'. Ask for the two apart.")
    return {names[own]: [make_grid(response, at, grid, groups) for at in own] for own in names}


def _all_points(grids: list[Grid]) -> Changes:
    """Return every combination of the grids' points."""
    mesh = np.meshgrid(*(grid.numbers for grid in grids), indexing="ij")
    return {grid.position: x.reshape(-1, 1) for grid, x in zip(grids, mesh, strict=True)}


@one_at_a_time()
def partial_dependence(
    idata: Trace,
    X: TableLike,
    features: ColumnKey | Collection[ColumnKey | tuple[ColumnKey, ColumnKey]],
    grid: GridLike | None = None,
    var_name: str | None = None,
    *,
    func: Func = None,
    by: By | None = None,
    weights: str | ArrayLike | None = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return the partial dependence: the mean prediction over X with a feature held fixed.

    With `by`, each group has the mean over its own rows, on a grid that all groups share. Without
    `model` it is that of the forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to average over, usually the training rows.
    features : str, int, tuple or list
        A name or a position, a tuple of two for a pair, or a list of any of these. With `model`,
        a feature is any column of X that the variable reads, in a forest or outside it.
    grid : int, array-like or mapping, optional
        The values to hold a feature at, or how many, or a mapping from features to either. By
        default they are 25 observed quantiles. If those would skip much of the range in which the
        fit can change, they follow the forest's cuts. A categorical feature takes its levels.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, or a parameter of the likelihood. It may be left out if only one could be meant.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`, applied before averaging. It must
        keep rows apart. With several outputs, they are its argument's first axis.
    by : str, array-like or tuple, optional
        The name of a column of X, or a label for each row. A tuple of those gives a group for each
        combination that occurs, in sorted order, with a coord for each column.
    weights : str or array-like, optional
        The name of a column of X, or a number for each row, such as a survey weight. A row of
        weight 3 counts as three rows. They must be finite and not negative.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    Dataset
        A variable for each feature, with dims (chain, draw, [output,] [group,] `{feature}_grid`).
        A pair's is named "a:b", and has both grids. The attribute `describes` names the variable.

    Raises
    ------
    ValueError
        If a feature is no column of the fit, the grid does not suit it, or `predict` refuses X.

    Warns
    -----
    ExtrapolationWarning
        If rows or grid points lie well beyond the training range, where a forest is flat.

    See Also
    --------
    plot_partial_dependence : Draw the result.
    accumulated_local_effects : For features that are correlated.

    Notes
    -----
    A variable whose name is also a dim's, such as "draw", gets an underscore after it. netCDF and
    Zarr forbid a slash in a name, so the result's `to_netcdf` and `to_zarr` write the look-alike
    U+2215. The grid of a column with a time zone is in UTC, and can be passed back as `grid`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> curves = pbt.partial_dependence(idata, X, ["a", ("a", "b")], grid=10)
    >>> curves["a:b"].dims
    ('chain', 'draw', 'a_grid', 'b_grid')
    """
    response = open_response(idata, weights_apart(X, weights), var_name, model, func)
    groups = read_groups(response.table, by, weights)
    grids = _grids(response, features, grid, groups, pairs=True)
    curves, results = groups.curves(response, {x: _all_points(grids[x]) for x in grids}), {}
    for (name, own), means in zip(grids.items(), curves, strict=True):
        means = means.reshape(*means.shape[:-1], *(each.numbers.size for each in own))
        results[name] = groups.label(response.labels, means, {x.dim: x.coords for x in own})
    return groups.with_columns(by_feature(results, response.attrs))


@one_at_a_time()
def ice(
    idata: Trace,
    X: TableLike,
    features: ColumnKeys,
    grid: GridLike | None = None,
    var_name: str | None = None,
    *,
    func: Func = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return individual conditional expectations: each row's own curve along a feature.

    Their mean is the partial dependence, and they fan out where the feature interacts with others.
    Without `model` they are those of the forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows. The result is draws by rows by grid, so pass a sample of a large table.
    features : str, int or list
        Names or positions of columns. With `model`, any that the variable reads.
    grid : int, array-like or mapping, optional
        The values to hold a feature at, or how many, or a mapping from features to either. By
        default they are 25 observed quantiles. If those would skip much of the range in which the
        fit can change, they follow the forest's cuts. A categorical feature takes its levels.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, or a parameter of the likelihood. It may be left out if only one could be meant.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`. It must keep rows apart. With
        several outputs, they are its argument's first axis.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    Dataset
        A variable for each feature, with dims (chain, draw, [output,] row, `{feature}_grid`).

    Raises
    ------
    ValueError
        If a feature is no column of the fit, the grid does not suit it, or `predict` refuses X.

    Warns
    -----
    ExtrapolationWarning
        If rows or grid points lie well beyond the training range, where a forest is flat.

    See Also
    --------
    plot_ice : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> pbt.ice(idata, X[:10], "a")["a"].dims
    ('chain', 'draw', 'row', 'a_grid')
    """
    response, results = open_response(idata, X, var_name, model, func), {}
    everyone = read_groups(response.table)
    for name, (own,) in _grids(response, features, grid, everyone).items():
        curves = response.at_rows(_all_points([own]), name)
        results[name] = response.labels.label(curves, {"row": everyone.rows, own.dim: own.coords})
    return by_feature(results, response.attrs)


def _local_steps(values: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """Return some of the values' positions, and the point that ends the step which each informs.

    The third array has every value's place on the grid, or NaN if it has none.
    """
    edges = grid.numbers
    if grid.column.levels is None:
        if not (np.diff(edges) > 0).all():
            raise ValueError(f"The `grid` of {grid.column.name!r} must increase.")
        is_inside = (values >= edges[0]) & (values <= edges[-1])
        places = np.where(is_inside, np.interp(values, edges, np.arange(edges.size)), np.nan)
        chosen = np.flatnonzero(is_inside & (edges.size > 1))
        return chosen, np.maximum(np.searchsorted(edges, values[chosen]), 1), places
    at_level = (values == edges[:, None]) & (values != UNSEEN)
    steps, chosen = np.nonzero(at_level[:-1] | at_level[1:])
    return chosen, steps + 1, np.where(at_level.any(axis=0), at_level.argmax(axis=0), np.nan)


def _accumulate(change: Difference, grid: Grid, groups: Groups) -> xr.DataArray:
    """Return one feature's accumulated local effects."""
    name, points = grid.column.name, grid.numbers.size
    chosen, steps, places = _local_steps(change.feature(grid.position).numbers[groups.rows], grid)
    by_step = groups.subset(chosen).subdivided(steps, points)  # No step ends at point 0.
    is_empty = by_step.sizes.reshape(-1, points) == 0
    if is_empty[:, 1:].any():
        where = "" if groups.coords is None else " of some group"
        warn(f"Some steps of the grid of {name!r} hold no rows{where}, and count as 0.")
    ends = grid.numbers[by_step.membership % points - np.array([[1], [0]])]
    effects = by_step.mean_of(change, {grid.position: ends}, name)
    effects = effects.reshape(*change.labels.shape, groups.count, points)
    effects[..., is_empty] = 0
    np.cumsum(effects, axis=-1, out=effects)
    is_placed = ~np.isnan(places)
    effects -= groups.subset(is_placed).mean_along(effects, places[is_placed])[..., None]
    return groups.label(change.labels, effects, {grid.dim: grid.coords})


@one_at_a_time()
def accumulated_local_effects(
    idata: Trace,
    X: TableLike,
    features: ColumnKeys,
    grid: GridLike | None = None,
    var_name: str | None = None,
    *,
    func: Func = None,
    by: By | None = None,
    weights: str | ArrayLike | None = None,
    model: Model | None = None,
) -> xr.Dataset:
    """Return accumulated local effects (Apley and Zhu 2020), which stay near the data.

    Each step between neighbouring grid points is the mean change over the rows that lie there;
    for categories, over the rows of both levels, in the grid's order. The steps are added up,
    and the curve is centred so that its mean over the rows is 0. With `by`, each group has the
    curve of its own rows, on a grid that all groups share. Without `model` the effects are those
    of the forest alone, and all other terms are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    X : table
        The rows to average over. Those in which the feature is missing are left out.
    features : str, int or list
        Names or positions of columns. With `model`, any that the variable reads.
    grid : int, array-like or mapping, optional
        The values to hold a feature at, or how many, or a mapping from features to either. By
        default they are 25 observed quantiles. If those would skip much of the range in which the
        fit can change, they follow the forest's cuts. A categorical feature takes its levels.
    var_name : str, optional
        The BART term, if the trace has several. With `model`, a Deterministic that has a value for
        each row, or a parameter of the likelihood. It may be left out if only one could be meant.
    func : callable, optional
        A NumPy function to the response scale, such as `np.exp`, applied before averaging. It must
        keep rows apart. With several outputs, they are its argument's first axis.
    by : str, array-like or tuple, optional
        The name of a column of X, or a label for each row. A tuple of those gives a group for each
        combination that occurs, in sorted order, with a coord for each column.
    weights : str or array-like, optional
        The name of a column of X, or a number for each row, such as a survey weight. A row of
        weight 3 counts as three rows. They must be finite and not negative.
    model : pymc.Model, optional
        The model, for answers that include its other terms and its link, as in `predict`.

    Returns
    -------
    Dataset
        A variable for each feature, with dims (chain, draw, [output,] [group,] `{feature}_grid`).

    Raises
    ------
    ValueError
        If a feature is no column of the fit, the grid does not increase, or `predict` refuses X.

    Warns
    -----
    UserWarning
        If a step of the grid holds no rows. It counts as 0. A curve with no rows at all is NaN.

    See Also
    --------
    plot_accumulated_local_effects : Draw the result.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> pbt.accumulated_local_effects(idata, X, ["a", "b"])["b"].dims
    ('chain', 'draw', 'b_grid')
    """
    change = Difference(open_response(idata, weights_apart(X, weights), var_name, model), func)
    groups = read_groups(change.table, by, weights)
    grids = _grids(change, features, grid, groups)
    results = {name: _accumulate(change, own, groups) for name, (own,) in grids.items()}
    return groups.with_columns(by_feature(results, change.attrs))
