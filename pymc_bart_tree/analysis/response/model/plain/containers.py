"""A model's data, fed from a table by name.

Indices that come from the table are checked, since compiled code would wrap them around, or read
past the end.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.response.model.draws import ForestInput
from pymc_bart_tree.common import Array, quietly, some
from pymc_bart_tree.features import RawColumn, Table, column_labels, match_columns
from pymc_bart_tree.features.codes import Codes, ColumnCode
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.subgraph import Source, indexing_nodes, read_by_value

Lookups = dict[Any, dict[Any, list["Container"]]]  # By node, each index with the data behind it.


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
    forest: ForestInput | None  # One whose X it is.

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
        values, dtype, problem = column.as_numbers(), np.dtype(self.variable.dtype), None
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


def open_container(
    variable: Any, source: Source, axis: int, model: Any, forest: ForestInput | None, copies: Any
) -> Container:
    """Find the columns that a source takes. `forest` is one whose X it is."""
    original = source.original
    is_named = original.name in model.named_vars
    title = f"the data '{original.name}'"
    codes = deepcopy(getattr(original.tag, "bart_codes", None), copies)
    names: list[str] | None
    if source.columns is not None:
        title, names = "an array of the model", source.columns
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


def without_prefixes(containers: Sequence[Container], given: Sequence[str]) -> list[Container]:
    """Let the data "sub::age" of a named model take the column "age".

    It keeps its full name if X has that, unless another container holds the same as "age".
    """
    own = {name: x for each in containers for name, x in each.own_columns().items()}

    def column_for(name: str) -> str:
        short = name.rpartition("::")[2]
        return (
            name if name in given and not (short in own and own[short].equals(own[name])) else short
        )

    is_vector = [x.names == [x.source.original.name] for x in containers]
    pairs = zip(containers, is_vector, strict=True)
    return [replace(x, names=[column_for(x.names[0])]) if is_own else x for x, is_own in pairs]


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
    return table.select(positions, names).take(slice(None))


def find_lookups(outputs: Sequence[Any], containers: Sequence[Container]) -> Lookups:
    """Return the nodes that pick elements by the containers' values, earliest first."""
    lookups: Lookups = {}
    for node in indexing_nodes(outputs):
        for index in node.inputs[1:]:
            read = read_by_value([index])
            if behind := [x for x in containers if x.variable in read]:
                lookups.setdefault(node, {})[index] = behind
    return lookups


def run_checked(outputs: Sequence[Any], given: Mapping[Any, Any], lookups: Lookups) -> Any:
    """Return `run_graph` with the model's assertions, or raise if an index is out of range."""
    values = dict(given)
    for node, indices in lookups.items():
        if node.outputs[0] not in read_by_value(outputs):
            continue
        values = run_graph(node.inputs, values, checks=True)
        try:
            if (least := min(np.min(values[index], initial=0) for index in indices)) < 0:
                raise IndexError(f"index {least} is negative")
            values = run_graph(node.outputs, values)
        except IndexError as error:
            names = dict.fromkeys(name for own in indices.values() for x in own for name in x.names)
            raise ValueError(
                f"The group index in {some(list(names))} is out of range: {error}. Give each "
                "group its position in the fit, from 0, as in `pd.Categorical(labels, categories="
                "groups).codes`, where -1 marks a label that was not fitted. For new groups, "
                "declare the model as a TableModel."
            ) from None
    return run_graph(outputs, values, checks=True)
