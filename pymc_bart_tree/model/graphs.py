"""Evaluate PyTensor graphs without compiling them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise


@node_rewriter([pt.add, pt.mul])
def _in_pairs(fgraph: Any, node: Any) -> list[Any] | None:
    if len(node.inputs) < 3:
        return None
    return [reduce(node.op, node.inputs[1:], node.inputs[0].astype(node.outputs[0].dtype))]


# PyTensor's interpreter, with rewrites for what it would do one element at a time: broadcasts,
# whose rewrite PyTensor 2 and 3 name differently, and sums or products of three or more terms.
INTERPRETED = (
    get_mode("FAST_COMPILE")
    .including("local_fill_to_alloc", "local_second_to_alloc")
    .register((in2out(_in_pairs), 50))
)


def run_node(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one operation in Python."""
    storage = {variable: [value] for variable, value in zip(node.inputs, inputs, strict=True)}
    storage |= {variable: [None] for variable in node.outputs}
    done = {variable: [variable not in node.outputs] for variable in storage}
    with np.errstate(all="ignore"):
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [storage[variable][0] for variable in node.outputs]


def run_graph(
    outputs: Sequence[Any], given: Mapping[Any, Any], checks: bool = False
) -> dict[Any, Any]:
    """The values of `outputs` and of everything on the way to them. Assertions need `checks`."""
    values = dict(given)

    def value_of(variable: Any) -> Any:
        if variable not in values:
            is_constant = isinstance(variable, Constant)
            values[variable] = variable.data if is_constant else variable.get_value(borrow=True)
        return values[variable]

    for node in toposort(outputs, blockers=list(given)):
        inputs = [value_of(variable) for variable in node.inputs]
        skipped = isinstance(node.op, CheckAndRaise) and not checks
        results = inputs[:1] if skipped else run_node(node, inputs)
        values.update(zip(node.outputs, results, strict=True))
    for output in outputs:
        value_of(output)
    return values
