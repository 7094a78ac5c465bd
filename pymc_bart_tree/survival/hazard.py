"""A forest for the log hazard over the covariates and time, with its likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_bart_tree._types import TableLike, Time
from pymc_bart_tree.common import Array, one_at_a_time, warn
from pymc_bart_tree.features.schema import Timing
from pymc_bart_tree.features.suspicions import warn_of_outcomes
from pymc_bart_tree.model.declare import check_names_are_free, declare, read_options
from pymc_bart_tree.model.predictors import TermData, rows_first
from pymc_bart_tree.survival.cohort import Cohort, lay_out
from pymc_bart_tree.survival.covariates import Covariates, open_covariates
from pymc_bart_tree.survival.design import Design
from pymc_bart_tree.survival.follow_up import FollowUp, read_follow_up
from pymc_bart_tree.survival.likelihood import event_times
from pymc_bart_tree.survival.offsets import OffsetTensor
from pymc_bart_tree.survival.periods import choose_breaks, read_periods
from pymc_bart_tree.survival.prior import with_defaults
from pymc_bart_tree.survival.record import Status, StoredDesign
from pymc_bart_tree.survival.rounding import as_fraction, infer_resolution, with_windows
from pymc_bart_tree.survival.times import as_column, read_time

_BYTES_A_ROW = 16 * 2000  # PyMC records a fit twice in each of a default chain's draws.
_MOST_BYTES = 2e9
_LEVEL_SD = 3.0  # Of the forest's center, where it must make room for the mean of an offset.


@one_at_a_time()
def Hazard(
    name: str,
    X: TableLike | None,
    time: str | ArrayLike,
    event: str | ArrayLike,
    *,
    entry: str | ArrayLike | None = None,
    subject: str | ArrayLike | None = None,
    offset: ArrayLike | Variable | None = None,
    periods: int | ArrayLike | None = None,
    resolution: Time | None = None,
    **options: Any,
) -> TensorVariable:
    """Add a forest for the log hazard over X and time to the model, and its likelihood.

    The hazard is constant within each of a few periods, and need not be proportional. The observed
    variable is `{name}_time`: its log likelihood is by subject, and its predictive draws are event
    times, without censoring. Times that were rounded up get their exact likelihood.

    Parameters
    ----------
    name : str
        The forest's name in the trace.
    X : table or None
        The covariates: an array or a frame, as in `BART`, but no data container. The next four
        arguments may each name one of its columns, which is then no covariate.
    time : array-like or str
        The time of each row's event or censoring: numbers in any unit, or durations. With
        durations, every other time must be one too, and hazards are per day.
    event : array-like or str
        True for an event and False if censored. Or 0 if censored, and 1, 2, ... for competing
        causes, each of which gets a forest.
    entry : array-like or str, optional
        The time from which the row was at risk, on the same clock as `time`. By default 0.
    subject : array-like or str, optional
        Whose row it is, if covariates change over time. A subject's rows are intervals
        (`entry`, `time`], and only the last may end in an event.
    offset : tensor or array-like, optional
        What is added to each row's log hazard, such as linear terms and frailties. With shape
        (causes, rows) it differs by cause.
    periods : int or sequence of times, optional
        How many periods to spread the events over, or the times between periods. By default the
        cube root of the number of events, and at most 12. Given times move to the nearest multiple
        of the resolution.
    resolution : float or duration, optional
        The unit to which event times were rounded up, or 0 if they are exact. By default it is the
        largest unit of which they are all multiples, if some are tied, and otherwise 0.
    **options
        Arguments of `BART`: `m` (by default 75), `alpha`, `beta` (by default 1), `k`, `center`,
        `scale`, `split_prior`, `categorical`, `cuts`, `sparse`, `soft`, `wide`, `additive` and
        `monotone`. The forest's last column is time. It is called "time", unless `time` names a
        column.

    Returns
    -------
    TensorVariable
        The forest at each distinct row of X in each period at risk, with the causes first if
        there are several. `predict` evaluates it at any covariates and time.

    Raises
    ------
    ValueError
        If a time is negative or missing, an entry is after its exit, or the rows of a subject
        overlap. Subjects among whom a cause never occurs can be scored, and `pm.sample` refuses
        them.
    TypeError
        If durations and numbers are mixed.

    Warns
    -----
    UserWarning
        If `event` holds 1 and 2 but no 0, a covariate gives the outcome away, a term of `offset`
        is far from centred, or the forest has so many rows that a trace should keep only the trees.
        Sampling also warns if the times or the `periods` do not suit the resolution.

    See Also
    --------
    survival_curves : Survival and its summaries from the fit.

    Notes
    -----
    The manual's page on the model states the likelihood, and how the resolution is inferred.

    To place the breaks between K periods, take at each event time the mean of two shares: that of
    the events so far, and that of the exposure so far, out of the exposure up to the last event.
    The breaks are the event times where this is nearest to (j / K)^1.5, for j = 1 to K - 1, so
    early periods are shorter. The last event is a break too if over 1 / K of all exposure comes
    after it, and so is the start of the first event's unit if as much comes before. Breaks that
    coincide, or lie at the last exit, are dropped. If the follow-up spans at most K units, each is
    a period. Soft trees read the middle of each period, and take the last to be as long as the one
    before.

    Predictive draws run from each subject's entry, with its last covariates and the last period
    going on for ever, and are rounded up as the data were. With several causes they are pairs of a
    time and a cause.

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
    """
    model, categorical = pm.modelcontext(None), options.pop("categorical", None)
    prior = read_options(options, TypeError, "Hazard does not take", "categorical")
    full_name, taken = model.name_for(name), {*model.named_vars, *model.dim_lengths}
    suffixes = "_periods", "_time", "_time_status", "_row", "_subject", "_outcome"
    check_names_are_free(name, suffixes, taken)
    _refuse_tensors(X=X, time=time, event=event, entry=entry, subject=subject)
    covariates = open_covariates(rows_first(X, None, time)[0], time, (event, entry, subject))
    table, cause_dim = covariates.table, f"{full_name}_cause"
    given = read_follow_up(table, time, event, entry, subject)
    unordered = covariates.unordered(categorical)
    _warn_of_outcomes(covariates, given)
    causes = max(int(given.event.max()), len(model.coords.get(cause_dim) or ()), 1)
    added = None if offset is None else OffsetTensor(offset, table, causes, cause_dim, model)
    causes = causes if added is None else added.causes

    periods = read_periods(periods, given.durations)
    if resolution is not None:
        resolution = float(as_fraction(read_time(resolution, "resolution", given.durations, True)))
    design = _design(given, periods, resolution)
    design = replace(design, has_offset=added is not None, named=table.names is not None)
    if not given.is_last.all():
        design = replace(design, subject=_name(subject, "subject"), entry=_name(entry, "entry"))
    layout = lay_out(covariates, given, design, causes)

    known = np.zeros((causes, table.n_rows)) if added is None else added.known
    prior = with_defaults(prior, covariates, layout, known)
    events = int(np.count_nonzero(given.event))
    level_sd = 0.0 if added is None or added.is_fixed else _LEVEL_SD
    if causes > 1:
        model.add_coord(cause_dim, range(1, causes + 1))
    edges = as_column(np.r_[design.origin, design.breaks, design.end], given.durations).values
    declared = declare(
        name,
        TermData(layout.table(covariates, layout.cells.at_risk)),
        prior,
        unordered,
        (cause_dim,) * (causes > 1) + (f"{full_name}_row",),
        causes if causes > 1 else None,
        timing=Timing(edges, covariates.extents(given.row, given.subject)),
        events=events,
        center_sd=level_sd,
    )
    term, by_cause = declared.term, added is not None and added.by_cause
    term.cohort = Cohort(term, covariates, given, layout, periods, resolution, by_cause)
    if added is not None and level_sd and events:
        added.warn_unless_centred(events, level_sd)
    forest = declared.add_to_model()
    model.register_data_var(StoredDesign(term))
    if causes == 1:
        model.register_data_var(Status(f"{full_name}_time", given.event[given.is_last]))

    observed, dims = _outcomes(model, full_name, given, causes)
    offset = np.zeros((1, table.n_rows)) if added is None else added.tensor()
    times = event_times(term, model[f"{full_name}_forest"], pt.atleast_2d(forest), offset, observed)
    model.register_rv(times, f"{name}_time", observed=observed, dims=dims)
    _warn_of_memory(full_name, causes * layout.cells.at_risk.size)
    return forest


def _refuse_tensors(**arguments: Any) -> None:
    for argument, value in arguments.items():
        if isinstance(value, Variable):
            raise TypeError(
                f"`{argument}` must be plain data, and not pm.Data or another tensor: Hazard cuts "
                "the rows into periods once. For new subjects, call survival_curves."
            )


def _warn_of_outcomes(covariates: Covariates, given: FollowUp) -> None:
    """Warn of a covariate whose last value gives a subject's time, its status or its cause."""
    last, event = given.is_last, given.event[given.is_last]
    causes = np.unique(event[event > 0])
    outcomes = [given.stop[last], event > 0, *(event == x for x in causes if causes.size > 1)]
    table = covariates.with_time(given.row[last], outcomes[0])
    warn_of_outcomes(table, list(range(len(covariates.names))), [1.0 * x for x in outcomes])


