"""A Deterministic of a model as the variable of interest."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Feature, Response, count_points
from pymc_bart_tree.analysis.response.forest import VALUES_AT_ONCE, most_rows
from pymc_bart_tree.analysis.response.model import containers
from pymc_bart_tree.analysis.response.model.bound import BoundDeterministic
from pymc_bart_tree.analysis.response.model.draws import run_of
from pymc_bart_tree.analysis.response.model.graph import rebuild
from pymc_bart_tree.analysis.response.model.mismatches import FixedRows, warn_if_recoded
from pymc_bart_tree.analysis.response.model.rows import read_by_value
from pymc_bart_tree.common import Array, once_each, quietly, warn
from pymc_bart_tree.features import NUMBER, Column, RawColumn, Table, read_table
from pymc_bart_tree.features.extents import Extent


class ModelVariable(Response):
    """A Deterministic at the rows of a table. Its features are the columns that it reads."""

    def __init__(self, bound: BoundDeterministic, X: Any) -> None:
        self._bound, graph, rows = bound, bound.graph, bound.rows
        self.labels, self.is_forest = bound.labels, bound.is_forest
        self.words, self.table = bound.name, read_table(X, bound.names)
        self.draws_at_once = min([x.fit.draws_at_once for x in bound.forests.values()], default=100)
        self._columns = containers.columns_read(self.table, bound.containers)
        self.names = self._columns.column_names
        self.table.check_has_rows()

        self._places = pt.lvector()  # Of the rows among the training rows, for the fixed parts.
        taken = {x: pt.take(x, self._places, axis) for x, axis in rows.fixed.items()}
        self._output, *matrices = rebuild(graph.outputs, taken)
        self._matrices = dict(zip(graph.sums, matrices, strict=True))
        self._lookups = containers.find_lookups([self._output, *matrices], bound.containers)
        self._fixed = FixedRows(graph, rows, bound.own, bound.left_alone)
        self._features: dict[int, Feature] = {}
        self._is_finite = True
        self._check_table()

    def _check_table(self) -> None:
        """Give the errors and warnings about the table as a whole."""
        bound, n_rows = self._bound, self.table.n_rows
        is_aligned = n_rows == bound.rows.length
        given = self._feed(self._columns, np.arange(n_rows) * is_aligned)
        self._at_table = found = self._forests_rows(given)
        if bound.by_row:
            are_training = all(x.was_fitted_at(found[total]) for total, x in bound.by_row.items())
        else:
            are_training = bound.holds_training_rows and all(
                np.array_equal(given[x.variable], bound.own[x.variable]) for x in bound.containers
            )
        is_all_read = len({*self.names, self.table.weights} - {None}) == len(self.table.sources)
        are_own = are_training and is_aligned and bound.holds_training_rows
        self._fixed.check(self.labels.name, self.table, are_own, is_all_read)
        if are_own:
            warn_if_recoded(bound.containers, self._columns)
        with once_each():
            for total, forest in bound.forests.items():
                forest.check_rows(found[total])

    def _feed(self, columns: Table, rows: Array) -> dict[Any, Array]:
        """Return the value of each input that is data. `rows` are places in the table."""
        bound = self._bound
        given = {x: bound.own[x] for x in bound.graph.sources}
        for x, axis in bound.rows.fed.items():
            if x in given:  # Those that no container below fills are read only for their shape.
                shape = list(given[x].shape)
                shape[axis] = rows.size
                given[x] = np.zeros(shape, x.dtype)
        given |= {container.variable: container.read(columns) for container in bound.containers}
        return given | {self._places: rows if self._fixed.titles else np.zeros_like(rows)}

    def _forests_rows(self, given: dict[Any, Array]) -> dict[Any, Array]:
        """Return each forest's X."""
        values = containers.run_checked(list(self._matrices.values()), given, self._lookups)
        return {total: values[matrix] for total, matrix in self._matrices.items()}

    def forests_tables(self) -> list[Table]:
        """Return the X of each forest that follows the rows."""
        return [x.codes.unpack(self._at_table[total]) for total, x in self._bound.by_row.items()]

    def feature(self, position: int) -> Feature:
        if position not in self._features:
            name, column = self.names[position], self._columns.column(position)
            self._bound.check_is_fed_everywhere(name)
            self._fixed.check_can_vary(self.labels.name, name, column)
            with quietly():
                self._features[position] = self._describe(name, column)
        return self._features[position]

    def _describe(self, name: str, raw: RawColumn) -> Feature:
        """Describe a column as a forest reads it, or else as the containers that take it do."""
        takers, numbers = [x for x in self._bound.containers if name in x.names], raw.as_numbers()
        fitted = self._in_forests(name, numbers)
        coded = (x.codes.columns[x.names.index(name)].column for x in takers if x.codes)
        plain = next(coded, Column(name, NUMBER, None, np.zeros(0)))
        column = replace(max(fitted, key=lambda x: x.levels is not None, default=plain), name=name)
        if fitted or column.levels is not None or numbers is None:
            numbers = column.numbers(raw, self._columns.from_array)
        feature = Feature.of_forest(column, numbers)
        indices = [x for own in self._lookups.values() for each in own.values() for x in each]
        is_index = any(container.names == [name] for container in indices)
        if feature.levels is not None or (fitted and not is_index):
            return feature
        own = np.concatenate([x.own_columns()[name].values for x in takers]).astype(float)
        in_forests = read_by_value([self._matrices[total] for total in self._bound.by_row])
        if self._bound.holds_training_rows and any(x.variable in in_forests for x in takers):
            extent = Extent.learn(own)  # A forest reads a function of it.
            feature = feature._replace(limits=Feature.limits_of(extent))
        values = np.unique(np.r_[numbers, own])
        values = values[~np.isnan(values)]
        is_binary = (values.size == 2 and self._bound.holds_training_rows) or set(values) <= {0, 1}
        if is_binary and values.size < 2:
            values = np.array([0.0, 1.0])
        is_discrete = is_binary or (is_index and not (values % 1).any())
        return feature._replace(levels=values if is_discrete else None)

    def _in_forests(self, name: str, numbers: Array | None) -> list[Column]:
        """Return the fitted columns that are this one: by name, or where X has none, by value."""
        found = []
        for forest, table in zip(self._bound.by_row.values(), self.forests_tables(), strict=True):
            own = (x.names for x in self._bound.containers if x.forest is forest)
            names = next(own, table.names)
            for column, at in zip(
                forest.spec.schema.given.columns, forest.positions(table), strict=True
            ):
                if names is not None:
                    found += [column] * (names[at] == name)
                elif numbers is not None and np.unique(numbers).size > 1:
                    found += [column] * np.array_equal(table.column(at).values, numbers)
        return found

    def _at(self, rows: Array, changes: Changes) -> dict[Any, Array]:
        """Return `_feed` for the rows at each point in turn."""
        points = count_points(changes)
        table = self._columns.take(np.tile(rows, points))
        for position, numbers in changes.items():
            column = self.feature(position).column
            values = np.broadcast_to(numbers, (points, rows.size)).ravel()
            if column.levels is not None:
                values = np.nan_to_num(values, nan=-1).astype(int)
            table.sources[position] = RawColumn(column.kind, values, column.levels)
        return self._feed(table, np.tile(rows, points))

    def warn_if_beyond(self, position: int, numbers: Array, what: str) -> None:
        row = np.zeros(1, int)
        before = self._forests_rows(self._at(row, {}))
        after = self._forests_rows(self._at(row, {position: numbers[:, None]}))
        with once_each():
            for total, forest in self._bound.by_row.items():
                with quietly():
                    old, new = forest.numbers(before[total]), forest.numbers(after[total])
                for at, column in enumerate(forest.spec.schema.given.columns):
                    if not np.array_equal(new[at], old[at].repeat(numbers.size), equal_nan=True):
                        forest.spec.warn_if_beyond(at, new[at], what)
                        column.codes(new[at], forest.spec.soft)  # It warns of missing values.

    def rows_at_once(self, changes: Changes) -> int:
        tabled = (most_rows(forest.fit) for forest in self._bound.by_row.values())
        pairs = min([2 * VALUES_AT_ONCE // self._bound.rows.width, *tabled])
        return pairs // count_points(changes)

    @cached_property
    def _compiled(self) -> Any:
        """The variable as a function of the data, the parameters and the forests, in that order."""
        graph = self._bound.graph
        inputs = [*graph.sources, self._places, *graph.parameters, *graph.sums]
        return pytensor.function(inputs, self._output, on_unused_input="ignore", trust_input=True)

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        bound, points, given = self._bound, count_points(changes), self._at(rows, changes)
        samples, forests = self.labels.samples, {}
        for total, matrix in self._forests_rows(given).items():
            place = (points, rows) if total in bound.by_row else (1, np.arange(len(matrix)))
            forests[total] = bound.forests[total].prepare(matrix, *place)

        def at_draws(draws: slice) -> Array:
            count = draws.stop - draws.start
            runs = {x: run_of(own, samples, draws) for x, own in bound.parameters.items()}
            for total, forest in forests.items():
                runs[total] = forest(draws).reshape(count, *bound.own[total].shape[:-1], -1)
            out = np.empty((count, self.labels.n_outputs, points * rows.size))
            for draw in range(count):
                drawn = {x: np.asarray(run[draw], x.dtype) for x, run in runs.items()}
                if not draws.start + draw:
                    containers.run_checked([self._output], given | drawn, self._lookups)
                values = self._compiled(*given.values(), *drawn.values())
                out[draw] = values if bound.rows.output_axis else values.T
            self._warn_unless_finite(out)
            return out.reshape(count, -1, points, rows.size)

        return at_draws

    def _warn_unless_finite(self, values: Array) -> None:
        if self._is_finite and not np.isfinite(values).all():
            self._is_finite = False
            warn(
                f"'{self.labels.name}' is NaN or infinite at some rows. Look for values that the "
                "model cannot take, such as 0 under a logarithm, in X and in any grid or step."
            )
