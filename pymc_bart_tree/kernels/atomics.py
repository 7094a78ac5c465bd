"""Sequentially consistent operations on an element of an int64 array that threads share."""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]]
    )


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    """Return the element."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, args), "seq_cst", 8)

    return types.int64(array, types.intp), build


def _updater(operation: str) -> Any:
    @intrinsic
    def update(_: Any, array: Any, index: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            element = _element(context, builder, signature, args)
            return builder.atomic_rmw(operation, element, args[2], "seq_cst")

        return types.int64(array, types.intp, types.int64), build

    return update


atomic_add = _updater("add")  # Both return the old value.
atomic_write = _updater("xchg")