def _name(given: Any, default: str) -> str:
    """Return the name of a column, or of a vector."""
    return str(given if isinstance(given, str) else getattr(given, "name", None) or default)


def _design(given: FollowUp, periods: int | Array | None, resolution: float | None) -> Design:
    """Settle the unit of the times, and then the periods."""
    resolution = infer_resolution(given) if resolution is None else resolution
    positive = given.stop[given.stop > 0]
    first = positive.min() / 2 if positive.size else 1.0
    first = min([first, *periods]) if isinstance(periods, np.ndarray) else first
    found = with_windows(given, resolution, first)
    starts = found.start[found.stop > found.start]
    return Design(
        breaks=choose_breaks(periods, found, resolution).tolist(),
        origin=float(starts.min()) if starts.size else 0.0,
        end=float(found.stop.max() or first),
        has_offset=False,
        named=False,
        resolution=resolution,
        first=0.0 if resolution else float(first),
        durations=given.durations,
    )


def _outcomes(model: Any, name: str, found: FollowUp, causes: int) -> tuple[Array, tuple[str, ...]]:
    """Return each subject's time, and cause if there are several, and add the dims of those."""
    time, cause = found.stop[found.is_last], found.event[found.is_last]
    model.add_coord(f"{name}_subject", found.labels or range(time.size))
    if causes == 1:
        return time, (f"{name}_subject",)
    model.add_coord(f"{name}_outcome", ["time", "cause"])
    return np.column_stack([time, cause]), (f"{name}_subject", f"{name}_outcome")


def _warn_of_memory(name: str, rows: int) -> None:
    if rows * _BYTES_A_ROW > _MOST_BYTES:
        warn(
            f"'{name}' has {rows:,} values a draw, so a default chain would record "
            f"{rows * _BYTES_A_ROW / 1e9:.0f} GB. Keep only the trees, which is all that "
            f"survival_curves needs: pm.sample(var_names=['{name}_forest']), with your other "
            "parameters in that list."
        )
