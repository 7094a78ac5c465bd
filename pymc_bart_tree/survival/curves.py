"""Survival curves and their summaries, from a saved fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_bart_tree._types import By, ColumnKey, TableLike, Time, Trace
from pymc_bart_tree.analysis.averages import Groups
from pymc_bart_tree.analysis.grouping import read_groups, weights_apart
from pymc_bart_tree.analysis.response import Changes, Transformed, read_offset
from pymc_bart_tree.analysis.response.base import VALUES_IN_CACHE
from pymc_bart_tree.common import Array, ExtrapolationWarning, once_each, slices, warn
from pymc_bart_tree.common.lock import one_at_a_time, others_may_run
from pymc_bart_tree.features import Table
from pymc_bart_tree.features.labels import order_digest
from pymc_bart_tree.forest import Fit, open_fit
from pymc_bart_tree.survival.design import Design, choose_hazard, open_design
from pymc_bart_tree.survival.populations import one_row_a_subject, read_arms
from pymc_bart_tree.survival.response import LogHazard
from pymc_bart_tree.survival.summaries import Curves
from pymc_bart_tree.survival.times import ROUND_OFF, as_column, read_time, read_times

_STEPS = 20  # The default times are at most the follow-up over this apart.
_MOST_BYTES = 2e9  # Of a result that gets no warning.


@one_at_a_time()
def survival_curves(
    idata: Trace,
    X: TableLike | None,
    times: ArrayLike | None = None,
    var_name: str | None = None,
    *,
    offset: ArrayLike | None = None,
    horizon: Time | None = None,
    by: By | None = None,
    standardize: ColumnKey | None = None,
    weights: str | ArrayLike | None = None,
) -> xr.Dataset:
    """Return draws of survival, and of its summaries, for subjects with the covariates in X.

    Each row keeps its covariates for all time. The curves start at the earliest entry of the
    fitted cohort, and are conditional on being alive then.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A trace of a model with a `Hazard`, perhaps thinned, or reloaded from a file.
    X : table or None
        The rows, as in `predict`, with no need of a time. None if the fit has no covariates.
    times : float, duration or a sequence of them, optional
        Where to evaluate the curves, as durations if the fit's times were. By default some 20 to 30
        times that span the follow-up.
    var_name : str, optional
        The name given to `Hazard`, if there are several.
    offset : float, array-like or DataArray, optional
        What is added to these rows' log hazard: a number, a value for each row, or draws such as
        `idata.posterior["b"] * xr.DataArray(z, dims="row")`. A dim `cause` lets it differ by cause.
        One with the name of the column in `standardize` lets it differ by arm.
        It is required if the fit had one. Pass 0 for the forest alone.
    horizon : float or duration, optional
        The time up to which `restricted_mean` counts, by default the end of the follow-up.
    by : str, array-like or tuple, optional
        The name of a column of X, or a label for each row. A tuple of those gives a group for each
        combination that occurs, in sorted order, with a coord for each column. Each group gets the
        mean of its own subjects' curves. If the fit's subjects had several rows, X needs their
        `subject` column, and each counts once in a group, by the row with its earliest `entry`.
    standardize : str or int, optional
        A column with a few levels, such as a trial's arm. Each level gets a group: the mean curve
        of all the subjects, with the column set to that level. With `by`, that is done within each
        of its groups. The levels are the fit's, or for numbers with over two values those in X.
    weights : str or array-like, optional
        The name of a column of X, or a number for each row, such as a survey weight. A row of
        weight 3 counts as three rows. They must be finite and not negative, and need `by` or
        `standardize`.

    Returns
    -------
    Dataset
        `survival` and `cumulative_hazard` (chain, draw, row, time) are for any cause. `median`
        (chain, draw, row) is inf in a draw that does not reach it within the follow-up, and
        `restricted_mean` is the expected time alive. With several causes, `incidence` (chain,
        draw, cause, row, time) is the chance of each by each time. With `by` or `standardize`,
        the dim `group` replaces `row`, and all are those of the group's mean curve. Among the
        attributes are `periods`, `resolution`, `horizon`, and `follow_up`, which is its start and
        its end. If the times were durations, so is the coord `time`, and all else is in days.

    Raises
    ------
    ValueError
        If the fit had an `offset` and none is given, or X lacks a covariate.

    Warns
    -----
    ExtrapolationWarning
        If a time or the horizon lies outside the follow-up, or a row beyond the training range.
        After the last exit, the last period's hazard is carried on.
    UserWarning
        If a median is not reached in some draws. Its quantiles remain valid. Or if the fit's
        subjects had several rows, and neither X nor `weights` tells which rows count.

    See Also
    --------
    plot_survival_curves : Draw the result.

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
    >>> curves = pbt.survival_curves(idata, {"age": [50, 70], "drug": 0}, [0.25, 0.5])
    >>> curves["survival"].dims
    ('chain', 'draw', 'row', 'time')
    >>> arms = pbt.survival_curves(idata, X, standardize="drug")["restricted_mean"]
    >>> gain = arms.sel(group=1) - arms.sel(group=0)
    """
    name = choose_hazard(idata, var_name)
    design = open_design(idata, name)
    if design.has_offset and offset is None:
        raise ValueError(
            f"'{name}' was fitted with an `offset`, which is part of the hazard. Pass its draws at "
            "these rows, as in offset=idata.posterior['b'] * xr.DataArray(z, dims='row'), or pass "
            "offset=0 for subjects whose offset is 0."
        )
    times = _read_times(times, design)
    horizon = design.end if horizon is None else read_time(horizon, "horizon", design.durations)
    is_by_row = by is None and standardize is None
    if weights is not None and is_by_row:
        raise ValueError(
            "`weights` count only in the mean curves of groups, so pass `by` too, or "
            "`standardize`. For one mean curve of all the rows, pass by=['all'] * len(X)."
        )
    forest = LogHazard(open_fit(idata, name), design, weights_apart(X, weights))
    rows, dim = np.arange(forest.table.n_rows), "row" if is_by_row else "group"
    groups = Groups(rows, rows, rows.size) if is_by_row else read_groups(forest.table, by, weights)
    subjects = one_row_a_subject(forest, groups, weights is not None)
    changes, offsets = [Changes()], [offset]
    if standardize is not None:
        arms = read_arms(forest, standardize)
        groups, changes, offsets = arms.crossed_with(groups), arms.changes, arms.offsets(offset)
    with once_each():
        added = [None if x is None else read_offset(x, forest, "cause") for x in offsets]
    _warn_of_times(np.r_[times, horizon], design)
    _warn_of_size(forest.fit, groups.count, times.size)

    found = _summarise(forest, list(zip(changes, added, strict=True)), subjects, times, horizon)
    _warn_of_medians(found["median"], design.end, dim)
    labels, result = forest.labels._replace(outputs=None), xr.Dataset()
    along = {"time": as_column(times, design.durations).in_own_type()}
    for title, values in found.items():
        dims: dict[str, Any] = {"cause": forest.labels.outputs} if title == "incidence" else {}
        dims[dim] = rows if is_by_row else groups.coords
        result[title] = labels.label(values, dims | (along if values.ndim > 2 else {}))
    result["time"].attrs["long_name"] = forest.names[-1]
    if not is_by_row:
        result.coords["group_number"] = _numbered(groups, forest.table)
    attrs = {"term": name, "causes": forest.labels.n_outputs, "horizon": horizon}
    attrs |= {"periods": design.breaks, "resolution": design.resolution}
    return groups.with_columns(result).assign_attrs(attrs, follow_up=[design.origin, design.end])


def _numbered(groups: Groups, table: Table) -> xr.Variable:
    """Return a coord that keeps each group's rows, for its Kaplan-Meier curve, through `sel`."""
    of_rows = np.full(table.n_rows, -1)
    of_rows[groups.rows] = groups.membership
    attrs = {"of_rows": of_rows, "row_order": order_digest(table.index)}
    if groups.weights is not None:
        attrs["weights"] = groups.by_row(table.n_rows)
    return xr.Variable("group", np.arange(groups.count), attrs)


