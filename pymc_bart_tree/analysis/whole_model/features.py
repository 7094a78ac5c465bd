"""The columns that a model reads, as features that can be given other values."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_bart_tree.analysis.response import Changes, Feature, count_points
from pymc_bart_tree.analysis.whole_model.containers import numbers_in
from pymc_bart_tree.analysis.whole_model.reading import Reading
from pymc_bart_tree.features.columns import Column
from pymc_bart_tree.features.raw import NUMBER, RawColumn
from pymc_bart_tree.features.tables import Table
from pymc_bart_tree.kernels.jit import Array


def describe_feature(
    reading: Reading, table: Table, position: int, matrices: dict[Any, Array], is_index: bool
) -> Feature:
    """Describe a column of the table. `matrices` has each forest's X at its rows."""
    name, raw = table.column_names[position], table.column(position)
    fitted = _in_forests(reading, name, numbers_in(raw), matrices)
    if fitted:
        column = replace(max(fitted, key=lambda x: x.levels is not None), name=name)
        feature = Feature.of_forest(column, column.numbers(raw, table.from_array))
    else:
        coded = [x for x in reading.containers if x.codes is not None and name in x.names]
        columns = (x.codes.columns[x.names.index(name)].column for x in coded if x.codes)
        column = replace(next(columns, Column(name, NUMBER, None, np.zeros(0))), name=name)
        numbers = numbers_in(raw) if column.levels is None else None
        numbers = column.numbers(raw, table.from_array) if numbers is None else numbers
        feature = Feature.of_forest(column, numbers)
    if feature.levels is not None or (fitted and not is_index):
        return feature
    own = [x.own_columns()[name].values for x in reading.containers if name in x.names]
    values = np.unique(np.concatenate([feature.numbers, *own]))
    values = values[~np.isnan(values)]
    is_binary = (values.size == 2 and reading.holds_training_rows) or set(values) <= {0, 1}
    if is_binary and values.size < 2:
        values = np.array([0.0, 1.0])
    is_discrete = is_binary or (is_index and not (values % 1).any())
    return feature._replace(levels=values if is_discrete else None)


def _in_forests(
    reading: Reading, name: str, numbers: Array | None, matrices: dict[Any, Array]
) -> list[Column]:
    """Return the fitted columns that are this one: by name, or where X has none, by value."""
    found = []
    for total, forest in reading.by_row.items():
        table, columns = forest.codes.unpack(matrices[total]), forest.spec.schema.given.columns
        names = next((x.names for x in reading.containers if x.forest is forest), table.names)
        for column, at in zip(columns, forest.positions(table), strict=True):
            if names is not None:
                found += [column] * (names[at] == name)
            elif numbers is not None and np.unique(numbers).size > 1:
                found += [column] * np.array_equal(table.column(at).values, numbers)
    return found


def with_changes(
    table: Table, rows: Array, changes: Changes, features: dict[int, Feature]
) -> Table:
    """Return some rows at each point in turn."""
    points = count_points(changes)
    table = table.take(np.tile(rows, points))
    columns = list(table.sources)
    for position, numbers in changes.items():
        column, values = features[position].column, np.broadcast_to(numbers, (points, rows.size))
        if column.levels is None:
            columns[position] = RawColumn(column.kind, values.ravel())
        else:
            places = np.nan_to_num(values.ravel(), nan=-1).astype(int)
            columns[position] = RawColumn(column.kind, places, column.levels)
    return replace(table, sources=columns)
