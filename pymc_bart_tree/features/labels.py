"""The labels of rows and columns, and what is said when they disagree."""

from typing import Any

import pandas as pd
import xarray as xr

from pymc_bart_tree.common import warn


def axis_labels(values: Any) -> list[Any]:
    """Return a pandas Index, or None, for each axis of a container. There is at least one."""
    if isinstance(values, xr.DataArray) and values.ndim:
        return [values.indexes.get(dim) for dim in values.dims]
    return list(values.axes) if isinstance(values, pd.Series | pd.DataFrame) else [None]


def column_labels(coords: Any) -> list[str] | None:
    """Return coords as the names of columns, unless they only count them."""
    if coords is None or list(coords) == list(range(len(coords))):
        return None
    return list(map(str, coords))


def warn_about_order(first: str, ours: Any, second: str, theirs: Any) -> None:
    """Warn if values that are paired by position have labels in another order."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return
    ours, theirs = (pd.Index(x, tupleize_cols=False).to_flat_index() for x in (ours, theirs))
    if not ours.equals(theirs) and ours.isin(theirs).all() and theirs.isin(ours).all():
        warn(
            f"{second} has the same index labels as {first}, in another order, and they are "
            "paired by position. Align them, here and in the likelihood, as with "
            "`y = y.loc[X.index]`. If position is what you mean, pass `.to_numpy()`."
        )
