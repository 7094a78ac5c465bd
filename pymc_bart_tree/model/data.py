"""Tables in PyMC's data containers, which hold only numbers."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_bart_tree.features.schema import Schema, column_names
from pymc_bart_tree.features.tables import Table, read_table
from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.arguments import categorical_columns, current_value


class _Container(TensorSharedVariable):
    """Takes only what `encode` made for it.

    `pm.set_data` strips a frame of its names, so one with its columns in another order could
    not otherwise be told from the right one.
    """

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        if _digest(new_value) not in self.tag.bart_digests:
            raise ValueError(
                f"New rows for '{self.name}' must come straight from encode, which matches "
                f"columns by name: pm.set_data({{'{self.name}': pymc_bart_tree.encode("
                f"model['{self.name}'], X_new)}})."
            )
        super().set_value(new_value, borrow)


def _digest(values: Any) -> bytes:
    values = np.ascontiguousarray(values)
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).digest()


def Data(
    name: str, X: Any, *, categorical: Any = None, dims: Sequence[str | None] | None = None
) -> Any:
    """`pm.Data` for a table with column names, categories, times or missing values.

    Pass the result to `BART`, and replace it with `pm.set_data({name: encode(x, X_new)})`.
    Its numbers are codes: give linear terms a `pm.Data` of their own.

    Parameters
    ----------
    name, dims
        As in `pm.Data`, for a matrix.
    X, categorical
        As in `BART`.
    """
    table = read_table(X)
    schema = Schema.learn(table, categorical_columns(categorical, column_names(table), {}))
    packed = _packed(schema, table)
    container = pm.Data(name, packed, dims=dims)
    container.__class__ = _Container
    container.tag.bart_schema, container.tag.bart_digests = schema, {_digest(packed)}
    return container


def encode(data: Any, X: Any) -> Array:
    """Turn new rows into the value that `pm.set_data` needs for a `Data` container.

    Columns are matched by name and levels by label.

    Parameters
    ----------
    data
        What `Data` returned, which is also `model[name]`.
    X
        The new rows.
    """
    schema = getattr(getattr(data, "tag", None), "bart_schema", None)
    if schema is None:
        raise TypeError("The first argument of encode must be what pymc_bart_tree.Data returned.")
    packed = _packed(schema, X)
    data.tag.bart_digests.add(_digest(packed))
    return packed


def _packed(schema: Schema, X: Any) -> Array:
    packed = schema.pack(X)
    with np.errstate(over="ignore"):
        rounded = packed.astype(pytensor.config.floatX)
    if (np.isinf(rounded) != np.isinf(packed)).any():
        raise ValueError("X has values too large for floatX=float32. Rescale them.")
    return rounded


def open_predictors(X: Any, model: Any) -> tuple[Table, Schema | None]:
    """The table behind a term's X, and the schema that packed it if it is a `Data`."""
    table = read_table(current_value(X, "X"))
    if not isinstance(X, Variable):
        return table, None
    dims = model.named_vars_to_dims.get(X.name, ())
    names = model.coords.get(dims[1]) if len(dims) == 2 else None
    if names is not None and all(isinstance(name, str) for name in names):
        table = replace(table, names=[str(name) for name in names])
    return table, getattr(X.tag, "bart_schema", None)
