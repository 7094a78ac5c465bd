"""The plot of survival curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import Panels
from pymc_bart_tree.common import Array, one_at_a_time
from pymc_bart_tree.features import Table
from pymc_bart_tree.features.labels import warn_about_kept_order
from pymc_bart_tree.plots.common import MOST_COLORS, Interval, expect, group_title, panels, plain
from pymc_bart_tree.survival.follow_up import read_outcomes
from pymc_bart_tree.survival.summaries import Steps, kaplan_meier


@one_at_a_time()
def plot_survival_curves(
    result: xr.Dataset,
    *,
    time: ArrayLike | None = None,
    event: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    prob: float | None = None,
    ci_kind: str | None = None,
    ax: Panels | None = None,
) -> Panels:
    """Draw each row's or group's survival, with its interval, and each cause's incidence.

    Over ten curves are drawn in one color, without intervals.

    Parameters
    ----------
    result : Dataset
        What `survival_curves` returned.
    time, event, entry : array-like, optional
        What happened to some subjects, as in `Hazard`. Their Kaplan-Meier curve, and the
        Aalen-Johansen curve of each cause, are then drawn too. If the result has groups, they must
        be the rows of its X, and each group gets its own, under the same weights. Beside a
        standardised curve goes that of the subjects who were in that arm.
    prob : float, optional
        The intervals' mass, by default ArviZ's setting `stats.ci_prob`.
    ci_kind : {"hdi", "eti"}, optional
        Highest-density or equal-tailed intervals. By default ArviZ's setting `stats.ci_kind`, or
        "hdi" in ArviZ 0, which has none.
    ax : Axes or array of Axes, optional
        Where to draw: one for survival, and with several causes one more for each.

    Returns
    -------
    Axes or array of Axes
        The axes that were drawn on.

    Raises
    ------
    TypeError
        If `result` comes from another function.
    ValueError
        If `time` and `event` do not have a value for each row, or do not suit the fit's causes.

    See Also
    --------
    survival_curves : Compute what is drawn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": rng.uniform(40, 80, 200), "drug": np.arange(200) % 2})
    >>> lifetime = rng.exponential(np.exp(X["drug"] - X["age"] / 40))
    >>> time, event = np.minimum(lifetime, 2), lifetime < 2
    >>> with pm.Model():
    ...     _ = pbt.Hazard("death", X, time, event)
    ...     idata = pm.sample()
    >>> curves = pbt.survival_curves(idata, X, by="drug")
    >>> ax = pbt.plot_survival_curves(curves, time=time, event=event)
    """
    has_times = "time" in getattr(result, "dims", ())
    expect(result if has_times else None, xr.Dataset, ["survival"], "survival_curves")
    interval, kind = Interval.read(prob, ci_kind, "hdi"), "group" if "group" in result else "row"
    single = [dim for dim in (kind, "cause") if dim in result.coords and dim not in result.dims]
    result = result.sortby("time").expand_dims(single)
    causes = result["cause"].values.tolist() if "incidence" in result else []
    observed = _observed(result, kind, time, event, entry)
    label = plain(result["time"].attrs.get("long_name", "time"))
    if result["time"].dtype.kind == "m":
        days = result["time"].values / np.timedelta64(1, "D")
        result, label = result.assign_coords(time=days), f"{label} (days)"

    axes, returned = panels(1 + len(causes), ax, (4.4, 3.4) if causes else (5.6, 3.8))
    for ax, cause in zip(axes, [None, *causes], strict=True):
        values = result["survival"] if cause is None else result["incidence"].sel(cause=cause)
        if "cause" in values.dims:  # One cause was selected, which spread it over all variables.
            values = values.isel(cause=0)
        _draw_fit(ax, values.transpose(..., kind, "time"), kind, interval)
        limits = ax.get_xlim()
        for number, steps in observed.items():
            heights = steps.survival if cause is None else steps.incidence[cause - 1]
            color = (
                f"C{number}" if kind == "group" and result.sizes[kind] <= MOST_COLORS else "black"
            )
            ax.step(steps.times, heights, where="post", color=color, linewidth=0.9, linestyle=":")
        if observed:
            ax.plot([], [], "k:", label="Kaplan-Meier" if cause is None else "Aalen-Johansen")
        words = "survival" if cause is None else f"incidence of cause {cause}"
        summary = f"mean, {interval}" if result.sizes[kind] <= MOST_COLORS else "means"
        ax.set(xlim=limits, xlabel=label, ylabel=f"{words}\n({summary})")
        _shade_beyond(ax, result.attrs.get("follow_up", (0, np.inf)), result["time"].values)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
    return returned


def _draw_fit(ax: Any, values: xr.DataArray, kind: str, interval: Interval) -> None:
    times, labels = values["time"].values, values[kind].values
    if labels.size > MOST_COLORS:
        means = values.mean(values.dims[:-2]).values
        ax.plot(times, means.T, color="C0", linewidth=0.6, alpha=max(labels.size**-0.5, 0.05))
        return
    title = group_title(values) + " =" if kind == "group" else "row"
    for number, (mean, low, high) in enumerate(zip(*interval.summarise(values), strict=True)):
        color, name = f"C{number}", plain(f"{title} {labels[number]}") if labels.size > 1 else None
        ax.plot(times, mean, "o" if times.size == 1 else "-", color=color, label=name)
        if times.size == 1:
            ax.vlines(times, low, high, color=color)
        else:
            ax.fill_between(times, low, high, color=color, alpha=0.2, linewidth=0)


def _shade_beyond(ax: Any, follow_up: Any, times: Array) -> None:
    """Mark the times beyond the follow-up."""
    if times[-1] > follow_up[1]:
        start = max(follow_up[1], times[0])
        ax.axvspan(start, times[-1], color="0.92", zorder=0, label="beyond the follow-up")


def _observed(result: xr.Dataset, kind: str, time: Any, event: Any, entry: Any) -> dict[int, Steps]:
    """Return the model-free curves of each group that has rows, or of all the rows."""
    if time is None and event is None and entry is None:
        return {}
    if time is None or event is None or any(isinstance(x, str) for x in (time, event, entry)):
        raise ValueError("For the Kaplan-Meier curve, pass both `time` and `event`, as vectors.")
    attrs = result["group_number"].attrs if kind == "group" else {"of_rows": np.zeros(len(time))}
    of_rows = np.ravel(attrs["of_rows"])
    table = Table(None, [of_rows], of_rows.size)
    found = read_outcomes(table, time, event, entry)
    for title, index in table.paired.items():
        warn_about_kept_order("the curves' X", str(attrs.get("row_order")), title, index)
    if found.durations != (result["time"].dtype.kind == "m"):
        raise TypeError("`time` must hold durations if the fit's times did, and otherwise numbers.")
    start, stop, codes = found[:3]
    causes = result.attrs["causes"]
    if codes.max() > causes:
        raise ValueError(
            f"`event` holds the code {codes.max()}, and the fit has {causes} cause(s). Code it as "
            "it was for Hazard."
        )
    numbers = np.ravel(result["group_number"]) if kind == "group" else [0]
    weights = np.ravel(attrs.get("weights", np.ones(of_rows.size)))
    return {
        at: kaplan_meier(start[x], stop[x], codes[x], causes, weights[x])
        for at, x in enumerate(of_rows == number for number in numbers)
        if x.any()
    }
