"""Open whatever holds the predictors, keeping the names of its columns and rows."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_bart_tree._limits import MAX_COLUMNS, MAX_ROWS
from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features.labels import axis_labels, column_labels, warn_about_order
from pymc_bart_tree.features.raw import RawColumn, read_column


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, each read only when it is asked for."""

    names: list[str] | None  # None if the source has no names.
    sources: list[Any]  # Whatever `read_column` takes.
    n_rows: int
    index: pd.Index | None = None  # The labels of the rows.
    from_array: bool = False  # One dtype serves all columns, so seconds may stand for times.
    checked: bool = False  # Its text has been through `warn_about_levels`.
    weights: str | None = None  # A column that is no feature, unless a fit names it.
    paired: dict[str, Any] = field(default_factory=dict)  # The indexes of vectors that go with it.

    def __post_init__(self) -> None:
        _check_size(self.n_rows, len(self.sources))
        names = pd.Index(self.names or [])
        if names.has_duplicates:
            repeated = some(list(names[names.duplicated()]))
            raise ValueError(f"X has several columns named {repeated}.")

    @property
    def column_names(self) -> list[str]:
        """The names, or x0, x1, ..."""
        return self.names or [f"x{position}" for position in range(len(self.sources))]

    def column(self, position: int) -> RawColumn:
        """Read one column."""
        try:
            return read_column(self.sources[position])
        except TypeError as error:
            name = self.names[position] if self.names else position
            raise TypeError(f"Column {name!r} of X cannot be used: {error}.") from None

    def readable(self) -> dict[str, RawColumn]:
        """Read every column that can be read, by name."""
        columns = {}
        for position, name in enumerate(self.column_names):
            with suppress(TypeError):
                columns[name] = self.column(position)
        return columns

    def select(self, positions: Sequence[int], names: list[str] | None) -> "Table":
        """Return some columns, under these names."""
        sources = [self.sources[at] for at in positions]
        return replace(self, names=names, sources=sources, weights=None)

    def without(self, position: int) -> "Table":
        """Return all the columns but one."""
        kept = [at for at in range(len(self.sources)) if at != position]
        return self.select(kept, self.names and [self.names[at] for at in kept])

    def with_column(self, name: str, values: Any) -> "Table":
        """Return the table with a column replaced, or added at the end."""
        columns = dict(zip(self.column_names, self.sources, strict=True)) | {name: values}
        return replace(self, names=list(columns), sources=list(columns.values()))

    def check_has_rows(self, argument: str = "X") -> None:
        """Refuse a table without rows."""
        if not self.n_rows:
            raise ValueError(f"{argument} has no rows.")

    def pair_with(self, title: str, index: Any) -> None:
        """Warn if a vector has the labels of the rows, or of an earlier one, in another order."""
        if index is not None and len(index) == self.n_rows:
            earlier = {"X": self.index, **self.paired}.items()
            if not any(warn_about_order(*other, title, index) for other in earlier):
                self.paired[title] = index

    def take(self, rows: Array | slice) -> "Table":
        """Return some rows, read, and without their labels."""
        columns = [self.column(position) for position in range(len(self.sources))]
        columns = [replace(column, values=column.values[rows]) for column in columns]
        return replace(self, sources=columns, n_rows=columns[0].values.size, index=None, paired={})


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"X has {rows:,} rows, and the limit is {MAX_ROWS:,}.")
    if not 0 < columns <= MAX_COLUMNS:
        raise ValueError(f"X has {columns:,} columns, and must have 1 to {MAX_COLUMNS:,}.")


def has_no_columns(X: Any) -> bool:
    """Say whether X is None, or a table of rows alone, which `read_table` would refuse."""
    return X is None or getattr(X, "shape", ())[1:] == (0,)


def match_columns(names: Sequence[str], named: bool, table: Table) -> list[int]:
    """Find the wanted columns in a table. `named` says that `names` are the user's."""
    place = {name: position for position, name in enumerate(table.names or [])}
    if table.weights in place and table.weights not in names:
        skipped = place[table.weights]
        return [at + (at >= skipped) for at in match_columns(names, named, table.without(skipped))]
    missing = [name for name in names if name not in place]
    if named and place and missing:
        raise ValueError(f"X lacks the column(s) {some(missing)} that the fit used.")
    if not (named and place) and len(table.sources) != len(names):
        raise ValueError(
            f"X has {len(table.sources)} column(s), and the fit used {len(names)}: "
            f"{some(list(names))}. A single row must have shape (1, {len(names)})."
        )
    if not missing:
        return [place[name] for name in names]
    if len(place) > 1 and list(place) != list(map(str, range(len(place)))):
        warn(
            f"The columns of X ({some(list(place))}) are read by position, because the fit has no "
            "column names: it was given an array, or a pm.Data, which drops a frame's names. Check "
            "their order and pass `.to_numpy()`, or fit with the frame or pymc_bart_tree.Data."
        )
    return list(range(len(names)))


