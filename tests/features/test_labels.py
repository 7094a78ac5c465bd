"""No label is dropped in silence: of columns, of rows, of levels' order, or a mask."""

import datetime
import warnings

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import read_table
from tests.helpers import DRAWS, quick_fit, sample

# The second is from the oldest xarray.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Converting non-nanosecond")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["a", "b", "c"])
SWAPPED, Y = FRAME[["c", "a", "b"]], FRAME["a"] - 2 * FRAME["c"]


def as_data_array(frame):
    return xr.DataArray(frame.to_numpy(), {"feature": list(frame)}, ("obs", "feature"))


CONTAINERS = {
    "DataArray": as_data_array,
    "Dataset": lambda frame: frame.to_xarray(),
    "RecordBatch": pa.RecordBatch.from_pandas,
    "RecordBatchReader": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "Table": pa.Table.from_pandas,
    "record array": lambda frame: frame.to_records(index=False),
    "mapping": lambda frame: frame.to_dict("list"),
    "mapping of Series": dict,
    "list of mappings": lambda frame: frame.to_dict("records"),
    "list of Series": lambda frame: [row for _, row in frame.iterrows()],
    "list of named tuples": lambda frame: list(frame.itertuples(index=False)),
}


@pytest.fixture(scope="module")
def idata():
    return quick_fit(FRAME, Y)


@pytest.fixture(scope="module")
def estimator():
    return pbt.BARTRegressor(5, draws=10, tune=10, chains=1, random_state=0).fit(FRAME, Y)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_any_labelled_container_is_read_by_name(idata, estimator, kind):
    hold = CONTAINERS[kind]
    assert_array_equal(pbt.predict(idata, hold(SWAPPED)), idata.posterior["mu"])
    assert_array_equal(estimator.predict(hold(SWAPPED)), estimator.predict(FRAME))
    assert_array_equal(pbt.predict(quick_fit(hold(FRAME), Y), SWAPPED), idata.posterior["mu"])
    with pytest.raises(ValueError, match=r"lacks the column.*'b'"):
        pbt.predict(idata, hold(FRAME.rename(columns={"b": "d"})))


def test_a_data_array_may_have_its_dims_in_either_order_or_only_count_its_columns(idata):
    assert_array_equal(pbt.predict(idata, as_data_array(SWAPPED).T), idata.posterior["mu"])
    with pm.Model():
        assert pbt.BART("a", as_data_array(FRAME).T, dims="obs").type.shape == (40,)
        y = xr.DataArray(Y, dims="obs")
        assert pbt.BART("b", as_data_array(FRAME).T, y).type.shape == (40,)
    counted = as_data_array(FRAME).assign_coords(feature=range(3))
    assert_array_equal(pbt.predict(idata, counted), idata.posterior["mu"])


@pytest.mark.parametrize(
    "row",
    [
        SWAPPED.iloc[5],
        SWAPPED.iloc[5].to_dict(),
        as_data_array(SWAPPED)[5],
        SWAPPED.to_xarray().isel(index=5),
        SWAPPED.to_records(index=False)[5],
        list(SWAPPED.itertuples())[5],
        {"c": FRAME["c"][5], "a": [FRAME["a"][5]], "b": FRAME["b"][5]},
    ],
)
def test_one_labelled_row(idata, estimator, row):
    assert_array_equal(pbt.predict(idata, row), idata.posterior["mu"][..., 5:6])
    assert_array_equal(estimator.predict(row), estimator.predict(FRAME[5:6]))


def test_one_row_of_mixed_types_or_of_one_column():
    mixed = FRAME.assign(b=["u", None] * 20, c=pd.date_range("2020", periods=40, tz="UTC"))
    for frame in (mixed, FRAME[["a"]], FRAME.set_axis(range(3), axis=1)):
        fit = quick_fit(frame, Y)
        assert_array_equal(pbt.predict(fit, frame.iloc[5]), fit.posterior["mu"][..., 5:6])
    with pytest.raises(ValueError, match="one length"):
        pbt.predict(fit, {"0": [1, 2], "1": [1], "2": 1})


