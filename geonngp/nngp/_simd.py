"""Explicit SIMD for compiled functions: vectors, their arithmetic, and permutations of their lanes.

LLVM's loop vectoriser gives up on short, indexed loops, so the hot kernels say what they want. A vector's width is
the length of a tuple, which numba knows when it compiles; LLVM splits the vector to fit the processor's registers.
Indices are flat offsets into C-contiguous arrays, and are not checked.

An array of `BUNDLE` holds a vector in each element. Code that is written with `at` and `store` for one problem then
solves as many problems at once.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple, UniTuple
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from geonngp.nngp._jit import inlined

Size = tuple[int, ...]
Vector = Any
LINE = 64  # bytes
COPIES = 8
BUNDLE = np.dtype([("copies", float, (COPIES,))])
_ROOT_HALF, _ONE, _FRACTION_BITS = 0x3F3504F3, 0x3F800000, 23
# The processor's feature, the lanes of its register, and its instruction.
_INSTRUCTIONS = [("+avx512f", 16, "llvm.x86.avx512.permvar.sf.512"), ("+avx2", 8, "llvm.x86.avx2.permps")]


def size(count: int) -> Size:
    """Return a number that compiled code reads as the constant ``len(...)``."""
    return (0,) * count


def bundled(problems: Any) -> Any:
    """Return a copy with the first axis last, in bundles. Ones fill the lanes that are left."""
    out = np.ones((*problems.shape[1:], -(-len(problems) // COPIES) * COPIES))
    out[..., : len(problems)] = np.moveaxis(problems, 0, -1)
    return out.view(BUNDLE)


class _VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width))


def _element(array: Any) -> Any:
    return _VectorType(types.float64, COPIES) if isinstance(array.dtype, types.Record) else array.dtype


def _alignment(kind: Any) -> int:
    return (kind.dtype if isinstance(kind, _VectorType) else kind).bitwidth // 8


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset], inbounds=True), context.get_value_type(kind).as_pointer())


def _cast(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if not isinstance(kind, _VectorType) or kind == wanted:
        return context.cast(builder, value, kind, wanted)
    change = builder.fpext if wanted.dtype.bitwidth > kind.dtype.bitwidth else builder.fptrunc
    return change(value, context.get_value_type(wanted))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if isinstance(kind, _VectorType) or not isinstance(wanted, _VectorType):
        return _cast(context, builder, value, kind, wanted)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, wanted.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), wanted.width), None))


def _reader(array: Any, index: Any, stored: Any, result: Any, *rest: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args, stored), align=_alignment(stored))
        return context.cast(builder, value, stored, result)

    return (result(array, index, *rest), generate) if array.layout == "C" else None


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """Read one element. Integers come back as plain signed indices."""
    kind = _element(array)
    return _reader(array, index, kind, types.intp if isinstance(kind, types.Integer) else kind)


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load ``len(lanes)`` consecutive elements."""
    kind = _VectorType(array.dtype, len(lanes))
    return _reader(array, index, kind, kind, lanes)


@intrinsic
def load_strided(_: Any, array: Any, index: Any, stride: Any, lanes: Any) -> Any:
    """Load ``len(lanes)`` elements that lie ``len(stride)`` apart. The gap after the last is read too."""
    kind, whole = _VectorType(array.dtype, len(lanes)), _VectorType(array.dtype, len(lanes) * len(stride))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args, whole), align=array.dtype.bitwidth // 8)
        wanted = ir.Constant(ir.VectorType(ir.IntType(32), kind.width), list(range(0, whole.width, len(stride))))
        return builder.shuffle_vector(value, value, wanted)

    return kind(array, index, stride, lanes), generate


def _square(pick: Callable[[int, int], int]) -> Any:
    @intrinsic
    def square(_: Any, array: Any, index: Any, side: Any) -> Any:
        kind, line = _VectorType(array.dtype, len(side) ** 2), _VectorType(array.dtype, len(side))
        lanes = [pick(row, column) for row in range(len(side)) for column in range(len(side))]

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = builder.load(_address(context, builder, signature, args, line), align=_alignment(line))
            return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), kind.width), lanes))

        return kind(array, index, side), generate

    return square


