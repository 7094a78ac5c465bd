"""The function gets tables of the training table's own type and dtypes, whatever X is."""

import datetime
import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from pymc_bart_tree.analysis.response.model.table.frames import Frames, NewRows
from pymc_bart_tree.features import read_table
from tests.helpers import sample
from tests.table_model.functions import DATA, FOREST, NEW, arrays, by_hand, finish, fitted

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS = pd.Series(pd.to_datetime(["2020-03-01", "2020-01-01", "2021-06-01", None]))
COLUMNS = {
    "int8": pd.Series([1, 2, 100, 1], dtype="int8"),
    "large": pd.Series(2**62 + np.arange(4)),
    "nullable": pd.Series([1, 2, 5, None], dtype="Int64"),
    "float32": pd.Series([0.1, 0.2, 0.3, None], dtype="float32"),
    "truth": pd.Series([True, True, False, True]),
    "text": pd.Series(["b", "a", "c", None]),
    "category": pd.Series(pd.Categorical(["b", "a", "c", None], ["b", "c", "a"], ordered=True)),
    "time": DAYS,
    "zoned": DAYS.dt.tz_localize("Asia/Tokyo"),
    "date": pd.Series([datetime.date(2020, 1, day) for day in (3, 1, 9, 3)]),
    "duration": DAYS - DAYS[1],
}
ONLY_PANDAS = {
    "period": DAYS.dt.to_period("M"),
    "interval": pd.cut(pd.Series([1, 3, 5, 1]), 3),
    "arrow": pd.Series([1.5, 2, 3, None], dtype="float64[pyarrow]"),
}


def stacked(training, new):
    frames, table = Frames(training), read_table(new)
    columns = {name: frames.conformed(name, x, False) for name, x in table.readable().items()}
    return frames.stack(np.arange(len(training)), NewRows(table.n_rows, columns), len(training))


def test_new_values_take_the_training_dtypes():
    whole = pd.DataFrame(COLUMNS | ONLY_PANDAS)
    pd.testing.assert_frame_equal(stacked(whole[:2], whole[2:]), whole)
    whole = pl.from_pandas(pd.DataFrame(COLUMNS)).cast({"category": pl.Enum(["b", "c", "a"])})
    for new in (whole[2:], pd.DataFrame(COLUMNS)[2:]):
        found = stacked(whole[:2], new)
        assert found.schema == whole.schema and found.equals(whole)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_a_dtype_widens_only_for_values_that_it_cannot_hold(frame):
    training = pd.DataFrame(COLUMNS)[["int8", "truth", "category"]][:1]
    training["code"] = pd.Categorical([7] if frame is pd.DataFrame else ["7"])
    found = stacked(frame(training), {"int8": 300, "truth": 0.5, "category": "new", "code": 9})
    values = [found[name].to_list() for name in training]
    assert values[:3] == [[1, 300], [1, 0.5], ["b", "new"]]
    assert values[3] == ([7, 9] if frame is pd.DataFrame else ["7", "9"])


def test_polars():
    def declare(data):
        assert data.schema["day"] == pl.Date
        slope = data.select((pl.col("urban") == "yes") * pl.col("dose").log()).to_numpy()[:, 0]
        season = np.sin(data["day"].dt.month().to_numpy() / 2)
        mean = pbt.BART("f", data[FOREST], data["y"], m=5) + pm.Normal("b") * slope
        finish(mean + pm.Normal("c") * season, data)

    model = pbt.TableModel(declare, pl.from_pandas(DATA).cast({"day": pl.Date}))
    idata, expected = fitted("arrays")[1], by_hand("arrays", NEW)
    for rows in (pl.from_pandas(NEW), NEW, NEW.to_dict("list")):
        assert_allclose(pbt.predict(idata, rows, model=model), expected)
    found = pbt.contrasts(idata, NEW, "day", model=model)
    assert found.attrs["step"] == round(NEW["day"].std() / pd.Timedelta(days=1))


def test_the_function_and_the_user_may_change_their_tables():
    def declare(data):
        data["dose"] *= 2
        arrays(data)

    model = pbt.TableModel(declare, mine := DATA.assign(dose=DATA["dose"] / 2))
    assert_allclose(mine["dose"] * 2, DATA["dose"])
    mine["age"] = 0
    found = pbt.predict(fitted("arrays")[1], NEW.assign(dose=NEW["dose"] / 2), model=model)
    assert_allclose(found, by_hand("arrays", NEW))


@pytest.mark.once
def test_it_is_an_ordinary_model():
    import cloudpickle

    model, idata = fitted("arrays")
    copy = pickle.loads(cloudpickle.dumps(model))
    assert_allclose(pbt.predict(idata, NEW, model=copy), by_hand("arrays", NEW))
    options = {"progressbar": False, "random_seed": 0}
    assert pm.sample_posterior_predictive(idata, model, **options).posterior_predictive["y"].size
    assert pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False).log_likelihood
    assert "y" in pm.do(model, {"b": 0.0}).named_vars and "BART" in model.str_repr()
    assert {"b", "c", "sigma"} <= set(pbt.summary(idata).index)


@pytest.mark.once
def test_its_function_stays_behind_when_pymc_pickles_it_for_workers():
    import cloudpickle

    lock, sent = threading.Lock(), []

    def declare(data):
        with lock:  # No lock can be pickled.
            pm.Normal("y", pbt.BART("f", data[FOREST], m=3), observed=data["y"])

    model = pbt.TableModel(declare, DATA)
    sample(1, tune=0, model=model, callback=lambda **_: sent.append(cloudpickle.dumps(model)))
    assert pickle.loads(sent[0]).function is None and model.function is declare
