"""Tables for a model's function: training rows and new ones, in the training table's own types."""

import datetime
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_bart_tree.common import Array
from pymc_bart_tree.features import NUMBER, Column, RawColumn, read_table
from pymc_bart_tree.features.raw import ZONED, label


class NewRows(NamedTuple):
    """Rows to evaluate, with each column of the kind that it has in training."""

    size: int
    columns: dict[str, RawColumn]
    filler: int = 0  # The training row that gives the other columns.

    def take(self, rows: Array) -> "NewRows":
        """Return some of the rows."""
        columns = {name: replace(x, values=x.values[rows]) for name, x in self.columns.items()}
        return self._replace(size=len(rows), columns=columns)


NO_ROWS = NewRows(0, {})


class Frames:
    """The training table, and the tables that are made from it."""

    def __init__(self, data: Any) -> None:
        self.data, table = data, read_table(data)
        self.size, self.names, self.columns = table.n_rows, table.column_names, table.readable()

    def conformed(self, name: str, raw: RawColumn, from_array: bool) -> RawColumn:
        """Return new values as a column of the training column's kind, or raise ValueError."""
        own = self.columns[name]
        if own.labels is not None:
            return replace(raw.as_labels(), kind=own.kind)
        if own.kind == raw.kind == NUMBER:  # Large whole numbers would suffer as floats.
            return raw
        numbers = Column(name, own.kind, None, np.zeros(0)).numbers(raw, from_array)
        return RawColumn(own.kind, numbers)

    def first_rows(self, name: str, raw: RawColumn) -> Array:
        """Return the first training row that has each of a column's values, or -1 if none has."""
        own, values = self.columns[name], raw.values
        if own.labels is not None:
            places = pd.Index(own.labels).get_indexer(raw.labels or [])
            values = np.append(np.where(places < 0, -2, places), -1)[values]
        distinct, rows = np.unique(own.values, return_index=True)
        return np.append(rows, -1)[pd.Index(distinct * 1).get_indexer(values * 1)]

    def unlike(self, row: int, names: Iterable[str]) -> int:
        """Return the training row that differs from this one in most of some columns."""
        columns = (self.columns[name].values for name in names)
        return int(np.argmax(sum((x != x[row] for x in columns), np.zeros(self.size))))

    def stack(
        self, rows: Array, new: NewRows, start: int, other: Mapping[str, Array] | None = None
    ) -> Any:
        """Return a frame of some training rows, with the new ones put in at `start`.

        A column in `other` takes its values from other training rows.
        """
        is_pandas, columns = isinstance(self.data, pd.DataFrame), []
        for position, name in enumerate(self.names):
            series = self.data.iloc[:, position] if is_pandas else self.data.to_series(position)
            own, middle = (other or {}).get(name, rows), np.full(new.size, new.filler)
            if (raw := new.columns.get(name)) is not None:
                middle = self.first_rows(name, raw)
                if (is_new := middle < 0).any():
                    values, places = np.unique(raw.values[is_new], return_inverse=True)
                    extended = _extended_pandas if is_pandas else _extended_polars
                    series = extended(series, replace(raw, values=values))
                    middle[is_new] = self.size + places
            picks = np.r_[own[:start], middle, own[start:]]
            columns.append(
                series.take(picks).reset_index(drop=True) if is_pandas else series[picks]
            )
        if is_pandas:
            return pd.concat(columns, axis=1).set_axis(self.data.columns, axis=1)
        return type(self.data)(columns)


def _texts(new: RawColumn) -> list[str | None]:
    return [(new.labels or [])[at] if at >= 0 else None for at in new.values]


def _extended_pandas(series: pd.Series, new: RawColumn) -> pd.Series:
    """Return a column with some values added, and of its own dtype if that can hold them."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        known, texts = list(map(label, dtype.categories)), _texts(new)
        added = [x for x in texts if x is not None and x not in known]
        typed = pd.Index(added, dtype=object).astype(dtype.categories.dtype)
        dtype = pd.CategoricalDtype(dtype.categories.append(typed), dtype.ordered)
        codes = np.r_[series.cat.codes, pd.Index([*known, *added]).get_indexer(texts)]
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    values = pd.Series(new.in_own_type() if new.labels is None else _texts(new))
    if new.kind == NUMBER:
        with suppress(TypeError, ValueError):
            cast = values.astype(dtype)
            if dtype.kind == "f" or np.array_equal(cast.astype(float), values, equal_nan=True):
                return pd.concat([series, cast])
        return pd.concat([series.astype(float), values.astype(float)])
    values = values.dt.tz_localize("UTC") if new.kind == ZONED else values
    if isinstance(dtype, pd.PeriodDtype):
        values = values.dt.to_period(dtype.freq)
    elif set(map(type, series.dropna()[:1])) == {datetime.date}:
        values = values.dt.date
    return pd.concat([series, values.astype(dtype)])


def _extended_polars(series: Any, new: RawColumn) -> Any:
    """Return a column with some values added, and of its own dtype if that can hold them."""
    polars, dtype = nw.get_native_namespace(nw.from_native(series, series_only=True)), series.dtype
    if new.labels is not None:
        values = polars.Series(_texts(new), dtype=polars.String)
        if isinstance(dtype, polars.Enum):
            dtype = polars.Enum(list(dict.fromkeys([*dtype.categories, *values.drop_nulls()])))
        return series.cast(polars.String).append(values).cast(dtype)
    values = polars.Series(new.in_own_type(), nan_to_null=True)
    if new.kind == NUMBER and not dtype.is_float():
        is_kept = values.cast(dtype, strict=False).cast(values.dtype).equals(values)
        dtype = dtype if is_kept else polars.Float64
    return polars.concat([series.cast(dtype), values.cast(dtype).rename(series.name)])
