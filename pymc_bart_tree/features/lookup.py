"""Find what an argument refers to: columns of a table, or a vector that goes with its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_bart_tree.common import some
from pymc_bart_tree.features.labels import axis_labels, column_labels
from pymc_bart_tree.features.raw import RawColumn
from pymc_bart_tree.features.suspicions import warn_about_spelling
from pymc_bart_tree.features.tables import Table, read_table


def find_column(names: Sequence[str], key: Any, argument: str) -> int:
    """Return the position of a column that is given by name or by position."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        if str(key) in names and names.index(str(key)) != key:
            raise ValueError(
                f"In `{argument}`, {key} is both a position and another column's name. "
                f"Give the name as a string, such as '{key}'."
            )
        return int(key)
    raise ValueError(
        f"`{argument}` has {key!r}, which is not a column of X. Give a position from 0 to "
        f"{len(names) - 1}, or one of: {some(list(names), 100)}."
    )


def chosen_columns(chosen: Any, names: list[str], argument: str) -> set[int]:
    """The positions of none, one or several columns, given by name or by position."""
    if chosen is None:
        return set()
    keys = list(chosen) if np.ndim(chosen) or isinstance(chosen, set) else [chosen]
    return {find_column(names, key, argument) for key in keys}


def column_or_vector(table: Table, values: Any, argument: str, strict: bool = False) -> RawColumn:
    """Return a column of the table by its name, or a vector with a value for each of its rows.

    If `strict`, a vector whose index is not the table's is refused.
    """
    if isinstance(values, str):
        column = table.column(find_column(table.column_names, values, argument))
    else:
        column, index = _read_vector(values, table.n_rows, argument)
        if strict and not (index is None or table.index is None or table.index.equals(index)):
            raise ValueError(
                f"`{argument}` is not aligned with X: their indexes differ. Align them, as with "
                f"`{argument}.loc[X.index]`. If position is what you mean, pass `.to_numpy()`."
            )
        table.pair_with(f"`{argument}`", index)
    if column.labels is not None:
        warn_about_spelling(f"`{argument}`", column.distinct())
    return column


def _read_vector(values: Any, rows: int, argument: str) -> tuple[RawColumn, Any]:
    """Return a vector of a given length, and its index if it has one."""
    wanted = f"`{argument}` must name a column of X, or have a value for each of its rows"
    try:
        own = read_table(values)
        column = own.column(0)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {values!r:.60}.") from None
    if (own.n_rows, len(own.sources)) != (rows, 1):
        raise ValueError(
            f"{wanted}. X has {rows} rows, and `{argument}` has {own.n_rows} of "
            f"{len(own.sources)} column(s)."
            + " For several columns, pass a tuple."
            * (argument == "by")
        )
    return column, own.index


def keyed_by_name(values: Any, names: Sequence[str], argument: str) -> pd.Series | None:
    """Return a mapping from columns with their names as its keys, or None if it is no mapping."""
    if isinstance(values, xr.DataArray) and column_labels(axis_labels(values)[0]):
        values = values.to_series()
    if not isinstance(values, Mapping | pd.Series):
        return None
    keys = [names[find_column(names, key, argument)] for key, _ in values.items()]
    return pd.Series([value for _, value in values.items()], keys, dtype=object)
