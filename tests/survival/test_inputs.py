"""What no cohort could give is refused by name, and leaves the model as it was."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from pymc_bart_tree.survival import hazard

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG, N = np.random.default_rng(0), 30
X = pd.DataFrame({"age": RNG.normal(size=N), "site": RNG.integers(3, size=N)})
TIME, EVENT, IDS = RNG.exponential(size=N) + 1, np.arange(N) % 3 > 0, np.arange(N)
WHOLE = X.assign(days=TIME, dead=EVENT)[["days", "age", "dead", "site"]]


def changed(values, value, at=4):
    return np.where(np.arange(N) == at, value, values)


def declare(X=X, time=TIME, event=EVENT, **options):
    with pm.Model() as model:
        try:
            pbt.Hazard("h", X, time, event, **options)
        except (TypeError, ValueError):
            assert not model.named_vars and not model.coords
            raise
    return term_nodes(model)["h"].op.term


BAD = [
    ({"time": changed(TIME, -1)}, r"`time` is negative in 1 row\(s\), the first at position 4"),
    ({"time": changed(TIME, np.nan)}, "`time` is missing"),
    ({"time": np.ma.array(TIME, mask=IDS == 2)}, "`time` is missing"),
    ({"time": changed(TIME, np.inf)}, "`time` is infinite"),
    ({"time": pd.to_datetime(TIME)}, "Choose an origin"),
    ({"time": TIME.astype(str)}, "`time` must hold numbers"),
    ({"time": TIME[1:]}, "X has 30 rows, and `time` has 29"),
    ({"time": "weeks"}, "not a column of X"),
    ({"time": EVENT, "event": TIME}, "The order is `X, time, event`"),
    ({"entry": changed(0 * TIME, 99)}, "`entry` is after `time`"),
    ({"entry": changed(0 * TIME, -1)}, "`entry` is negative"),
    ({"entry": changed(0 * TIME, TIME)}, "never at risk"),
    ({"event": changed(EVENT, np.nan)}, "`event` is missing"),
    ({"event": 2 * EVENT - 1}, "It holds '-1', '1'"),
    ({"event": np.where(EVENT, "dead", "alive")}, "It holds .*'dead'"),
    ({"subject": changed(IDS, 3)}, r"subject\(s\) 3 overlap"),
    ({"subject": changed(IDS, np.nan)}, "`subject` is missing"),
    (
        {"subject": changed(IDS, 1), "time": changed(TIME, 99), "entry": changed(0 * TIME, 50)},
        "rows after their event",
    ),
    ({"event": changed(EVENT, 2000)}, "the limit is 1,000 causes"),
    ({"resolution": -1}, "`resolution` must be a number or a duration"),
    ({"resolution": True}, "`resolution` must be"),
    ({"resolution": [1]}, "`resolution` must be"),
    ({"resolution": "D"}, "`resolution` must be"),
    ({"periods": np.timedelta64(3, "D")}, "the times between periods"),
    ({"periods": 0}, "`periods` must be a whole number"),
    ({"periods": 2.5}, "`periods` must be a whole number"),
    ({"periods": [2, 1]}, "must increase"),
    ({"periods": [1, np.nan]}, "the times between periods"),
    ({"periods": "auto"}, "the times between periods"),
    ({"offset": np.zeros(N + 1)}, r"`offset` has shape \(31,\)"),
    ({"offset": np.zeros((N, 1))}, r"`offset` has shape \(30, 1\)"),
    ({"offset": changed(TIME, np.nan)}, "`offset` must be finite"),
    ({"offset": "age"}, "`offset` must be a tensor"),
    ({"X": X[:0]}, "X has no rows"),
    ({"X": X.assign(time=TIME)}, "pass time='time'"),
    ({"X": None, "time": "days"}, "must be vectors"),
    ({"X": WHOLE, "time": "days", "event": "days"}, "repeat a column"),
    ({"X": WHOLE, "time": "days", "event": "dead", "monotone": {2: 1}}, "part of the follow-up"),
    ({"categorical": "time"}, "the periods are in order"),
    ({"split_prior": [1, 1, 1]}, "each of the 2 columns"),
    ({"split_prior": {"age": 1}}, "`split_prior` must have one"),
    ({"link": "log"}, "Hazard does not take 'link'"),
    ({"m": 0}, "`m` must be"),
    ({"k": "auto"}, "`k` must be"),
    ({"soft": True, "wide": True}, "`wide` needs hard trees"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[x[1] for x in BAD])
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        declare(**arguments)


ONLY_TO_SCORE = [
    ({"time": 0 * TIME}, "No row has any time at risk"),
    ({"time": 1 * EVENT, "event": 3 * IDS}, "with none left out"),
    ({"event": np.zeros(N)}, "no events"),
    ({"event": changed(EVENT, 9)}, "holds the codes 0, 1, 9"),
    ({"offset": np.zeros((2, N))}, "for 2 causes"),
]


@pytest.mark.parametrize(("arguments", "message"), ONLY_TO_SCORE, ids=[x[1] for x in ONLY_TO_SCORE])
def test_subjects_that_could_only_be_scored_are_not_fitted(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pbt.Hazard("h", X, **{"time": TIME, "event": EVENT, "m": 1} | arguments)
        pbt.TreeStep()


def test_data_that_could_be_replaced_are_refused():
    with pm.Model():
        with pytest.raises(TypeError, match="`X` must be plain data"):
            pbt.Hazard("h", pbt.Data("x", X), TIME, EVENT)
        with pytest.raises(TypeError, match="`time` must be plain data"):
            pbt.Hazard("h", X, pm.Data("t", TIME), EVENT)


@pytest.mark.parametrize("taken", ["h", "h_time", "h_periods", "h_forest"])
def test_a_name_that_is_taken(taken):
    with pm.Model() as model:
        pm.Normal(taken)
        with pytest.raises(ValueError, match=f"needs '{taken}'"):
            pbt.Hazard("h", X, TIME, EVENT)
    assert list(model.named_vars) == [taken]


def test_events_coded_as_in_lung_get_a_warning():
    with pytest.warns(UserWarning, match="read as 2 competing causes.*`event == 2`"):
        assert declare(event=1 + EVENT).spec.outputs == 2
    assert declare(event=np.ones(N)).spec.outputs is None
    assert declare(event=IDS % 3).spec.output_labels == [1, 2]


LEAKS = {
    "time": np.log(TIME),
    "event": EVENT,
    "text": np.where(EVENT, "dead", "alive"),
    "a status with more levels": np.where(EVENT, "dead", np.where(IDS % 2, "alive", "transplant")),
    "its codes": np.where(EVENT, 1, 2 * (IDS % 2)),
    "missing for the censored": np.where(EVENT, X["age"], np.nan),
}


@pytest.mark.parametrize("leak", LEAKS.values(), ids=LEAKS)
def test_an_outcome_among_the_covariates_gets_a_warning(leak):
    with pytest.warns(UserWarning, match="'leak' of X alone gives the outcome"):
        declare(X.assign(leak=leak))


def test_so_does_one_that_gives_a_cause_or_how_a_subjects_last_row_ends():
    with pytest.warns(UserWarning, match="'leak' of X alone gives the outcome"):
        declare(X.assign(leak=IDS % 3 == 1), event=IDS % 3)
    rows = pd.concat([X.assign(start=0, t=1, dead=False), X.assign(start=1, t=TIME, dead=EVENT)])
    options = {"time": "t", "event": "dead", "entry": "start", "subject": rows.index}
    declare(rows, **options)
    with pytest.warns(UserWarning, match="'leak' of X alone gives the outcome"):
        declare(rows.assign(leak=np.tile(EVENT, 2)), **options)


def test_an_id_is_noticed_though_the_periods_repeat_it():
    with pytest.warns(UserWarning, match="like an id") as said:
        declare(X.assign(patient=[f"p{at}" for at in IDS]))
    assert len(said) == 1


def test_vectors_in_another_order_get_a_warning():
    for argument in ("time", "offset"):
        with pytest.warns(UserWarning, match=f"`{argument}` has the same index labels"):
            declare(**{argument: pd.Series(TIME)[::-1]})


@pytest.mark.parametrize("covariates", [X.to_numpy(), X, None], ids=["array", "frame", "none"])
@pytest.mark.parametrize("argument", ["event", "entry", "subject", "offset"])
def test_so_do_two_vectors_whose_labels_x_lacks(argument, covariates):
    values = pd.Series({"event": EVENT, "subject": IDS}.get(argument, TIME / 2), 1000 + IDS)
    with pytest.warns(UserWarning, match="has the same index labels as `(time|entry)`"):
        declare(covariates, pd.Series(TIME + 9, 1000 + IDS), **{argument: values[::-1]})


def test_the_dims_of_an_offset_go_by_name():
    by_cause, event = xr.DataArray([-1, 2.0], {"h_cause": [2, 1]}), IDS % 3
    expected = declare(event=event).center - [2, -1]
    for offset in (by_cause, xr.DataArray(0 * TIME, dims="row") + by_cause):
        assert_allclose(declare(event=event, offset=offset).center, expected)
    with pm.Model(coords={"h_cause": [1, 2]}) as model:
        pbt.Hazard("h", X, TIME, event, offset=pmd.Data("b", np.array([2, -1.0]), dims="h_cause"))
    assert_allclose(term_nodes(model)["h"].op.term.center, expected)


@pytest.mark.parametrize("frame", [WHOLE, pl.from_pandas(WHOLE)], ids=["pandas", "polars"])
def test_named_columns_are_taken_out_and_positions_count_them(frame):
    options = {"monotone": {1: 1, "days": -1}, "categorical": [3], "split_prior": [2, 1, 9, 1]}
    spec = declare(frame, "days", "dead", **options).spec
    assert spec.schema.names == ["age", "site", "days"] and spec.monotone == [1, 0, -1]
    assert spec.schema.columns[1].levels == ["0", "1", "2"]
    assert_allclose(spec.split_prior, [0.25, 0.25, 0.5])


@pytest.mark.parametrize("event", [1.0 * EVENT, pd.Categorical(EVENT), pd.array(1 * EVENT)])
def test_any_type_of_event_gives_the_same_model(event):
    assert_array_equal(declare(event=event).center, declare().center)


@pytest.mark.parametrize("covariates", [None, X[[]], np.zeros((N, 0))])
def test_there_need_be_no_covariates(covariates):
    assert declare(covariates).spec.schema.names == ["time"]


def test_a_covariate_far_from_zero_in_the_offset_gets_a_warning():
    def with_offset(offset):
        with pm.Model():
            pbt.Hazard("h", X, TIME, EVENT, offset=offset(pm.Normal("b", shape=2)))

    year = 2000 + X["age"].to_numpy()
    with pytest.warns(UserWarning, match="'b' multiplies values that lie far from 0"):
        with_offset(lambda b: b[0] * EVENT + b[1] * year)
    with_offset(lambda b: b[0] * EVENT + b[1] * (year - 2000))
    with_offset(lambda b: b[1] * year + pm.Flat("intercept"))


def test_a_large_cohort_is_told_how_to_keep_its_trace_small(monkeypatch):
    monkeypatch.setattr(hazard, "_MOST_BYTES", 1e6)
    with pytest.warns(UserWarning, match=r"pm.sample\(var_names=\['h_forest'\]\)"):
        declare()
