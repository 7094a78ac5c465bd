"""Graphs of a model's value variables, as functions of a point.

Compiling a graph takes seconds, and with one term for each row NumPy is about as fast. So only a
graph with other operations is compiled. In NumPy an operation is repeated only if its inputs have
changed: while trees move, whatever does not read their fit is computed once.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.type import TensorType

from pymc_bart_tree.common import Array
from pymc_bart_tree.model.elementwise import Form, numpy_form
from pymc_bart_tree.updates.point import Point

Function = Callable[[Point], Any]  # Its caller must not change the result.

# All of PyTensor's rewrites for stability, and none that prepare a graph for a compiler.
_IN_PYTHON = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")
# The operations of these modules are calls of NumPy on whole arrays.
_MODULES = ["basic", "elemwise", "extra_ops", "math", "shape", "special", "subtensor"]
_PLAIN = {"pytensor.raise_op", *(f"pytensor.tensor.{name}" for name in _MODULES)}
_REDUCTIONS: dict[type, np.ufunc] = {Sum: np.add, All: np.logical_and}


class _Step(NamedTuple):
    function: Callable[..., Any]
    inputs: list[int]  # Places in the list of values.
    output: int | slice
    reads: int  # A bit for each source on which it depends.
    frees: list[int]  # Values that no later step needs. NumPy reuses their memory while it is warm.


def _perform(node: Any, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(
        node, [np.asarray(x) if isinstance(x, np.generic) else x for x in inputs], storage
    )
    return [cell[0] for cell in storage]


def _log_softmax(axis: Any, x: Array) -> Array:
    x = x - x.max(axis, keepdims=True)
    return x - np.log(np.exp(x).sum(axis, keepdims=True))


def _softmax(axis: Any, x: Array) -> Array:
    x = np.exp(x - x.max(axis, keepdims=True))
    return x / x.sum(axis, keepdims=True)


def _form(node: Any) -> Form | None:
    if isinstance(node.op, Softmax | LogSoftmax):
        return partial(_softmax if isinstance(node.op, Softmax) else _log_softmax, node.op.axis)
    if type(node.op) in _REDUCTIONS and node.inputs[0].dtype == node.outputs[0].dtype != "float32":
        dtype = node.outputs[0].dtype
        return partial(_REDUCTIONS[type(node.op)].reduce, axis=node.op.axis, dtype=dtype)
    return numpy_form(node)


def _is_quick(node: Any) -> bool:
    """Say whether NumPy is about as fast at a node as compiled code."""
    if _form(node) or isinstance(node.op, ViewOp | DeepCopyOp):
        return True
    if isinstance(node.op, Elemwise):
        return all(length == 1 for length in node.outputs[0].type.shape)
    scatters = type(node.op).__name__.startswith("AdvancedInc") and node.outputs[0].ndim > 1
    is_plain = type(node.op).__module__ in _PLAIN and not isinstance(node.op, HasInnerGraph)
    return is_plain and not scatters


class _InNumPy:
    """A graph as a list of calls, with the values that they last gave."""

    def __init__(self, sources: Sequence[Any], values: list[Any], steps: list[_Step], result: int):
        """Take the variables and data that it reads, whose values come first in the list."""
        self._sources = [(x.name, x if hasattr(x, "get_value") else None, x.dtype) for x in sources]
        self._values, self._steps, self._result = values, steps, result
        self._seen: list[Any] = [None] * len(sources)
        self._changed = -1
        # After a proposal is rejected, the next call is often at the point before it.
        self._results = deque[tuple[list[Any], Any]](maxlen=2)

    def __call__(self, point: Point) -> Any:
        values, inputs = self._values, []
        for name, data, dtype in self._sources:
            value = np.asarray(point[name] if data is None else data.get_value(borrow=True), dtype)
            inputs.append((value.tobytes(), dtype, value.shape))
        for earlier, result in self._results:
            if inputs == earlier:
                return result
        for place, (raw, dtype, shape) in enumerate(inputs):
            if inputs[place] != self._seen[place]:
                self._changed |= 1 << place
                values[place] = np.frombuffer(raw, dtype).reshape(shape)
        changed, self._seen = self._changed, inputs
        with np.errstate(all="ignore"):
            for function, arguments, output, reads, frees in self._steps:
                if reads & changed:
                    values[output] = function(*[values[place] for place in arguments])
                    for place in frees:
                        values[place] = None
        self._changed = 0  # Only now, since an operation may raise.
        self._results.append((inputs, values[self._result]))
        return values[self._result]


def _in_numpy(output: Any, originals: Mapping[Any, Any]) -> Function | None:
    """Return a rewritten graph as calls of NumPy, if all of them are quick."""
    nodes, leaves = list(toposort([output])), list(graph_inputs([output]))
    sources = [x for x in leaves if x in originals]
    if not all(map(_is_quick, nodes)) or any(type(x.type) is not TensorType for x in sources):
        return None
    constants = [x for x in leaves if x not in originals]
    computed = [x for node in nodes for x in node.outputs]
    places = {x: place for place, x in enumerate([*sources, *constants, *computed])}
    first_call = 1 << len(sources)
    reads = dict.fromkeys(constants, first_call) | {x: 1 << places[x] for x in sources}
    steps, readers_of = list[_Step](), defaultdict(list)
    for node in nodes:
        read, start = first_call, places[node.outputs[0]]
        for x in node.inputs:
            read |= reads[x]
            readers_of[x].append(len(steps))
        reads |= dict.fromkeys(node.outputs, read)
        form, inputs = _form(node), [places[x] for x in node.inputs]
        outputs = start if form else slice(start, start + len(node.outputs))
        steps.append(_Step(form or partial(_perform, node), inputs, outputs, read, []))
    for x in computed:
        readers = [steps[at] for at in readers_of[x]]
        if readers and all(step.reads == reads[x] for step in readers):
            readers[-1].frees.append(places[x])
    values = [None] * len(sources) + [x.data for x in constants] + [None] * len(computed)
    return _InNumPy([originals[x] for x in sources], values, steps, places[output])


def _compiled(model: Any, graph: Any, options: Mapping[str, Any]) -> Function:
    read = set(graph_inputs([graph]))
    inputs = [x for x in model.value_vars if x in read]
    function = model.compile_fn(graph, inputs=inputs, point_fn=False, **options)
    function.trust_input = True
    return partial(_call, function, [(x.name, x.dtype) for x in inputs])


def _call(function: Any, types: Sequence[tuple[str, str]], point: Point) -> Any:
    return function(*[np.asarray(point[name], dtype) for name, dtype in types])


def functions_of(model: Any, graphs: Sequence[Any], options: Mapping[str, Any]) -> list[Function]:
    """Return each graph as a function of a point. `options` are for those that are compiled."""
    maker = model.compile_fn(
        list(graphs), inputs=model.value_vars, point_fn=False, on_unused_input="ignore",
        mode=_IN_PYTHON,
    ).maker  # fmt: skip
    originals = dict(zip(maker.fgraph.inputs, (x.variable for x in maker.inputs), strict=True))
    return [
        _in_numpy(output, originals) or _compiled(model, graph, options)
        for graph, output in zip(graphs, maker.fgraph.outputs, strict=True)
    ]