def test_extracted_draws_are_refused_with_a_way_that_works(idata):
    extracted = az.extract(idata, num_samples=5)
    for draws in (extracted, extracted["mu"]):
        with pytest.raises(TypeError, match=r"az\.extract.*whole trace"):
            pbt.predict(draws, FRAME)
    with pytest.raises(TypeError, match="whole trace"):
        pbt.predict(idata.posterior, FRAME)
    found = pbt.predict(idata, FRAME).stack(sample=DRAWS).sel(sample=extracted["sample"])
    assert_array_equal(found, extracted["mu"])


@pytest.mark.parametrize("hold", [lambda x: pm.Data("x", x), np.asarray], ids=["Data", "array"])
@pytest.mark.parametrize("named", [SWAPPED, as_data_array(SWAPPED), SWAPPED.iloc[0]])
def test_a_fit_without_names_says_once_that_it_reads_by_position(hold, named):
    with pm.Model():
        pm.Normal("y", pbt.BART("mu", hold(FRAME), Y, m=3), observed=Y)
        fit = sample(3, tune=3)
    for call in (pbt.predict, lambda *args: pbt.partial_dependence(*args, [0, 1])):
        with pytest.warns(UserWarning, match="'c', 'a', 'b'.*read by position") as caught:
            call(fit, named)
        assert len(caught) == 1
    for unnamed in (FRAME.to_numpy(), pd.DataFrame(FRAME.to_numpy())):
        assert_array_equal(pbt.predict(fit, unnamed), fit.posterior["mu"])


@pytest.mark.parametrize(
    ("declare", "columns", "rows"),
    [
        (lambda: pm.Data("x", FRAME.T, dims=("feature", "obs")).T, "abc", slice(None)),
        (lambda: pm.Data("x", FRAME, dims=("obs", "feature"))[:, [2, 0]], "ca", slice(None)),
        (lambda: pbt.Data("x", FRAME.assign(b=["u", "v"] * 20))[::2], "abc", slice(0, None, 2)),
    ],
)
def test_names_and_levels_survive_an_expression_that_only_rearranges(declare, columns, rows):
    with pm.Model(coords={"feature": list("abc")}):
        pm.Normal("y", pbt.BART("mu", declare(), m=5), observed=Y[rows])
        fit = sample(5, tune=5)
    assert pbt.variable_inclusion(fit)["feature"].values.tolist() == list(columns)
    new = SWAPPED if rows == slice(None) else SWAPPED.assign(b=["u", "v"] * 20)
    assert_array_equal(pbt.predict(fit, new[rows]), fit.posterior["mu"])


@pytest.mark.parametrize("change", [lambda x: 2 * x, abs, lambda x: x - x.mean(axis=0)])
def test_an_expression_that_changes_values_keeps_no_names(change):
    with pm.Model(coords={"feature": list("abc")}):
        x = pm.Data("x", FRAME, dims=("obs", "feature"))
        pm.Normal("y", pbt.BART("mu", change(x), m=2), observed=Y)
        fit = sample(2, tune=2)
    with pytest.warns(UserWarning, match="read by position"):
        pbt.predict(fit, change(FRAME))


SORTED = FRAME.sort_values("a")
OUTPUTS = pd.DataFrame({"right": Y, "left": -Y})


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pbt.BART("mu", SORTED, Y),
        lambda: pbt.BART("mu", SORTED["a"], Y.to_frame()),
        lambda: pbt.BART("mu", pbt.Data("x", SORTED), Y),
        lambda: pbt.BART("mu", xr.DataArray(SORTED), xr.DataArray(Y)),
        lambda: pbt.BART("mu", SORTED.set_axis(SORTED.index // 2), Y.set_axis(Y.index // 2)),
        lambda: pbt.BART("mu", {"a": SORTED["a"], "b": FRAME["b"]}),
        lambda: pbt.BART("mu", SORTED, dims="obs"),
        lambda: pbt.BART("mu", FRAME, OUTPUTS, dims=("side", "obs")),
        lambda: pbt.BART("mu", FRAME, center=OUTPUTS.mean(), dims=("side", "obs")),
        lambda: pbt.NoisePrior("sigma", SORTED, Y),
        lambda: pbt.BARTRegressor(2, draws=1, tune=1, chains=1).fit(SORTED, Y),
        lambda: pbt.BARTClassifier(2, draws=1, tune=1, chains=1).fit(
            FRAME, Y > 0, SORTED["b"] ** 2
        ),
        lambda: pbt.variable_selection(quick_fit(FRAME, Y), SORTED, Y, permutations=1, level=0.5),
    ],
)
def test_the_same_labels_in_another_order_are_reported(declare):
    with (
        pm.Model(coords={"obs": FRAME.index, "side": ["left", "right"]}),
        pytest.warns(UserWarning, match="same index labels.*another order.*position"),
    ):
        declare()


