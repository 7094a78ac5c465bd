"""A copy of some variables' graph, as a function of the parameters, the data and the forests."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.graphs import current_value, has_dims, lowered, run_graph, with_dims_of
from pymc_bart_tree.model.ops import all_term_nodes
from pymc_bart_tree.model.term import Term

_INDEXING = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")  # They vary with the version.


class Source(NamedTuple):
    """A vector or matrix of data."""

    original: Any  # In the user's model.
    own: Array  # What it holds there.
    columns: list[str] | None = None  # Those of a table that it is, if it is in no container.


@dataclass(frozen=True)
class Graph:
    """The keys of the three mappings are its inputs. Rows may be of any number."""

    results: list[Any]
    matrices: dict[Any, Any]  # The X of each of `sums`, which reads only `sources`.
    parameters: dict[Any, str]
    sources: dict[Any, Source]
    sums: dict[Any, Term]

    @property
    def outputs(self) -> list[Any]:
        """The results, and each forest's X."""
        return [*self.results, *self.matrices.values()]

    @property
    def arrays(self) -> list[Any]:
        """The constants that have an axis."""
        constants = [x for x in ancestors(self.outputs) if isinstance(x, Constant)]
        return [x for x in constants if getattr(x.type, "ndim", 0) and not isinstance(x, Record)]

    def with_replaced(self, new: Mapping[Any, Any], keep_ones: bool = True) -> "Graph":
        """Return a copy in which some variables have been replaced."""
        outputs, count = rebuild(self.outputs, new, keep_ones), len(self.results)
        matrices = dict(zip(self.matrices, outputs[count:], strict=True))
        sources = {new.get(x, x): source for x, source in self.sources.items()}
        return replace(self, results=outputs[:count], matrices=matrices, sources=sources)

    def with_sources(self, arrays: Mapping[Any, list[str] | None]) -> "Graph":
        """Return a copy in which some of its `arrays`, each with its columns, are sources."""
        added = {x: Source(x, x.data, columns) for x, columns in arrays.items()}
        whole = replace(self, sources=self.sources | added)
        return whole.with_replaced({x: _input_for(x, True) for x in arrays})

    def run(
        self,
        parameter: Callable[[str], Any],
        forest: Callable[[Term, Array], Array],
        data: Mapping[Any, Array] | None = None,
    ) -> dict[Any, Any]:
        """Return the value of every variable, without compiling.

        `forest` gives a term's values, (output, row), at its X. `data` replace the model's own.
        """
        given = {x: np.asarray(parameter(name), x.dtype) for x, name in self.parameters.items()}
        given |= {x: source.own.astype(x.dtype, copy=False) for x, source in self.sources.items()}
        values = run_graph(list(self.matrices.values()), given | dict(data or {}))
        for total, term in self.sums.items():
            own = forest(term, values[self.matrices[total]])
            values[total] = own if total.ndim == 2 else own[0]
        return run_graph(self.results, values)


def rebuild(outputs: Sequence[Any], new: Mapping[Any, Any], keep_ones: bool = True) -> list[Any]:
    """Copy graphs onto other inputs, without the lengths that were fixed in them.

    A length of 1 allows broadcasting, so it stays if `keep_ones`.
    """
    copies = dict(new)
    for node in toposort(outputs, blockers=list(new)):
        op, inputs = node.op, [copies.get(x, x) for x in node.inputs]
        if isinstance(op, OpFromGraph):  # Its inner graph has the old lengths too.
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            results = rebuild(op.inner_outputs, inner, keep_ones)
        elif isinstance(op, SpecifyShape):
            ones = [at for at, length in enumerate(node.outputs[0].type.shape) if length == 1]
            results = [pt.specify_broadcastable(inputs[0], *ones if keep_ones else ())]
        else:
            results = op.make_node(*inputs).outputs
        copies = dict(zip(node.outputs, results, strict=True)) | copies
    return [copies.get(x, x) for x in outputs]


def readers(outputs: Sequence[Any], inputs: Iterable[Any]) -> set[Any]:
    """Return some inputs, and all that depends on them on the way to the outputs."""
    found = set(inputs)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def read_by_value(outputs: Sequence[Any]) -> set[Any]:
    """Return all that the outputs are computed from, apart from shapes and assertions."""

    def sources_of(variable: Any) -> list[Any]:
        node = variable.owner
        if node is None or isinstance(node.op, Shape | Shape_i):
            return []
        return node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs

    return set(walk(outputs, sources_of))


