"""The term under PyTensor's Numba and JAX backends, which call back into Python for the trees."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numba
import numpy as np
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_bart_tree.common import Array

_COMPILED_OPS: WeakValueDictionary[str, Any] = WeakValueDictionary()


def register_callbacks(*op_types: type) -> None:
    """Tell both backends how to run these operations on a term's forests."""

    # JAX is optional and slow to import, so it is met only once a graph is compiled for it.
    @node_rewriter(op_types)
    def register_with_jax(fgraph: Any, node: Any) -> None:
        dispatch = import_module("pytensor.link.jax.dispatch")
        dispatch.jax_funcify.register(type(node.op), _call_python_from_jax)

    name = f"load_bart_jax_ops_{op_types[0].__name__}"
    optdb.register(name, in2out(register_with_jax), "jax", position=99)
    for op_type in op_types:
        numba_funcify.register(op_type, _call_python_from_numba)


def _call_python_from_numba(op: Any, node: Any, **_: Any) -> Any:
    """Use object mode, without PyTensor's warning: the work inside is compiled already.

    Numba pickles all that the block refers to, and copies those bytes at each call. So the block
    has only a key, and not the operation with all of its term's trees.
    """
    key, drawn = uuid4().hex, node.inputs[0].owner is not None
    result_type = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")
    _COMPILED_OPS[key] = op

    @numba.njit
    def call(*inputs: Any) -> Array:
        with numba.objmode(result=result_type):
            result = _run(key, drawn, inputs)
        return result

    return call


def _run(key: str, drawn: bool, inputs: Sequence[Any]) -> Array:
    return _COMPILED_OPS[key].run(drawn, inputs)


def _call_python_from_jax(op: Any, node: Any, **_: Any) -> Any:
    import jax

    if node.inputs[0].owner is not None:  # Now, since the callback runs in another thread.
        op.refuse_accidental_prior_draw()

    def in_python(key: Any, *inputs: Any) -> Any:
        return op.compute(float(key), *map(np.asarray, inputs))

    def call(*inputs: Any) -> Any:
        shape = node.outputs[0].type.shape
        if len(inputs) > 1:  # A sum of trees has a value for each row of X.
            shape = (*shape[:-1], len(inputs[1]))
        return jax.pure_callback(in_python, jax.ShapeDtypeStruct(shape, np.float64), *inputs)

    return call
