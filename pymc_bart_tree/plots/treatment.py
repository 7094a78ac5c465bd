"""Plots of individual treatment effects, and of overlap."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb

from pymc_bart_tree._lock import one_at_a_time
from pymc_bart_tree.plots.common import by_output, panels, plain, variable_of
from pymc_bart_tree.plots.intervals import Interval

_SIZE = (6.0, 3.6)


def _expect_effects(result: Any, plot: str) -> None:
    if not (isinstance(result, xr.Dataset) and "cate" in result and "treated" in result.coords):
        raise TypeError(
            f"{plot} draws the result of treatment_effects: call "
            f"{plot}(treatment_effects(idata, X, treated))."
        )


@one_at_a_time()
def plot_treatment_effects(
    result: xr.Dataset, *, prob: float | None = 0.9, ci_kind: str | None = None, ax: Any = None
) -> Any:
    """Each row's effect, in the order of the posterior means. Unsupported rows are marked.

    Parameters
    ----------
    result
        From `treatment_effects`.
    prob
        The intervals' mass. None takes ArviZ's setting `stats.ci_prob`.
    ci_kind
        "hdi", or "eti" for equal tails. By default it is ArviZ's setting `stats.ci_kind`, and
        "eti" in ArviZ 0, which has none.
    ax
        Matplotlib axes, one for each output.
    """
    _expect_effects(result, "plot_treatment_effects")
    parts, interval = by_output(result["cate"]), Interval.read(prob, ci_kind)
    variable = plain(variable_of(result), 45)
    axes, returned = panels(len(parts), ax, _SIZE)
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
        panel.axhline(mean.mean(), color="black", linestyle="--", linewidth=1, label="average")
        panel.set(xlabel="rows, sorted by effect", title=label)
        title = f"treatment effect on {variable}" if variable else "treatment effect"
        panel.set_ylabel(f"{title}\n(mean, {interval})", fontsize="small")
        panel.legend(fontsize="small")
    return returned


@one_at_a_time()
def plot_overlap(result: xr.Dataset, *, ax: Any = None) -> Any:
    """Histograms of the propensity: treated rows upward, and untreated ones downward.

    The propensities at which rows are unsupported are shaded.

    Parameters
    ----------
    result
        From `treatment_effects`.
    ax
        Matplotlib axes.
    """
    _expect_effects(result, "plot_overlap")
    if "propensity" not in result.coords:
        raise ValueError(
            "The fit cannot tell the propensity of these rows. Pass it to treatment_effects as "
            "`propensity`, or use the rows that were fitted."
        )
    (panel,), returned = panels(1, ax, _SIZE)
    propensity, treated = result["propensity"].values, result["treated"].values.astype(bool)
    top = min(1.0, 1.25 * propensity.max()) or 1.0  # A rare treatment would fill a single bar.
    edges = np.linspace(0, top, 41)
    for rows, sign, title in ((treated, 1, "treated"), (~treated, -1, "untreated")):
        counts = np.histogram(propensity[rows], edges)[0]
        panel.stairs(sign * counts, edges, fill=True, label=f"{title} ({rows.sum()})")
    low, high = result.attrs["supported_range"]
    title = f"poor overlap ({int(result['unsupported'].sum())})"
    panel.axvspan(0, low, color="grey", alpha=0.25, linewidth=0, label=title)
    panel.axvspan(high, 1, color="grey", alpha=0.25, linewidth=0)
    panel.yaxis.set_major_formatter(lambda count, _: f"{abs(count):g}")
    panel.set(xlabel="propensity", ylabel="rows", xlim=(0, top))
    panel.legend(fontsize="small")
    return returned
