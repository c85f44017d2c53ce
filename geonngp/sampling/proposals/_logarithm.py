"""The logarithms of many small symmetric matrices, by Jacobi's rotations. LAPACK's calls cost more than the work."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import Vector, at, bundled, copysign, maximum, sqrt, store, total

_MOST_SWEEPS = 30  # four are usual
_NEGLIGIBLE = 1e-12  # a correlation


def logarithm(matrices: Array, least: float) -> Array:
    """Over the last two axes. An eigenvalue counts as at least ``least``."""
    q = matrices.shape[-1]
    if q < 2:
        return np.log(np.maximum(matrices, least))
    flat = matrices.reshape(-1, q, q)
    bundles = bundled(flat), bundled(np.broadcast_to(np.eye(q), flat.shape))
    _diagonalise(*bundles)
    diagonal, axes = (each.view(float)[..., : len(flat)] for each in bundles)
    logs = np.log(np.maximum(np.einsum("ccn->cn", diagonal), least))
    return np.einsum("can,cbn->abn", axes * logs[:, None], axes).transpose(2, 0, 1).reshape(matrices.shape)


@inlined
def _rotate(array: Array, first: int, second: int, cosine: Vector, sine: Vector) -> None:
    one, other = at(array, first), at(array, second)
    store(array, first, cosine * one - sine * other)
    store(array, second, sine * one + cosine * other)


@inlined
def _sweep(matrices: Array, axes: Array, k: int) -> bool:
    """Clear each entry off the diagonal of bundle k in turn. Returns whether any was worth it."""
    (q, _, column), rotated = matrices.shape, False
    row = q * column
    for b in range(q):
        for a in range(b):
            aa, bb = k + a * (row + column), k + b * (row + column)
            ab, ba = k + a * row + b * column, k + b * row + a * column
            first, second, both = at(matrices, aa), at(matrices, bb), at(matrices, ba)
            size, half = copysign(both, 1.0), (second - first) * 0.5
            if total(maximum(size - sqrt(copysign(first * second, 1.0)) * _NEGLIGIBLE, 0.0)) > 0:
                scale = 1.0 / maximum(maximum(size, copysign(half, 1.0)), 1e-300)  # so that no square overflows
                across, along = both * scale, half * scale
                tangent = across / (along + copysign(sqrt(maximum(along * along + across * across, 1.0)), along))
                cosine, rotated = 1.0 / sqrt(tangent * tangent + 1.0), True
                for c in range(q):
                    ac, bc = k + a * row + c * column, k + b * row + c * column
                    _rotate(axes, ac, bc, cosine, tangent * cosine)
                    _rotate(matrices, ac, bc, cosine, tangent * cosine)
                    store(matrices, k + c * row + a * column, at(matrices, ac))
                    store(matrices, k + c * row + b * column, at(matrices, bc))
                store(matrices, aa, first - tangent * both)
                store(matrices, bb, second + tangent * both)
                store(matrices, ab, 0.0)
                store(matrices, ba, 0.0)
    return rotated


@compiled
def _diagonalise(matrices: Array, axes: Array) -> None:
    """In place. Both are (q, q, bundles), and ``axes`` is turned too."""
    for k in range(matrices.shape[2]):
        for _ in range(_MOST_SWEEPS):
            if not _sweep(matrices, axes, k):
                break
