"""Each faulty input gets one answer, warning or refusal, from every function that takes it."""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import softmax

import pymc_bart_tree as pbt
from tests.answers.terms import CALLS, ROWS, N, fitted, function_of, serves, takes

BEYOND = pbt.ExtrapolationWarning
ONES = pd.Series(np.ones(N))


class Fault(NamedTuple):
    """An input, and what must come of it: an error, a warning, or the clean input's answer."""

    argument: str  # "X" for the rows, and "points" for `grid` or `values`.
    value: Any
    outcome: type | None = None
    words: str = ""


FAULTS = {
    "columns in another order": Fault("X", ROWS.iloc[:, ::-1]),
    "numbers as text": Fault("X", ROWS.assign(dose=ROWS["dose"].map(repr))),
    "unused categories": Fault("X", ROWS.astype({"site": pd.CategoricalDtype(list("zcba"))})),
    "a column is lacking": Fault("X", ROWS.drop(columns="wait"), ValueError, "lacks the column"),
    "days for durations": Fault("X", ROWS.assign(wait=30), ValueError, "of kind 'duration'"),
    "rows far out": Fault("X", ROWS.assign(dose=ROWS["dose"] + 9), BEYOND, "training range"),
    "a new level": Fault("X", ROWS.replace({"site": {"c": "d"}}), UserWarning, "not seen"),
    "new missing values": Fault(
        "X", ROWS.assign(dose=ROWS["dose"].mask(ROWS.index < 3)), UserWarning, "had none in"
    ),
    "a negative weight": Fault("weights", ONES - 2 * (ONES.index == 3), ValueError, "not negative"),
    "an infinite weight": Fault("weights", ONES / ONES.index, ValueError, "must be finite"),
    "a missing weight": Fault("weights", ONES.shift(), ValueError, "1 missing value"),
    "a masked weight": Fault("weights", np.ma.masked_equal(range(N), 3), ValueError, "1 missing"),
    "weights of 0": Fault("weights", 0 * ONES, ValueError, "all zero"),
    "too few weights": Fault("weights", ONES[1:], ValueError, f"X has {N} rows"),
    "one weight": Fault("weights", 2.0, ValueError, "a value for each of its rows"),
    "shuffled weights": Fault("weights", ONES[::-1], ValueError, "not aligned with X"),
    "other rows' weights": Fault("weights", ONES.set_axis(ONES.index + 1), ValueError, "aligned"),
    "text for weights": Fault("weights", "site", ValueError, "must hold numbers"),
    "durations for weights": Fault("weights", "wait", ValueError, "must hold numbers"),
    "misspelt weights": Fault("weights", "wieght", ValueError, "not a column of X"),
    "equal weights": Fault("weights", ONES / 3),
    "a missing group": Fault("by", ROWS["sex"].shift(), ValueError, "1 missing value"),
    "one of two is missing": Fault("by", ("site", ROWS["sex"].shift()), ValueError, "1 missing"),
    "times for groups": Fault("by", "wait", ValueError, "holds times"),
    "a list of columns": Fault("by", ["site", "sex"], ValueError, "pass a tuple"),
    "a misspelt column": Fault("by", ("site", "sxe"), ValueError, "'sxe', which is not a column"),
    "a column twice": Fault("by", ("site", "site"), ValueError, "different columns"),
    "no columns": Fault("by", (), ValueError, "one or more"),
    "shuffled groups": Fault("by", ROWS["sex"][::-1], UserWarning, "in another order"),
    "two spellings": Fault("by", np.resize(["f", "F ", "m"], N), UserWarning, "case or spaces"),
    "softmax over all": Fault("func", softmax, ValueError, "`func` must keep rows apart"),
    "centring": Fault("func", lambda x: x - x.mean(), ValueError, "must keep rows apart"),
    "scaling": Fault("func", lambda x: x / np.abs(x).max(), ValueError, "must keep rows apart"),
    "a running sum": Fault("func", lambda x: x.cumsum(-1), ValueError, "must keep rows apart"),
    "a summary": Fault("func", np.mean, ValueError, "the same shape"),
    "in place": Fault("func", lambda x: np.multiply(x, 1, out=x)),
    "points far out": Fault("points", ("dose", [5, 11]), BEYOND, "training range in 1 of 2"),
    "an infinite point": Fault("points", ("dose", [5, np.inf]), BEYOND, "training range"),
    "numbers for durations": Fault("points", ("wait", [30, 90]), ValueError, "kind 'duration'"),
    "dates for durations": Fault(
        "points", ("wait", [datetime.date(2020, 1, x) for x in (1, 2)]), ValueError, "'duration'"
    ),
    "durations for numbers": Fault(
        "points", ("dose", pd.to_timedelta([1, 2], "s")), ValueError, "of kind 'number'"
    ),
    "an unknown level": Fault("points", ("site", ["a", "z"]), ValueError, "must be among"),
}
AT_POINTS = {
    "partial_dependence": "grid",
    "ice": "grid",
    "accumulated_local_effects": "grid",
    "contrasts of levels": "values",
}


