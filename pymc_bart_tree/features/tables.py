"""Read whatever holds the predictors into plain columns."""

import datetime
import numbers
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from pymc_bart_tree._limits import MAX_COLUMNS, MAX_ROWS
from pymc_bart_tree._warn import some
from pymc_bart_tree.kernels.jit import Array

NUMBER, DATETIME, ZONED, DURATION = "number", "datetime", "datetime with a time zone", "duration"
UNORDERED, ORDERED = "unordered", "ordered"


@dataclass(frozen=True)
class RawColumn:
    """A column as it was given. Times are in seconds."""

    kind: str
    values: Array  # Numbers with NaN for gaps; or with `labels`, positions in it and -1 for gaps.
    labels: list[str] | None = None

    def as_labels(self) -> "RawColumn":
        """Read numbers as the names of levels."""
        return self if self.labels is not None else _labelled(self.values)


@dataclass(frozen=True)
class Table:
    """Columns of one length, each read only when it is asked for."""

    names: list[str] | None  # None if the source has no names.
    sources: list[Any]  # Narwhals series or NumPy vectors.
    n_rows: int

    def column(self, position: int) -> RawColumn:
        """Read one column."""
        source = self.sources[position]
        try:
            return _from_series(source) if isinstance(source, nw.Series) else _from_array(source)
        except TypeError as error:
            name = self.names[position] if self.names else position
            raise TypeError(f"Column {name!r} of X cannot be used: {error}.") from None

    def is_categorical(self, position: int) -> bool:
        """Whether a column's dtype says that it holds categories."""
        source = self.sources[position]
        return isinstance(source, nw.Series) and source.dtype in (nw.Categorical, nw.Enum)


def label(value: Any) -> str:
    """The name of a level, the same whatever the dtype: 1, 1.0 and "1" are one level."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _labelled(values: Array, order: list[Any] | None = None) -> RawColumn:
    positions, distinct = pd.factorize(values)
    names = [label(value) for value in distinct]
    labels = list(dict.fromkeys(names if order is None else map(label, order)))
    place = {name: index for index, name in enumerate(labels)}
    positions = np.array([*(place[name] for name in names), -1])[positions]
    return RawColumn(UNORDERED if order is None else ORDERED, positions, labels)


def _seconds(values: Array) -> Array:
    """Whole seconds and the rest apart, so that the result is the same in every unit."""
    if values.dtype.kind == "M":
        values = values.astype("M8[s]") if np.datetime_data(values.dtype)[0] in "YM" else values
        values = values - np.datetime64(0, "s")
    second = np.timedelta64(1, "s")
    whole = values.astype("m8[s]")
    return whole / second + (values - whole) / second


def _blanked(values: Array, gaps: Array) -> Array:
    return np.where(gaps, np.array(None), values)


def _from_objects(values: Array) -> RawColumn:
    gaps = pd.isna(values)
    present = values[~gaps]
    types = set(map(type, present))

    def all_are(*kinds: Any) -> bool:
        return all(issubclass(found, kinds) for found in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return _from_array(pd.to_timedelta(_blanked(values, gaps)).to_numpy())
    if all_are(numbers.Real, Decimal, np.bool_):
        return RawColumn(NUMBER, np.where(gaps, np.nan, values).astype(float))
    if all_are(datetime.date, np.datetime64):
        zoned = {getattr(value, "tzinfo", None) is not None for value in present}
        if len(zoned) > 1:
            raise TypeError("it mixes times with and without a time zone")
        times = pd.to_datetime(_blanked(values, gaps), utc=True).tz_localize(None)
        return RawColumn(ZONED if zoned.pop() else DATETIME, _seconds(times.to_numpy()))
    if all_are(datetime.time):
        return _from_array(pd.to_timedelta(_blanked(values.astype(str), gaps)).to_numpy())
    if any(issubclass(found, list | dict | set | np.ndarray | complex) for found in types):
        raise TypeError("it holds lists, mappings or complex numbers")
    return _labelled(values)


def _from_array(values: Array) -> RawColumn:
    if isinstance(values, np.ma.MaskedArray):
        column, gaps = _from_array(values.data), np.ma.getmaskarray(values)
        filled = np.where(gaps, np.nan if column.labels is None else -1, column.values)
        return RawColumn(column.kind, filled, column.labels)
    if values.dtype.kind in "biuf":
        return RawColumn(NUMBER, values)
    if values.dtype.kind in "Mm":
        return RawColumn(DATETIME if values.dtype.kind == "M" else DURATION, _seconds(values))
    if values.dtype.kind in "OUST":
        return _from_objects(values.astype(object))
    raise TypeError(f"its type is {values.dtype}")


def _objects(series: nw.Series[Any]) -> Array:
    return np.fromiter(series.to_list(), object, len(series))


def _from_series(series: nw.Series[Any]) -> RawColumn:
    dtype = series.dtype
    if dtype in (nw.Categorical, nw.Enum):
        ordered = nw.is_ordered_categorical(series)
        return _labelled(_objects(series), list(series.cat.get_categories()) if ordered else None)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        naive = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return RawColumn(ZONED, _from_array(naive.to_numpy()).values)
    if dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return _from_array(series.to_numpy())
    if (dtype.is_integer() or dtype == nw.Boolean) and not series.null_count():
        return _from_array(series.to_numpy())
    return _from_objects(_objects(series))


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"X has {rows:,} rows, and the limit is {MAX_ROWS:,}.")
    if not 0 < columns <= MAX_COLUMNS:
        raise ValueError(f"X has {columns:,} columns, and must have 1 to {MAX_COLUMNS:,}.")


def _read_frame(frame: Any) -> Table:
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.Series):
        _check_size(len(frame), 1)
        return Table([str(frame.name)] if frame.name else None, [frame], len(frame))
    _check_size(*frame.shape)
    return Table([str(name) for name in frame.columns], list(frame.iter_columns()), len(frame))


def read_table(X: Any) -> Table:
    """Open an array, a list of rows, a vector, or a frame of any library Narwhals knows."""
    if isinstance(X, Table):
        return X
    if sparse.issparse(X):
        raise TypeError("X is a sparse matrix. Pass X.toarray().")
    if isinstance(X, pd.DataFrame):
        names = pd.Index([str(name) for name in X.columns])
        if names.has_duplicates:
            raise ValueError(
                f"X has several columns named {some(list(names[names.duplicated()]))}."
            )
        X = X.set_axis(names, axis=1)
    frame = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame | nw.Series):
        return _read_frame(frame)
    if hasattr(X, "get_value"):  # A PyMC data container.
        X = X.get_value()
    if isinstance(X, list | tuple):
        array = np.array(X, dtype=object)
    else:
        array = X if isinstance(X, np.ma.MaskedArray) else np.asarray(X)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"X must be a table of rows by columns, or a vector; got {type(X).__name__} "
            f"of shape {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    _check_size(*array.shape)
    return Table(None, list(array.T), len(array))
