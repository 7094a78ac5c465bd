"""Plots of comparisons: treatment effects with their overlap, and contrasts."""

from __future__ import annotations

from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from pymc_bart_tree._types import Panels
from pymc_bart_tree.common import one_at_a_time
from pymc_bart_tree.plots import common

_SIZE = (6.0, 3.6)
_IN_WORDS = {
    "difference": "difference in",
    "ratio": "ratio of",
    "slope": "slope of",
    "average": "average of",
}


@one_at_a_time()
def plot_treatment_effects(
    result: xr.Dataset,
    *,
    prob: float | None = 0.9,
    ci_kind: str | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw each row's treatment effect and its interval, in the order of the posterior means.

    Rows without overlap are marked. Each output gets a panel.

    Parameters
    ----------
    result : Dataset
        What `treatment_effects` returned.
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
    treatment_effects : Compute what is drawn.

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
    >>> ax = pbt.plot_treatment_effects(pbt.treatment_effects(idata, X, treated))
    """
    common.expect(result, xr.Dataset, ["cate", "treated"], "treatment_effects")
    parts, interval = common.by_output(result["cate"]), common.Interval.read(prob, ci_kind)
    variable = common.plain(common.variable_of(result), 45)
    axes, returned = common.panels(len(parts), ax, _SIZE)
    for panel, (label, cate) in zip(axes, parts, strict=True):
        mean, low, high = interval.summarise(cate)
        rank = np.argsort(np.argsort(mean, kind="stable")) + 1
        flagged = np.asarray(cate.coords.get("unsupported", np.zeros(mean.size, bool)))
        for rows, color, title in ((~flagged, "C0", None), (flagged, "C3", "poor overlap")):
            if rows.any():
                # Translucent lines would add up, and hide the means of many rows.
                pale = 0.7 + 0.3 * np.array(to_rgb(color))
                panel.vlines(rank[rows], low[rows], high[rows], color=pale)
                panel.plot(rank[rows], mean[rows], ".", color=color, markersize=3, label=title)
        panel.axhline(0, color="grey", linewidth=0.8)
        average = float(common.mean_over_rows(cate).mean())
        panel.axhline(average, color="black", linestyle="--", linewidth=1, label="average")
        panel.set(xlabel="rows, sorted by effect", title=label)
        title = f"treatment effect on {variable}" if variable else "treatment effect"
        panel.set_ylabel(f"{title}\n(mean, {interval})", fontsize="small")
        panel.legend(fontsize="small")
    return returned


@one_at_a_time()
def plot_overlap(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw histograms of the propensity: treated rows upward, and untreated ones downward.

    The propensities at which rows are unsupported are shaded.

    Parameters
    ----------
    result : Dataset
        What `treatment_effects` returned.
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
        If the result has no propensity.

    See Also
    --------
    treatment_effects : Compute what is drawn.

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
    >>> ax = pbt.plot_overlap(pbt.treatment_effects(idata, X, treated))
    """
    common.expect(result, xr.Dataset, ["cate", "treated"], "treatment_effects", "plot_overlap")
    if "propensity" not in result.coords:
        raise ValueError(
            "The fit cannot tell the propensity of these rows. Pass it to treatment_effects as "
            "`propensity`, or use the rows that were fitted."
        )
    (panel,), returned = common.panels(1, ax, _SIZE)
    propensity, treated = result["propensity"].values, result["treated"].values.astype(bool)
    top = min(1.0, 1.25 * propensity.max()) or 1.0  # A rare treatment would fill a single bar.
    edges = np.linspace(0, top, 41)
    weights = np.asarray(result.coords.get("weight", np.ones(treated.size)))
    for rows, sign, title in ((treated, 1, "treated"), (~treated, -1, "untreated")):
        counts = np.histogram(propensity[rows], edges, weights=weights[rows])[0]
        panel.stairs(sign * counts, edges, fill=True, label=f"{title} ({rows.sum()})")
    low, high = result.attrs["supported_range"]
    title = f"poor overlap ({int(result['unsupported'].sum())})"
    panel.axvspan(0, low, color="grey", alpha=0.25, linewidth=0, label=title)
    panel.axvspan(high, 1, color="grey", alpha=0.25, linewidth=0)
    panel.yaxis.set_major_formatter(lambda count, _: f"{abs(count):g}")
    panel.set(
        xlabel="propensity",
        ylabel="weighted rows" if "weight" in result.coords else "rows",
        xlim=(0, top),
    )
    panel.legend(fontsize="small")
    return returned


@one_at_a_time()
def plot_contrasts(
    result: xr.Dataset | xr.DataArray,
    *,
    prob: float | None = None,
    ci_kind: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each contrast's posterior mean and interval, beside the line of no effect.

    Each comparison and group gets a line, and each output a color. Averages are drawn in the same
    way, without the line of no effect.

    Parameters
    ----------
    result : Dataset or DataArray
        What `contrasts` or `average` returned.
    prob : float, optional
        The intervals' mass, by default ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "hdi" in ArviZ 0, which has none.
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
    contrasts : Compute what is drawn.
    average : Compute means, which it draws too.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> found = pbt.contrasts(idata, X, "a", values=(0.2, 0.5, 0.8))
    >>> ax = pbt.plot_contrasts(found, prob=0.95, ci_kind="hdi")
    """
    kind, _, unit = getattr(result, "attrs", {}).get("kind", "").partition(" ")
    if kind == "average" and isinstance(result, xr.DataArray):
        values = result
    else:
        common.expect(result if kind else None, xr.Dataset, ["contrast"], "contrasts")
        values = result["contrast"]
    interval = common.Interval.read(prob, ci_kind, "hdi")
    dims = [dim for dim in ("comparison", "group") if dim in values.coords]
    values = values.expand_dims([dim for dim in dims if dim not in values.dims])
    ax = common.dots(values.transpose(..., *dims), _line_names(values), interval, ax)
    if kind != "average":
        ax.axvline(float(kind == "ratio"), color="black", linewidth=0.8)
        ax.set_title(common.plain(result.attrs["feature"], 60), fontsize="medium")
    title = common.plain(f"{_IN_WORDS[kind]} {common.variable_of(result)} {unit}", 60)
    ax.set_xlabel(f"{title}\n(mean, {interval})")
    ax.locator_params(axis="x", nbins=6)
    return ax


def _line_names(values: xr.DataArray) -> list[str]:
    parts = [list(map(str, values["comparison"].values))] if "comparison" in values.coords else []
    if "group" in values.coords:
        parts.append([f"{common.group_title(values)} = {x}" for x in values["group"].values])
    return [", ".join(words) or "all rows" for words in product(*parts)]
