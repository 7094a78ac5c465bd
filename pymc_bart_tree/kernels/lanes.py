"""Vectors of 64 floats for Numba, one lane for each bit of a word of a row set.

LLVM does not vectorise a loop that tests bits, so these few operations are spelled out in its
portable vector language. It lowers them to whatever the processor has. AVX-512 adds under a mask
of bits; elsewhere the masks come from a table. No operation checks bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 64
_INT = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of 64 values of one float type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, word: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [word])


def _pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    )


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    return _pick(builder, builder.insert_element(empty, value, _INT(0)), empty, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, word: Any) -> Any:
    """Return `array[64 * word : 64 * (word + 1)]` of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, word: Any, lanes: Any) -> Any:
    """Set `array[64 * word : 64 * (word + 1)]` of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat a float in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, args[0])

    return Lanes(value)(value), build


@intrinsic
def like(_: Any, lanes: Any, value: Any) -> Any:
    """Convert a number, or other lanes, to the type of `lanes`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not isinstance(value, Lanes):
            return _repeat(builder, context.cast(builder, args[1], value, lanes.dtype))
        convert = builder.fpext if lanes.dtype > value.dtype else builder.fptrunc
        return convert(args[1], args[0].type)

    return lanes(lanes, value), build


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """Return `first * second + addend`, in one instruction where the processor has it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return first(first, first, first), build


@intrinsic
def clamp(_: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Limit every lane to a range."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[0], args[1])
        return builder.select(builder.fcmp_ordered("<", raised, args[2]), raised, args[2])

    return lanes(lanes, lanes, lanes), build


def _masks(builder: Any, element: Any) -> Any:
    """A constant table: for each value of a byte, its eight bits as lanes of all ones or none."""
    name = f"lane_masks_{element.width}"
    if name not in builder.module.globals:
        bits = np.arange(256)[:, None] >> np.arange(8) & 1
        content = bytearray((-bits).astype(f"i{element.width // 8}").tobytes())
        table = ir.GlobalVariable(builder.module, ir.ArrayType(ir.IntType(8), len(content)), name)
        table.initializer = ir.Constant(table.value_type, content)
        table.global_constant, table.linkage, table.align = True, "linkonce_odr", 64
    return builder.bitcast(builder.module.globals[name], ir.VectorType(element, 8).as_pointer())


def _looked_up(builder: Any, bits: Any, element: Any) -> Any:
    """A word's bits as 64 masks, eight at a time from the table."""
    table, parts = _masks(builder, element), []
    for byte in range(LANES // 8):
        index = builder.and_(builder.lshr(bits, bits.type(8 * byte)), bits.type(255))
        parts.append(builder.load(builder.gep(table, [index]), align=32))
    while len(parts) > 1:
        joined = range(2 * parts[0].type.count)
        parts = [_pick(builder, *parts[i : i + 2], joined) for i in range(0, len(parts), 2)]
    return parts[0]


@intrinsic
def add_where(_: Any, lanes: Any, bits: Any, addend: Any) -> Any:
    """Add `addend` to `lanes` in the lanes whose bit is set. Both ways give the same numbers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            mask = builder.bitcast(args[1], ir.VectorType(ir.IntType(1), LANES))
            return builder.select(mask, builder.fadd(args[0], args[2]), args[0])
        mask = _looked_up(builder, args[1], ir.IntType(lanes.dtype.bitwidth))
        kept = builder.and_(builder.bitcast(args[2], mask.type), mask)
        return builder.fadd(args[0], builder.bitcast(kept, args[0].type))

    return lanes(lanes, types.uint64, lanes), build


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Sum the lanes pairwise, in the same order on every processor."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], LANES
        while width > 1:
            width //= 2
            low = _pick(builder, vector, vector, range(width))
            vector = builder.fadd(low, _pick(builder, vector, vector, range(width, 2 * width)))
        return builder.extract_element(vector, _INT(0))

    return lanes.dtype(lanes), build


@intrinsic
def popcount(_: Any, bits: Any) -> Any:
    """Count the set bits of a word."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), build


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return left(left, left), build

    @overload(symbol, inline="always")
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature.
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