# A square matrix as one vector, with ``len(side)`` consecutive elements across each row, or down each column.
across, down = _square(lambda _, column: column), _square(lambda row, _: row)


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any, lanes: Any) -> Any:
    """Load only the first ``count`` floats. The other lanes are zero."""
    kind = _VectorType(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counts, floats = _VectorType(types.int32, kind.width), context.get_value_type(kind)
        numbers = ir.Constant(context.get_value_type(counts), list(range(kind.width)))
        mask = builder.icmp_signed("<", numbers, _as_vector(context, builder, args[2], count, counts))
        address, alignment = _address(context, builder, signature, args, kind), ir.IntType(32)(1)
        form = ir.FunctionType(floats, [address.type, alignment.type, mask.type, floats])
        name = f"llvm.masked.load.v{kind.width}f{array.dtype.bitwidth}.p0"
        function = cgutils.get_or_insert_function(builder.module, form, name)
        return builder.call(function, [address, alignment, mask, ir.Constant(floats, None)])

    return kind(array, index, count, lanes), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector or one element."""
    kind = _element(array)
    kind = _VectorType(kind, value.width) if isinstance(value, _VectorType) and kind == array.dtype else kind

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, kind)
        builder.store(_as_vector(context, builder, args[2], value, kind), address, align=_alignment(kind))
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if array.layout == "C" else None


@intrinsic
def scratch(_: Any, model: Any, *sizes: Any) -> Any:
    """Allocate a workspace of this shape and of the ``model``'s precision, in registers. It must not be returned."""
    kind, count = types.Array(model.dtype, 1, "C"), math.prod(map(len, sizes))

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        room = cgutils.alloca_once(builder, ir.ArrayType(context.get_value_type(_element(model)), count))
        array.data = builder.bitcast(room, array.data.type)
        return array._getvalue()

    return kind(model, StarArgTuple.from_types(sizes)), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Start to bring these elements in. The processor does not foresee them when rows are taken last to first.

    They are only a hint, so they may lie outside the array.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        step = context.get_abi_sizeof(context.get_data_type(array.dtype))
        start, length = (context.cast(builder, *pair, types.intp) for pair in zip(args[1:], (index, count)))
        first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [start])
        first, number = builder.bitcast(first, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [first.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [first.type], kind)
        end = builder.mul(length, length.type(step))
        with cgutils.for_range_slice(builder, end.type(0), end, end.type(LINE)) as (offset, _):
            builder.call(function, [builder.gep(first, [offset]), number(0), number(3), number(1)])
        return context.get_dummy_value()

    return types.none(array, index, count), generate


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Put a float in every lane."""
    kind = _VectorType(value, len(lanes))
    return kind(value, lanes), lambda context, builder, _, args: _as_vector(context, builder, args[0], value, kind)


def _binary(emit: Callable[[Any, Any, Any], Any], *operators: Any) -> Any:
    """Return a lane-wise operation, whose result has the type of the first operand that is a vector."""

    def typed(left: Any, right: Any) -> Any:
        return next((each for each in (left, right) if isinstance(each, _VectorType)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.return_type
        return emit(builder, *(_as_vector(context, builder, *pair, kind) for pair in zip(args, signature.args)))

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return (typed(left, right) or right)(left, right), generate

    for symbol in operators:  # an overload would compile a function for each pair of types
        type_callable(symbol)(lambda _: typed)
        lower_builtin(symbol, _VectorType, types.Any)(lower_builtin(symbol, types.Number, _VectorType)(generate))
    return operation


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    count, element = (f"v{kind.count}", kind.element) if isinstance(kind, ir.VectorType) else ("", kind)
    suffix = f"{count}f{64 if isinstance(element, ir.DoubleType) else 32}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), args)


_FUSE = ("contract",)
_binary(lambda builder, a, b: builder.fadd(a, b, flags=_FUSE), operator.add, operator.iadd)
_binary(lambda builder, a, b: builder.fsub(a, b, flags=_FUSE), operator.sub, operator.isub)
_binary(lambda builder, a, b: builder.fmul(a, b, flags=_FUSE), operator.mul, operator.imul)
_binary(lambda builder, a, b: builder.fdiv(a, b), operator.truediv)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
copysign = _binary(lambda builder, a, b: _call(builder, "copysign", a, b))


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, args: _call(builder, "sqrt", args[0])


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum of the lanes, whose number is a power of two."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(lane)) for lane in range(value.width)]
        while len(parts) > 1:
            parts = [builder.fadd(a, b) for a, b in zip(parts, parts[len(parts) // 2 :])]
        return parts[0]

    return value.dtype(value), generate


@intrinsic
def at_most(_: Any, value: Any, limit: Any) -> Any:
    """Return a mask: an integer with a bit for each lane, which is set where the value is at most the limit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        marks = builder.fcmp_ordered("<=", args[0], _as_vector(context, builder, args[1], limit, value))
        return builder.zext(builder.bitcast(marks, ir.IntType(value.width)), ir.IntType(64))

    return types.int64(value, limit), generate


@intrinsic
def masked(_: Any, value: Any, mask: Any) -> Any:
    """Keep the lanes whose bit is set in the mask, and zero the others."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        marks = builder.bitcast(
            builder.trunc(args[1], ir.IntType(value.width)), ir.VectorType(ir.IntType(1), value.width)
        )
        return builder.select(marks, args[0], ir.Constant(args[0].type, None))

    return value(value, types.int64), generate


@intrinsic
def round_and_power(_: Any, value: Any) -> Any:
    """Return k = round(value) and 2^k, by letting an addition push k into the low bits of a float."""
    bits = value.dtype.bitwidth
    mantissa, bias = (52, 1023) if bits == 64 else (23, 127)
    result = UniTuple(value, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, integers = args[0].type, ir.VectorType(ir.IntType(bits), value.width)
        shift = ir.Constant(floats, [1.5 * 2.0**mantissa + bias] * value.width)
        shifted = builder.fadd(args[0], shift)
        power = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [mantissa] * value.width))
        return context.make_tuple(builder, result, [builder.fsub(shifted, shift), builder.bitcast(power, floats)])

    return result(value), generate


_FARTHEST = 60.0  # exp(-60) is nothing beside 1, and its products stay clear of slow subnormal numbers
LOG2_E, LN_2 = 1.4426950408889634, 0.6931471805599453


@inlined
def decay(t: Vector) -> Vector:
    """Return exp(-t) for t >= -700, to double precision: 2^k times a Taylor series of degree 11 in |r| <= ln(2) / 2."""
    t = minimum(t, _FARTHEST)
    k, power = round_and_power(t * -LOG2_E)
    r = k * -LN_2 - t
    r2 = r * r
    odd = ((((r2 * (1 / 39916800) + 1 / 362880) * r2 + 1 / 5040) * r2 + 1 / 120) * r2 + 1 / 6) * r2 + 1.0
    even = ((((r2 * (1 / 3628800) + 1 / 40320) * r2 + 1 / 720) * r2 + 1 / 24) * r2 + 0.5) * r2 + 1.0
    return (odd * r + even) * power


@inlined
def rough_decay(t: Vector) -> Vector:
    """Return exp(-t) for t >= 0, to 3e-6."""
    t = minimum(t, _FARTHEST)
    k, power = round_and_power(t * -LOG2_E)
    r = k * -LN_2 - t
    return (((((r * (1 / 120) + 1 / 24) * r + 1 / 6) * r + 0.5) * r + 1.0) * r + 1.0) * power


@intrinsic
def _exponent(_: Any, value: Any) -> Any:
    """Return k and 2^-k, which takes a positive value to between 1/√2 and √2."""
    result = UniTuple(value, 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats, integers = args[0].type, ir.VectorType(ir.IntType(32), value.width)
        root_half, one, bits = (integers([each] * value.width) for each in (_ROOT_HALF, _ONE, _FRACTION_BITS))
        k = builder.ashr(builder.sub(builder.bitcast(args[0], integers), root_half), bits)
        power = builder.bitcast(builder.sub(one, builder.shl(k, bits)), floats)
        return context.make_tuple(builder, result, [builder.sitofp(k, floats), power])

    return result(value), generate


@inlined
def single_log1p(x: Vector, least: Vector) -> Vector:
    """Return the log of 1 + x or of ``least``, whichever is larger, by the series of 2 artanh(f / (2 + f))."""
    whole = x + 1.0
    lost = x - (whole - 1.0)
    whole = maximum(least, whole)
    k, power = _exponent(whole)
    f = whole * power - 1.0 + lost * power
    s = f / (f + 2.0)
    s2 = s * s
    return k * LN_2 + s * (((s2 * (2 / 7) + 2 / 5) * s2 + 2 / 3) * s2 + 2.0)


@inlined
def single_expm1(x: Vector) -> Vector:
    """Return exp(x) - 1 in single precision, for |x| below 87."""
    k, power = round_and_power(x * LOG2_E)
    r = x - k * LN_2
    series = (((((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5) * r + 1.0) * r
    return series * power + (power - 1.0)


def _lanes(builder: Any, first: Any, wanted: Iterable[int], second: Any = None) -> Any:
    """Pick lanes from two vectors in a row. Without a second, lanes beyond the first are undefined."""
    second = ir.Constant(first.type, ir.Undefined) if second is None else second
    wanted = [min(k, 2 * first.type.count - 1) for k in wanted]
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(wanted)), wanted))


def _by_registers(builder: Any, value: Any, places: Any, count: int, name: str) -> Any:
    """Permute a vector of one or two registers."""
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
    """Give lane k the lane ``places[k] - first`` of the value, or zero if it has no such lane. Up to 16 singles."""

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
