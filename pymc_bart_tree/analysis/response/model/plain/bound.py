"""What a plain model's variable reads: parameters, forests, and columns of a table."""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_bart_tree.analysis.response.model.choose import Target
from pymc_bart_tree.analysis.response.model.draws import ForestInput, parameter, samples_of, typical
from pymc_bart_tree.analysis.response.model.plain import mismatches
from pymc_bart_tree.analysis.response.model.plain.containers import open_container, without_prefixes
from pymc_bart_tree.analysis.response.model.plain.rows import find_rows
from pymc_bart_tree.common import quietly
from pymc_bart_tree.features import Table, read_table
from pymc_bart_tree.forest.fit import DrawLabels, group
from pymc_bart_tree.model.distribution import shape_of
from pymc_bart_tree.model.subgraph import Graph, cut_out, read_by_value


class BoundVariable:
    """A variable, matched with a trace and with the columns of a table."""

    def __init__(self, idata: Any, model: Any, target: Target, X: Any) -> None:
        self.target, self.name, self._model = target, target.name, model
        posterior, graph = group(idata, "posterior"), cut_out(model, target.parts, target.name)
        if target.outcome and target.outcome.has_own_data:
            raise ValueError(
                f"'{self.name}' is drawn by a function that may hold values for the training rows. "
                "To draw it at other rows, declare the model as a pymc_bart_tree.TableModel."
            )
        self._copies: dict[int, Any] = {}
        self.forests = {
            x: ForestInput(idata, model, term, self._copies) for x, term in graph.sums.items()
        }
        samples = samples_of(posterior, self.forests.values())
        self.parameters = {
            name: parameter(posterior, name, samples, model) for name in graph.parameters.values()
        }
        self.typical = {name: typical(own, samples) for name, own in self.parameters.items()}
        self._bind(graph, [])
        table = read_table(X, self.names)
        arrays = mismatches.equal_columns(self.graph, self.rows, self.containers, table)
        if arrays or any("::" in name for name in table.column_names):
            self._bind(self.graph.with_sources(arrays), table.column_names)
        with quietly():
            mismatches.check_shared_names(self.containers)
        rows = self.rows.length
        self.axis = (
            target.outcome_axis(self._shape, rows) if target.outcome else self.rows.results[0] or 0
        )
        self.labels = DrawLabels(
            self.name, samples, target.output_labels(model, self._shape, self.axis)
        )
        fitted = group(idata, "constant_data")
        self.holds_training_rows = self.are_training_rows(self.own) and (
            bool(self.by_row)
            or all(
                np.array_equal(fitted.get(x.source.original.name, ()), x.source.own)
                for x in self.containers
                if x.source.columns is None
            )
        )

    def _bind(self, graph: Graph, given: list[str]) -> None:
        """Find the rows, and the containers that follow them. `given` are X's columns."""
        self.graph = graph = _with_fractions(graph)
        self.own = self._at_own_data()
        if self.target.outcome:
            self._shape = shape_of(self._model, self.target.variable)
        else:
            self._shape = np.shape(self.own[graph.results[0]])
        if (rows := find_rows(graph, self.own, self._shape)) is None:
            raise ValueError(
                f"'{self.name}' has shape {self._shape}, and is not computed row by row from a "
                "forest's X or from a pm.Data. If it is a summary or a parameter, read it from the "
                f"trace. If it has a value for each row: {mismatches.ADVICE}"
            )
        # The forests that follow the table's rows. The others are like parameters.
        self.rows, self.by_row = rows, {x: own for x, own in self.forests.items() if x in rows.fed}
        whose = {graph.matrices[total]: forest for total, forest in self.forests.items()}
        read, found = read_by_value(graph.outputs), []
        for x, source in graph.sources.items():
            if x in read:
                shape = source.own.shape
                axis = rows.fed.get(x, shape.index(rows.length) if rows.length in shape else 0)
                found += [open_container(x, source, axis, self._model, whose.get(x), self._copies)]
        found = without_prefixes(found, given)
        self.containers = [x for x in found if x.variable in rows.fed]
        self.left_alone = [x for x in found if x.variable not in rows.fed]
        self.names = list(dict.fromkeys(name for x in self.containers for name in x.names))

    def forests_tables(self, values: dict[Any, Any]) -> dict[ForestInput, Table]:
        """Return the X of each forest that follows the rows, given the values of the graph."""
        pairs = self.by_row.items()
        return {x: x.codes.unpack(values[self.graph.matrices[total]]) for total, x in pairs}

    def are_training_rows(self, values: dict[Any, Any]) -> bool:
        """Say whether each of those forests is at the rows to which it was fitted."""
        return all(x.was_fitted_at(X) for x, X in self.forests_tables(values).items())

    def _at_own_data(self) -> dict[Any, Any]:
        """Evaluate the graph at the model's data, with noise in place of the forests."""
        noise = np.random.default_rng(0).uniform
        try:
            return self.graph.run(
                self.typical.get, lambda term, X: noise(size=(term.spec.n_outputs, len(X)))
            )
        except (AssertionError, IndexError, ValueError) as error:
            raise ValueError(
                f"'{self.name}' cannot be evaluated at the data that the model holds now, with the "
                "parameters of this trace. Its containers and arrays must have one number of "
                f"rows, and its parameters the shapes that were fitted. PyTensor says: {error}"
            ) from error


def _with_fractions(graph: Graph) -> Graph:
    """Let data of integers take fractions, as a slope needs, unless it serves as an index."""
    for source in [x for x in graph.sources if np.dtype(x.dtype).kind in "iu"]:
        wider = pt.tensor(dtype=pytensor.config.floatX, shape=source.type.shape)
        with suppress(AssertionError, IndexError, NotImplementedError, TypeError, ValueError):
            graph = graph.with_replaced({source: wider})
    return graph