def read_table(X: Any, expected: Sequence[str] = ()) -> Table:
    """Open any table, vector or labelled row.

    `expected` has the names of the columns wanted. They tell a labelled row from a column, and
    which dimension of a DataArray holds the columns.
    """
    if isinstance(X, Table):
        return X
    if sparse.issparse(X):
        raise TypeError("X is a sparse matrix. Pass X.toarray().")
    X = _in_a_common_type(X)
    if isinstance(X, pd.Series | xr.DataArray) and X.ndim == 1 and _is_one_row(X, expected):
        values = [np.fromiter([value], object) for value in np.asarray(X)]
        return Table(list(map(str, axis_labels(X)[0])), values, 1)
    if isinstance(X, xr.DataArray):
        return _read_data_array(X, expected)
    if isinstance(X, Mapping):
        return _read_mapping(X)
    if isinstance(X, pd.DataFrame):  # Narwhals wants distinct names, and Table says so better.
        frame = _read_frame(nw.from_native(X.set_axis(range(X.shape[1]), axis=1)))
        return replace(frame, names=list(map(str, X.columns)))
    frame = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame | nw.Series):
        return _read_frame(frame)
    if hasattr(X, "get_value"):  # A PyMC data container.
        codes = getattr(getattr(X, "tag", None), "bart_codes", None)
        return codes.unpack(X.get_value()) if codes else _read_array(X.get_value())
    return _read_array(X)


def _in_a_common_type(X: Any) -> Any:
    """Convert the rarer containers whose labels NumPy would drop."""
    if isinstance(X, pd.Index | pd.api.extensions.ExtensionArray):
        return X.to_frame() if isinstance(X, pd.MultiIndex) else pd.Series(X).rename(None)
    if hasattr(type(X), "_asdict"):  # A named tuple.
        return X._asdict()
    if isinstance(X, list | tuple) and X:
        first = _in_a_common_type(X[0])
        if isinstance(first, Mapping | pd.Series):
            return pd.DataFrame([dict(_in_a_common_type(row)) for row in X])
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "schema"):
        return sys.modules["pyarrow"].table(X)
    if isinstance(X, np.ndarray | np.void) and X.dtype.names:
        return {name: X[name] for name in X.dtype.names}
    return X


def _is_one_row(vector: pd.Series | xr.DataArray, expected: Sequence[str]) -> bool:
    labels = axis_labels(vector)[0]
    if labels is None or not expected:
        return False
    numbered = labels.dtype.kind in "iu"
    if len(expected) == 1:
        return not numbered and expected[0] in map(str, labels)
    return not numbered or len(labels) == len(expected)


def _read_data_array(X: xr.DataArray, expected: Sequence[str]) -> Table:
    if X.ndim == 2 and expected:
        down, across = (set(expected) <= set(column_labels(each) or ()) for each in axis_labels(X))
        X = X.T if down and not across else X
    table, labels = _read_array(X.to_numpy()), axis_labels(X)
    return replace(table, names=column_labels(labels[1]) if X.ndim == 2 else None, index=labels[0])


def _read_mapping(X: Mapping[Any, Any]) -> Table:
    """Read columns by name. A single value serves every row."""
    vectors = {
        name: read_table(value)
        for name, value in X.items()
        if hasattr(value, "__len__") and not isinstance(value, str | bytes) and np.ndim(value)
    }
    sizes = {(table.n_rows, len(table.sources)) for table in vectors.values()} or {(1, 1)}
    rows, width = sizes.pop()
    if sizes or width != 1:
        raise ValueError("X is a mapping, so each of its values must be a vector of one length.")
    indexes = {name: table.index for name, table in vectors.items() if table.index is not None}
    first = next(iter(indexes), None)
    for name, index in indexes.items():
        warn_about_order(f"column {first!r} of X", indexes[first], f"Column {name!r}", index)
    sources = [
        vectors[name].sources[0] if name in vectors else _repeated(value, rows)
        for name, value in X.items()
    ]
    return Table(list(map(str, X)), sources, rows, indexes.get(first))


def _repeated(value: Any, rows: int) -> Array:
    value = value.to_numpy() if isinstance(value, xr.DataArray) else value
    one = value[None] if isinstance(value, np.ndarray) else np.fromiter([value], object)
    return one.repeat(rows)


def _read_frame(frame: Any) -> Table:
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    index = axis_labels(frame.to_native())[0]
    if isinstance(frame, nw.Series):
        names = [str(frame.name)] if frame.name else None
        return Table(names, [frame], len(frame), index, from_array=names is None)
    _check_size(*frame.shape)
    return Table(list(map(str, frame.columns)), list(frame.iter_columns()), len(frame), index)


def _read_array(X: Any) -> Table:
    if isinstance(X, list | tuple):
        array = np.array(X, dtype=object)
        if any(isinstance(row, np.ma.MaskedArray) for row in X):
            array = np.ma.array(array, mask=[np.ma.getmaskarray(row) for row in X])
    else:
        array = X if isinstance(X, np.ma.MaskedArray) else np.asarray(X)
    if array.dtype.names:
        return read_table(array)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"X must be a table of rows by columns, or a vector; got {type(X).__name__} "
            f"of shape {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    _check_size(*array.shape)
    return Table(None, list(array.T), len(array), from_array=True)
