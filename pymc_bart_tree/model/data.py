"""Tables in PyMC's data containers, which hold only numbers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from pymc_bart_tree._jit import Array
from pymc_bart_tree.features.schema import Schema, column_names
from pymc_bart_tree.features.tables import Table, read_table
from pymc_bart_tree.model.arguments import categorical_columns, current_value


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
    container = pm.Data(name, _packed(schema, table), dims=dims)
    container.tag.bart_schema = schema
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
    return _packed(schema, X)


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
