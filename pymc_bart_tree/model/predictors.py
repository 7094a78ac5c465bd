"""A term's X: its matrix in the graph, and what that matrix's columns stand for."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.common import Array, some, warn
from pymc_bart_tree.features import Schema, Table, read_table
from pymc_bart_tree.features.codes import Codes, ColumnCode
from pymc_bart_tree.model.data import matrix_digest
from pymc_bart_tree.model.graphs import current_value, has_dims


@dataclass(frozen=True, eq=False)
class Predictors:
    """How to read the matrix that reaches a term, in any copy of its model."""

    codes: Codes
    coords: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # That named the columns.
    # Each `Data` behind X, by name, with the digests of what `encode` made for it.
    containers: dict[str, Collection[bytes]] = field(default_factory=dict)
    is_container: bool = False  # X is that `Data` itself, and not an expression of it.

    def read(self, matrix: Array) -> Table:
        """The table behind a matrix."""
        if self.is_container:
            self._warn_unless_encoded(next(iter(self.containers)), matrix)
        return self.codes.unpack(matrix)

    def _warn_unless_encoded(self, name: str, matrix: Array) -> None:
        ambiguous = self.codes.named and matrix.shape[-1] > 1
        if ambiguous and matrix_digest(matrix) not in self.containers[name]:
            warn(
                f"The values of '{name}' did not come straight from encode. pm.do drops a frame's "
                f"names, so they are read by position, as {some(self.codes.names)}. Match them by "
                f"name with pymc_bart_tree.encode(model['{name}'], X_new)."
            )

    def has_columns_of(self, schema: Schema) -> bool:
        """Whether a fit used these columns and no others, in any order."""
        if self.codes.named and schema.named:
            return set(self.codes.names) == set(schema.given.names)
        return len(self.codes.names) == len(schema.given.names)

    def check_sources(self, model: Any) -> None:
        """Check what only the model shows: the data behind an expression, and their coords."""
        if not self.is_container:  # Otherwise `read` sees the container's own values.
            for name in self.containers.keys() & model.named_vars.keys():
                self._warn_unless_encoded(name, current_value(model[name], "X"))
        for dim, declared in self.coords.items():
            now = tuple(model.coords.get(dim) or ())
            if now != declared and set(now) & set(declared):
                raise ValueError(
                    f"The coords of '{dim}' are now {some(list(now))}, but a BART term reads those "
                    f"columns by position, as {some(list(declared))}. Keep that order."
                )


class TermData(NamedTuple):
    """The X of a term that is being declared."""

    table: Table  # What it holds now.
    variable: Any = None  # If it is a variable of the model: that, with its rows first.
    predictors: Predictors | None = None  # And how to read it later.
    row_dim: str | None = None  # If it is a variable of `pymc.dims`.


def open_data(X: Any, dims: tuple[Any, ...] | None, Y: Any) -> TermData:
    """Open a table, or a variable of the model in context."""
    X, row_dim = rows_first(X, dims, Y)
    if not isinstance(X, Variable):
        return TermData(read_table(X))
    matrix = current_value(X, "X")
    if hasattr(X.tag, "bart_codes"):
        predictors = Predictors(X.tag.bart_codes, {}, {X.name: X.tag.bart_digests}, True)
    else:
        predictors = _trace_columns(X, matrix, pm.modelcontext(None))
    return TermData(predictors.read(matrix), X, predictors, row_dim)


def rows_first(X: Any, dims: tuple[Any, ...] | None, Y: Any) -> tuple[Any, str | None]:
    """An X with named dims, with its rows first; and for a variable of `pymc.dims`, their dim.

    The rows are the last of `dims`, or the one dim that X shares with Y, or else X's first.
    """
    if not (has_dims(X) or isinstance(X, xr.DataArray)):
        return X, None
    shared = [dim for dim in X.dims if dim in getattr(Y, "dims", ())]
    rows = dims[-1] if dims else shared[0] if len(shared) == 1 else next(iter(X.dims), None)
    if not has_dims(X):
        return X.transpose(rows, ...) if rows in X.dims else X, None
    if rows not in X.dims:
        raise ValueError(f"The rows' dim, the last of `dims`, must be one of X's: {X.dims}.")
    return X.transpose(rows, ...).values, rows


def _trace_columns(X: Any, matrix: Array, model: Any) -> Predictors:
    """Recover the names and codes of columns that an expression only selects or rearranges."""
    plain, coords, containers = read_table(matrix).column_names, {}, {}
    found: dict[int, tuple[ColumnCode, bool]] = {}  # A column's code, and whether it is named.
    for source in graph_inputs([X]):
        if getattr(source.type, "ndim", None) != 2:
            continue
        if codes := getattr(source.tag, "bart_codes", None):
            containers[source.name] = source.tag.bart_digests
            origins = _origins(X, matrix, source, axis=1)
            found |= {at: (codes.columns[origin], codes.named) for at, origin in origins.items()}
            continue
        for axis, dim in enumerate(model.named_vars_to_dims.get(source.name, ())):
            names = model.coords.get(dim)
            if names is not None and all(isinstance(name, str) for name in names):
                for at, origin in _origins(X, matrix, source, axis).items():
                    found[at] = ColumnCode.of_numbers(str(names[origin])), True
                    coords[dim] = tuple(names)
    pairs = [found.get(at, (ColumnCode.of_numbers(name), False)) for at, name in enumerate(plain)]
    columns, names = [code for code, _ in pairs], [code.column.name for code, _ in pairs]
    named = all(is_named for _, is_named in pairs) and len(set(names)) == len(names)
    return Predictors(Codes(columns, names if named else plain, named), coords, containers)


def _origins(X: Any, matrix: Array, source: Any, axis: int) -> dict[int, int]:
    """For each column of X that copies a line of `source`, that line's place along `axis`.

    X is evaluated with a mark of its own all along each line. A column is a copy if it then holds
    one mark, and otherwise holds only values of that line.
    """
    values = np.moveaxis(current_value(source, "X"), axis, 1)
    if source is X:
        return dict(enumerate(range(values.shape[1]))) if axis == 1 else {}
    marks = (1009 + 7 * np.arange(values.shape[1])).astype(values.dtype)
    marked = np.moveaxis(np.broadcast_to(marks, values.shape), 1, axis)
    try:
        result = current_value(X, "X", {source: marked})
    except (IndexError, ValueError, np.linalg.LinAlgError):  # It does more than rearrange.
        return {}
    if result.shape != matrix.shape or not result.size:
        return {}
    origins = {}
    for at, (seen, real) in enumerate(zip(*map(np.atleast_2d, (result.T, matrix.T)), strict=True)):
        lines = np.flatnonzero(marks == seen[0])
        if lines.size == 1 and (seen == seen[0]).all() and np.isin(real, values[:, lines]).all():
            origins[at] = int(lines[0])
    return origins if len(set(origins.values())) == len(origins) else {}
