"""A copy of a variable's graph, as a function of the parameters, the data and the forests."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape

from pymc_bart_tree.common import Array
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.graphs import current_value, has_dims, lowered, with_dims_of
from pymc_bart_tree.model.ops import all_term_nodes
from pymc_bart_tree.model.term import Term


class Source(NamedTuple):
    """A vector or matrix of data that a table might replace."""

    original: Any  # In the user's model.
    own: Array  # What it holds there.


@dataclass(frozen=True)
class Graph:
    """The keys of the three mappings are its inputs. Rows may be of any number."""

    output: Any
    matrices: list[Any]  # The X of each of `sums`, which reads only `sources`.
    parameters: dict[Any, str]
    sources: dict[Any, Source]
    sums: dict[Any, Term]

    @property
    def outputs(self) -> list[Any]:
        """The variable, and each forest's X."""
        return [self.output, *self.matrices]

    def with_replaced(self, new: Mapping[Any, Any]) -> "Graph":
        """Return a copy in which some variables have been replaced."""
        output, *matrices = rebuild(self.outputs, new)
        sources = {new.get(x, x): source for x, source in self.sources.items()}
        return replace(self, output=output, matrices=matrices, sources=sources)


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


def cut_out(model: Any, variable: Any) -> Graph:
    """Copy the graph of one of a model's Deterministics. The model is left as it is."""
    nodes = {node.outputs[0]: node for node in all_term_nodes(model)}
    data = [x for x in model.data_vars if x.ndim in (1, 2) and not isinstance(x, Record)]
    ends = [*model.basic_RVs, *data, *nodes]
    sums = [nodes[x] for x in ancestors([variable], ends) if x in nodes]
    outputs = [variable, *(node.inputs[1] for node in sums)]
    seen = list(ancestors(outputs, ends))
    _check_is_determined(model, variable.name, seen, sums)

    tables = [node.inputs[1] for node in sums if node.inputs[1].owner is None]
    originals = [x for x in seen if x in data or x in tables or hasattr(x.tag, "bart_column")]
    values = {x: np.asarray(current_value(x, x.name)) for x in originals}
    # In a model of one row, nothing tells the rows from an axis that is there to be broadcast.
    keep_ones = any(len(own) > 1 for own in values.values())
    inputs = {x: _input_for(x, keep_ones) for x in [*originals, *(n.outputs[0] for n in sums)]}
    inputs |= {x: pt.tensor(dtype=x.dtype, shape=x.type.shape) for x in seen if x in model.free_RVs}
    replaced = {x: with_dims_of(x, plain) for x, plain in inputs.items()}
    outputs = rebuild(outputs, replaced, keep_ones)
    if any(map(has_dims, seen)):
        outputs = rebuild(lowered(outputs), {}, keep_ones)
    graph = Graph(
        outputs[0],
        outputs[1:],
        {plain: x.name for x, plain in inputs.items() if x in model.free_RVs},
        {inputs[x]: Source(x, own) for x, own in values.items()},
        {inputs[node.outputs[0]]: node.op.term for node in sums},
    )
    return _with_fractions(graph)


def _check_is_determined(model: Any, name: str, seen: list[Any], sums: list[Any]) -> None:
    for x in seen:
        if x in model.observed_RVs:
            raise ValueError(
                f"'{name}' reads the observed variable '{x.name}', which the posterior does not "
                "hold. Have it read a pm.Data with those values."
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


def _with_fractions(graph: Graph) -> Graph:
    """Let data of integers take fractions, as a slope needs, unless it serves as an index."""
    for source in [x for x in graph.sources if np.dtype(x.dtype).kind in "iu"]:
        wider = pt.tensor(dtype=pytensor.config.floatX, shape=source.type.shape)
        with suppress(AssertionError, IndexError, NotImplementedError, TypeError, ValueError):
            graph = graph.with_replaced({source: wider})
    return graph