def test_labels_that_agree_or_are_unrelated_are_not():
    with pm.Model() as model:
        pbt.BART("aligned", SORTED, Y.loc[SORTED.index])
        pbt.BART("lagged", FRAME[:-1], Y[1:])
        pbt.BART("relabelled", FRAME.set_axis(pd.date_range("2020", periods=40)), Y)
    assert len(model.deterministics) == 3


def cells(values, new=None):
    schema = Schema.learn(read_table(values))
    return schema.axes.unordered.any(), schema.bin(values if new is None else new)[0].tolist()


def arrow_dictionary(values, ordered):
    array = pa.DictionaryArray.from_arrays(values, ["low", "mid", "high"], ordered=ordered)
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def at(hour, offset):
    return datetime.time(hour, tzinfo=datetime.timezone(datetime.timedelta(hours=offset)))


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(pd.PeriodIndex(["2015-10", "2014-12", "2015-02"], freq="M")),
        pd.PeriodIndex(["2016Q1", "2015Q1", "2015Q4"], freq="Q"),
        np.array([pd.Period(year, "Y") for year in ("2100", "1900", "2000")]),
        pd.Series(pd.IntervalIndex.from_tuples([(10, 100), (-1, 2), (2, 10)])),
        pd.Categorical(["high", "low", "mid"], ["low", "mid", "high"], ordered=True),
        arrow_dictionary([2, 0, 1], ordered=True),
        pa.table({"x": pa.array(arrow_dictionary([2, 0, 1], ordered=True))}),
        pl.Series(["high", "low", "mid"], dtype=pl.Enum(["low", "mid", "high"])),
        pd.Series([at(8, -5), at(12, 3), at(10, 0)]),
        pd.Series([datetime.time(13), datetime.time(2), datetime.time(9, 30)]),
    ],
)
def test_ordered_types_keep_their_order(values):
    assert cells(values) == (False, [2, 0, 1])


@pytest.mark.parametrize(
    "values",
    [
        arrow_dictionary([2, None, 1], ordered=False),
        pl.Series(["high", None, "mid"], dtype=pl.Categorical),
        np.ma.array(["high", "-", "mid"], mask=[0, 1, 0]),
    ],
)
def test_unordered_types_with_a_gap(values):
    assert cells(values) == (True, [0, 2, 1])


def test_periods_are_their_timestamps_unless_called_categorical():
    months = pd.Series(pd.period_range("2015-01", periods=40, freq="M")).mask(Y > 3)
    stamps = quick_fit(months.dt.start_time, Y).posterior["mu"]
    fit = quick_fit(months, Y)
    assert_array_equal(fit.posterior["mu"], stamps)
    assert_array_equal(pbt.predict(fit, months.dt.start_time), stamps)
    years = months.dt.asfreq("Y")
    grid = pbt.partial_dependence(quick_fit(years, Y, categorical=0), years, 0)["x0_grid"]
    assert grid.values.tolist() == ["2015", "2016", "2017", "2018"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([at(8, 0), datetime.time(9)], "with and without a time zone"),
        ([pd.Period("2015-01"), pd.Period("2015Q1")], "periods of different lengths"),
    ],
)
def test_times_that_cannot_be_compared_name_the_column(values, message):
    with pytest.raises(TypeError, match=f"'when'.*{message}"):
        cells(pd.DataFrame({"when": values}))


