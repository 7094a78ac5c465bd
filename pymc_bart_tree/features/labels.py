"""The labels of rows and columns, and what is said when they disagree."""

import hashlib
from typing import Any

import numpy as np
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


def warn_about_order(first: str, ours: Any, second: str, theirs: Any) -> bool:
    """Warn if values that are paired by position have labels in another order, and say if so."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    ours, theirs = (pd.Index(x, tupleize_cols=False).to_flat_index() for x in (ours, theirs))
    differs = not ours.equals(theirs) and ours.isin(theirs).all() and theirs.isin(ours).all()
    if differs:
        _warn_of_order(first, second)
    return bool(differs)


def order_digest(index: Any) -> str:
    """Return a fingerprint of some labels, and then one of their order, for a result to keep."""
    if index is None:
        return ""
    hashes = pd.util.hash_array(index.to_flat_index().map(str).to_numpy(object))
    return " ".join(hashlib.sha256(x.tobytes()).hexdigest()[:16] for x in (np.sort(hashes), hashes))


def warn_about_kept_order(first: str, digest: str, second: str, theirs: Any) -> None:
    """Do as `warn_about_order` does, for labels of which only that fingerprint was kept."""
    own = order_digest(theirs)
    if own != digest and own.partition(" ")[0] == digest.partition(" ")[0]:
        _warn_of_order(first, second)


def _warn_of_order(first: str, second: str) -> None:
    warn(
        f"{second} has the same index labels as {first}, in another order, and they are paired by "
        "position. Align them, here and in the likelihood, as with `y = y.loc[X.index]`. If "
        "position is what you mean, pass `.to_numpy()`."
    )
