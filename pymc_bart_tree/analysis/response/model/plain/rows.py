"""Which axes of a graph's inputs and output are the rows.

Lengths cannot tell: a model may have as many groups or coefficients as rows, and `x - x.mean()`
keeps the length but ties each row to the others. So a guess is put to a test. The graph is
evaluated at all its rows and at a resample of them, and every value on the way to the results must
be resampled in the same way.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_bart_tree.common import Array
from pymc_bart_tree.model.graphs import run_graph
from pymc_bart_tree.model.subgraph import Graph, readers, value_readers

_FEWEST_ROWS, _MOST_GUESSES = 11, 500
AxisOf = dict[Any, int]  # The axis that holds the rows, for each variable that has one.


class RowAxes(NamedTuple):
    """How a graph treats rows."""

    length: int  # In the model as it stands.
    fed: AxisOf  # The sources that a table replaces, and the forests that read them.
    fixed: AxisOf  # Parts that no table can replace, such as a NumPy array times a parameter.
    results: list[int | None]  # The axis of each, or None if it has no rows.
    width: int  # The numbers that an evaluation holds for each row.


def find_rows(graph: Graph, values: Mapping[Any, Any], shape: tuple[int, ...]) -> RowAxes | None:
    """Feed as many sources as can be fed, for a variable of this shape.

    `values` has every variable of the graph at the model's own data.
    """
    of_forests = [len(values[matrix]) for matrix in graph.matrices.values()]
    count = max([x for x in of_forests if x in shape] or shape, default=0)

    def guesses() -> Iterator[tuple[AxisOf, AxisOf]]:
        for fed in filter(None, _choices(list(graph.sources), values, count)):
            moved = readers(graph.outputs, fed)
            fed |= {total: total.ndim - 1 for total, X in graph.matrices.items() if X in moved}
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
    """Return the largest parts of the graph that do not read the values of what is fed."""
    moved = value_readers(graph.outputs, list(fed))
    beside = [x for y in ancestors(graph.outputs) if y in moved and y.owner for x in y.owner.inputs]
    found = dict.fromkeys([*beside, *graph.results])
    return [x for x in found if x not in {*moved, *fed} and isinstance(x.type, pt.TensorType)]


def _try_out(
    graph: Graph, values: Mapping[Any, Any], count: int, fed: AxisOf, fixed: AxisOf
) -> RowAxes | None:
    """Return the guess if it passes. Noise is added, since a model's own rows may be all 0."""
    rng, axes, size = np.random.default_rng(0), fed | fixed, max(count, _FEWEST_ROWS)
    resample = rng.permutation(np.r_[:size, rng.integers(size, size=7)])
    first = {x: values[x].take(np.arange(size) % count, at) for x, at in axes.items()}
    for x in fed:
        if first[x].dtype.kind == "f":
            first[x] += rng.uniform(0, 0.1, first[x].shape)
    second = {x: first[x].take(resample, at) for x, at in axes.items()}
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
        if list(changed.values()) == [(size, resample.size)]:  # Or else it is reshaped.
            (found[x],) = changed
            if not _agree(before[x].take(resample, found[x]), after[x]):
                return None
    without_rows = [x for x in graph.results if x not in found]
    if any(x in moved or (count > 1 and count in np.shape(values[x])) for x in without_rows):
        return None
    is_x_by_row = all(found.get(graph.matrices[total]) == 0 for total in fed.keys() & graph.sums)
    if without_rows == graph.results or not is_x_by_row:
        return None
    results = [found.get(x) for x in graph.results]
    return RowAxes(count, fed, fixed, results, sum(np.size(before[x]) for x in moved) // size)


def _agree(expected: Array, found: Array) -> bool:
    tolerance = 1e-4 if expected.dtype == np.float32 else 1e-9
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
