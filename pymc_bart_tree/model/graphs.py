"""Evaluate a PyTensor graph once, without compiling it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise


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
