"""Plots that rank features."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_bart_tree._pymc_bart import explains_pymc_bart_calls
from pymc_bart_tree.common import Array, one_at_a_time
from pymc_bart_tree.plots.common import (
    Interval,
    by_output,
    dots,
    expect,
    mean_over_rows,
    over_draws,
    variable_of,
)


def _ranking(
    values: xr.DataArray, title: str, interval: Interval, top: int | None, ax: Any
) -> tuple[Any, Array]:
    """Intervals along `feature`, largest mean first. Returns the axes and the order."""
    means = values.mean([dim for dim in values.dims if dim != "feature"]).values
    order = np.argsort(-means, kind="stable")[:top]
    ax = dots(values.isel(feature=order), list(values["feature"].values[order]), interval, ax)
    shown = f"; top {order.size} of {means.size}" if order.size < means.size else ""
    ax.set_xlabel(f"{title}\n(mean, {interval}{shown})")
    return ax, order


@explains_pymc_bart_calls
@one_at_a_time()
def plot_variable_inclusion(
    result: xr.DataArray,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    top: int | None = 60,
    ax: Axes | None = None,
) -> Axes:
    """Rank the features by their share of the splitting rules, with intervals.

    Parameters
    ----------
    result : DataArray
        What `variable_inclusion` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    top : int or None, default 60
        How many features to show, or None for all.
    ax : Axes, optional
        Where to draw, by default a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    variable_inclusion : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_variable_inclusion(pbt.variable_inclusion(idata))
    """
    expect(result, xr.DataArray, ["feature"], "variable_inclusion")
    return _ranking(result, "share of splitting rules", Interval.read(prob, ci_kind), top, ax)[0]


@one_at_a_time()
def plot_interactions(
    result: xr.DataArray,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    top: int | None = 20,
    ax: Axes | None = None,
) -> Axes:
    """Rank the pairs of features by how often their rules are nested, with intervals.

    Parameters
    ----------
    result : DataArray
        What `interactions` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    top : int or None, default 20
        How many pairs to show, or None for all.
    ax : Axes, optional
        Where to draw, by default a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    interactions : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_interactions(pbt.interactions(idata))
    """
    expect(result, xr.DataArray, ["feature", "other"], "interactions")
    names = result["feature"].values
    first, second = np.triu_indices(len(names), 1)
    if not first.size:
        raise ValueError("There are no pairs to draw: the result has one feature.")
    pairs = xr.DataArray(
        result.transpose(..., "feature", "other").values[..., first, second],
        {"feature": [f"{names[a]} : {names[b]}" for a, b in zip(first, second, strict=True)]},
        [*(dim for dim in result.dims if dim not in ("feature", "other")), "feature"],
    )
    if "output" in result.dims:
        pairs = pairs.assign_coords(output=result["output"])
    return _ranking(pairs, "nested rules", Interval.read(prob, ci_kind), top, ax)[0]


@one_at_a_time()
def plot_variable_selection(
    result: xr.Dataset,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    top: int | None = 60,
    ax: Axes | None = None,
) -> Axes:
    """Rank the features by their share of the rules, beside the thresholds for selection.

    Parameters
    ----------
    result : Dataset
        What `variable_selection` returned.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    top : int or None, default 60
        How many features to show, or None for all.
    ax : Axes, optional
        Where to draw, by default a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    variable_selection : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_variable_selection(pbt.variable_selection(idata, X, y, permutations=20))
    """
    expect(result, xr.Dataset, ["permutation", "feature"], "variable_selection")
    ax, order = _ranking(
        result["inclusion"], "share of splitting rules", Interval.read(prob, ci_kind), top, ax
    )
    means = result["inclusion"].mean(over_draws(result["inclusion"]))
    shown = result[["threshold", "selected"]].assign(mean=means).isel(feature=order)
    for number, (_, part) in enumerate(by_output(shown)):
        y, chosen, hide = np.arange(order.size), part["selected"].values, "_" * (number > 0)
        ax.plot(part["threshold"], y, "|", color="black", label=f"{hide}threshold")
        ax.plot(part["mean"][chosen], y[chosen], "o", color="C3", label=f"{hide}selected")
    ax.legend(fontsize="small", loc="lower right")
    return ax


@one_at_a_time()
def plot_shap_values(
    result: xr.Dataset,
    *,
    row: int | None = None,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    top: int | None = 60,
    ax: Axes | None = None,
) -> Axes:
    """Rank the features by the mean size of their Shapley values, or draw those of one row.

    Parameters
    ----------
    result : Dataset
        What `shap_values` returned.
    row : int, optional
        The position of one row, whose signed values are then drawn.
    prob : float or None, default 0.9
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "eti" in ArviZ 0, which has none.
    top : int or None, default 60
        How many features to show, or None for all.
    ax : Axes, optional
        Where to draw, by default a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `prob` is not between 0 and 1, or `ax` has too few axes.

    See Also
    --------
    shap_values : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=20), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> ax = pbt.plot_shap_values(pbt.shap_values(idata, X[:5], background=X), row=0)
    """
    expect(result, xr.Dataset, ["row", "feature"], "shap_values")
    interval = Interval.read(prob, ci_kind)
    of = f" of {words}" if (words := variable_of(result)) else ""
    if row is None:
        sizes = mean_over_rows(abs(result["shap"]))
        return _ranking(sizes, f"mean |Shapley value|{of}", interval, top, ax)[0]
    values = result["shap"].sel(row=row)
    size = abs(values).mean([dim for dim in values.dims if dim != "feature"]).values
    largest = values.isel(feature=np.argsort(-size)[:top])
    ax = _ranking(largest, f"Shapley value{of} for row {row}", interval, None, ax)[0]
    ax.axvline(0, color="black", linewidth=0.5)
    return ax
