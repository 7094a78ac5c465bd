"""A variable of a plain model, with its containers fed from a table."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_bart_tree.analysis.response.base import Changes, Evaluate, Feature, count_points
from pymc_bart_tree.analysis.response.forest import VALUES_AT_ONCE, most_rows
from pymc_bart_tree.analysis.response.model.draws import ForestInput, run_of
from pymc_bart_tree.analysis.response.model.plain import containers, mismatches
from pymc_bart_tree.analysis.response.model.plain.bound import BoundVariable
from pymc_bart_tree.analysis.response.model.variable import ModelVariable, each_draw
from pymc_bart_tree.common import Array, once_each, quietly, slices
from pymc_bart_tree.features import NUMBER, Column, Table, read_table
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.model.subgraph import read_by_value, rebuild


class PlainVariable(ModelVariable):
    """Its features are the columns that it reads."""

    def __init__(self, bound: BoundVariable, X: Any, seed: Any = None) -> None:
        super().__init__()
        self.bound, graph, rows = bound, bound.graph, bound.rows
        self.target, self.labels, self.words = bound.target, bound.labels, bound.target.words
        self.is_forest = any(x.spec.name == bound.name for x in bound.forests.values())
        self.draws_at_once = min([x.fit.draws_at_once for x in bound.forests.values()], default=100)
        self.table = read_table(X, bound.names)
        self._columns = containers.columns_read(self.table, bound.containers)
        self.names = self._columns.column_names
        self.table.check_has_rows()
        self._draw: Any = self.target.outcome and self.target.outcome.sampler(
            np.random.default_rng(seed)
        )

        # The fixed parts are computed at the model's own rows, and then taken at these places.
        self._places = pt.lvector()
        own = rebuild(list(rows.fixed), {x: pt.constant(bound.own[x]) for x in rows.fed})
        taken = (
            pt.take(x, self._places, at) for x, at in zip(own, rows.fixed.values(), strict=True)
        )
        self._graph = graph.with_replaced(dict(zip(rows.fixed, taken, strict=True)))
        self._lookups = containers.find_lookups(self._graph.outputs, bound.containers)
        self._ties = mismatches.Ties(bound.name, graph, rows, bound.own)
        with once_each():
            self._check_table()

    def _check_table(self) -> None:
        """Give the errors and warnings about the table as a whole."""
        bound, table = self.bound, self.table
        places = np.arange(table.n_rows) * (is_aligned := table.n_rows == bound.rows.length)
        self.at_table = found = self._with_forests_rows(self._feed(self._columns, places))
        is_same = all(
            np.array_equal(found[x.variable], bound.own[x.variable]) for x in bound.containers
        )
        are_own = is_aligned and bound.holds_training_rows and bound.are_training_rows(found)
        if not (are_own and (is_same or bound.by_row)):
            self._ties.refuse()
        if not are_own:
            keys = [bound.graph.matrices[total] for total in bound.by_row][:1]
            matched = (mismatches.places_among(bound.own[x], found[x]) for x in keys)
            places = next(matched, np.full(table.n_rows, -1))
        for container in bound.containers if bound.holds_training_rows else ():
            mismatches.warn_if_recoded(container, self._columns, places)
        indices = [index for own in self._lookups.values() for index in own]
        if bound.left_alone:
            values = containers.run_checked(indices, self._with_trial_draw(found), self._lookups)
            for container in bound.left_alone:
                mismatches.check_not_ignored(container, table, [values[x] for x in indices])
        has_others = len({*self.names, table.weights} - {None}) < len(table.sources)
        if not is_same or (has_others and self._ties.has_arrays):  # Those may have been changed.
            self._ties.tell()
        for total, forest in bound.forests.items():
            forest.check_rows(forest.codes.unpack(found[bound.graph.matrices[total]]))

    def _feed(self, columns: Table, rows: Array) -> dict[Any, Array]:
        """Return the value of each input that is data. `rows` are places in the table."""
        bound = self.bound
        given = {x: bound.own[x] for x in bound.graph.sources}
        for x, axis in bound.rows.fed.items():
            if x in given:  # Those that no container below fills are read only for their shape.
                given[x] = given[x].take(np.zeros_like(rows), axis)
        given |= {container.variable: container.read(columns) for container in bound.containers}
        return given | {self._places: rows if self._ties.exist else np.zeros_like(rows)}

    def _with_forests_rows(self, given: dict[Any, Array]) -> dict[Any, Array]:
        """Add each forest's X, under its key in the bound graph."""
        ours, theirs = self._graph.matrices, self.bound.graph.matrices
        values = containers.run_checked(list(ours.values()), given, self._lookups)
        return given | {theirs[total]: values[X] for total, X in ours.items()}

    def _with_trial_draw(self, found: dict[Any, Array]) -> dict[Any, Array]:
        """Add made-up values for the parameters and the forests."""
        bound = self.bound
        values = {x: bound.own[x] for x in bound.graph.parameters}
        for total, X in bound.graph.matrices.items():
            values[total] = bound.own[total].take(np.zeros(len(found[X]), int), -1)
        return found | values

    def _at(self, rows: Array, changes: Changes) -> dict[Any, Array]:
        """Return `_feed` for the rows at each point in turn."""
        points = count_points(changes)
        table = self._columns.take(np.tile(rows, points))
        for position, numbers in changes.items():
            table.sources[position] = self._changed(position, numbers, points, rows.size)
        return self._feed(table, np.tile(rows, points))

    def _forests_at(self, rows: Array, changes: Changes) -> dict[ForestInput, Table]:
        return self.bound.forests_tables(self._with_forests_rows(self._at(rows, changes)))

    def _trial(self, rows: Array, changes: Changes) -> Array:
        given = self._with_trial_draw(self._with_forests_rows(self._at(rows, changes)))
        (result,) = self._graph.results
        values = containers.run_checked([result], given, self._lookups)[result] * 1.0
        return np.moveaxis(values, self.bound.axis, -1).reshape(
            -1, count_points(changes), rows.size
        )

    def _describe(self, position: int) -> tuple[Feature, Array]:
        """Describe a column as a forest reads it, or else as the containers that take it do."""
        bound, name, raw = self.bound, self.names[position], self._columns.column(position)
        for container in (x for x in bound.left_alone if x.named and name in x.names):
            raise ValueError(
                f"{name!r} is also a column of {container.title}, which '{bound.name}' does not "
                f"read row by row, so it would not change there. {mismatches.ADVICE}"
            )
        self._ties.tell()
        takers, numbers = [x for x in bound.containers if name in x.names], raw.as_numbers()
        own = np.concatenate([x.own_columns()[name].values for x in takers]).astype(float)
        with quietly():
            fitted = self._in_forests(name, numbers)
            coded = (x.codes.columns[x.names.index(name)].column for x in takers if x.codes)
            plain = next(coded, Column(name, NUMBER, None, np.zeros(0)))
            column = replace(
                max(fitted, key=lambda x: x.levels is not None, default=plain), name=name
            )
            if fitted or column.levels is not None or numbers is None:
                numbers = column.numbers(raw, self._columns.from_array)
        feature = Feature.of_forest(column, numbers)
        if feature.levels is not None or fitted:
            return feature, own
        in_forests = read_by_value([self._graph.matrices[total] for total in bound.by_row])
        if bound.holds_training_rows and any(x.variable in in_forests for x in takers):
            feature = feature._replace(limits=Feature.limits_of(Extent.learn(own)))
        return self._with_two_levels(feature, own, bound.holds_training_rows), own

    def _has_only_whole_values(self, position: int, numbers: Array) -> bool:
        indices = [x for own in self._lookups.values() for each in own.values() for x in each]
        is_index = any(container.names == [self.names[position]] for container in indices)
        return is_index or super()._has_only_whole_values(position, numbers)

    def _in_forests(self, name: str, numbers: Array | None) -> list[Column]:
        """Return the fitted columns that are this one: by name, or where X has none, by value."""
        found = []
        for forest, table in self.bound.forests_tables(self.at_table).items():
            names = next(
                (x.names for x in self.bound.containers if x.forest is forest), table.names
            )
            for column, at in zip(
                forest.spec.schema.given.columns, forest.positions(table), strict=True
            ):
                if names is not None:
                    found += [column] * (names[at] == name)
                elif numbers is not None and mismatches.varies(numbers):
                    found += [column] * np.array_equal(table.column(at).values, numbers)
        return found

    def rows_at_once(self, changes: Changes) -> int:
        tabled = (most_rows(forest.fit) for forest in self.bound.by_row.values())
        return min([2 * VALUES_AT_ONCE // self.bound.rows.width, *tabled]) // count_points(changes)

    @cached_property
    def _compiled(self) -> Any:
        """The results as a function of the data, the parameters and the forests, in that order."""
        graph = self.bound.graph
        inputs = [*graph.sources, self._places, *graph.parameters, *graph.sums]
        return pytensor.function(
            inputs, self._graph.results, on_unused_input="ignore", trust_input=True
        )

    def _outcomes(self, parameters: list[Array], count: int) -> Array:
        """Draw outcomes, for as many rows at a time as the model was declared with."""
        rows, found = self.bound.rows, []
        for part in slices(count, rows.length):
            places = np.resize(np.r_[part], rows.length)
            pairs = zip(parameters, rows.results, strict=True)
            drawn = self._draw(*(x if at is None else x.take(places, at) for x, at in pairs))
            found.append(np.moveaxis(drawn, self.bound.axis, -1))
        return np.concatenate(found, axis=-1)[..., :count]

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        bound, points, given = self.bound, count_points(changes), self._at(rows, changes)
        found, forests = self._with_forests_rows(given), {}
        containers.run_checked(self._graph.results, self._with_trial_draw(found), self._lookups)
        for total, forest in bound.forests.items():
            X = forest.codes.unpack(found[bound.graph.matrices[total]])
            forests[total] = forest.prepare(X, *(points, rows) if total in bound.by_row else ())

        def each(draws: slice) -> Iterator[Array]:
            count, names = draws.stop - draws.start, bound.graph.parameters.items()
            runs = {
                x: run_of(bound.parameters[name], self.labels.samples, draws) for x, name in names
            }
            for total, forest in forests.items():
                runs[total] = forest(draws).reshape(count, *bound.own[total].shape[:-1], -1)
            for values in each_draw(partial(self._compiled, *given.values()), runs, count):
                if self._draw:
                    yield self._outcomes(values, points * rows.size)
                else:
                    yield values[0] if bound.axis else values[0].T

        return self._gathered(each, points, rows.size)