def _read_times(times: Any, design: Design) -> Array:
    if times is None:
        knots = np.r_[design.knots[design.knots < design.end], design.end]
        steps = np.ceil(np.round(_STEPS * np.diff(knots) / (design.end - design.origin), 9))
        places = np.r_[0, np.cumsum(np.maximum(steps, 1))]
        return np.interp(np.arange(places[-1] + 1), places, knots)
    values = read_times(times, "times", design.durations)
    if values is None or not values.size:
        raise ValueError(
            f"`times` must be finite and from 0 up, in the fit's unit; got {times!r:.60}."
        )
    return values


def _warn_of_times(times: Array, design: Design) -> None:
    if times.max() > design.end * (1 + ROUND_OFF):
        warn(
            f"The follow-up ends at {design.end:.6g}, and `times` or `horizon` reach "
            f"{times.max():.6g}. Beyond the end, the last period's hazard is carried on, and the "
            "intervals do not allow for it to change.",
            ExtrapolationWarning,
        )
    if ((times > 0) & (times < design.origin * (1 - ROUND_OFF))).any():
        warn(
            f"Nobody was at risk before the first entry, at {design.origin:.6g}. The curves are "
            "conditional on being alive then, so at earlier times survival is given as 1.",
            ExtrapolationWarning,
        )


