"""Tables as users have them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.model.fgraph import clone_model

import pymc_bart_tree as pbt
from pymc_bart_tree.common import quietly
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import read_table
from tests.helpers import DRAWS, predictive, quick_fit, rmse, sample

N, RNG = 200, np.random.default_rng(0)
SIZES = ["small", "medium", "large"]
FRAME = pd.DataFrame(
    {
        "number": RNG.normal(size=N),
        "count": pd.array(np.where(RNG.random(N) < 0.3, None, RNG.integers(9, size=N)), "Int64"),
        "flag": RNG.random(N) < 0.5,
        "colour": RNG.choice(["red", "green", "blue", "grey"], N),
        "size": pd.Categorical(RNG.choice(SIZES, N), SIZES, ordered=True),
        "code": pd.Categorical(RNG.choice([7, 10, 300], N)),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(900, size=N), "D"),
        "wait": pd.to_timedelta(RNG.integers(90, size=N), "min"),
    }
)
F = (
    2.0 * FRAME["colour"].isin(["red", "blue"])
    + 2 * FRAME["count"].isna()
    + (FRAME["size"] > "small")
).to_numpy()
Y = RNG.normal(F, 0.3)


@pytest.fixture(scope="module")
def idata():
    with warnings.catch_warnings(action="error", category=UserWarning):
        return quick_fit(FRAME, Y, m=20)


def as_polars(frame):
    columns = {
        name: [None if pd.isna(x) else x for x in frame[name].astype(object)] for name in frame
    }
    return pl.DataFrame(columns).with_columns(pl.col("size").cast(pl.Enum(SIZES)))


def test_levels_and_missingness_are_learned(idata):
    assert rmse(idata.posterior["mu"], F) < 0.2
    top = abs(pbt.shap_values(idata, FRAME)["shap"]).mean([*DRAWS, "row"]).to_series().nlargest(3)
    assert set(top.index) == {"colour", "count", "size"}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "rewrite",
    [
        lambda frame: frame.iloc[:, ::-1].assign(extra="unused"),
        lambda frame: frame.astype({"colour": "category", "size": str, "code": float, "flag": int}),
        lambda frame: frame.astype({"code": str, "count": float, "day": "M8[s]", "wait": "m8[ms]"}),
        lambda frame: frame.assign(size=frame["size"].cat.reorder_categories(SIZES[::-1])),
        lambda frame: frame.assign(day=frame["day"].dt.date, number=frame["number"].map(repr)),
        lambda frame: frame.astype(object),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().tolist(),
        as_polars,
        lambda frame: as_polars(frame).lazy(),
    ],
)
def test_prediction_matches_names_and_labels(idata, rewrite):
    assert_array_equal(pbt.predict(idata, rewrite(FRAME)), idata.posterior["mu"])


def test_one_row_with_one_level_is_read_as_that_level(idata):
    row = FRAME[5:6].astype({"colour": "category"})
    assert_array_equal(pbt.predict(idata, row)[..., 0], idata.posterior["mu"][..., 5])


def test_polars_and_pandas_give_one_fit(idata):
    same = quick_fit(as_polars(FRAME), Y, m=20, categorical="code")
    assert_array_equal(same.posterior["mu"], idata.posterior["mu"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="colour"), "lacks.*'colour'"),
        (lambda frame: frame.assign(number="1,5"), "'number'.*text"),
        (lambda frame: frame.assign(day=3.0), "'day'"),
        (lambda frame: frame.assign(day=frame["day"].dt.tz_localize("UTC")), "'day'.*time zone"),
        (lambda frame: frame.to_numpy()[:, :3], "3 column"),
        (lambda frame: pd.concat([frame, frame["flag"]], axis=1), "several columns named 'flag'"),
    ],
)
def test_a_table_that_cannot_be_matched_names_the_column(idata, change, message):
    with pytest.raises(ValueError, match=message):
        pbt.predict(idata, change(FRAME))


def test_an_unseen_level_warns_and_is_no_known_level(idata):
    with pytest.warns(UserWarning, match="'colour'.*'pink'"):
        unseen = pbt.predict(idata, FRAME[:1].assign(colour="pink"))
    known = [pbt.predict(idata, FRAME[:1].assign(colour=c)) for c in FRAME["colour"].unique()]
    assert all(unseen.std() > 2 * each.std() for each in known)


def test_a_new_missing_value_warns_and_takes_the_median(idata):
    with pytest.warns(UserWarning, match="'number' has missing values"):
        found = pbt.predict(idata, FRAME.assign(number=np.nan))
    median = FRAME["number"].quantile(0.5, interpolation="lower")
    assert_array_equal(found, pbt.predict(idata, FRAME.assign(number=median)))


def test_frames_go_through_set_data(idata):
    with pm.Model():
        x = pbt.Data("x", FRAME)
        mu = pbt.BART("mu", x, Y, m=20)
        pm.Normal("y", mu, 0.3, observed=Y, shape=mu.shape)
        same = sample(30, tune=30)
        pm.set_data({"x": pbt.encode(x, FRAME.iloc[9::-1, ::-1])})
        assert_array_equal(predictive(same, "mu")["mu"], idata.posterior["mu"][..., 9::-1])
        with pytest.warns(UserWarning, match="'pink'"):
            pm.set_data({"x": pbt.encode(x, FRAME.assign(colour="pink"))})
        with quietly(), pytest.raises(ValueError, match="Cannot refit: column 'colour'"):
            sample()
    assert_array_equal(pbt.predict(same, FRAME), idata.posterior["mu"])


@pytest.mark.parametrize("copy", [lambda model: model, clone_model], ids=["model", "clone"])
def test_a_frame_that_skips_encode_is_refused(copy):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    with pm.Model() as model:
        pbt.BART("mu", pbt.Data("x", frame), m=2)
    with copy(model) as model:
        with pytest.raises(ValueError, match="'x' must come straight from encode"):
            pm.set_data({"x": frame[["b", "a"]]})
        assert_array_equal(model["x"].get_value(), frame)
        pm.set_data({"x": pbt.encode(model["x"], frame[["b", "a"]][:4])})
        assert_array_equal(model["x"].get_value(), frame[:4])


def test_hundreds_of_levels():
    rng = np.random.default_rng(1)
    level, effects = np.arange(3000) % 300, rng.normal(size=300)
    labels = np.array([f"site {i}" for i in level])
    fit = quick_fit(labels, rng.normal(effects[level], 0.3), m=100)
    assert rmse(pbt.predict(fit, labels[:300]), effects) < 0.35
    assert_array_equal(pbt.predict(fit, labels), fit.posterior["mu"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,25", "3,0"] * 5, "looks like numbers"),
        (["12 ", "7", "n/a"] * 5, "looks like numbers"),
        ([1.5, 2, "n/a"] * 5, "looks like numbers"),
        (["2020-01-03", "2021-02-03"] * 5, "looks like dates"),
        (["North", "north ", "South"] * 5, "differ only in case"),
        ([f"id{i}" for i in range(15)], "like an id"),
    ],
)
def test_suspicious_text_warns_with_the_column(values, message):
    with pm.Model(), pytest.warns(UserWarning, match=f"'odd'.*{message}"):
        pbt.BART("mu", pd.DataFrame({"odd": values}))


def test_time_zones_are_matched_by_the_instant():
    times = pd.Series(pd.date_range("2020-01-01", periods=9, freq="h", tz="UTC"), name="t")
    schema = Schema.learn(read_table(times))
    shifted = times.dt.tz_convert(datetime.timezone(datetime.timedelta(hours=5)))
    assert schema.bin(shifted).tolist() == [list(range(9))]
