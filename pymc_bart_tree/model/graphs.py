"""Evaluate PyTensor graphs without compiling them."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.mode import get_mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_bart_tree.model.elementwise import Form, numpy_form


class _NumPyForm(Op):
    """An elementwise operation as its call of NumPy, without the interpreter's checks."""

    __props__ = ("op", "types", "result")

    def __init__(self, node: Any, form: Form) -> None:
        self.op, self.form, self.result = node.op, form, node.outputs[0].type
        self.types = tuple(x.type for x in node.inputs)

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self.result()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        result = self.form(*inputs)
        outputs[0][0] = result.copy() if any(result is x for x in inputs) else result


@node_rewriter([Elemwise])
def _in_numpy(fgraph: Any, node: Any) -> list[Any] | None:
    return [_NumPyForm(node, form)(*node.inputs)] if (form := numpy_form(node)) else None


# PyTensor's interpreter, which alone would do some operations one element at a time.
INTERPRETED = get_mode("FAST_COMPILE").register((in2out(_in_numpy), 50))


def run_node(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one operation in Python."""
    storage = {variable: [value] for variable, value in zip(node.inputs, inputs, strict=True)}
    storage |= {variable: [None] for variable in node.outputs}
    done = {variable: [variable not in node.outputs] for variable in storage}
    with np.errstate(all="ignore"):
        if form := numpy_form(node):
            return [form(*map(np.asarray, inputs))]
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


def rewritten(graphs: Sequence[Any], **options: Any) -> list[Any]:
    """A rewritten copy. PyTensor rewrites in place, and others still read the original."""
    return list(rewrite_graph(clone_replace(list(graphs)), **options))


def observed_variables(model: Any) -> list[Any]:
    """Return each once. PyMC 5's posterior prediction lists them in the model a second time."""
    return list(dict.fromkeys(model.observed_RVs))


def has_dims(variable: Any) -> bool:
    """Whether it is a variable of `pymc.dims`."""
    return isinstance(variable, Variable) and hasattr(variable.type, "dims")


def with_dims(tensor: Any, dims: Any) -> Any:
    """Return a tensor as a variable of `pymc.dims`."""
    from pytensor.xtensor import as_xtensor  # Only those who use dims pay for the import.

    return as_xtensor(tensor, dims=dims)


def with_dims_of(variable: Any, tensor: Any) -> Any:
    """Give a tensor the dims of a variable, if that is one of `pymc.dims`."""
    return with_dims(tensor, variable.dims) if has_dims(variable) else tensor


def _is_view(node: Any) -> bool:
    return node is not None and type(node.op) is ViewOp


@node_rewriter([ViewOp])
def _skip_named_view(fgraph: Any, node: Any) -> list[Any] | None:
    """A Deterministic with dims would stand between two conversions that otherwise cancel."""
    return list(node.inputs) if _is_view(node) and has_dims(node.inputs[0]) else None


def lowered(graphs: Sequence[Any]) -> list[Any]:
    """A copy in which the operations of `pymc.dims` are plain ones."""
    graphs = [x.values if has_dims(x) else x for x in graphs]
    if any(has_dims(x) and _is_view(x.owner) for x in ancestors(graphs)):
        graphs = rewritten(graphs, include=(), custom_rewrite=in2out(_skip_named_view))
    # To ask for a tag that is not there yet would create it, and break `import pymc.dims`.
    tags = ("lower_xtensor",) if "pytensor.xtensor" in sys.modules else ()
    return rewritten(graphs, include=tags)


def current_value(value: Any, name: str, given: Mapping[Any, Any] | None = None) -> Any:
    """The present value of data, or of an expression of data. `given` stands in for some."""
    if not isinstance(value, Variable):
        return value
    sources = list(ancestors([value]))
    for source in sources:
        is_data = isinstance(source, Constant) or hasattr(source, "get_value")
        if isinstance(source.type, RandomType) or not (source.owner or is_data):
            raise TypeError(f"`{name}` must be data, and cannot depend on random variables.")
    if value.owner and any(map(has_dims, sources)):
        (value,) = lowered([value])
    return run_graph([value], given or {})[value]
