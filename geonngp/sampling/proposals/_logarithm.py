"""The logarithms of many small symmetric matrices, by Jacobi's rotations. LAPACK's calls cost more than the work."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled, inlined

_MOST_SWEEPS = 30  # four are usual
_NEGLIGIBLE = 1e-24  # a squared correlation


def logarithm(matrices: Array, least: float) -> Array:
    """Over the last two axes. An eigenvalue counts as at least ``least``."""
    q = matrices.shape[-1]
    if q < 2:
        return np.log(np.maximum(matrices, least))
    out = np.array(matrices, order="C")
    _logarithms(out.reshape(-1, q, q), least)
    return out


@inlined
def _rotate(rows: Array, a: int, b: int, cosine: float, sine: float) -> None:
    for c in range(len(rows)):
        rows[a, c], rows[b, c] = cosine * rows[a, c] - sine * rows[b, c], sine * rows[a, c] + cosine * rows[b, c]


@inlined
def _sweep(matrix: Array, axes: Array) -> bool:
    """Clear each entry off the diagonal in turn. Returns whether any was worth it."""
    rotated = False
    for b in range(len(matrix)):
        for a in range(b):
            first, second, both = matrix[a, a], matrix[b, b], matrix[b, a]
            if both * both > _NEGLIGIBLE * abs(first * second):
                cotangent = (second - first) / (2 * both)
                tangent = np.copysign(1.0, cotangent) / (abs(cotangent) + np.sqrt(1 + cotangent * cotangent))
                cosine, rotated = 1 / np.sqrt(1 + tangent * tangent), True
                _rotate(axes, a, b, cosine, tangent * cosine)
                _rotate(matrix, a, b, cosine, tangent * cosine)
                for c in range(len(matrix)):
                    matrix[c, a], matrix[c, b] = matrix[a, c], matrix[b, c]
                matrix[a, a], matrix[b, b] = first - tangent * both, second + tangent * both
                matrix[a, b] = matrix[b, a] = 0
    return rotated


@compiled
def _logarithms(matrices: Array, least: float) -> None:
    q = matrices.shape[1]
    axes, logs = np.empty((q, q)), np.empty(q)
    for matrix in matrices:
        for a, b in np.ndindex(q, q):
            axes[a, b] = a == b
        for _ in range(_MOST_SWEEPS):
            if not _sweep(matrix, axes):
                break
        for a in range(q):
            logs[a] = np.log(max(matrix[a, a], least))
        for a, b in np.ndindex(q, q):
            matrix[a, b] = 0
            for c in range(q):
                matrix[a, b] += axes[c, a] * logs[c] * axes[c, b]
