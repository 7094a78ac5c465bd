"""PyTensor's elementwise operations as calls of NumPy and SciPy on whole arrays.

PyTensor's own interpreter applies several of them one element at a time.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_bart_tree.common import Array

Form = Callable[..., Array]


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Most conditions are checks, which all the elements pass."""
    passed = np.count_nonzero(condition)
    if passed in (0, condition.size):
        chosen = first if passed else second
        if chosen.shape == np.broadcast(condition, first, second).shape:
            return chosen
    return np.where(condition, first, second)


def _second(first: Array, second: Array) -> Array:
    return np.full(np.broadcast(first, second).shape, second)


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.where(x < low, low, np.where(x > high, high, x))


_OF_FLOATS: dict[type, Form] = {
    scalar.Sigmoid: _sigmoid,
    scalar.Softplus: _softplus,
    scalar.Log1mexp: _log1mexp,
}
_OF_ANY_TYPE: dict[type, Form] = {
    scalar.Switch: _switch,
    scalar.Second: _second,
    scalar.Clip: _clip,
    scalar.Cast: np.asarray,
    scalar.Identity: np.asarray,
}


def _as_type(form: Form, dtype: np.dtype, *inputs: Array) -> Array:
    return np.asarray(form(*inputs), dtype)


def _in_turn(ufunc: Form, *inputs: Array) -> Array:
    """Add or multiply any number of terms, the small ones first."""
    result, *others = sorted(inputs, key=attrgetter("size"))
    for other in others:
        result = ufunc(result, other)
    return result


def _ufunc(node: Any) -> Form | None:
    """Return the ufunc that PyTensor names for an operation, if its types are PyTensor's too."""
    name = (getattr(node.op.scalar_op, "nfunc_spec", None) or [""])[0]
    module = special if name.startswith("scipy.special.") else np
    ufunc, result = getattr(module, name.rpartition(".")[2], None), node.outputs[0].type
    if not isinstance(ufunc, np.ufunc):
        return None
    if result.dtype == "bool" or result.dtype.startswith("int"):
        is_exact = result.dtype == "bool" or all(x.dtype == result.dtype for x in node.inputs)
        return ufunc if is_exact and ufunc.nin == len(node.inputs) else None
    if result.dtype != "float64":
        return None
    # NumPy's inner loop should run along the rows, which come first beside a few categories.
    is_tall = result.ndim > 1 and (result.shape[-1] or np.inf) < (result.shape[0] or np.inf)
    form = partial(ufunc, dtype=np.float64, order="F" if is_tall else "K")
    if ufunc in (np.add, np.multiply) and len(node.inputs) != 2:
        return partial(_in_turn, form)
    return form if ufunc.nin == len(node.inputs) else None


def numpy_form(node: Any) -> Form | None:
    """Return a function from a node's inputs to its output, if it is elementwise and has one.

    The result may be one of the inputs, so it must not be changed.
    """
    if type(node.op) is not Elemwise or len(node.outputs) > 1:
        return None
    kind = type(node.op.scalar_op)
    if kind in _OF_FLOATS:
        form = _OF_FLOATS[kind] if node.inputs[0].dtype == "float64" else None
    else:
        form = _OF_ANY_TYPE.get(kind) or _ufunc(node)
    if isinstance(form, partial) and node.outputs[0].ndim:  # It gives the type by itself.
        return form
    return form and partial(_as_type, form, np.dtype(node.outputs[0].dtype))
