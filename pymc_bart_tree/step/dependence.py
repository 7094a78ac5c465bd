"""Carry the algebra of `forms` through a PyTensor graph.

An operation that has no rule here may depend on the fit in any way.
"""

from collections.abc import Mapping, Sequence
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

from pymc_bart_tree.model.graphs import run_node
from pymc_bart_tree.step import forms
from pymc_bart_tree.step.forms import CONSTANT, NONLINEAR, Form
from pymc_bart_tree.step.variation import Variation

# Operations that only move the elements of their first input around. Their subclasses do not
# count: those of ViewOp keep the value and falsify the gradient.
REARRANGEMENTS = (
    DimShuffle,
    ViewOp,
    basic.Alloc,
    Reshape,
    SpecifyShape,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    *filter(None, [getattr(subtensor, "AdvancedSubtensor1", None)]),  # PyTensor 2 only.
)
_INCREMENTS = (
    subtensor.AdvancedIncSubtensor,
    *filter(None, [getattr(subtensor, "AdvancedIncSubtensor1", None)]),  # PyTensor 2 only.
)
_HOMOGENEOUS = {scalar.Abs: 1, scalar.Sign: 0, scalar.Sqrt: 0.5, scalar.Reciprocal: -1}
# These are named, because their modules and their very existence differ by version.
_FUNCTIONS_OF_ELEMENTS = ("XLogY", "XLog1PY", "LogAddExp")
_FUNCTIONS_OF_AXES = ("Softmax", "LogSoftmax", "LogSumExp")
_VARIES = object()


def _elementwise(op: Any, inputs: list[Form], fixed: list[Any]) -> Form:
    kind = type(op)
    if kind in (scalar.Add, scalar.Sub, scalar.Neg, scalar.Identity, scalar.Cast):
        return reduce(forms.add, inputs)
    if kind is scalar.Second:
        return inputs[1]
    if kind is scalar.Mul:
        return reduce(forms.multiply, inputs)
    if kind is scalar.TrueDiv:
        return forms.multiply(inputs[0], forms.function_of(inputs[1], -1))
    if kind is scalar.Sqr:
        return forms.multiply(inputs[0], inputs[0])
    if kind is scalar.Pow and fixed[1] is not _VARIES and np.unique(fixed[1]).size == 1:
        exponent = float(np.ravel(fixed[1])[0])
        if exponent == 2:
            return forms.multiply(inputs[0], inputs[0])
        return forms.function_of(inputs[0], exponent)
    if kind is scalar.Switch:  # It is the sum of the branches, each times an indicator.
        return forms.multiply(forms.function_of(inputs[0]), forms.add(*inputs[1:]))
    if kind in _HOMOGENEOUS:
        return forms.function_of(inputs[0], _HOMOGENEOUS[kind])
    return _any_function(inputs)


def _any_function(inputs: list[Form]) -> Form:
    return forms.function_of(reduce(forms.add, map(forms.function_of, inputs)))


def _checked(value: Form, conditions: list[Form]) -> Form:
    """A check on the fit truncates the density, which is then no polynomial.

    Its rows are taken to be those of the value, as they are for PyMC's checks of parameters.
    That cannot make a route wrong: only polynomials get a shortcut.
    """
    if not any(condition.reads_fit for condition in conditions):
        return value
    return value._replace(degree=np.full_like(value.degree, NONLINEAR))


def _linear_algebra(op: Any, inputs: list[Form]) -> Form | None:
    """Products with, and solves by, a matrix that is free of the fit."""
    if type(op).__name__ == "SolveTriangular" and not inputs[0].reads_fit:
        inverse = forms.function_of(inputs[0]._replace(row=CONSTANT.row, degree=CONSTANT.degree))
        return forms.multiply(inverse, forms.total(inputs[1], -op.b_ndim))
    if isinstance(op, Dot) and min(form.row.ndim for form in inputs) >= 2:
        return forms.multiply(forms.total(inputs[0], -1), forms.total(inputs[1], -2))
    return None


