"""A Deterministic of a model as the variable of interest."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_bart_tree._warn import once_each, quietly, warn
from pymc_bart_tree.analysis.blocks import rows_at_once
from pymc_bart_tree.analysis.response import Changes, Feature, Response, count_points
from pymc_bart_tree.analysis.whole_model import mismatches
from pymc_bart_tree.analysis.whole_model.containers import columns_read
from pymc_bart_tree.analysis.whole_model.features import describe_feature, with_changes
from pymc_bart_tree.analysis.whole_model.graph import rebuild
from pymc_bart_tree.analysis.whole_model.indices import find_lookups, run_checked
from pymc_bart_tree.analysis.whole_model.posterior import each_value
from pymc_bart_tree.analysis.whole_model.reading import Reading
from pymc_bart_tree.features.tables import Table, read_table
from pymc_bart_tree.kernels.jit import Array

_VALUES_AT_ONCE = 2**22


class ModelVariable(Response):
    """A Deterministic at the rows of a table. Its features are the columns that it reads."""

    def __init__(self, reading: Reading, X: Any) -> None:
        self._reading, graph, rows = reading, reading.graph, reading.rows
        self.layout, self.is_forest = reading.layout, reading.is_forest
        self.table = read_table(X, reading.names)
        self._columns = columns_read(self.table, reading.containers)
        self.names = self._columns.column_names
        if not self.table.n_rows:
            raise ValueError("X has no rows.")

        self._places = pt.lvector()  # Of the rows among the training rows, for the fixed parts.
        taken = {x: pt.take(x, self._places, axis) for x, axis in rows.fixed.items()}
        self._output, *matrices = rebuild(graph.outputs, taken)
        self._matrices = dict(zip(graph.sums, matrices, strict=True))
        self._lookups = find_lookups([self._output, *matrices], reading.containers)
        self._fixed = mismatches.FixedRows(graph, rows, reading.own, reading.left_alone)
        self._features: dict[int, Feature] = {}
        self._is_finite = True
        self._meet_the_table()

    def _meet_the_table(self) -> None:
        """Give the errors and warnings about the table as a whole."""
        reading, n_rows = self._reading, self.table.n_rows
        is_aligned = n_rows == reading.rows.length
        given = self._feed(self._columns, np.arange(n_rows) * is_aligned)
        self._at_table = found = self._forests_rows(given)
        if reading.by_row:
            are_training = all(x.was_fitted_at(found[total]) for total, x in reading.by_row.items())
        else:
            are_training = reading.holds_training_rows and all(
                np.array_equal(given[x.variable], reading.own[x.variable])
                for x in reading.containers
            )
        is_all_read = len(self.names) == len(self.table.sources)
        are_own = are_training and is_aligned and reading.holds_training_rows
        self._fixed.check(self.layout.name, self.table, are_own, is_all_read)
        if are_own:
            mismatches.warn_if_recoded(reading.containers, self._columns)
        with once_each():
            for total, forest in reading.forests.items():
                forest.meet(found[total])

    def _feed(self, columns: Table, rows: Array) -> dict[Any, Array]:
        """Return the value of each input that is data. `rows` are places in the table."""
        reading = self._reading
        given = {x: reading.own[x] for x in reading.graph.sources}
        for x, axis in reading.rows.fed.items():
            if x in given:  # Those that no container below fills are read only for their shape.
                shape = list(given[x].shape)
                shape[axis] = rows.size
                given[x] = np.zeros(shape, x.dtype)
        given |= {container.variable: container.read(columns) for container in reading.containers}
        return given | {self._places: rows if self._fixed.titles else np.zeros_like(rows)}

    def _forests_rows(self, given: dict[Any, Array]) -> dict[Any, Array]:
        """Return each forest's X."""
        values = run_checked(list(self._matrices.values()), given, self._lookups)
        return {total: values[matrix] for total, matrix in self._matrices.items()}

    def forests_tables(self) -> list[Table]:
        """Return the X of each forest that follows the rows."""
        return [x.codes.unpack(self._at_table[total]) for total, x in self._reading.by_row.items()]

    def feature(self, position: int) -> Feature:
        if position not in self._features:
            name, column = self.names[position], self._columns.column(position)
            self._reading.check_is_fed_everywhere(name)
            self._fixed.check_can_vary(self.layout.name, name, column)
            indices = [x for own in self._lookups.values() for each in own.values() for x in each]
            is_index = any(container.names == [name] for container in indices)
            with quietly():
                self._features[position] = describe_feature(
                    self._reading, self._columns, position, self._at_table, is_index
                )
        return self._features[position]

    def _at(self, rows: Array, changes: Changes) -> dict[Any, Array]:
        """Return `_feed` for the rows at each point in turn."""
        features = {position: self.feature(position) for position in changes}
        columns = with_changes(self._columns, rows, changes, features)
        return self._feed(columns, np.tile(rows, count_points(changes)))

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        row = np.zeros(1, int)
        before = self._forests_rows(self._at(row, {}))
        after = self._forests_rows(self._at(row, {position: numbers[:, None]}))
        with once_each():
            for total, forest in self._reading.by_row.items():
                with quietly():
                    old, new = forest.numbers(before[total]), forest.numbers(after[total])
                for at, column in enumerate(forest.spec.schema.given.columns):
                    if not np.array_equal(new[at], old[at].repeat(numbers.size), equal_nan=True):
                        forest.spec.warn_if_beyond(at, new[at], what)
                        column.codes(new[at], forest.spec.soft)  # It warns of missing values.

    def _pairs_at_once(self, changes: Changes) -> int:
        tabled = (rows_at_once(forest.fit) for forest in self._reading.by_row.values())
        return min([_VALUES_AT_ONCE // self._reading.rows.width, *tabled])

    @cached_property
    def _compiled(self) -> Any:
        """The variable as a function of the data, the parameters and the forests, in that order."""
        graph = self._reading.graph
        inputs = [*graph.sources, self._places, *graph.parameters, *graph.sums]
        return pytensor.function(inputs, self._output, on_unused_input="ignore", trust_input=True)

    def _draws(self, rows: Array, changes: Changes) -> Iterator[Array]:
        reading, points = self._reading, count_points(changes)
        given = self._at(rows, changes)
        streams = {x: each_value(own, self.layout.samples) for x, own in reading.parameters.items()}
        for total, matrix in self._forests_rows(given).items():
            place = (points, rows) if total in reading.by_row else (1, np.arange(len(matrix)))
            streams[total] = reading.forests[total].draws(matrix, *place)
        for draw in range(self.layout.samples.size):
            drawn = {x: np.asarray(next(own), x.dtype) for x, own in streams.items()}
            if not draw:
                run_checked([self._output], given | drawn, self._lookups)
            values = self._compiled(*given.values(), *drawn.values())
            values = np.asarray(values if reading.rows.output_axis else values.T, float)
            self._warn_unless_finite(values)
            yield values.reshape(self.layout.n_outputs, points, rows.size)

    def _warn_unless_finite(self, values: Array) -> None:
        if self._is_finite and not np.isfinite(values).all():
            self._is_finite = False
            warn(
                f"'{self.layout.name}' is NaN or infinite at some rows. Look for values that the "
                "model cannot take, such as 0 under a logarithm, in X and in any grid or step."
            )
