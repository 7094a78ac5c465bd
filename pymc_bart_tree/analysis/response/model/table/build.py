"""The model that a function declares for one table, with a variable's graph cut out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_bart_tree.analysis.response.model.choose import choose_variable
from pymc_bart_tree.common import Array
from pymc_bart_tree.features import Table
from pymc_bart_tree.features.raw import label
from pymc_bart_tree.model.distribution import Distribution, shape_of
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.subgraph import Graph, cut_out, value_readers
from pymc_bart_tree.model.table_model import TableModel, declared_again
from pymc_bart_tree.model.term import Term


@contextmanager
def blaming_the_function() -> Iterator[None]:
    """Turn whatever the user's code raises into a ValueError that says what it must allow."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            "The model's function must work on any rows, and failed on a table with other rows "
            f"than the training rows: {type(error).__name__}: {error!s:.400}\nIt must take every "
            "array, length and label from the columns of the table that it is given, and that "
            "table has a fresh index. Make whatever it needs a column."
        ) from error


def table_behind(term: Term, matrix: Array) -> Table:
    """Return the table for which a term's X stands."""
    return term.predictors.codes.unpack(matrix)


def _key(value: Any) -> str:
    return ", ".join(map(_key, value)) if isinstance(value, tuple) else label(value)


class Build:
    """A TableModel's function, called on a frame."""

    def __init__(self, source: TableModel, name: str, frame: Any) -> None:
        self.size, self.name = len(frame), name
        with blaming_the_function():
            self.model = declared_again(source, frame)
        self._priors: dict[str, tuple[Distribution, Graph]] = {}
        self._axes: dict[str, list[tuple[Any, Any]]] = {}

    @cached_property
    def target(self) -> Any:
        """The variable."""
        return choose_variable(self.model, self.name)

    @cached_property
    def graph(self) -> Graph:
        """The graph of the variable, or of an outcome's parameters."""
        return cut_out(self.model, self.target.parts, self.name)

    @cached_property
    def tolerance(self) -> float:
        """The relative difference between two of its values that rounding can explain."""
        inputs = [*self.graph.arrays, *self.graph.sources, *self.graph.parameters]
        is_single = any(x.dtype == "float32" and set(x.type.shape) != {1} for x in inputs)
        return 1e-5 if is_single or pytensor.config.floatX == "float32" else 1e-10

    @cached_property
    def _operands(self) -> list[Any]:
        """All that the graph combines, element by element, with a parameter or a forest."""
        graph = self.graph
        drawn = value_readers(graph.results, [*graph.parameters, *graph.sums])
        nodes = [x for x in toposort(graph.results) if isinstance(x.op, Elemwise)]
        return [x for node in nodes if node.outputs[0] in drawn for x in node.inputs]

    def results(self, values: dict[Any, Any]) -> list[Array]:
        """Pick the graph's results from the values of all its variables, and add its terms.

        The terms are a matrix, (term, row). A maximum or a switch can hide one from the results
        at one draw, and show it at another.
        """
        terms = [values[x] for x in self._operands if self.size in np.shape(values[x])]
        lines = [np.ravel(x) for x in terms if np.size(x) == self.size]
        matrix = np.array(lines, float).reshape(len(lines), self.size)
        return [*(np.asarray(values[x]) for x in self.graph.results), matrix]

    def again(self, values: dict[Any, Any], other: dict[Any, Array]) -> dict[Any, Any]:
        """Evaluate the graph again, with other values for some of its inputs."""
        graph = self.graph
        given = {x: values[x] for x in [*graph.parameters, *graph.sources, *graph.sums]}
        return run_graph(graph.results, given | other)

    def prior(self, name: str) -> tuple[Distribution, Graph]:
        """Return a parameter's prior, and the graph of that prior's own parameters."""
        if name not in self._priors:
            own = Distribution(self.model, self.model[name])
            self._priors[name] = own, cut_out(self.model, own.parameters, name)
        return self._priors[name]

    def axes(self, name: str) -> list[tuple[Any, list[str] | int]]:
        """Return each of a parameter's dims, with its labels, or its length if it has none."""
        if name not in self._axes:
            shape = shape_of(self.model, self.model[name])
            dims = self.model.named_vars_to_dims.get(name) or [None] * len(shape)
            coords = [list(map(_key, self.model.coords.get(dim) or ())) for dim in dims]
            axes = [
                x if len(x) == length else length for x, length in zip(coords, shape, strict=True)
            ]
            self._axes[name] = list(zip(dims, axes, strict=True))
        return self._axes[name]

    def with_ancestors(self, names: Any) -> list[str]:
        """Return some parameters and all that their priors read, each after those that it reads."""
        found = set(ancestors([self.model[name] for name in names]))
        return [x.name for x in self.model.free_RVs if x in found]
