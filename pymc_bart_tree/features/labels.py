"""The labels of rows and columns, and what is said when they disagree."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pymc_bart_tree._warn import some, warn

if TYPE_CHECKING:
    from pymc_bart_tree.features.tables import Table


def axis_labels(values: Any) -> list[Any]:
    """A pandas Index for each axis of a labelled container, or None. There is at least one."""
    if isinstance(values, xr.DataArray) and values.ndim:
        return [values.indexes.get(dim) for dim in values.dims]
    return list(values.axes) if isinstance(values, pd.Series | pd.DataFrame) else [None]


def column_labels(coords: Any) -> list[str] | None:
    """Coords as the names of columns, unless they only count them."""
    if coords is None or list(coords) == list(range(len(coords))):
        return None
    return list(map(str, coords))


def warn_about_order(first: str, ours: Any, second: str, theirs: Any) -> None:
    """Values are paired by position, which is suspect if their labels say otherwise."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return
    ours, theirs = (pd.Index(x, tupleize_cols=False).to_flat_index() for x in (ours, theirs))
    if not ours.equals(theirs) and ours.isin(theirs).all() and theirs.isin(ours).all():
        warn(
            f"{second} has the same index labels as {first}, in another order, and they are "
            "paired by position. Align them, here and in the likelihood, as with "
            "`y = y.loc[X.index]`. If position is what you mean, pass `.to_numpy()`."
        )


def match_columns(names: Sequence[str], named: bool, table: "Table") -> list[int]:
    """Where in a table the wanted columns are. `named` says that `names` are the user's."""
    place = {name: position for position, name in enumerate(table.names or [])}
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
