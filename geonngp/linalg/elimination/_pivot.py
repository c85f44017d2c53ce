"""The small dense steps of an elimination.

They are written so that LLVM unrolls them: sizes are lengths and not numbers, and each loop runs over a whole side.
"""

from geonngp._types import Array
from geonngp.process._jit import inlined
from geonngp.process._simd import Size, at, maximum, sqrt, store

LEAST_PIVOT = 0.5  # of 1/F: an exact pivot is never below 1/F, but dropped fill can push it there


@inlined
def assemble_pivot(
    precisions: Array, data: Array, i: int, added: Array, first: int, own: Array, pivot: Array, qs: Size, sides: Size
) -> None:
    """Site i's 1/F, and 1/F + D + T. T starts at ``first``, in rows of ``sides``."""
    q = len(qs)
    for r in range(q):
        store(own, r, at(precisions, r * len(data) + i))
        for c in range(q):
            store(pivot, r * q + c, at(data, (i * q + r) * q + c) + at(added, first + r * len(sides) + c))
        store(pivot, r * q + r, at(pivot, r * q + r) + at(own, r))


@inlined
def invert_root(pivot: Array, floors: Array, inverse: Array, qs: Size) -> None:
    """L⁻¹ of ``pivot`` = LL'. Only the lower triangle of that is read, and L takes its place below the diagonal."""
    q = len(qs)
    for s in range(q):
        scale = 1 / sqrt(maximum(LEAST_PIVOT * at(floors, s), at(pivot, s * q + s)))
        for r in range(q):
            store(pivot, r * q + s, at(pivot, r * q + s) * scale)
            store(inverse, s * q + r, 0.0)
        store(inverse, s * q + s, scale)
        for c in range(1, q):
            for r in range(1, q):
                if s < c <= r:
                    store(pivot, r * q + c, at(pivot, r * q + c) - at(pivot, r * q + s) * at(pivot, c * q + s))
    for r in range(1, q):
        for s in range(q - 1):
            for c in range(q - 1):
                if c <= s < r:
                    part = at(pivot, r * q + s) * at(inverse, r * q + r)
                    store(inverse, r * q + c, at(inverse, r * q + c) - part * at(inverse, s * q + c))
