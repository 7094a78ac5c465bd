"""Tables in PyMC's data containers, which hold only numbers."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_bart_tree._types import ColumnKeys, TableLike
from pymc_bart_tree.common import Array, one_at_a_time, some, warn
from pymc_bart_tree.features import Codes, chosen_columns, read_table


class _Container(TensorSharedVariable):
    """Takes only what `encode` made for it.

    `pm.set_data` strips a frame of its names, so one with its columns in another order could
    not otherwise be told from the right one.
    """

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        if matrix_digest(new_value) not in self.tag.bart_digests:
            raise ValueError(
                f"New rows for '{self.name}' must come straight from encode, which matches "
                f"columns by name: pm.set_data({{'{self.name}': pymc_bart_tree.encode("
                f"model['{self.name}'], X_new)}})."
            )
        super().set_value(new_value, borrow)


def matrix_digest(values: Any) -> bytes:
    """By which a container knows what `encode` made."""
    values = np.ascontiguousarray(values)
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).digest()


@one_at_a_time()
def Data(
    name: str,
    X: TableLike,
    *,
    categorical: ColumnKeys | None = None,
    dims: Sequence[str | None] | None = None,
) -> TensorSharedVariable:
    """Add a data container for a table with column names, categories, times or missing values.

    `pm.Data` holds only numbers. Pass this one to `BART`, and replace its rows with `encode`. Its
    numbers are codes, so give linear terms a `pm.Data` of their own.

    Parameters
    ----------
    name : str
        The container's name in the model.
    X : table
        The predictors: an array, a data frame or other labelled table.
    categorical : str, int or list, optional
        Names or positions of columns to treat as unordered, whatever their dtype.
    dims : tuple of str, optional
        The names of the rows' and the columns' dims.

    Returns
    -------
    TensorSharedVariable
        A matrix of shape (rows, columns). PyMC drops a frame's names, so it refuses any value from
        `pm.set_data` that did not come straight from `encode`, and warns of one from `pm.do`.

    Raises
    ------
    ValueError
        If X cannot be read as a table, or `categorical` names no column.

    See Also
    --------
    encode : New rows for the container.

    Examples
    --------
    >>> import pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> X = pd.DataFrame({"soil": ["clay", "sand", None] * 20, "rain": range(60)})
    >>> y = X["rain"] / 20 + (X["soil"] == "sand")
    >>> with pm.Model():
    ...     f = pbt.BART("f", pbt.Data("x", X), y)
    ...     _ = pm.Normal("y", f, 0.3, observed=y, shape=f.shape)
    """
    table = read_table(X)
    codes = Codes.learn(table, chosen_columns(categorical, table.column_names, "categorical"))
    packed = _packed(codes, table)
    container = pm.Data(name, packed, dims=dims)
    container.__class__ = _Container
    container.tag.bart_codes, container.tag.bart_digests = codes, {matrix_digest(packed)}
    return container


@one_at_a_time()
def encode(data: TensorSharedVariable, X: TableLike) -> Array:
    """Turn new rows into the value that `pm.set_data` or `pm.do` needs for a `Data` container.

    Parameters
    ----------
    data : TensorSharedVariable
        What `Data` returned, which is also `model[name]`.
    X : table
        The new rows. Columns are matched by name, and levels by label.

    Returns
    -------
    ndarray
        The codes, of shape (rows, columns).

    Raises
    ------
    TypeError
        If `data` did not come from `Data`.
    ValueError
        If X lacks a column, or one has changed its kind.

    See Also
    --------
    predict : Predictions that need no container.

    Examples
    --------
    >>> import pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> with pm.Model():
    ...     x = pbt.Data("x", pd.DataFrame({"soil": ["clay", "sand"] * 20, "rain": range(40)}))
    ...     pm.set_data({"x": pbt.encode(x, {"rain": [12.5], "soil": ["sand"]})})
    >>> x.get_value().shape
    (1, 2)
    """
    codes = getattr(getattr(data, "tag", None), "bart_codes", None)
    if codes is None:
        raise TypeError(
            "The first argument of encode must be what pymc_bart_tree.Data returned. If pm.do "
            "replaced it, pass the container of the original model."
        )
    packed = _packed(codes, X)
    data.tag.bart_digests.add(matrix_digest(packed))
    return packed


def _packed(codes: Codes, X: Any) -> Array:
    packed = codes.pack(X)
    if pytensor.config.floatX == "float64":
        return packed
    with np.errstate(over="ignore"):
        rounded = packed.astype(pytensor.config.floatX)
    if (np.isinf(rounded) != np.isinf(packed)).any():
        raise ValueError("X has values too large for floatX=float32. Rescale them.")
    merged = [
        name
        for name, before, after in zip(codes.names, packed.T, rounded.T, strict=True)
        if np.unique(after).size < 0.9 * np.unique(before).size
    ]
    if merged:
        warn(
            f"Under floatX=float32, distinct values of {some(merged)} round to one. Subtract an "
            "offset, such as the first time, or use float64."
        )
    return rounded
