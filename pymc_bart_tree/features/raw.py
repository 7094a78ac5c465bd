"""Read one column, of any type, as numbers or as labelled levels."""

import datetime
import numbers
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array

NUMBER, DATETIME, ZONED, DURATION = "number", "datetime", "datetime with a time zone", "duration"
ZONED_TIME = "time of day with a time zone"
UNORDERED, ORDERED = "unordered", "ordered"
KINDS = (NUMBER, DATETIME, ZONED, DURATION, ZONED_TIME, UNORDERED, ORDERED)
DAY = 86_400.0  # Times are held in seconds.

# A PyMC data container holds neither labels nor NaN, so numbers stand for them that no real
# column holds and that float32 keeps exactly.
MISSING = -4099 * 2.0**114
_LEVEL_UNIT = -(2.0**100)


@dataclass(frozen=True)
class RawColumn:
    """A column as it was given. Times are in seconds."""

    kind: str
    values: Array  # Numbers, NaN if missing; or with `labels`, positions in it, -1 if missing.
    labels: list[str] | None = None
    declared: bool = False  # Its dtype says that it holds categories.
    period: str | None = None  # The frequency, if the times are the starts of periods.

    @property
    def missing(self) -> Array:
        """Whether each value is missing."""
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def equals(self, other: "RawColumn") -> bool:
        """Say whether two columns hold the same values, to the precision of float32."""
        a, b = self.as_numbers(), other.as_numbers()
        if a is None or b is None:
            if self.labels is not None and other.labels is not None:
                a, b = (np.array([*(x.labels or []), None])[x.values] for x in (self, other))
                return np.array_equal(a, b)
            a, b = self.values, other.values
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)

    def distinct(self) -> list[str]:
        """Return the distinct values that are not missing, as text."""
        found = np.unique(self.values[~self.missing])
        return [self.labels[at] for at in found] if self.labels else list(map(label, found))

    def as_numbers(self) -> Array | None:
        """Return the values as floats, if they are numbers or their labels spell numbers."""
        if self.labels is None:
            return self.values.astype(float) if self.kind == NUMBER else None
        truths = {"False": "0", "True": "1"}
        numbers = [number_in(truths.get(x, x)) for x in self.labels]
        values = np.append(numbers, np.nan)[self.values]
        return None if np.isnan(values[self.values >= 0]).any() else values

    def in_own_type(self) -> Array:
        """Return numbers as they are, and seconds as the times or durations that they stand for."""
        if self.kind == NUMBER:
            return self.values
        micro = np.round(self.values * 1e6).astype("m8[us]")
        return micro if self.kind in (DURATION, ZONED_TIME) else np.datetime64(0, "us") + micro

    def as_labels(self) -> "RawColumn":
        """Read numbers as the names of levels."""
        if self.labels is not None:
            return self
        if self.period is not None:
            return _labelled(pd.to_datetime(self.values, unit="s").to_period(self.period))
        return _labelled(self.values)

    def level_codes(self) -> Array | None:
        """Return the positions of levels, -1 if missing, if these are a data container's codes."""
        if self.labels is not None or self.values.dtype.kind != "f":
            return None
        if not -np.inf < float(np.fmax.reduce(self.values, initial=-np.inf)) <= 2 * _LEVEL_UNIT:
            return None
        positions = np.where(np.isnan(self.values), -1, self.values.astype(float) / _LEVEL_UNIT - 2)
        are_codes = ((positions == np.round(positions)) & (positions < 2**23)).all()
        return positions.astype(int) if are_codes else None


def code_levels(positions: Array) -> Array:
    """Undo `RawColumn.level_codes`."""
    return np.where(positions < 0, MISSING, (positions + 2) * _LEVEL_UNIT)


def read_column(source: Any) -> RawColumn:
    """Read a Narwhals series or a NumPy vector."""
    if isinstance(source, RawColumn):
        return source
    return _from_series(source) if isinstance(source, nw.Series) else _from_array(source)


