"""One forest's likelihood: the factors of the log density that read its fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs

from pymc_bart_tree.features import Table
from pymc_bart_tree.model.term import Term
from pymc_bart_tree.step.density import Density
from pymc_bart_tree.step.dependence import trace_dependence
from pymc_bart_tree.step.forms import NO_ROW, Form, of_rows
from pymc_bart_tree.step.variation import Variation
from pymc_bart_tree.updates.point import Forest


class TermForest(Forest):
    """Forest `index` of a term whose value variable is `state`, with its training rows."""

    def __init__(self, term: Term, index: int, state: Any, table: Table) -> None:
        self.term, self.index, self.state, self.table = term, index, state, table
        self.n_rows = n_rows = table.n_rows
        start = term.fit_start + index * n_rows
        place = slice(start, start + n_rows)
        super().__init__(state.name, place, float(term.center[index]), float(term.scale[index]))


def scalar_op(variable: Any) -> Any:
    """The elementwise operation that makes a variable, if one does."""
    return getattr(variable.owner.op, "scalar_op", None) if variable.owner else None


def trace_fit(
    forest: TermForest,
    graphs: Sequence[Any],
    values: Mapping[Any, Any],
    variation: Variation,
    others: Mapping[Any, Form] | None = None,
) -> dict[Any, Form]:
    """The forms of whatever in some graphs reads a forest's fit, or one of `others`."""
    if forest.state not in values:
        return {}
    rows = np.full(values[forest.state].shape, NO_ROW)
    rows[forest.place] = np.arange(forest.n_rows)
    sources = {forest.state: of_rows(rows), **(others or {})}
    return trace_dependence(graphs, sources, values, variation)


class Likelihood:
    """What the graph shows of it. The observed variables, Potentials and priors all count.

    This holds a value for each node of the graph, so it is kept only while the step is built.
    """

    def __init__(self, density: Density, forest: TermForest, values: Mapping[Any, Any]) -> None:
        self.density, self.forest, self.values = density, forest, values
        self.forms = trace_fit(forest, density.factors, values, density.variation)
        self.indices = [i for i, factor in enumerate(density.factors) if factor in self.forms]
        self.factors = [density.factors[index] for index in self.indices]

    @property
    def is_quadratic_by_row(self) -> bool:
        """Whether it is quadratic in the fit with a diagonal Hessian, whatever else changes."""
        return all(self.forms[factor].is_quadratic_by_row for factor in self.factors)

    @property
    def couples_rows(self) -> bool:
        """Whether it may be more than a sum of terms that each read one row."""
        return any(self.forms[factor].couples_rows for factor in self.factors)

    @property
    def reads_only_the_fit(self) -> bool:
        """Whether it stays the same function from draw to draw."""
        read = set(graph_inputs(self.factors)).intersection(self.density.model.value_vars)
        return read == {self.forest.state} and self.forest.term.spec.n_outputs == 1

    def trace(self, others: Mapping[Any, Form]) -> dict[Any, Form]:
        """The forms again, with more sources than the fit."""
        return trace_fit(self.forest, self.factors, self.values, self.density.variation, others)
