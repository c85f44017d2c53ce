"""The small dense steps of an elimination, on one problem's numbers or on bundles."""

from geonngp._types import Array
from geonngp.process._jit import inlined
from geonngp.process._simd import at, maximum, sqrt, store

_LEAST_PIVOT = 0.5  # of 1/F: an exact pivot is never below 1/F, but dropped fill can push it there


@inlined
def assemble_pivot(
    precisions: Array, data: Array, i: int, added: Array, first: int, stride: int, own: Array, pivot: Array, q: int
) -> None:
    """Site i's 1/F, and the lower triangle of 1/F + D + T. The entries of T lie ``stride`` apart from ``first`` on."""
    for r in range(q):
        store(own, r, at(precisions, r * len(data) + i))
        for c in range(r + 1):
            store(pivot, r * q + c, at(data, (i * q + r) * q + c) + at(added, first + (r * q + c) * stride))
        store(pivot, r * q + r, at(pivot, r * q + r) + at(own, r))


@inlined
def invert_root(pivot: Array, floors: Array, inverse: Array, q: int) -> None:
    """L⁻¹ of ``pivot`` = LL', which is overwritten."""
    for r in range(q):
        for c in range(r + 1):
            value = at(pivot, r * q + c)
            for s in range(c):
                value -= at(pivot, r * q + s) * at(pivot, c * q + s)
            if c < r:
                store(pivot, r * q + c, value * at(inverse, c * q + c))
            else:
                store(inverse, r * q + r, 1 / sqrt(maximum(_LEAST_PIVOT * at(floors, r), value)))
        for c in range(r):
            value = at(pivot, r * q + c) * at(inverse, c * q + c)
            for s in range(c + 1, r):
                value += at(pivot, r * q + s) * at(inverse, s * q + c)
            store(inverse, r * q + c, -1.0 * value * at(inverse, r * q + r))
        for c in range(r + 1, q):
            store(inverse, r * q + c, 0.0)


@inlined
def root_to_inverse(root: Array, out: Array, q: int) -> None:
    """(LL')⁻¹ from L⁻¹."""
    for r in range(q):
        for c in range(q):
            value = at(root, q * q - q + r) * at(root, q * q - q + c)
            for s in range(max(r, c), q - 1):
                value += at(root, s * q + r) * at(root, s * q + c)
            store(out, r * q + c, value)
