"""Operations on words of 64 bits, for which Numba has no name. None checks bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

GROUP = 8  # Words in a cache line, which are taken at once.
_WORD = ir.IntType(64)


@intrinsic
def popcount(_: Any, bits: Any) -> Any:
    """Count the set bits of a word."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest set bit of a word that is not 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), build


def _groups(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Return the address of one group in each array. The group is the last argument."""
    pairs, vector = zip(signature.args[:-1], args, strict=False), ir.VectorType(_WORD, GROUP)
    starts = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
    return [builder.gep(builder.bitcast(x, vector.as_pointer()), [args[-1]]) for x in starts]


@intrinsic
def unite_group(_: Any, first: Any, second: Any, union: Any, group: Any) -> Any:
    """Write `first | second` to `union`, in one group of words."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        *sources, target = _groups(context, builder, signature, args)
        builder.store(builder.or_(*(builder.load(x, align=8) for x in sources)), target, align=8)

    return types.void(first, second, union, types.intp), build


@intrinsic
def divide_group(_: Any, whole: Any, chosen: Any, left: Any, right: Any, group: Any) -> Any:
    """Write `whole & chosen` to `left`, and the rest of `whole` to `right`, in one group of words.

    Returns a byte for each side, whose bits mark the words that are not 0.
    """
    result = types.UniTuple(types.uint64, 2)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _groups(context, builder, signature, args)
        both = builder.load(places[0], align=8)
        first, marks = builder.and_(both, builder.load(places[1], align=8)), []
        for side, place in zip((first, builder.xor(both, first)), places[2:], strict=True):
            builder.store(side, place, align=8)
            filled = builder.icmp_unsigned("!=", side, ir.Constant(side.type, None))
            marks.append(builder.zext(builder.bitcast(filled, ir.IntType(GROUP)), _WORD))
        return context.make_tuple(builder, result, marks)

    return result(whole, chosen, left, right, types.intp), build
