"""Vectors of 64 floats for Numba, one lane for each bit of a word of a row set.

LLVM does not vectorise a loop that tests bits, so these few operations are spelled out in its
portable vector language. It lowers them to whatever the processor has. AVX-512 adds under a mask
of bits; elsewhere a table turns bits into factors of 0 and 1. No operation checks bounds.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

LANES = 64
HAS_MASKS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
_BYTE, _INT = ir.IntType(8), ir.IntType(32)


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
        return _multiply_add(builder, *args)

    return first(first, first, first), build


@intrinsic
def clamp(_: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Limit every lane to a range."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[0], args[1])
        return builder.select(builder.fcmp_ordered("<", raised, args[2]), raised, args[2])

    return lanes(lanes, lanes, lanes), build


def _factors(builder: Any, element: Any, dtype: str) -> Any:
    """A constant table: for each value of a byte, its eight bits as the numbers 0 and 1."""
    name = f"lane_factors_{dtype}"
    if name not in builder.module.globals:
        content = bytearray((np.arange(256)[:, None] >> np.arange(8) & 1).astype(dtype).tobytes())
        table = ir.GlobalVariable(builder.module, ir.ArrayType(_BYTE, len(content)), name)
        table.initializer = ir.Constant(table.value_type, content)
        table.global_constant, table.linkage, table.align = True, "linkonce_odr", 64
    return builder.bitcast(builder.module.globals[name], ir.VectorType(element, 8).as_pointer())


def _look_up(builder: Any, table: Any, word: Any) -> Any:
    """The 64 bits at an address as numbers, eight at a time."""
    first, parts = builder.bitcast(word, _BYTE.as_pointer()), []
    for byte in range(LANES // 8):
        # LLVM would merge plain loads into one, and then spend more on taking its bytes apart.
        bits = builder.load_atomic(builder.gep(first, [_INT(byte)]), "unordered", 1)
        index = builder.zext(bits, _INT)
        parts.append(builder.load(builder.gep(table, [index]), align=32))
    while len(parts) > 1:
        joined = range(2 * parts[0].type.count)
        parts = [_pick(builder, parts[i], parts[i + 1], joined) for i in range(0, len(parts), 2)]
    return parts[0]


def _multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    product = builder.fmul(first, second, flags=["contract"])
    return builder.fadd(product, addend, flags=["contract"])


@intrinsic
def add_where(_: Any, lanes: Any, members: Any, word: Any, addend: Any) -> Any:
    """Add a finite `addend` to `lanes` where the bit of `members[word]` is set.

    Multiplying by 0 or 1 is exact, so both ways give the same numbers.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(
            context.make_array(members)(context, builder, args[1]).data, [args[2]]
        )
        if HAS_MASKS:
            mask = builder.bitcast(builder.load(address), ir.VectorType(ir.IntType(1), LANES))
            return builder.select(mask, builder.fadd(args[0], args[3]), args[0])
        table = _factors(builder, args[0].type.element, lanes.dtype.name)
        return _multiply_add(builder, _look_up(builder, table, address), args[3], args[0])

    return lanes(lanes, members, types.intp, lanes), build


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
