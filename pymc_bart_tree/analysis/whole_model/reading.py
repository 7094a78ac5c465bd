"""What a model's variable reads: parameters, forests, and columns of a table."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree._warn import quietly
from pymc_bart_tree.analysis.whole_model import mismatches
from pymc_bart_tree.analysis.whole_model.choice import choose_variable
from pymc_bart_tree.analysis.whole_model.containers import Container, open_container
from pymc_bart_tree.analysis.whole_model.forests import Forest
from pymc_bart_tree.analysis.whole_model.graph import cut_out
from pymc_bart_tree.analysis.whole_model.posterior import each_value, parameter, samples_of
from pymc_bart_tree.analysis.whole_model.rows import Rows, find_rows, read_by_value
from pymc_bart_tree.forest.fit import Layout, group
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.shapes import plain_labels


class Reading:
    """A Deterministic, matched with a trace and ready for any table."""

    def __init__(self, idata: Any, model: Any, var_name: str | None) -> None:
        posterior, variable = group(idata, "posterior"), choose_variable(model, var_name)
        self.name, self.graph = variable.name, cut_out(model, variable)
        graph = self.graph
        copies: dict[int, Any] = {}
        self.forests = {x: Forest(idata, model, term, copies) for x, term in graph.sums.items()}
        self.is_forest = any(forest.spec.name == self.name for forest in self.forests.values())
        samples = next((x.fit.samples for x in self.forests.values()), None)
        samples = samples_of(posterior) if samples is None else samples
        self.parameters = {
            x: parameter(posterior, name, samples, model) for x, name in graph.parameters.items()
        }
        first = {x: next(each_value(own, samples)) for x, own in self.parameters.items()}
        self.own = self._at_own_data(first)
        self.rows = self._find_rows()
        self.layout = Layout(self.name, samples, self._output_labels(model))

        # The forests that follow the table's rows. The others are like parameters.
        self.by_row = {x: forest for x, forest in self.forests.items() if x in self.rows.fed}
        matrices = dict(zip(graph.sums, graph.matrices, strict=True))
        whose = {matrices[total]: forest for total, forest in self.forests.items()}
        read, fed = read_by_value(graph.outputs), self.rows.fed
        self.containers: list[Container] = []
        self.left_alone: list[Container] = []  # They have as many lines as there are rows.
        for x, source in graph.sources.items():
            if x in read and self.rows.length in source.own.shape:
                axis = fed.get(x, source.own.shape.index(self.rows.length))
                container = open_container(x, source, axis, model, whose.get(x), copies)
                (self.containers if x in fed else self.left_alone).append(container)
        self.names = list(dict.fromkeys(name for x in self.containers for name in x.names))
        with quietly():
            mismatches.check_shared_names(self.containers)
        if self.by_row:
            self.holds_training_rows = all(
                x.was_fitted_at(self.own[matrices[total]]) for total, x in self.by_row.items()
            )
        else:
            fitted = group(idata, "constant_data")
            self.holds_training_rows = all(
                np.array_equal(fitted.get(x.source.original.name, ()), x.source.own)
                for x in self.containers
            )

    def check_is_fed_everywhere(self, column: str) -> None:
        """Refuse to change a column of which some forest keeps its own values."""
        for total, forest in self.forests.items():
            if total not in self.by_row and forest.codes.named and column in forest.codes.names:
                raise ValueError(
                    f"{column!r} is also a column of '{forest.spec.name}', which '{self.name}' "
                    "does not read row by row, so it would not change there."
                )

    def _at_own_data(self, parameters: dict[Any, Any]) -> dict[Any, Any]:
        """Evaluate the graph at the model's data, with noise in place of the forests."""
        graph, rng = self.graph, np.random.default_rng(0)
        given = {x: np.asarray(value, x.dtype) for x, value in parameters.items()}
        given |= {x: source.own.astype(x.dtype) for x, source in graph.sources.items()}
        try:
            values = run_graph(graph.matrices, given)
            for (total, term), matrix in zip(graph.sums.items(), graph.matrices, strict=True):
                shape = (term.spec.n_outputs, len(values[matrix]))
                values[total] = rng.uniform(size=shape[-total.ndim :])
            values = run_graph([graph.output], values)
        except (AssertionError, IndexError, ValueError) as error:
            raise ValueError(
                f"'{self.name}' cannot be evaluated at the data that the model holds now, with the "
                "parameters of this trace. Its containers and arrays must have one number of "
                f"rows, and its parameters the shapes that were fitted. PyTensor says: {error}"
            ) from error
        return {x: values[x] for x in [*ancestors(graph.outputs), *given]}

    def _find_rows(self) -> Rows:
        rows, shape = find_rows(self.graph, self.own), np.shape(self.own[self.graph.output])
        if rows is None:
            raise ValueError(
                f"'{self.name}' has shape {shape}, and is not computed row by row from a forest's "
                "X or from a pm.Data. If it is a summary or a parameter, read it from the trace. "
                f"If it has a value for each row: {mismatches.USE_DATA}"
            )
        if len(shape) > 2:
            raise ValueError(
                f"'{self.name}' has shape {shape}, and can have only one axis beside the rows. "
                "Name a Deterministic that holds a slice of it."
            )
        return rows

    def _output_labels(self, model: Any) -> Any:
        """Return the coords of the axis that is not the rows, if there is one."""
        shape, axis = np.shape(self.own[self.graph.output]), 1 - self.rows.output_axis
        if len(shape) == 1:
            return None
        dims = model.named_vars_to_dims.get(self.name) or (None, None)
        labels = plain_labels(model.coords.get(dims[axis]))
        return labels if labels and len(labels) == shape[axis] else range(shape[axis])
