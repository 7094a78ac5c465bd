"""Which variables of a model have a value for each row, as its graph shows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from pytensor.graph.traversal import applys_between, walk

from pymc_bart_tree.model.ops import all_term_nodes

# In their results an axis may stand for other things than in their inputs.
_REGROUPING = ("AdvancedSubtensor", "AdvancedIncSubtensor", "Dot", "Index")


def other_parameters(model: Any) -> list[str]:
    """Return the vectors and matrices of a model that nothing ties to its rows.

    The rows are those of each forest and each observed variable. What is computed from them may
    have them too, and so may what they are computed from, unless it is indexed or multiplied out.
    """
    arrays = [x for x in (*model.free_RVs, *model.deterministics) if x.ndim]
    links: dict[Any, list[Any]] = defaultdict(list)
    for node in applys_between([], [*arrays, *model.observed_RVs, *model.potentials]):
        kind = type(getattr(node.op, "core_op", node.op)).__name__
        for given, result in product(node.inputs, [] if kind == "Shape" else node.outputs):
            links[given].append(result)
            if not kind.startswith(_REGROUPING):
                links[result].append(given)
    starts = [(node.outputs[0], node.outputs[0].type.shape[-1:]) for node in all_term_nodes(model)]
    starts += [(x, x.type.shape) for x in model.observed_RVs]
    tied = {x for start, lengths in starts for x in _reached(start, lengths, links)}
    return [x.name for x in arrays if x not in tied]


def _reached(start: Any, lengths: Sequence[int | None], links: Mapping[Any, Any]) -> Iterable[Any]:
    """Follow the links through all that may have an axis of one of these lengths."""

    def may_have_rows(variable: Any) -> bool:
        own = [x for x in getattr(variable.type, "shape", ()) if x != 1]
        return bool(own) and (None in (*own, *lengths) or not set(own).isdisjoint(lengths))

    return walk([start], lambda x: [other for other in links[x] if may_have_rows(other)])
