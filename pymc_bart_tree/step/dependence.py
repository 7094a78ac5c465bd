"""How each element of a graph depends on a forest's fit, read from the graph's structure.

Every element gets a code. A code i >= 0 says that it is affine in row i of the fit and free of
the other rows. A log density with no OTHER element is quadratic with a diagonal Hessian, for all
values of the other variables. Whatever has no rule here is OTHER: slower, never wrong.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_bart_tree.kernels.jit import Array
from pymc_bart_tree.model.graphs import run_node

CONSTANT = -1.0  # Free of the fit.
SEPARABLE = -2.0  # A sum of terms, each at most quadratic in one row.
OTHER = -3.0

# Operations that only move the elements of their first input around.
_MOVES = (
    DimShuffle,
    ViewOp,
    basic.Alloc,
    Reshape,
    SpecifyShape,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    *filter(None, [getattr(subtensor, "AdvancedSubtensor1", None)]),  # PyTensor 2 only.
)
_VARIES = object()
_SHAPES = (Shape, Shape_i)


def _add(a: Array, b: Array) -> Array:
    mixed = np.where((a == OTHER) | (b == OTHER), OTHER, SEPARABLE)
    return np.where((b == CONSTANT) | (a == b), a, np.where(a == CONSTANT, b, mixed))


def _multiply(a: Array, b: Array) -> Array:
    square = np.where((a == b) & (a >= 0), SEPARABLE, OTHER)
    return np.where(b == CONSTANT, a, np.where(a == CONSTANT, b, square))


def _opaque(codes: Array) -> Array:
    return np.where(codes == CONSTANT, CONSTANT, OTHER)


def _sum(codes: Array, axis: Any) -> Array:
    high = codes.max(axis, initial=CONSTANT)
    low = np.where(codes == CONSTANT, np.inf, codes).min(axis, initial=np.inf)
    single = (low == np.inf) | (low == high)
    return np.where(single, high, np.where(low == OTHER, OTHER, SEPARABLE))


def _elementwise(op: Any, codes: list[Array], fixed: list[Any]) -> Array:
    if isinstance(op, scalar.Add | scalar.Sub | scalar.Neg | scalar.Identity):
        return reduce(_add, codes)
    if isinstance(op, scalar.Cast) and op.o_type.dtype == "float64":
        return codes[0]
    if isinstance(op, scalar.Second):
        return codes[1]
    if isinstance(op, scalar.Mul):
        return reduce(_multiply, codes)
    if isinstance(op, scalar.TrueDiv):
        return _multiply(codes[0], _opaque(codes[1]))
    is_square = isinstance(op, scalar.Pow) and fixed[1] is not _VARIES and np.all(fixed[1] == 2)
    if isinstance(op, scalar.Sqr) or is_square:
        return _multiply(codes[0], codes[0])
    if isinstance(op, scalar.Switch):
        return reduce(_add, [_opaque(codes[0]), *codes[1:]])
    return reduce(_add, map(_opaque, codes))


def _linear_algebra(node: Any, codes: list[Array]) -> Array | None:
    """Products with, and solves by, a matrix that is free of the fit."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    free = [bool((code == CONSTANT).all()) for code in codes]
    if type(op).__name__ == "SolveTriangular" and free[0]:  # Its module differs by version.
        return np.expand_dims(_sum(codes[1], -op.b_ndim), -op.b_ndim)
    if isinstance(op, Dot) and any(free) and min(code.ndim for code in codes) >= 2:
        return _sum(codes[1], -2)[..., None, :] if free[0] else _sum(codes[0], -1)[..., None]
    return None


def _apply(node: Any, codes: list[Array], fixed: list[Any]) -> Array:
    """The codes of a node's output. `fixed` has the values of inputs that never change."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(op.scalar_op, codes, fixed)
    if isinstance(op, CheckAndRaise) and all((code == CONSTANT).all() for code in codes[1:]):
        return codes[0]
    if isinstance(op, CAReduce):
        return _sum(codes[0] if isinstance(op, Sum) else _opaque(codes[0]), op.axis)
    if isinstance(op, basic.Join):
        axis = getattr(op, "axis", None)  # An input, before PyTensor 3.
        parts, axis = (codes, axis) if axis is not None else (codes[1:], fixed[0])
        if axis is not _VARIES:
            return np.concatenate(parts, int(axis))
    moves = isinstance(op, _MOVES) and node.inputs[0].dtype == "float64"
    if moves and not any(value is _VARIES for value in fixed[1:]):
        return np.array(run_node(node, [codes[0], *fixed[1:]])[0])
    linear = _linear_algebra(node, codes)
    return np.array(OTHER) if linear is None else linear


def trace_dependence(
    outputs: Sequence[Any],
    sources: Mapping[Any, Array],
    values: Mapping[Any, Any],
    free_variables: Collection[Any],
) -> dict[Any, Array]:
    """Codes for each variable that depends on `sources`. `values` is from `run_graph`."""
    codes, varying = dict(sources), {*free_variables, *sources}
    for node in toposort(outputs, blockers=list(sources)):
        if isinstance(node.op, _SHAPES) or varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        if not any(variable in codes for variable in node.inputs):
            continue
        result = _apply(
            node,
            [codes.get(x, np.broadcast_to(CONSTANT, np.shape(values[x]))) for x in node.inputs],
            [_VARIES if x in varying else values[x] for x in node.inputs],
        )
        if (result != CONSTANT).any():
            for output in node.outputs:
                codes[output] = np.broadcast_to(result, np.shape(values[output]))
    return codes