def is_taken(fault, call):
    if fault.argument == "points":
        return call in AT_POINTS
    return fault.argument == "X" or takes(call, fault.argument)


def give(fault, call, term):
    if fault.argument == "points":
        feature, points = fault.value
        rows = ROWS.assign(time=0.5) if term.kind == "hazard" else ROWS
        options = term.variable | {AT_POINTS[call]: points}
        return function_of(call)(term.idata, rows, feature, **options)
    if fault.argument == "X":
        return CALLS[call](term, fault.value)
    return CALLS[call](term, ROWS, **{fault.argument: fault.value})


def test_the_table_has_every_function_that_reads_rows_from_a_trace():
    reading = {x for x in pbt.__all__ if x.islower() and takes(x, "idata") and takes(x, "X")}
    diagnostics = {"summary", "plot_trace", "convergence_report", "variable_selection"}
    assert reading - diagnostics <= {function_of(call).__name__ for call in CALLS}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(
    "kind",
    [
        "hazard",
        *(pytest.param(x, marks=pytest.mark.once) for x in ("outputs", "causal", "model")),
        pytest.param("table model", marks=pytest.mark.full),
    ],
)
def test_every_function_treats_a_fault_alike(kind, name):
    fault, term = FAULTS[name], fitted(kind)
    calls = [call for call in CALLS if serves(call, kind) and is_taken(fault, call)]
    assert len(calls) >= 4
    for call in calls:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                found = give(fault, call, term)
            except (TypeError, ValueError) as error:
                assert type(error) is fault.outcome and fault.words in str(error), (call, error)
                continue
            if fault.outcome is None:
                xr.testing.assert_allclose(answer_in(found), answer_in(CALLS[call](term, ROWS)))
                continue
        assert any(x.category is fault.outcome and fault.words in str(x.message) for x in said), (
            call
        )


def answer_in(result):
    return result.drop_vars("weight", errors="ignore")


@pytest.mark.parametrize("name", [x for x, fault in FAULTS.items() if fault.argument == "X"])
@pytest.mark.slow
def test_diagnostics_and_estimators_treat_faulty_rows_alike_too(name):
    fault, idata = FAULTS[name], fitted("plain").idata
    regressor = pbt.BARTRegressor()
    regressor.idata_ = idata
    for call in (
        lambda rows: pbt.convergence_report(idata, rows)["r_hat"],
        lambda rows: pbt.summary(idata, X=rows)["r_hat"],
        regressor.predict,
    ):
        if fault.outcome is None:
            np.testing.assert_allclose(call(fault.value), call(ROWS))
            continue
        expect = pytest.warns if issubclass(fault.outcome, Warning) else pytest.raises
        with expect(fault.outcome, match=fault.words):
            call(fault.value)