def test_a_mask_hides_whatever_lies_under_it():
    hidden = np.ma.array([[3.0], ["n/a"], [1.0]], dtype=object, mask=[[0], [1], [0]])
    for masked in (hidden, list(hidden)):
        assert cells(masked) == cells(np.array([3.0, np.nan, 1.0]))


@pytest.mark.parametrize(
    "pattern",
    [
        *("2015-0{}", "{}/28/15", "07:3{}", "7:3{} PM", "23:59:0{}.5", "0{}/2015", "2015/01/0{}"),
        *("2015Q{}", "2015-W0{}", "Jan 201{}", "{}-Mar-2015", "March {}, 2015", "1/{}/15 07:30"),
    ],
)
def test_text_that_looks_like_times_is_reported(pattern):
    with pytest.warns(UserWarning, match="looks like dates or times"):
        cells([pattern.format(digit) for digit in (1, 2, 3)])


def test_text_that_looks_like_intervals_is_reported_and_plain_labels_are_not():
    with pytest.warns(UserWarning, match="looks like intervals"):
        cells(pd.cut(Y, 4).astype(str))
    for labels in (["May", "June"], ["site 1", "site 2"], ["A-1", "B-2"], ["1:1", "2:1"]):
        assert cells(labels)[0]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020", periods=40, freq="h", tz="Europe/Paris"),
        pd.period_range("2020", periods=40, freq="M"),
        [at(hour % 20, 2) for hour in range(40)],
    ],
)
def test_a_grid_of_times_can_be_passed_back(times):
    frame = FRAME.assign(c=times)
    fit = quick_fit(frame, Y)
    for effect in (pbt.partial_dependence, pbt.accumulated_local_effects):
        first = effect(fit, frame, "c")
        for grid in (first["c_grid"], first["c_grid"].values, {"c": list(first["c_grid"].values)}):
            xr.testing.assert_identical(effect(fit, frame, "c", grid), first)
    with warnings.catch_warnings(action="ignore"):
        assert pbt.plot_accumulated_local_effects(first).lines[0].get_xdata().size > 3


def test_other_times_without_a_zone_are_read_as_utc_with_a_warning(tmp_path):
    frame = FRAME.assign(c=pd.date_range("2020", periods=40, freq="h", tz="Europe/Paris"))
    fit, times = quick_fit(frame, Y), pd.date_range("2020-01-01 03:00", periods=9, freq="h")
    zoned = pbt.partial_dependence(fit, frame, "c", times.tz_localize("UTC"))
    xr.testing.assert_identical(pbt.partial_dependence(fit, frame, "c", zoned["c_grid"]), zoned)
    with pytest.warns(UserWarning, match="no time zone, and is read as UTC"):
        xr.testing.assert_identical(pbt.partial_dependence(fit, frame, "c", times), zoned)
    zoned.to_netcdf(tmp_path / "dependence.nc")


def test_float32_containers_report_values_that_they_merge():
    minutes = pd.date_range("2020", periods=40, freq="min")
    with (
        pytensor.config.change_flags(floatX="float32"),
        pm.Model(),
        pytest.warns(UserWarning, match="float32, distinct values of 'c'"),
    ):
        pbt.Data("x", FRAME.assign(c=minutes))


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y, other: pbt.BART("f", X, y, exposure=1 + other, m=2),
        lambda X, y, other: pbt.BCF("f", X, other > 0, y, propensity=0.5),
        lambda X, y, other: pbt.BARTRegressor(m=2, draws=2, tune=2, chains=1).fit(X, y, 1 + other),
    ],
    ids=["exposure", "treated", "sample_weight"],
)
@pytest.mark.filterwarnings("error:.*the same index labels")
def test_two_vectors_in_different_orders_get_a_warning_though_x_has_no_labels(call):
    y = pd.Series(np.arange(len(FRAME)) % 3, 100 + np.arange(len(FRAME)))
    with pm.Model(), pytest.raises(UserWarning, match="in another order"):
        call(FRAME.to_numpy(), y, (y % 2)[::-1])