def label(value: Any) -> str:
    """Return the name of a level, the same whatever the dtype: 1, 1.0 and "1" are one level."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return str(value)


def number_in(text: str) -> float:
    """Return the number that a label spells, or else NaN."""
    try:
        return float(text)
    except ValueError:
        return np.nan


def _labelled(values: Any, order: list[Any] | None = None) -> RawColumn:
    positions, distinct = pd.factorize(values)
    names = [label(value) for value in distinct]
    labels = list(dict.fromkeys(names if order is None else map(label, order)))
    place = {name: index for index, name in enumerate(labels)}
    positions = np.array([*(place[name] for name in names), -1])[positions]
    return RawColumn(UNORDERED if order is None else ORDERED, positions, labels)


def _seconds(values: Array) -> Array:
    """Convert times to seconds, with the same result in every unit."""
    if values.dtype.kind == "M":
        values = values.astype("M8[s]") if np.datetime_data(values.dtype)[0] in "YM" else values
        values = values - np.datetime64(0, "s")
    second = np.timedelta64(1, "s")
    whole = values.astype("m8[s]")
    return whole / second + (values - whole) / second


def _blanked(values: Array, missing: Array) -> Array:
    return np.where(missing, np.array(None), values)


def _all_zoned(zones: list[Any]) -> bool:
    zoned = {zone is not None for zone in zones}
    if len(zoned) > 1:
        raise TypeError("it mixes times with and without a time zone")
    return zoned.pop()


def _times_of_day(values: Array, missing: Array) -> RawColumn:
    """Return seconds since midnight, less any offset from UTC, as Python compares them."""
    times, seconds = values[~missing], np.full(values.size, np.nan)
    offsets = [time.utcoffset() for time in times]
    seconds[~missing] = [
        (3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6)
        - (offset.total_seconds() if offset else 0)
        for time, offset in zip(times, offsets, strict=True)
    ]
    return RawColumn(ZONED_TIME if _all_zoned(offsets) else DURATION, seconds)


def _periods(values: Array, missing: Array) -> RawColumn:
    if len({period.freqstr for period in values[~missing]}) > 1:
        raise TypeError("it mixes periods of different lengths")
    periods = pd.PeriodIndex(_blanked(values, missing))
    return RawColumn(DATETIME, _seconds(periods.start_time.to_numpy()), period=periods.freqstr)


def _from_objects(values: Array) -> RawColumn:
    missing = pd.isna(values)
    present = values[~missing]
    types = set(map(type, present))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return _from_array(pd.to_timedelta(_blanked(values, missing)).to_numpy())
    if all_are(numbers.Real, Decimal, np.bool_):
        return _from_array(np.where(missing, np.nan, values).astype(float))
    if all_are(datetime.date, np.datetime64):
        zoned = _all_zoned([getattr(value, "tzinfo", None) for value in present])
        times = pd.to_datetime(_blanked(values, missing), utc=True).tz_localize(None)
        return RawColumn(ZONED if zoned else DATETIME, _seconds(times.to_numpy()))
    if all_are(datetime.time):
        return _times_of_day(values, missing)
    if all_are(pd.Period):
        return _periods(values, missing)
    if all_are(pd.Interval):
        return _labelled(values, sorted(set(present)))
    if any(issubclass(found, list | dict | set | np.ndarray | complex) for found in types):
        raise TypeError("it holds lists, mappings or complex numbers")
    return _labelled(values)


def _from_array(values: Array) -> RawColumn:
    if isinstance(values, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(values)
        if values.dtype.kind in "OUST":  # What lies under a mask must not decide the kind.
            return _from_objects(_blanked(values.data.astype(object), missing))
        column = _from_array(values.data)
        return replace(column, values=np.where(missing, np.nan, column.values))
    if values.dtype.kind == "f" and values.itemsize > 2 and (values == MISSING).any():
        return RawColumn(NUMBER, np.where(values == MISSING, np.nan, values))
    if values.dtype.kind in "biuf":
        return RawColumn(NUMBER, values)
    if values.dtype.kind in "Mm":
        return RawColumn(DATETIME if values.dtype.kind == "M" else DURATION, _seconds(values))
    if values.dtype.kind in "OUST":
        return _from_objects(values.astype(object))
    raise TypeError(f"its type is {values.dtype}")


def _objects(series: nw.Series[Any]) -> Array:
    return np.fromiter(series.to_list(), object, len(series))


def _categories(series: nw.Series[Any]) -> RawColumn:
    if isinstance(getattr(series.to_native(), "dtype", None), pd.ArrowDtype):
        series = nw.from_native(series.to_arrow().to_pandas(), series_only=True)
    order = None
    if isinstance(series.dtype, nw.Enum):
        order = list(series.dtype.categories)
    # A Polars Categorical has no order of the user's, and older Narwhals fails to say so.
    elif not series.implementation.is_polars() and nw.is_ordered_categorical(series):
        order = list(series.cat.get_categories())
    return replace(_labelled(_objects(series), order), declared=True)


def _from_series(series: nw.Series[Any]) -> RawColumn:
    dtype = series.dtype
    if dtype in (nw.Categorical, nw.Enum):
        return _categories(series)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        naive = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return RawColumn(ZONED, _from_array(naive.to_numpy()).values)
    if dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return _from_array(series.to_numpy())
    if (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count():
        return _from_array(series.to_numpy())
    return _from_objects(_objects(series))
