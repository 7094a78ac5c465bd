"""Which axes of a graph's inputs and output are the rows.

Lengths cannot tell: a model may have as many groups or coefficients as rows, and `x - x.mean()`
keeps the length but ties each row to the others. So a guess is put to a test. The graph is
evaluated at some rows and at a resample of them, and every value on the way to the output must
be resampled in the same way.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_bart_tree.analysis.response.model.graph import Graph, readers
from pymc_bart_tree.common import Array
from pymc_bart_tree.model.graphs import run_graph

_TRIAL_ROWS, _RESAMPLE = 11, np.array([8, 3, 5, 0, 8, 9, 2])
_MOST_GUESSES = 500
AxisOf = dict[Any, int]  # The axis that holds the rows, for each variable that has one.


class RowAxes(NamedTuple):
    """How a graph treats rows."""

    length: int  # In the model as it stands.
    fed: AxisOf  # The sources that a table replaces, and the forests that read them.
    fixed: AxisOf  # Parts that no table can replace, such as a NumPy array times a parameter.
    output_axis: int
    width: int  # The numbers that an evaluation holds for each row.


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


def find_rows(graph: Graph, values: Mapping[Any, Any]) -> RowAxes | None:
    """Feed as many sources as can be fed. `values` has every variable at the model's own data."""
    lengths = np.shape(values[graph.output])
    of_forests = [len(values[matrix]) for matrix in graph.matrices]
    count = max([x for x in of_forests if x in lengths] or lengths, default=0)

    def guesses() -> Iterator[tuple[AxisOf, AxisOf]]:
        for fed in filter(None, _choices(list(graph.sources), values, count)):
            moved = readers(graph.matrices, fed)
            pairs = zip(graph.sums, graph.matrices, strict=True)
            fed |= {total: total.ndim - 1 for total, matrix in pairs if matrix in moved}
            yield fed, {}
            for fixed in filter(None, _choices(_parts_beside(graph, fed), values, count)):
                yield fed, fixed

    for fed, fixed in islice(guesses(), _MOST_GUESSES if count else 0):
        if found := _try_out(graph, values, count, fed, fixed):
            return found
    return None


def _choices(variables: list[Any], values: Mapping[Any, Any], count: int) -> Iterator[AxisOf]:
    """Yield each way to pick some of the variables and an axis of each, the largest first."""
    axes = {x: np.flatnonzero(np.equal(np.shape(values[x]), count)).tolist() for x in variables}
    possible = [x for x in variables if axes[x]]
    for size in range(len(possible), -1, -1):
        for chosen in combinations(possible, size):
            for picked in product(*(axes[x] for x in chosen)):
                yield dict(zip(chosen, picked, strict=True))


def _parts_beside(graph: Graph, fed: AxisOf) -> list[Any]:
    """Return the largest parts of the graph that do not depend on what is fed."""
    moved = readers(graph.outputs, fed)
    beside = [x for y in ancestors(graph.outputs) if y in moved and y.owner for x in y.owner.inputs]
    return [
        x for x in dict.fromkeys(beside) if x not in moved and isinstance(x.type, pt.TensorType)
    ]


def _try_out(
    graph: Graph, values: Mapping[Any, Any], count: int, fed: AxisOf, fixed: AxisOf
) -> RowAxes | None:
    """Return the guess if it passes. Noise is added, since a model's own rows may be all 0."""
    rng, axes = np.random.default_rng(0), fed | fixed
    first = {x: values[x].take(np.arange(_TRIAL_ROWS) % count, at) for x, at in axes.items()}
    for x in fed:
        if first[x].dtype.kind == "f":
            first[x] += rng.uniform(0, 0.1, first[x].shape)
    second = {x: first[x].take(_RESAMPLE, at) for x, at in axes.items()}
    rest = {x: values[x] for x in [*graph.parameters, *graph.sources, *graph.sums]}
    try:
        before, after = (run_graph(graph.outputs, rest | own) for own in (first, second))
    except Exception:  # Operations raise all kinds of errors for lengths that do not agree.
        return None
    moved, found = value_readers(graph.outputs, list(axes)) & before.keys(), {}
    for x in moved:
        shapes = zip(np.shape(before[x]), np.shape(after[x]), strict=False)
        changed = {at: pair for at, pair in enumerate(shapes) if pair[0] != pair[1]}
        if not changed:  # It sums up the rows, or picks some.
            return None
        if list(changed.values()) == [(_TRIAL_ROWS, _RESAMPLE.size)]:  # Or else it is reshaped.
            (found[x],) = changed
            if not _agree(before[x].take(_RESAMPLE, found[x]), after[x]):
                return None
    pairs = zip(graph.sums, graph.matrices, strict=True)
    if graph.output not in found or any(found.get(X) != 0 for total, X in pairs if total in fed):
        return None
    width = sum(np.size(before[x]) for x in moved) // _TRIAL_ROWS
    return RowAxes(count, fed, fixed, found[graph.output], width)


def _agree(expected: Array, found: Array) -> bool:
    tolerance = 1e-4 if expected.dtype == np.float32 else 1e-9
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
