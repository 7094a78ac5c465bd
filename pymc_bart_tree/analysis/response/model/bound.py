"""What a model's variable reads: parameters, forests, and columns of a table."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.analysis.response.model.containers import Container, open_container
from pymc_bart_tree.analysis.response.model.draws import ForestInput, parameter, run_of, samples_of
from pymc_bart_tree.analysis.response.model.graph import cut_out
from pymc_bart_tree.analysis.response.model.mismatches import USE_DATA, check_shared_names
from pymc_bart_tree.analysis.response.model.rows import RowAxes, find_rows, read_by_value
from pymc_bart_tree.common import quietly, some
from pymc_bart_tree.forest.fit import DrawLabels, group
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.arguments import plain_labels
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.ops import all_term_nodes


class BoundDeterministic:
    """A Deterministic, matched with a trace and ready for any table."""

    def __init__(self, idata: Any, model: Any, var_name: str | None) -> None:
        posterior, variable = group(idata, "posterior"), _choose_variable(model, var_name)
        self.name, self.graph = variable.name, cut_out(model, variable)
        graph = self.graph
        copies: dict[int, Any] = {}
        self.forests = {
            x: ForestInput(idata, model, term, copies) for x, term in graph.sums.items()
        }
        self.is_forest = any(forest.spec.name == self.name for forest in self.forests.values())
        samples = next((x.fit.samples for x in self.forests.values()), None)
        samples = samples_of(posterior) if samples is None else samples
        self.parameters = {
            x: parameter(posterior, name, samples, model) for x, name in graph.parameters.items()
        }
        first = {x: run_of(own, samples, slice(0, 1))[0] for x, own in self.parameters.items()}
        self.own = self._at_own_data(first)
        self.rows = self._find_rows()
        self.labels = DrawLabels(self.name, samples, self._output_labels(model))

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
            check_shared_names(self.containers)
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

    def _find_rows(self) -> RowAxes:
        rows, shape = find_rows(self.graph, self.own), np.shape(self.own[self.graph.output])
        if rows is None:
            raise ValueError(
                f"'{self.name}' has shape {shape}, and is not computed row by row from a forest's "
                "X or from a pm.Data. If it is a summary or a parameter, read it from the trace. "
                f"If it has a value for each row: {USE_DATA}"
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


def _choose_variable(model: Any, var_name: str | None) -> Any:
    """Return the named Deterministic, or the only one that could be meant."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model; got {type(model).__name__}.")
    by_name = {variable.name: variable for variable in model.deterministics}
    if var_name in by_name:
        return by_name[var_name]
    sums = {node.outputs[0] for node in all_term_nodes(model)}
    behind = {x: set(ancestors([x], model.basic_RVs)) - {x} for x in by_name.values()}
    candidates = [x for x in behind if behind[x] & sums]
    last = [x for x in candidates if not any(x in behind[other] for other in candidates)]
    if var_name is None and len(last) == 1 and _is_complete(last[0], model):
        return last[0]
    problem = "" if var_name is None else f"{var_name!r} is not a Deterministic of the model. "
    raise ValueError(
        f"{problem}Set `var_name` to the Deterministic that you mean. Those that read a forest are "
        f"{some([x.name for x in candidates], 30) or 'none'}. To get one with all the terms and "
        'the inverse link, name it in the model, as in `pm.Deterministic("p", '
        "pm.math.invprobit(f + b * x))`. That needs no new fit."
    )


def _is_complete(variable: Any, model: Any) -> bool:
    """Say whether it reaches the likelihood with no parameter, data or array joined to it."""
    arguments = [x for observed in model.observed_RVs for x in observed.owner.inputs]
    for argument in [*arguments, *model.potentials]:
        seen = set(ancestors([argument], [variable, *model.basic_RVs]))
        others = [
            x
            for x in seen - {variable}
            if x in model.basic_RVs or (x.owner is None and getattr(x.type, "ndim", 0) > 0)
        ]
        if variable in seen and any(not isinstance(x, Record) for x in others):
            return False
    return True