def _warn_of_size(fit: Fit, curves: int, times: int) -> None:
    variables = 2 + (fit.spec.outputs or 0)
    if (size := 8 * variables * fit.samples.size * curves * times) > _MOST_BYTES:
        warn(
            f"These curves will take {size / 1e9:.0f} GB. Pass fewer `times` or rows, average them "
            "with `by`, or thin the trace with idata.sel(draw=slice(None, None, 10))."
        )


def _warn_of_medians(medians: Array, end: float, what: str) -> None:
    if (missed := np.isinf(medians)).any():
        warn(
            f"The median is not reached by the end of the follow-up, at {end:.6g}, in "
            f"{100 * missed.mean():.3g}% of the draws, which concern {missed.any(axis=0).sum()} of "
            f"{missed.shape[1]} {what}(s). It is inf there: report its quantiles, or "
            "`restricted_mean`."
        )


def _summarise(
    forest: LogHazard,
    arms: list[tuple[Changes, Array | None]],
    groups: Groups,
    times: Array,
    horizon: float,
) -> dict[str, Array]:
    """Return each summary as (draw, [cause,] group[, time]), with each group once in each arm.

    An arm is a change to the covariates, and an offset.
    """
    (draws, causes), design, count = forest.labels.shape, forest.design, groups.count * len(arms)
    found = {"cumulative_hazard": np.empty((draws, count, times.size))}
    found |= {name: np.empty((draws, count)) for name in ("median", "restricted_mean")}
    if causes > 1:
        found["incidence"] = np.empty((draws, causes, count, times.size))
    for at, (changes, offset) in enumerate(arms):
        pieces, arm = Transformed(forest, offset=offset).pieces, slice(at, None, len(arms))
        for place, _, logs in pieces(
            forest.in_each_period(changes), "Survival curves", groups.rows
        ):
            with others_may_run():
                curves = Curves(logs.swapaxes(2, 3), design.knots, groups)
                found["median"][place, arm] = curves.median(design.end)
                found["restricted_mean"][place, arm] = curves.restricted_mean(horizon)
                for run in slices(times.size, VALUES_IN_CACHE // logs[:, :, 0].size):
                    own = times[run]
                    found["cumulative_hazard"][place, arm, run] = curves.cumulative_hazard(own)
                    if causes > 1:
                        found["incidence"][place, :, arm, run] = curves.incidence(own)
    survival = np.negative(found["cumulative_hazard"])
    return {"survival": np.exp(survival, out=survival), **found}
