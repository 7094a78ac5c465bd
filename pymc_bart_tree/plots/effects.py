"""Plots of effects along features."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree._pymc_bart import explains_pymc_bart_calls
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.plots.common import by_output, expect, over_draws, panels, plain, summarise

_MOST_TICKS = 30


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
    if grid.dtype.kind in "OUT":
        ticks = np.arange(0, grid.size, -(-grid.size // _MOST_TICKS))
        labels = [plain(level, 40) for level in grid[ticks]]
        axis.set_ticks(ticks, labels, fontsize="small" if ticks.size < 15 else "xx-small")
        crowded, grid = sum(map(len, labels)) > 24, np.arange(grid.size)
    if crowded and axis.axis_name == "x":
        axis.set_tick_params(labelrotation=90)
    return grid


def _curve(ax: Any, values: xr.DataArray, prob: float, title: str) -> None:
    (dim,) = _grid_dims(values)
    x, parts = _lay_out(ax.xaxis, values, dim), by_output(values)
    order = np.argsort(x)
    for number, (label, part) in enumerate(parts):
        mean, low, high = summarise(part, prob)
        color = f"C{number}"
        if values[dim].dtype.kind in "OUT" or x.size <= 3:
            nudge = 0.4 * (number - (len(parts) - 1) / 2) / len(parts) if x.dtype.kind == "i" else 0
            at = x + nudge if nudge else x
            ax.vlines(at, low, high, color=color)
            ax.plot(at, mean, "o", color=color, markersize=4, label=label)
        else:
            ax.fill_between(x[order], low[order], high[order], color=color, alpha=0.25, linewidth=0)
            ax.plot(x[order], mean[order], ".-", color=color, markersize=3, label=label)
    ax.set_ylabel(f"{title}\n(mean, {prob:.0%} interval)", fontsize="small")
    if len(parts) > 1:
        ax.legend(fontsize="small")


def _surface(axes: list[Any], values: xr.DataArray, prob: float, label: str | None) -> None:
    first, second = _grid_dims(values)
    mean, low, high = summarise(values, prob)
    layers = (("mean", mean, "viridis"), (f"width of {prob:.0%} interval", high - low, "Greys"))
    for ax, (title, layer, colors) in zip(axes, layers, strict=True):
        x, y = _lay_out(ax.xaxis, values, first), _lay_out(ax.yaxis, values, second)
        across, up = np.argsort(x), np.argsort(y)
        mesh = ax.pcolormesh(
            x[across], y[up], layer[across][:, up].T, shading="nearest", cmap=colors
        )
        ax.figure.colorbar(mesh, ax=ax)
        ax.set_title(f"{label}: {title}" if label else title, fontsize="medium")


def _effects(result: Any, prob: float, ax: Any, maker: str, title: str) -> tuple[list[Any], Any]:
    result = result.to_dataset() if isinstance(result, xr.DataArray) else result
    has_grid = isinstance(result, xr.Dataset) and _grid_dims(result)
    fits = has_grid and ("row" in result.dims) == (maker == "ice")
    expect(result if fits else None, xr.Dataset, (), maker)
    variables = [v.mean("row") if maker == "ice" else v for v in result.data_vars.values()]
    curves = [values for values in variables if len(_grid_dims(values)) == 1]
    surfaces = [part for v in variables if len(_grid_dims(v)) == 2 for part in by_output(v)]
    levels = [x for dim in _grid_dims(result) for x in result[dim].values if isinstance(x, str)]
    height = 2.7 + 0.05 * min(max(map(len, levels), default=4), 40)
    axes, returned = panels(len(curves) + 2 * len(surfaces), ax, (3.6, height))
    for own, values in zip(axes, curves, strict=False):
        if ax is None and own is not axes[0]:  # On one scale, weak effects look weak.
            own.sharey(axes[0])
        _curve(own, values, prob, title)
    for number, (label, values) in enumerate(surfaces):
        _surface(axes[len(curves) + 2 * number :][:2], values, prob, label)
    return axes, returned


@one_at_a_time()
def plot_partial_dependence(result: xr.Dataset, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Draw `partial_dependence`: a panel a feature, and two a pair (mean and interval width).

    Parameters
    ----------
    result
        What the analysis function returned.
    prob
        The mass of the equal-tailed intervals.
    ax
        Axes to draw on, one for each panel.

    Returns
    -------
    Axes, or an array of them.
    """
    return _effects(result, prob, ax, "partial_dependence", "partial dependence")[1]


@one_at_a_time()
def plot_accumulated_local_effects(result: xr.Dataset, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Draw `accumulated_local_effects`. The arguments are as in `plot_partial_dependence`."""
    return _effects(result, prob, ax, "accumulated_local_effects", "accumulated local effect")[1]


@explains_pymc_bart_calls
@one_at_a_time()
def plot_ice(result: xr.Dataset, *, prob: float = 0.9, ax: Any = None) -> Any:
    """Draw each row's posterior mean curve from `ice`, under their average and its interval."""
    axes, returned = _effects(result, prob, ax, "ice", "rows and their average")
    variables = [result] if isinstance(result, xr.DataArray) else result.data_vars.values()
    for own, values in zip(axes, variables, strict=True):
        x = _lay_out(own.xaxis, values, _grid_dims(values)[0])
        for number, (_, part) in enumerate(by_output(values.mean(over_draws(values)))):
            color, order = f"C{number}" if "output" in values.dims else "0.4", np.argsort(x)
            own.plot(
                x[order], part.values.T[order], color=color, linewidth=0.5, alpha=0.3, zorder=0
            )
    return returned
