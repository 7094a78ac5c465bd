"""A model's data, fed from a table by name."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_bart_tree._warn import quietly, some
from pymc_bart_tree.analysis.whole_model.forests import Forest
from pymc_bart_tree.analysis.whole_model.graph import Source
from pymc_bart_tree.features.codes import Codes, ColumnCode
from pymc_bart_tree.features.labels import column_labels
from pymc_bart_tree.features.raw import NUMBER, RawColumn
from pymc_bart_tree.features.tables import Table, match_columns
from pymc_bart_tree.kernels.jit import Array


@dataclass(frozen=True, eq=False)
class Container:
    """A vector or a matrix with a line for each row."""

    variable: Any  # Its input in the graph.
    source: Source
    axis: int  # That of the rows.
    title: str  # For messages.
    names: list[str]  # Of the columns that it takes from a table.
    named: bool  # Whether those are the user's.
    codes: Codes | None  # None if it holds plain numbers.
    forest: Forest | None  # One whose X it is.

    def own_columns(self) -> dict[str, RawColumn]:
        """Return what it holds in the model."""
        own = np.moveaxis(self.source.own, self.axis, 0)
        own = own.reshape(len(own), -1)
        codes = self.codes or Codes(list(map(ColumnCode.of_numbers, self.names)), self.names, True)
        table = codes.unpack(own)
        return {name: table.column(at) for at, name in enumerate(self.names)}

    def read(self, table: Table) -> Array:
        """Return its value for a table that has its columns."""
        columns = [table.column(at) for at in match_columns(self.names, True, table)]
        if self.codes is None:
            values = np.column_stack(list(map(self._numbers, self.names, columns)))
        else:
            with quietly():  # The fit, and not the model, says which levels are new.
                values = self.codes.pack(replace(table, names=None, sources=columns))
        values = values[:, 0] if self.variable.ndim == 1 else np.moveaxis(values, 0, self.axis)
        return np.ascontiguousarray(values, self.variable.dtype)

    def _numbers(self, name: str, column: RawColumn) -> Array:
        values, dtype, problem = numbers_in(column), np.dtype(self.variable.dtype), None
        if values is None:
            problem = (
                "is not numeric. Give the numbers that the model was given. For groups those are "
                f"positions, as in `pd.Categorical(X[{name!r}], categories=groups).codes`"
            )
        elif np.isnan(values).any():
            problem = "has missing values. Only a forest takes those"
        elif dtype.kind != "f":
            with np.errstate(invalid="ignore"):
                if wrong := np.unique(values[values.astype(dtype) != values]).tolist():
                    problem = f"has {some(wrong, 3)}, where the model needs values of type {dtype}"
        if values is None or problem:
            raise ValueError(f"Column {name!r} of X feeds {self.title}, and {problem}.")
        return values


def numbers_in(column: RawColumn) -> Array | None:
    """Return a column as floats, if it holds numbers or its labels spell them."""
    if column.labels is None:
        return column.values.astype(float) if column.kind == NUMBER else None
    truths = {"False": "0", "True": "1"}
    try:
        return np.array([*(float(truths.get(x, x)) for x in column.labels), np.nan])[column.values]
    except ValueError:
        return None


def open_container(
    variable: Any, source: Source, axis: int, model: Any, forest: Forest | None, copies: Any
) -> Container:
    """Find the columns that a source takes. `forest` is one whose X it is."""
    original = source.original
    is_named = original.name in model.named_vars
    title = f"the data '{original.name}'"
    codes = deepcopy(getattr(original.tag, "bart_codes", None), copies)
    names: list[str] | None
    if hasattr(original.tag, "bart_column"):
        title, names = "the treatment", [original.tag.bart_column]
    elif codes is not None:
        names = codes.names if codes.named else None
    elif forest is not None and (forest.codes.named or not is_named):
        codes, names = forest.codes, forest.codes.names if forest.codes.named else None
        title = title if is_named else f"the forest '{forest.spec.name}'"
    elif variable.ndim == 1:
        names = [original.name]
    else:
        dims = model.named_vars_to_dims.get(original.name) or (None, None)
        names = column_labels(model.coords.get(dims[1 - axis]))
    if names is not None:
        return Container(variable, source, axis, title, names, True, codes, forest)
    width = source.own.size // source.own.shape[axis]
    names = forest.spec.schema.given.names if forest else [f"x{at}" for at in range(width)]
    named = forest is not None and forest.spec.schema.named
    return Container(variable, source, axis, title, names, named, codes, forest)


def columns_read(table: Table, containers: Sequence[Container]) -> Table:
    """Return the columns that the containers take, under the names by which they take them."""
    names = list(dict.fromkeys(name for container in containers for name in container.names))
    is_one_list = all(container.names == names for container in containers)
    if is_one_list and not (table.names and any(container.named for container in containers)):
        is_among = table.names is not None and set(names) <= set(table.names)
        positions = match_columns(names, is_among, table)
    else:
        for container in containers:
            if missing := [name for name in container.names if name not in table.column_names]:
                how = (
                    "Each container takes its columns by name."
                    if container.named
                    else "It has no column names, so they are x0, x1, ... Give X those, or give "
                    "the model a frame, pymc_bart_tree.Data, or coords for the columns."
                )
                raise ValueError(
                    f"X lacks the column(s) {some(missing)}, for {container.title}. {how}"
                )
        positions = [table.column_names.index(name) for name in names]
    return replace(table, names=names, sources=[table.column(at) for at in positions])