def value_readers(outputs: Sequence[Any], inputs: Sequence[Any]) -> set[Any]:
    """Return some inputs, and all that carries their values on to the outputs."""
    found, used = set(inputs), read_by_value(outputs)
    for node in toposort(outputs):
        if not isinstance(node.op, Shape | Shape_i) and found.intersection(node.inputs) & used:
            found.update(node.outputs)
    return found & used


def indexing_nodes(outputs: Sequence[Any]) -> list[Any]:
    """Return the nodes that pick elements of their first input by the others, earliest first."""
    nodes = toposort(outputs)
    return [x for x in nodes if type(getattr(x.op, "core_op", x.op)).__name__ in _INDEXING]


def cut_out(model: Any, variables: Sequence[Any], name: str) -> Graph:
    """Copy the graph of some variables, which messages call `name`. The model is left as it is."""
    nodes = {node.outputs[0]: node for node in all_term_nodes(model)}
    data = [x for x in model.data_vars if x.ndim in (1, 2) and not isinstance(x, Record)]
    ends = [*model.basic_RVs, *data, *nodes]
    sums = [nodes[x] for x in ancestors(variables, ends) if x in nodes]
    outputs = [*variables, *(node.inputs[1] for node in sums)]
    seen = list(ancestors(outputs, ends))
    _check_is_determined(model, name, seen, sums)

    tables = [node.inputs[1] for node in sums if node.inputs[1].owner is None]
    columns = {x: [x.tag.bart_column] for x in seen if hasattr(x.tag, "bart_column")}
    originals = [x for x in seen if x in data or x in tables or x in columns]
    values = {x: np.asarray(current_value(x, x.name)) for x in originals}
    # In a model of one row, nothing tells the rows from an axis that is there to be broadcast.
    keep_ones = not values or any(len(own) > 1 for own in values.values())
    inputs = {x: _input_for(x, keep_ones) for x in [*originals, *(n.outputs[0] for n in sums)]}
    inputs |= {x: pt.tensor(dtype=x.dtype, shape=x.type.shape) for x in seen if x in model.free_RVs}
    replaced = {x: with_dims_of(x, plain) for x, plain in inputs.items()}
    fixed = [x for x in seen if has_dims(x) and isinstance(x, Constant) and x not in inputs]
    replaced |= {x: with_dims_of(x, pt.constant(x.data)) for x in fixed}
    outputs = rebuild(outputs, replaced, keep_ones)
    if any(map(has_dims, seen)):
        outputs = rebuild(lowered(outputs), {}, keep_ones)
    totals = {inputs[node.outputs[0]]: node.op.term for node in sums}
    return Graph(
        outputs[: len(variables)],
        dict(zip(totals, outputs[len(variables) :], strict=True)),
        {plain: x.name for x, plain in inputs.items() if x in model.free_RVs},
        {inputs[x]: Source(x, own, columns.get(x)) for x, own in values.items()},
        totals,
    )


def _check_is_determined(model: Any, name: str, seen: list[Any], sums: list[Any]) -> None:
    for x in seen:
        if x in model.observed_RVs:
            raise ValueError(
                f"'{name}' reads the observed variable '{x.name}', which the posterior does not "
                "hold. Have it read a pm.Data with those values. For an outcome that is partly "
                "missing, use pm.sample_posterior_predictive."
            )
        if isinstance(x.type, RandomType):
            raise ValueError(
                f"'{name}' draws random numbers of its own, so the posterior does not determine "
                "it. Use pm.sample_posterior_predictive."
            )
    for node in sums:
        if node.inputs[0] not in model.free_RVs:
            term = node.op.term.spec.name
            raise ValueError(f"'{term}_forest' is fixed in this model, so it has no draws.")


def _input_for(variable: Any, keep_ones: bool) -> Any:
    shape = [1 if length == 1 and keep_ones else None for length in variable.type.shape]
    return pt.tensor(dtype=variable.dtype, shape=shape)
