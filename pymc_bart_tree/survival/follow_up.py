"""Read and check who was at risk, from when to when, and what ended it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_bart_tree._limits import MAX_OUTPUTS
from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features import NUMBER, RawColumn, Table, column_or_vector
from pymc_bart_tree.features.raw import DURATION
from pymc_bart_tree.survival.times import as_numbers, without_round_off


class FollowUp(NamedTuple):
    """Intervals (start, stop], in the order of the subjects and then of time."""

    start: Array  # float64 (interval,)
    stop: Array  # float64 (interval,)
    event: Array  # int (interval,): 0 if censored, or else the cause, from 1.
    subject: Array  # int (interval,): positions in `labels`.
    row: Array  # int (interval,): the row of X.
    window: Array  # float64 (interval,): the event lies within this before `stop`. 0 if exact.
    durations: bool  # Whether the times were durations, and so are in days.
    is_binary: bool  # Whether the events were True and False, and so name no cause.
    labels: list[Any] | None = None  # Of the subjects, as they first appear, if they were given.

    @property
    def is_last(self) -> Array:
        """Whether each interval is its subject's last."""
        return np.append(self.subject[1:] != self.subject[:-1], True)


def read_follow_up(table: Table, time: Any, event: Any, entry: Any, subject: Any) -> FollowUp:
    """Read vectors or names of columns, and refuse what no cohort could give."""
    found = read_outcomes(table, time, event, entry)
    start, stop, event = found[:3]
    _check_codes(event)
    if (instant := (event > 0) & (start == stop) & (stop > 0)).any():
        raise ValueError(
            f"An event is at the very time of its `entry` in {_rows(instant)}, so it was never at "
            "risk. Move the entry a little earlier, or drop those rows."
        )
    if subject is None:
        return found
    positions, labels = read_subjects(column_or_vector(table, subject, "subject"))
    rows = np.lexsort((event, stop, start, positions))
    found = found._replace(start=start[rows], stop=stop[rows], event=event[rows], row=rows)
    found = found._replace(subject=positions[rows], labels=labels)
    _check_histories(found, labels)
    return found


def read_outcomes(table: Table, time: Any, event: Any, entry: Any) -> FollowUp:
    """Read each row as a subject of its own."""
    exits, rows = column_or_vector(table, time, "time"), np.arange(table.n_rows)
    stop = _read_times(exits, "time", durations := exits.kind == DURATION)
    start = 0 * stop
    if entry is not None:
        start = _read_times(column_or_vector(table, entry, "entry"), "entry", durations)
    typical = float(np.median(stop[stop > 0])) if (stop > 0).any() else 0.0
    start, stop = without_round_off(np.r_[start, stop], typical).reshape(2, -1)
    for argument, times in (("time", stop), ("entry", start)):
        if (negative := times < 0).any():
            raise ValueError(f"`{argument}` is negative in {_rows(negative)}. Times count from 0.")
    if (late := start > stop).any():
        raise ValueError(
            f"`entry` is after `time` in {_rows(late)}. Both count from the same origin: `time` is "
            "the exit, and not the length of the follow-up."
        )
    events = column_or_vector(table, event, "event")
    codes, is_binary = _read_events(events), events.values.dtype == bool
    return FollowUp(start, stop, codes, rows, rows, 0 * stop, durations, is_binary)


def check_can_be_fitted(found: FollowUp, causes: int) -> None:
    """Refuse a cohort that says nothing of a cause. Its subjects could still be scored."""
    codes = np.unique(found.event).tolist()
    if codes == [0]:
        raise ValueError("`event` shows no events: every row is censored, so there is no hazard.")
    if np.count_nonzero(codes) < causes:
        raise ValueError(
            f"`event` holds the codes {some(codes)}, for {causes} causes. Number the causes 1, 2, "
            "... with none left out, and censored rows 0. The order of the arguments is `X, time, "
            "event`."
        )
    if not (found.stop > found.start).any():
        raise ValueError("No row has any time at risk: every `time` equals its entry.")


def _rows(chosen: Array) -> str:
    return f"{chosen.sum()} row(s), the first at position {chosen.argmax()}"


def _refuse_missing(column: RawColumn, argument: str) -> None:
    if (missing := column.missing).any():
        raise ValueError(f"`{argument}` is missing in {_rows(missing)}. Drop those rows.")


def _read_times(column: RawColumn, argument: str, durations: bool) -> Array:
    if column.kind not in (NUMBER, DURATION):
        raise TypeError(
            f"`{argument}` must hold numbers or durations, and holds "
            f"{'text' if column.labels else column.kind} values. Choose an origin, and count from "
            "it, as in `exit - start`."
        )
    if column.values.dtype == bool:
        raise TypeError(f"`{argument}` holds True and False. The order is `X, time, event`.")
    _refuse_missing(column, argument)
    times = as_numbers(column, argument, durations)
    if (endless := np.isinf(times)).any():
        raise ValueError(
            f"`{argument}` is infinite in {_rows(endless)}. A censored row has the time at which "
            "it was last seen."
        )
    return times


def _read_events(column: RawColumn) -> Array:
    _refuse_missing(column, "event")
    if column.labels is None and column.kind != NUMBER:
        raise TypeError(f"`event` must hold codes, and holds {column.kind} values.")
    codes = column.as_numbers()
    if codes is None or not ((codes >= 0) & (codes < 2**31) & (codes == np.round(codes))).all():
        raise ValueError(
            "`event` must be True and False, or 0 for censored and 1, 2, ... for the causes. It "
            f"holds {some(column.distinct())}. Use a comparison, such as `status == 'dead'`."
        )
    return codes.astype(int)


def _check_codes(event: Array) -> None:
    codes = np.unique(event).tolist()
    if codes[-1] > MAX_OUTPUTS:
        raise ValueError(
            f"`event` holds the codes {some(codes)}, and the limit is {MAX_OUTPUTS:,} causes. The "
            "order of the arguments is `X, time, event`."
        )
    if len(codes) > 1 and 0 not in codes:
        warn(
            f"`event` holds {some(codes)} and no 0, so it is read as {codes[-1]} competing "
            "causes, with nobody censored. If 1 means censored and 2 the event, as in R's `lung`, "
            "pass `event == 2`."
        )


def read_subjects(column: RawColumn) -> tuple[Array, list[Any]]:
    """Return each row's position among the subjects, and their labels."""
    _refuse_missing(column, "subject")
    positions, distinct = pd.factorize(column.values)
    return positions, [column.labels[at] for at in distinct] if column.labels else distinct.tolist()


def _check_histories(found: FollowUp, labels: list[Any]) -> None:
    def subjects(chosen: Array) -> str:
        return some([labels[at] for at in np.unique(found.subject[chosen])])

    goes_on = ~found.is_last
    if (overlaps := goes_on & (found.stop > np.roll(found.start, -1))).any():
        raise ValueError(
            f"Rows of the subject(s) {subjects(overlaps)} overlap in time. Each row of a `subject` "
            "is an interval (`entry`, `time`] of its own. For clusters, such as litters or pairs "
            "of eyes, leave `subject` out and put a frailty in `offset`."
        )
    if (survived := goes_on & (found.event > 0)).any():
        raise ValueError(
            f"The subject(s) {subjects(survived)} have rows after their event. Only a subject's "
            "last row may have one. For recurrent events, give each spell a `subject` of its own, "
            "and the person a frailty in `offset`."
        )
