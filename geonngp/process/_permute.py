"""A permutation of a vector's lanes that is known only at run time. LLVM has no portable instruction for it."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# The processor's feature, the lanes of its register, and its instruction.
_INSTRUCTIONS = [("+avx512f", 16, "llvm.x86.avx512.permvar.sf.512"), ("+avx2", 8, "llvm.x86.avx2.permps")]


def _lanes(builder: Any, first: Any, wanted: Iterable[int], second: Any = None) -> Any:
    """Those of the two vectors in a row. Without a second, lanes beyond the first are undefined."""
    second = ir.Constant(first.type, ir.Undefined) if second is None else second
    wanted = [min(k, 2 * first.type.count - 1) for k in wanted]
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(wanted)), wanted))


def _by_registers(builder: Any, value: Any, places: Any, count: int, name: str) -> Any:
    """For a vector of one or two registers."""
    starts, pieces = range(0, value.type.count, count), []
    for target in starts:
        own, piece = _lanes(builder, places, range(target, target + count)), None
        for source in starts:
            part = _lanes(builder, value, range(source, source + count))
            form = ir.FunctionType(part.type, [part.type, own.type])
            part = builder.call(cgutils.get_or_insert_function(builder.module, form, name), [part, own])
            earlier = builder.icmp_unsigned("<", own, ir.Constant(own.type, [source] * count))
            piece = part if piece is None else builder.select(earlier, piece, part)
        pieces.append(piece)
    return _lanes(builder, pieces[0], range(value.type.count), pieces[-1])


def _by_lanes(builder: Any, value: Any, places: Any) -> Any:
    result = value
    for k in map(ir.IntType(32), range(value.type.count)):
        result = builder.insert_element(result, builder.extract_element(value, builder.extract_element(places, k)), k)
    return result


@intrinsic
def picked(_: Any, value: Any, places: Any, first: Any) -> Any:
    """Lane k gets the lane ``places[k] - first`` of the value, or zero if it has no such lane. Up to 16 singles."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        numbers, features = ir.VectorType(ir.IntType(32), value.width), context.codegen().magic_tuple()[2].split(",")
        start = context.cast(builder, args[2], first, types.int32)
        start = builder.insert_element(ir.Constant(numbers, None), start, ir.IntType(32)(0))
        lanes = builder.sub(builder.zext(args[1], numbers), _lanes(builder, start, [0] * value.width))
        inside = builder.icmp_unsigned("<", lanes, ir.Constant(numbers, [value.width] * value.width))
        for feature, count, name in _INSTRUCTIONS:
            if feature in features:
                result = _by_registers(builder, args[0], lanes, count, name)
                break
        else:
            result = _by_lanes(builder, args[0], builder.select(inside, lanes, ir.Constant(numbers, None)))
        return builder.select(inside, result, ir.Constant(result.type, None))

    return value(value, places, first), generate
