"""The model that a function declares for one table, with a variable's graph cut out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.analysis.response.model.choose import choose_variable
from pymc_bart_tree.common import Array
from pymc_bart_tree.features import Table
from pymc_bart_tree.features.raw import label
from pymc_bart_tree.model.distribution import Distribution, shape_of
from pymc_bart_tree.model.subgraph import Graph, cut_out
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

    @cached_property
    def target(self) -> Any:
        """The variable."""
        return choose_variable(self.model, self.name)

    @cached_property
    def graph(self) -> Graph:
        """The graph of the variable, or of an outcome's parameters."""
        return cut_out(self.model, self.target.parts, self.name)

    @cached_property
    def is_single(self) -> bool:
        """Whether the variable reads arrays of float32, whose last digits cannot be relied on."""
        inputs = [*self.graph.arrays, *self.graph.sources, *self.graph.parameters]
        return any(x.dtype == "float32" and 1 not in x.type.shape for x in inputs)

    def prior(self, name: str) -> tuple[Distribution, Graph]:
        """Return a parameter's prior, and the graph of that prior's own parameters."""
        if name not in self._priors:
            own = Distribution(self.model, self.model[name])
            self._priors[name] = own, cut_out(self.model, own.parameters, name)
        return self._priors[name]

    def axes(self, name: str) -> list[tuple[Any, list[str] | int]]:
        """Return each of a parameter's dims, with its labels, or its length if it has none."""
        variable = self.model[name]
        dims = self.model.named_vars_to_dims.get(name) or [None] * variable.ndim
        coords = [self.model.coords.get(dim) for dim in dims]
        return [
            (dim, length if labels is None or len(labels) != length else list(map(_key, labels)))
            for dim, labels, length in zip(
                dims, coords, shape_of(self.model, variable), strict=True
            )
        ]

    def with_ancestors(self, names: Any) -> list[str]:
        """Return some parameters and all that their priors read, each after those that it reads."""
        found = set(ancestors([self.model[name] for name in names]))
        return [x.name for x in self.model.free_RVs if x in found]
