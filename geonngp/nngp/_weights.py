"""The neighbour weights B and conditional variances F: the one kernel behind fitting and prediction."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._kernels import TABLE_BITS, TABLE_LOW, TABLE_TERMS, Correlation
from geonngp.nngp._simd import Size, at, decay, load, load_strided, maximum, size, splat, sqrt, store

_WIDTH = 16  # sites worked on at once: two or more registers, which hides the latency of each step
_LANES = size(_WIDTH)
_SMALLEST_PIVOT = 1e-13
MANY_SITES = 4000  # from which arrays outgrow the cache, and kernels repay being compiled for their size
_MOST_UNROLLED = 16  # neighbours
_FAR = 1e4  # in scaled distance, where an absent neighbour is put
_FRACTION_BITS = 52 - TABLE_BITS


class Neighborhood(NamedTuple):
    """For each target, the first ``counts`` entries of its row in ``neighbors`` index the sources; the rest are 0."""

    sources: Array
    targets: Array
    neighbors: Array
    counts: Array


def fixed_width(neighbors: Array) -> Size:
    """Return the number of neighbours as a constant for compiled code, or none where that would not repay the
    compiling.
    """
    return size(neighbors.shape[1] if len(neighbors) >= MANY_SITES and neighbors.shape[1] <= _MOST_UNROLLED else 0)


def neighbor_weights(
    where: Neighborhood, correlation: Correlation, out: tuple[Array, Array] | None = None, width: Size = ()
) -> tuple[Array, Array]:
    """Return B = c'(C + nugget·I)⁻¹ and F = 1 + nugget - Bc, with shapes (targets, m) and (targets,).

    A graph that is solved often gives its `fixed_width`.
    """
    weights, variances = out or (np.empty(where.neighbors.shape), np.empty(len(where.targets)))
    table = correlation.kernel.table(correlation.shape)
    axes = where.sources.shape[1]
    metric = *correlation.metric(), *correlation.further_rates(axes), *[0.0] * (4 - axes)
    _weights(*where, metric, table, correlation.diagonal, weights, variances, size(axes), width)
    return weights, variances


@compiled
def _weights(
    sources: Array,
    targets: Array,
    neighbors: Array,
    counts: Array,
    metric: tuple[float, float, float, float, float],
    table: Array,
    diagonal: float,
    weights: Array,
    variances: Array,
    axes: Size,
    ms: Size,
) -> None:
    """Solve for the weights.

    Each lane holds one target's bordered matrix [[C, c], [c', 1]], as columns below the diagonal.
    """
    n, m, d = len(neighbors), len(ms) or neighbors.shape[1], len(axes)
    pairs = max(m * (m + 1) // 2, d * m + 1)  # the matrix first holds the offsets, as they are fetched
    raw = np.zeros((pairs + 7 * (m + 1) + 1) * _WIDTH)
    raw = raw[(-raw.ctypes.data) % 64 // 8 :]  # whole cache lines
    rows = (m + 1) * _WIDTH
    offsets, inverse, solution = raw[: 4 * rows], raw[4 * rows : 5 * rows], raw[5 * rows : 6 * rows]
    matrix = raw[7 * rows :]
    bits = matrix.view(np.int64)
    for first in range(0, n, _WIDTH):
        for lane in range(_WIDTH):
            i = min(first + lane, n - 1)
            target = load(targets, d * i, axes)
            for j in range(m):
                store(matrix, (j * _WIDTH + lane) * d, load(sources, d * at(neighbors, i * m + j), axes) - target)
        for row in range(0, d * m * _WIDTH, d * _WIDTH):
            dx, dy = load_strided(matrix, row, axes, _LANES), load_strided(matrix, row + 1, axes, _LANES)
            store(offsets, row, dx * metric[0] + dy * metric[1])
            store(offsets, row + _WIDTH, dx * metric[1] + dy * metric[2])
            for axis in range(2, d):
                store(offsets, row + axis * _WIDTH, load_strided(matrix, row + axis, axes, _LANES) * metric[axis + 1])
        for lane in range(_WIDTH):
            for j in range(at(counts, min(first + lane, n - 1)), m):
                store(offsets, d * j * _WIDTH + lane, _FAR * (j + 1))
        _correlate(offsets, m, table, matrix, bits, axes)
        _factor(matrix, m, diagonal, inverse, solution)
        _substitute(matrix, m, diagonal, inverse, solution)
        for lane in range(min(_WIDTH, n - first)):
            i = first + lane
            for j in range(m):
                store(weights, i * m + j, at(solution, j * _WIDTH + lane))
            for j in range(at(counts, i), m):
                store(weights, i * m + j, 0.0)
            store(variances, i, at(solution, m * _WIDTH + lane))


@inlined
def _column(j: int, m: int) -> int:
    """Return the offset at which row 0 of column j would be; only rows j + 1 to m are stored."""
    return (j * m - j * (j + 1) // 2 - 1) * _WIDTH


@inlined
def _correlate(offsets: Array, m: int, table: Array, matrix: Array, bits: Array, axes: Size) -> None:
    end, step = 0, len(axes) * _WIDTH
    for j in range(m):
        x_j, y_j = load(offsets, j * step, _LANES), load(offsets, j * step + _WIDTH, _LANES)
        for i in range(j + 1, m + 1):
            dx, dy = load(offsets, i * step, _LANES) - x_j, load(offsets, i * step + _WIDTH, _LANES) - y_j
            squared = dx * dx + dy * dy
            for axis in range(2 * _WIDTH, step, _WIDTH):
                further = load(offsets, i * step + axis, _LANES) - load(offsets, j * step + axis, _LANES)
                squared += further * further
            distance = sqrt(squared)  # in one loop with the decay, as the two use different units of the processor
            store(matrix, end, distance if len(table) else decay(distance))
            end += _WIDTH
    last = len(table) - 1
    for k in range(end if len(table) else 0):
        word = at(bits, k)
        row = TABLE_TERMS * min(max((word >> _FRACTION_BITS) - ((1023 + TABLE_LOW) << TABLE_BITS) + 1, 0), last)
        t = (word & ((1 << _FRACTION_BITS) - 1)) * 2.0**-_FRACTION_BITS
        value = at(table, row + TABLE_TERMS - 1)
        for term in range(TABLE_TERMS - 2, -1, -1):
            value = value * t + at(table, row + term)
        store(matrix, k, value)


@inlined
def _factor(matrix: Array, m: int, diagonal: float, inverse: Array, scaled: Array) -> None:
    """Overwrite the matrix with U of the factorisation U D⁻¹ U', whose diagonal D is kept as ``inverse``."""
    for j in range(m):
        pivot = splat(diagonal, _LANES)
        for k in range(j):
            entry = load(matrix, _column(k, m) + j * _WIDTH, _LANES)
            ratio = entry * load(inverse, k * _WIDTH, _LANES)
            store(scaled, k * _WIDTH, ratio)
            pivot -= entry * ratio
        store(inverse, j * _WIDTH, 1.0 / maximum(pivot, _SMALLEST_PIVOT))
        here = _column(j, m)
        for i in range(j + 1, m + 1, 3):  # three rows share each load; at the end they coincide, which is harmless
            a, b, c = i * _WIDTH, min(i + 1, m) * _WIDTH, min(i + 2, m) * _WIDTH
            sum_a, sum_b = load(matrix, here + a, _LANES), load(matrix, here + b, _LANES)
            sum_c = load(matrix, here + c, _LANES)
            there = _column(0, m)
            for k in range(j):
                ratio = load(scaled, k * _WIDTH, _LANES)
                sum_a -= load(matrix, there + a, _LANES) * ratio
                sum_b -= load(matrix, there + b, _LANES) * ratio
                sum_c -= load(matrix, there + c, _LANES) * ratio
                there += (m - k - 1) * _WIDTH
            store(matrix, here + a, sum_a)
            store(matrix, here + b, sum_b)
            store(matrix, here + c, sum_c)


@inlined
def _substitute(matrix: Array, m: int, diagonal: float, inverse: Array, solution: Array) -> None:
    """Write B into the first m rows of ``solution``, and F into the last."""
    variance = splat(diagonal, _LANES)
    for j in range(m - 1, -1, -1):
        here, scale = _column(j, m), load(inverse, j * _WIDTH, _LANES)
        value = load(matrix, here + m * _WIDTH, _LANES)
        variance -= value * value * scale
        for i in range(m - 1, j, -1):
            value -= load(matrix, here + i * _WIDTH, _LANES) * load(solution, i * _WIDTH, _LANES)
        store(solution, j * _WIDTH, value * scale)
    store(solution, m * _WIDTH, maximum(variance, _SMALLEST_PIVOT))
