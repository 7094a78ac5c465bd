"""Plots of effects along features."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._pymc_bart import explains_pymc_bart_calls
from pymc_bart_tree._types import Panels
from pymc_bart_tree.common import Array, one_at_a_time
from pymc_bart_tree.plots import common
from pymc_bart_tree.plots.common import Interval, plain

_MOST_TICKS, _FEW_POINTS = 30, 3


def _grid_dims(values: xr.DataArray | xr.Dataset) -> list[str]:
    return [str(dim) for dim in values.dims if str(dim).endswith("_grid")]


def _lay_out(axis: Any, values: xr.DataArray, dim: str) -> Array:
    """Label an x or y axis with a grid, and return the grid's positions on it."""
    grid = values[dim].values
    axis.set_label_text(plain(dim.removesuffix("_grid")))
    if grid.dtype.kind == "m":
        axis.set_label_text(plain(dim.removesuffix("_grid")) + " (days)")
        return grid / np.timedelta64(1, "D")
    crowded = grid.dtype.kind == "M"
    if grid.size <= _FEW_POINTS and not crowded and grid.dtype.kind not in "OUT":
        axis.set_ticks(grid)
    if grid.dtype.kind in "OUT":
        ticks = np.arange(0, grid.size, -(-grid.size // _MOST_TICKS))
        labels = [plain(level, 40) for level in grid[ticks]]
        axis.set_ticks(ticks, labels, fontsize="small" if ticks.size < 15 else "xx-small")
        crowded, grid = sum(map(len, labels)) > 24, np.arange(grid.size)
    if crowded and axis.axis_name == "x":
        axis.set_tick_params(labelrotation=90)
    return grid


def _lines(values: xr.DataArray) -> list[tuple[str | None, xr.DataArray]]:
    """Return the label and the values of each output in each group."""
    if "group" not in values.dims:
        return common.by_output(values)
    names = [plain(f"{common.group_title(values)} = {label}") for label in values["group"].values]
    return [
        (f"{output}, {name}" if output else name, part.isel(group=at))
        for output, part in common.by_output(values)
        for at, name in enumerate(names)
    ]


def _curve(ax: Any, values: xr.DataArray, interval: Interval, title: str) -> None:
    (dim,) = _grid_dims(values)
    x, parts = _lay_out(ax.xaxis, values, dim), _lines(values)
    order = np.argsort(x)
    gap = np.diff(x[order]).min() if x.size > 1 and x.dtype.kind in "iuf" else 0
    is_crowd = "group" in values.dims and len(parts) > common.MOST_COLORS
    shade = 0.5 / len(parts) if is_crowd else 0.25
    for number, (label, part) in enumerate(parts):
        mean, low, high = interval.summarise(part)
        color = f"C{number // values.sizes['group'] if is_crowd else number}"
        if values[dim].dtype.kind in "OUT" or x.size <= _FEW_POINTS:
            nudge = 0.4 * gap * (number - (len(parts) - 1) / 2) / len(parts)
            at = x + nudge if nudge else x
            ax.vlines(at, low, high, color=color)
            ax.plot(at, mean, "o", color=color, markersize=4, label=label)
        else:
            ax.fill_between(
                x[order], low[order], high[order], color=color, alpha=shade, linewidth=0
            )
            ax.plot(x[order], mean[order], ".-", color=color, markersize=3, label=label)
    ax.set_ylabel(f"{title}\n(mean, {interval})", fontsize="small")
    if len(parts) > 1 and not is_crowd:
        ax.legend(fontsize="small")


def _surface(
    axes: list[Any],
    values: xr.DataArray,
    interval: Interval,
    label: str | None,
    variable: str,
) -> list[Any]:
    """Draw the mean and the width of the interval, and return the two meshes."""
    first, second = _grid_dims(values)
    mean, low, high = interval.summarise(values)
    layers, meshes = (("mean", mean, "viridis"), (f"width of {interval}", high - low, "Greys")), []
    for ax, (title, layer, colors) in zip(axes, layers, strict=True):
        x, y = _lay_out(ax.xaxis, values, first), _lay_out(ax.yaxis, values, second)
        across, up = np.argsort(x), np.argsort(y)
        mesh = ax.pcolormesh(
            x[across], y[up], layer[across][:, up].T, shading="nearest", cmap=colors
        )
        ax.figure.colorbar(mesh, ax=ax).set_label(variable, fontsize="small")
        ax.set_title(f"{label}:\n{title}" if label else title, fontsize="small")
        meshes.append(mesh)
    return meshes


def _surfaces(axes: list[Any], values: xr.DataArray, interval: Interval, variable: str) -> None:
    """Draw a pair's surfaces on the first of the axes. An output's groups share their colors."""
    drawn = []
    for at, (label, part) in enumerate(_lines(values)):
        drawn.append(_surface(axes[2 * at : 2 * at + 2], part, interval, label, variable))
    groups = values.sizes.get("group", 1)
    for first in range(0, len(drawn), groups):
        for meshes in zip(*drawn[first : first + groups], strict=True):
            limits = np.array([mesh.get_clim() for mesh in meshes])
            for mesh in meshes:
                mesh.set_clim(limits.min(), limits.max())


def _effects(
    result: Any, interval: Interval, ax: Any, maker: str, title: str
) -> tuple[list[Any], Any]:
    variable = plain(common.variable_of(result)) if hasattr(result, "attrs") else ""
    result = result.to_dataset() if isinstance(result, xr.DataArray) else result
    has_grid = isinstance(result, xr.Dataset) and _grid_dims(result)
    fits = has_grid and ("row" in result.dims) == (maker == "ice")
    common.expect(result if fits else None, xr.Dataset, (), maker)
    variables = [
        common.mean_over_rows(v) if maker == "ice" else v for v in result.data_vars.values()
    ]
    curves = [values for values in variables if len(_grid_dims(values)) == 1]
    pairs = [values for values in variables if len(_grid_dims(values)) == 2]
    starts = np.cumsum([len(curves), *(2 * len(_lines(values)) for values in pairs)])
    levels = [x for dim in _grid_dims(result) for x in result[dim].values if isinstance(x, str)]
    height = 2.7 + 0.05 * min(max(map(len, levels), default=4), 40)
    if variable:
        title += " of" + (" " if len(variable) < 8 else "\n") + variable
    axes, returned = common.panels(int(starts[-1]), ax, (3.6, height))
    for own, values in zip(axes, curves, strict=False):
        if ax is None and own is not axes[0]:  # On one scale, weak effects look weak.
            own.sharey(axes[0])
        _curve(own, values, interval, title)
        if ax is None and own is not axes[0] and own.get_legend():  # It would repeat the first.
            own.get_legend().remove()
    for start, values in zip(starts, pairs, strict=False):
        _surfaces(axes[start:], values, interval, variable)
    return axes, returned


@one_at_a_time()
def plot_partial_dependence(
    result: xr.Dataset,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw the posterior mean and interval of each partial dependence.

    A feature gets one panel, and a pair gets two: the mean, and the interval's width. Curves by
    group share a panel. The axis names the variable, and says if it is a forest alone.

    Parameters
    ----------
    result : Dataset
        What `partial_dependence` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    ax : Axes or array of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    Axes or array of Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    partial_dependence : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> axes = pbt.plot_partial_dependence(pbt.partial_dependence(idata, X, ["a", "b"]))
    """
    interval = Interval.read(prob, ci_kind)
    return _effects(result, interval, ax, "partial_dependence", "partial dependence")[1]


@one_at_a_time()
def plot_accumulated_local_effects(
    result: xr.Dataset,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw the posterior mean and interval of accumulated local effects, a panel a feature.

    Curves by group share a panel.

    Parameters
    ----------
    result : Dataset
        What `accumulated_local_effects` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    ax : Axes or array of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    Axes or array of Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    accumulated_local_effects : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_accumulated_local_effects(pbt.accumulated_local_effects(idata, X, "a"))
    """
    interval, title = Interval.read(prob, ci_kind), "accumulated local effect"
    return _effects(result, interval, ax, "accumulated_local_effects", title)[1]


@explains_pymc_bart_calls
@one_at_a_time()
def plot_ice(
    result: xr.Dataset,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw each row's posterior mean curve, under their average and its interval.

    Parameters
    ----------
    result : Dataset
        What `ice` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    ax : Axes or array of Axes, optional
        Where to draw, one for each panel. By default a new figure.

    Returns
    -------
    Axes or array of Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    ice : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_ice(pbt.ice(idata, X[:20], "a"))
    """
    axes, returned = _effects(result, Interval.read(prob, ci_kind), ax, "ice", "rows and average")
    variables = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    for own, values in zip(axes, variables, strict=True):
        x = _lay_out(own.xaxis, values, _grid_dims(values)[0])
        for number, (_, part) in enumerate(
            common.by_output(values.mean(common.over_draws(values)))
        ):
            color, order = f"C{number}" if "output" in values.dims else "0.4", np.argsort(x)
            own.plot(
                x[order], part.values.T[order], color=color, linewidth=0.5, alpha=0.3, zorder=0
            )
    return returned
