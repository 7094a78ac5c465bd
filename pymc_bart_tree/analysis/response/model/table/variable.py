"""A variable of a TableModel. Its features are the columns of the table."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor

from pymc_bart_tree.analysis.response.base import (
    VALUES_IN_CACHE,
    Changes,
    Evaluate,
    Feature,
    count_points,
)
from pymc_bart_tree.analysis.response.forest import VALUES_AT_ONCE, most_rows
from pymc_bart_tree.analysis.response.model.draws import ForestInput, samples_of
from pymc_bart_tree.analysis.response.model.table.build import Build, table_behind
from pymc_bart_tree.analysis.response.model.table.checks import CheckedBuild
from pymc_bart_tree.analysis.response.model.table.columns import read_rows, warn_of_new_levels
from pymc_bart_tree.analysis.response.model.table.comparisons import Comparisons
from pymc_bart_tree.analysis.response.model.table.frames import NO_ROWS, Frames, NewRows
from pymc_bart_tree.analysis.response.model.table.groups import Parameters
from pymc_bart_tree.analysis.response.model.table.trials import Trials
from pymc_bart_tree.analysis.response.model.table.unchanged import FitChecks
from pymc_bart_tree.analysis.response.model.variable import ModelVariable, each_draw
from pymc_bart_tree.common import Array, once_each, quietly
from pymc_bart_tree.features import Column, Table, read_table
from pymc_bart_tree.features.columns import sorted_levels
from pymc_bart_tree.features.extents import Extent
from pymc_bart_tree.features.raw import DATETIME, DAY, ORDERED
from pymc_bart_tree.forest.fit import DrawLabels, group
from pymc_bart_tree.model.distribution import shape_of
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.table_model import TableModel, copy_of
from pymc_bart_tree.model.term import Term


class TableVariable(ModelVariable):
    """The function is called on the training rows and the new ones, and the result is checked."""

    def __init__(self, idata: Any, model: TableModel, name: str, X: Any, seed: Any = None) -> None:
        super().__init__()
        self._idata, self._build = idata, partial(Build, model, name)
        self._rng = np.random.default_rng(seed)
        entropy = 0 if seed is None else int(self._rng.integers(2**63))  # For new groups.
        self._forests: dict[str, ForestInput] = {}
        self.frames, self.fitted = Frames(model.data), self._build(copy_of(model.data))
        frames, fitted = self.frames, self.fitted
        if name in model.named_vars and name not in fitted.model.named_vars:
            raise ValueError(
                f"'{name}' was added to the TableModel outside its function, so it cannot be "
                "computed at other rows. Declare it in the function, and make a new TableModel. "
                "For a Deterministic that needs no new fit."
            )
        self.target, self.words = fitted.target, fitted.target.words
        forests = [self.forest(term) for term in fitted.graph.sums.values()]
        self.is_forest = any(x.spec.name == name for x in forests)
        most = min([x.fit.draws_at_once for x in forests], default=100)
        self.draws_at_once = min(most, 1 + VALUES_IN_CACHE // frames.size)  # Each has those rows.
        samples = samples_of(posterior := group(idata, "posterior"), forests)
        self._fit_checks = FitChecks(idata, fitted, samples)
        self._fit_checks.check_variable(self.forest)
        self._parameters = Parameters(posterior, samples, fitted, self.forest, entropy)
        self._trials = Trials(fitted, self._parameters, self.forest)
        self.compare = Comparisons(frames, self._build, fitted, self._trials)
        if self.target.outcome:
            shape = shape_of(fitted.model, self.target.variable)
            self._axis = self.target.outcome_axis(shape, frames.size)
        else:
            shape, self._axis = self.compare.expected()[0].shape, self.compare.axes[0] or 0
        outputs = self.target.output_labels(fitted.model, shape, self._axis)
        self.labels = DrawLabels(name, samples, outputs)

        self.table = read_table(X, frames.names)
        self.table.check_has_rows()
        self._rows = read_rows(self.table, self.compare, name)
        self.names = list(self._rows.columns)
        with once_each():
            self._check_table()

    def forest(self, term: Term) -> ForestInput:
        """Return a term's draws."""
        if (name := term.spec.name) not in self._forests:
            self._forests[name] = ForestInput(self._idata, self.fitted.model, term, {})
        return self._forests[name]

    def _check_table(self) -> None:
        """Give the warnings about the table as a whole."""
        build = self._after_training_rows(self._rows)
        self._trials.check_matches_fit(build)  # Its refusals say more than any warning.
        for forest, X in self._forests_tables(build, self.frames.size, everyone=True).items():
            forest.check_rows(X)
        names = build.with_ancestors(build.graph.parameters.values())
        groups = [x for name in names for _, x in build.axes(name) if isinstance(x, list)]
        labelled = [name for name, x in self._rows.columns.items() if x.labels is not None]
        outside = [name for name in labelled if not self._in_forests(name)]  # Forests have told.
        warn_of_new_levels(self._rows, outside, groups, self.compare)

    @property
    def attrs(self) -> dict[str, Any]:
        found = self._parameters.new_groups.items()
        words = "; ".join(f"{dim}: {', '.join(map(repr, labels))}" for dim, labels in found)
        return super().attrs | ({"new_groups": words} if words else {})

    def _after_training_rows(self, new: NewRows) -> Build:
        return self._build(self.compare.after(new))

    def _forests_tables(
        self, build: Build, start: int, everyone: bool = False
    ) -> dict[ForestInput, Table]:
        """Return the X of each forest that follows the rows, from `start` on, or of every one."""
        graph, found = build.graph, {}
        values = run_graph(
            list(graph.matrices.values()), {x: own.own for x, own in graph.sources.items()}
        )
        for total, term in graph.sums.items():
            matrix = values[graph.matrices[total]]
            if (is_by_row := len(matrix) == build.size) or everyone:
                found[self.forest(term)] = table_behind(term, matrix[start * is_by_row :])
        return found

    def _at(self, rows: Array, changes: Changes) -> NewRows:
        """Return some of X's rows at each point in turn."""
        points = count_points(changes)
        new = self._rows.take(np.tile(rows, points))
        for position, numbers in changes.items():
            new.columns[self.names[position]] = self._changed(position, numbers, points, rows.size)
        return new

    def _forests_at(self, rows: Array, changes: Changes) -> dict[ForestInput, Table]:
        build = self._after_training_rows(self._at(rows, changes))
        return self._forests_tables(build, self.frames.size)

    def _trial(self, rows: Array, changes: Changes) -> Array:
        build = self._after_training_rows(self._at(rows, changes))
        values, *_, terms = build.results(self._trials.run(build))
        lines = np.r_[np.moveaxis(values, self._axis, -1).reshape(-1, build.size), terms]
        return lines[:, self.frames.size :].reshape(-1, count_points(changes), rows.size)

    @cached_property
    def _training_tables(self) -> dict[ForestInput, Table]:
        return self._forests_tables(self.fitted, 0)

    def _in_forests(self, name: str) -> list[Column]:
        """Return the fitted columns that held exactly this one's values."""
        own, found = self.frames.columns[name], []
        for forest, X in self._training_tables.items():
            pairs = zip(forest.spec.schema.given.columns, forest.positions(X), strict=True)
            found += [column for column, at in pairs if X.column(at).equals(own)]
        return found

    def _describe(self, position: int) -> tuple[Feature, Array]:
        name = self.names[position]
        own, raw = self.frames.columns[name], self._rows.columns[name]
        if own.labels is not None:
            seen = own.labels if own.kind == ORDERED else sorted_levels(own.distinct())
            levels = list(dict.fromkeys([*seen, *sorted_levels(raw.distinct())]))
            column = Column(name, own.kind, levels, np.zeros(0))
            return Feature.of_forest(column, column.numbers(raw, False)), np.zeros(0)
        fitted = [x for x in self._in_forests(name) if x.kind == own.kind]
        column = (
            replace(fitted[0], name=name) if fitted else Column(name, own.kind, None, np.zeros(0))
        )
        feature, training = Feature.of_forest(column, raw.values * 1.0), own.values * 1.0
        if not fitted and self._is_behind_forests(name):
            feature = feature._replace(limits=Feature.limits_of(Extent.learn(training)))
        if own.kind == DATETIME and not np.nan_to_num(np.r_[training, feature.numbers] % DAY).any():
            feature = feature._replace(unit=DAY)
        return self._with_two_levels(feature, training, True), training

    def _is_behind_forests(self, name: str) -> bool:
        """Say whether a forest reads a function of a column."""
        try:
            builds = [self._build(self.compare.between(NO_ROWS, x)) for x in ([], [name])]
            before, after = (self._forests_tables(build, 0) for build in builds)
            with quietly():
                pairs = [(x.numbers(before[x]), x.numbers(after[x])) for x in before]
        except ValueError:
            return False
        return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def rows_at_once(self, changes: Changes) -> int:
        size, values = self.frames.size, self._trials.of_fit.values()
        width = (
            len(self.frames.names) + sum(np.size(x) for x in values if size in np.shape(x)) // size
        )
        tabled = (most_rows(forest.fit) for forest in self._forests.values())
        return min([2 * VALUES_AT_ONCE // width, *tabled]) // count_points(changes)

    def _forests_in(self, checked: CheckedBuild, points: int, rows: Array) -> dict[Any, Evaluate]:
        """Return the function that evaluates each forest at all of its X in a build.

        The trees are walked only at the new rows, if those do not read a forest at the others.
        """
        build, values, middle = checked.build, checked.values, checked.middle
        graph, found = build.graph, dict[Any, Evaluate]()
        blank = {x: values[x].copy() for x in graph.sums if values[x].shape[-1] == build.size}
        for own in blank.values():
            own[..., np.r_[: middle.start, middle.stop : build.size]] = own[..., middle][..., :1]
        is_apart = checked.is_unchanged_by(blank)

        def padded(evaluate: Evaluate, ndim: int, draws: slice) -> Array:
            own = evaluate(draws).reshape(draws.stop - draws.start, -1, middle.stop - middle.start)
            out = np.empty((*own.shape[:-1], build.size))
            out[..., : middle.start] = out[..., middle.stop :] = own[..., :1]
            out[..., middle] = own
            return out if ndim == 2 else out[:, 0]

        for total, term in graph.sums.items():
            matrix, forest = values[graph.matrices[total]], self.forest(term)
            if total in blank and is_apart:
                evaluate = forest.prepare(table_behind(term, matrix[middle]), points, rows)
                found[total] = partial(padded, evaluate, total.ndim)
            else:
                found[total] = forest.whole(table_behind(term, matrix), total.ndim)
        return found

    def prepare(self, rows: Array, changes: Changes) -> Evaluate:
        points = count_points(changes)
        with once_each():
            checked = CheckedBuild(self.compare, self._parameters, self._at(rows, changes))
            build, middle = checked.build, checked.middle
            self._fit_checks.check_distributions(checked.extended)
            drawn = {
                x: self._parameters.runs(build, own) for x, own in build.graph.parameters.items()
            }
        drawn |= self._forests_in(checked, points, rows)
        # As inputs, the rows stay out of the compiled code, which can then serve other tables.
        graph = build.graph.with_sources(
            {x: None for x in build.graph.arrays if build.size in x.data.shape}
        )
        inputs, data = [*graph.sources, *drawn], [x.own for x in graph.sources.values()]
        function = pytensor.function(
            inputs, graph.results, on_unused_input="ignore", trust_input=True
        )
        draw = build.target.outcome and build.target.outcome.sampler(self._rng)

        def each(draws: slice) -> Iterator[Array]:
            runs = {x: own(draws) for x, own in drawn.items()}
            for values in each_draw(partial(function, *data), runs, draws.stop - draws.start):
                yield (draw(*values) if draw else values[0]).swapaxes(self._axis, -1)[..., middle]

        return self._gathered(each, points, rows.size)
