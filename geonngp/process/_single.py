"""log(1 + x) and exp(x) - 1 for vectors in single precision, each to about 3e-7 of its value."""

from typing import Any

from llvmlite import ir
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from geonngp.process._jit import inlined
from geonngp.process._simd import LN_2, LOG2_E, Vector, maximum, round_and_power

_ROOT_HALF, _ONE, _FRACTION_BITS = 0x3F3504F3, 0x3F800000, 23


@intrinsic
def _exponent(_: Any, value: Any) -> Any:
    """k and 2^-k, which takes a positive value to between 1/√2 and √2."""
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
    """Of 1 + x or of ``least``, whichever is larger, by the series of 2 artanh(f / (2 + f))."""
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
    """For |x| below 87."""
    k, power = round_and_power(x * LOG2_E)
    r = x - k * LN_2
    series = (((((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5) * r + 1.0) * r
    return series * power + (power - 1.0)