def _apply(node: Any, inputs: list[Form], fixed: list[Any], shape: tuple[int, ...]) -> Form | None:
    """The form of a node's output. `fixed` has the values of the inputs that never change."""
    op, first = node.op, inputs[0]
    if isinstance(op, Elemwise):
        return _elementwise(op.scalar_op, inputs, fixed)
    if type(op).__name__ in _FUNCTIONS_OF_ELEMENTS:
        return _any_function(inputs)
    if isinstance(op, CheckAndRaise):
        return _checked(first, inputs[1:])
    if isinstance(op, CAReduce) or type(op).__name__ in _FUNCTIONS_OF_AXES:
        form = forms.total(first, op.axis)
        form = form if isinstance(op, Sum) else forms.function_of(form)
        if form.row.ndim > len(shape):
            return form._replace(row=form.row.reshape(shape), degree=form.degree.reshape(shape))
        return form
    if isinstance(op, basic.MakeVector):
        return forms.join([form.spread((1,)) for form in inputs], 0)
    if isinstance(op, basic.Join):
        axis = getattr(op, "axis", None)  # An input, before PyTensor 3.
        parts, axis = (inputs, axis) if axis is not None else (inputs[1:], fixed[0])
        return None if axis is _VARIES else forms.join(parts, int(axis))
    if type(op) in REARRANGEMENTS and not any(value is _VARIES for value in fixed[1:]):
        places = np.arange(first.row.size, dtype=float).reshape(first.row.shape)
        places = np.asarray(run_node(node, [places, *fixed[1:]])[0]).astype(int)
        return first._replace(row=first.row.ravel()[places], degree=first.degree.ravel()[places])
    if type(op) in _INCREMENTS and not any(value is _VARIES for value in fixed[2:]):
        # Sums by group. Each element is at most its own value plus all of the increments.
        every = forms.total(inputs[1], None)
        return forms.add(first, every._replace(row=every.row.max(), degree=every.degree.max()))
    return _linear_algebra(op.core_op if isinstance(op, Blockwise) else op, inputs)


def trace_dependence(
    outputs: Sequence[Any],
    sources: Mapping[Any, Form],
    values: Mapping[Any, Any],
    variation: Variation,
) -> dict[Any, Form]:
    """The form of each variable that depends on `sources`.

    `values` is from `run_graph`. Only those values and shapes are read from it that, according
    to `variation`, are the same at every point.
    """
    found = dict(sources)
    for node in toposort(outputs, blockers=list(sources)):
        if not any(variable in found for variable in node.inputs):
            continue
        if isinstance(node.op, Shape | Shape_i) and node.inputs[0] not in variation.shapes:
            continue
        known = [found.get(x, CONSTANT) for x in node.inputs]
        # An input whose shape varies may be empty here and not elsewhere, so it has no elements
        # to speak of. Only where another input fixes the output's shape does its form carry over.
        loose = [x for x in (*node.inputs, *node.outputs) if x in variation.shapes]
        pinned = isinstance(node.op, Elemwise) and node.outputs[0] not in loose
        form = None
        if len(node.outputs) == 1 and (pinned or not loose):
            form = _apply(
                node,
                [f.spread(np.shape(values[x])) for f, x in zip(known, node.inputs, strict=True)],
                [_VARIES if x in variation.values else values[x] for x in node.inputs],
                np.shape(values[node.outputs[0]]),
            )
        if form is None:
            reads_fit = any(each.reads_fit for each in known)
            form = forms.anything(reads_fit, all(each.is_free_of_s for each in known))
        for output in node.outputs:
            own = _in_type(form, output)
            if own.reads_fit or not own.is_free_of_s:
                found[output] = own if output in loose else own.spread(np.shape(values[output]))
    return found


def _in_type(form: Form, variable: Any) -> Form:
    """Rounding to a type coarser than the fit's is a function like any other."""
    dtype = getattr(variable, "dtype", "")
    is_exact = dtype == "float64" or (dtype == "float32" and not form.reads_fit)
    return form if is_exact else forms.function_of(form)
