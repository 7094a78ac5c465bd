"""Ways in which a table can seem to feed a model and fail to.

An array of rows outside any container keeps its training values whatever the table holds, and a
container may hold a standardised or recoded copy of the column that has its name.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Reshape

from pymc_bart_tree.analysis.response.model.containers import Container
from pymc_bart_tree.analysis.response.model.graph import Graph
from pymc_bart_tree.analysis.response.model.rows import RowAxes, read_by_value
from pymc_bart_tree.common import Array, warn
from pymc_bart_tree.features import RawColumn, Table
from pymc_bart_tree.hooks.records import Record

USE_DATA = (
    'Put each array of rows in a container that has its column\'s name, as in `b * pm.Data("z", '
    'frame["z"])`, and write means and sds of the rows as plain numbers. That needs no new fit.'
)


def same(first: RawColumn, second: RawColumn) -> bool:
    """Say whether two columns hold the same values, to the precision of float32."""
    a, b = first.as_numbers(), second.as_numbers()
    if a is None or b is None:
        if first.labels is not None and second.labels is not None:
            a, b = (np.array([*(x.labels or []), None])[x.values] for x in (first, second))
            return np.array_equal(a, b)
        a, b = first.values, second.values
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)


def varies(values: Array) -> bool:
    """Say whether a vector has several values."""
    return pd.unique(values).size > 1


def follows(values: Array, column: RawColumn) -> bool:
    """Say whether a vector is plainly a function of a column: monotone, or constant on its ties."""
    order = np.argsort(column.values)
    order = order[~np.isnan(column.values[order].astype(float))]
    is_tie, steps = np.diff(column.values[order].astype(float)) == 0, np.diff(values[order] * 1.0)
    if not varies(values[order]) or steps[is_tie].any():
        return False
    is_monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_tie.mean() > 0.5 or (is_monotone and column.labels is None))


def check_shared_names(containers: Sequence[Container]) -> None:
    """Refuse two containers that would take one column, and hold different things."""
    seen: dict[str, tuple[Container, RawColumn]] = {}
    for container in containers:
        for name, column in container.own_columns().items():
            if varies(column.values):
                first, earlier = seen.setdefault(name, (container, column))
                if not same(earlier, column):
                    raise ValueError(
                        f"Both {first.title} and {container.title} would take the column {name!r} "
                        "of X, but in the model they hold different values. Give one of them "
                        "another name, or compute it from the other inside the model."
                    )


def warn_if_recoded(containers: Sequence[Container], training: Table) -> None:
    """Warn of a column that is on another scale than the one the model was given."""
    for container in containers:
        for name, own in container.own_columns().items():
            given = training.column(training.column_names.index(name))
            is_comparable = own.values.shape == given.values.shape and not same(own, given)
            if is_comparable and follows(own.values, given) and follows(given.values, own):
                warn(
                    f"Column {name!r} of X is a rescaled or recoded copy of what {container.title} "
                    "holds, and is used as it is. Unless you changed it on purpose, give X the "
                    "model's coding, or transform the column inside the model."
                )


class FixedRows:
    """The arrays of rows that a variable reads and no table can replace."""

    def __init__(
        self,
        graph: Graph,
        rows: RowAxes,
        values: Mapping[Any, Any],
        left_alone: Sequence[Container],
    ) -> None:
        self.titles: list[str] = []
        self._vectors: list[Array] = []  # Those that are data.
        self._columns: dict[str, RawColumn] = {}  # Those that have names.
        read, containers = read_by_value(list(rows.fixed)), {x.variable: x for x in left_alone}
        matrices = [X for total, X in zip(graph.sums, graph.matrices, strict=True) if total in read]
        read |= read_by_value(matrices)
        for x in ancestors([*rows.fixed, *matrices]):
            is_input = x in read and not (x.owner or isinstance(x, Record) or x in graph.sums)
            if not is_input or rows.length not in (own := np.asarray(values[x])).shape:
                continue
            if x in graph.parameters:
                self.titles.append(f"the variable '{graph.parameters[x]}'")
            elif x in containers:
                self.titles.append(f"{containers[x].title} (its rows are tied to each other)")
                self._columns |= containers[x].own_columns()
            else:
                self.titles.append("an array outside any pm.Data")
                self._vectors += list(
                    np.moveaxis(own, own.shape.index(rows.length), -1).reshape(-1, rows.length)
                )
        self._vectors += [column.values for column in self._columns.values()]
        self._vectors = list(filter(varies, self._vectors))
        if not self.titles and any(
            (values[x] != values[x].take([0], axis)).any() for x, axis in rows.fixed.items()
        ):  # Otherwise it is the same for all rows, as `pt.zeros(n)` is.
            self.titles.append("an array outside any pm.Data")
        if rows.length == 1 and _has_single_values(graph):
            self.titles.append("an array of length 1 outside any pm.Data")
        self._unexplained = False

    def check(self, name: str, table: Table, are_training_rows: bool, is_all_read: bool) -> None:
        """Refuse other rows than the training rows, and warn if X may have been meant to count."""
        if not self.titles:
            return
        columns = dict(zip(table.column_names, _readable(table), strict=True))
        pairs = ((columns.get(key), own) for key, own in self._columns.items())
        are_kept = all(column is None or same(column, own) for column, own in pairs)
        if not (are_training_rows and are_kept):
            raise ValueError(
                f"'{name}' reads {' and '.join(dict.fromkeys(self.titles))}, with a value for each "
                "training row. So X must be those rows in their order, and the model must hold "
                f"them too. {USE_DATA}"
            )
        present = [column for column in columns.values() if column is not None]
        self._unexplained = not all(any(follows(x, y) for y in present) for x in self._vectors)
        if not is_all_read:
            self._warn(name)

    def check_can_vary(self, name: str, feature: str, column: RawColumn) -> None:
        """Refuse to change a feature of which the model has a fixed copy."""
        if any(follows(vector, column) for vector in self._vectors):
            raise ValueError(
                f"'{name}' reads a fixed array that was made from {feature!r}, and would not "
                f"change with it. {USE_DATA}"
            )
        self._warn(name)

    def _warn(self, name: str) -> None:
        if self._unexplained:
            warn(
                f"'{name}' reads a fixed array outside pm.Data, which matches no column of X. It "
                "keeps its training values, even if it was made from a column that changes. "
                + USE_DATA
            )
        self._unexplained = False


def _readable(table: Table) -> list[RawColumn | None]:
    columns: list[RawColumn | None] = []
    for position in range(len(table.sources)):
        try:
            columns.append(table.column(position))
        except TypeError:  # The model cannot have read it either.
            columns.append(None)
    return columns


def _has_single_values(graph: Graph) -> bool:
    """Say whether it has constants that might be the row of a one-row model."""
    nodes = [x.owner for x in read_by_value(graph.outputs) if x.owner]
    read = [x for node in nodes for x in node.inputs[: 1 if isinstance(node.op, Reshape) else None]]
    return any(isinstance(x, Constant) and 1 in getattr(x.type, "shape", ()) for x in read)
