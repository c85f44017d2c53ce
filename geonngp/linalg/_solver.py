"""The one linear solver: conjugate gradients for P = Q + blockdiag(D), with an incomplete Cholesky factor P ≈ VV'.

V has the pattern of the neighbour graph, in q × q blocks. Row i of its storage holds the blocks G_j for the m
neighbours and then the lower triangle L with its diagonal inverted, so that (V'x)_i = L'x_i + Σ_j G_j x_N(i,j).
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled, inlined
from geonngp.process._precision import Precision, shape_of
from geonngp.process._simd import Size, at, less_product, load, load_square, prefetch, size, splat, store

_LEAST_PIVOT = 0.5  # of 1/F: an exact pivot is never below 1/F, but dropped fill can push it there
MAX_ITERATIONS = 1000
_AHEAD = 24  # pairs: about as many as are done while a block comes from memory
ROUNDING = 1e-24  # of a residual's first energy: as far as double precision can go


class Pattern(NamedTuple):
    """Where eliminating each site adds to the factor: the pairs of its neighbours that are neighbours themselves."""

    starts: Array
    slots: Array  # (pairs, 2): the later and the earlier one's place in the site's row
    targets: Array  # the block that holds the pair


def find_pattern(graph: Graph) -> Pattern:
    starts = np.zeros(len(graph) + 1, np.int64)
    _pairs(graph.neighbors, graph.counts, starts, np.empty((0, 2), np.uint8), np.empty(0, np.uint32))
    pattern = Pattern(starts, np.empty((starts[-1], 2), np.uint8), np.empty(starts[-1], np.uint32))
    _pairs(graph.neighbors, graph.counts, *pattern)
    return pattern


class System:
    """P for one set of parameters. ``data`` is D, with the shape (sites, q, q)."""

    def __init__(self, pattern: Pattern, prior: Precision, data: Array) -> None:
        self.prior, self.data, self.gave_up = prior, data, False
        (n, m), q = prior.neighbors.shape, data.shape[1]
        self.factor, pivots = np.zeros((n, m + 1, q, q)), np.empty((n, q))
        _eliminate(*pattern, prior.weights, prior.precisions, data, self.factor, pivots, size(q))
        self.half_log_determinant = 0.5 * float(np.log(pivots, out=pivots).sum())

    def multiply(self, field: Array) -> Array:
        out = np.empty_like(field)
        _multiply(*self.prior, self.data, field, out, np.empty(field.shape[2]), *shape_of(field))
        return out

    def whiten(self, field: Array) -> Array:
        """V' field."""
        out = np.empty_like(field)
        _multiply_upper(self.prior.neighbors, self.factor, field, out, *shape_of(field))
        return out

    def color(self, field: Array) -> Array:
        """V'⁻¹ field."""
        out = field.copy()
        _solve_upper(self.prior.neighbors, self.factor, out, *shape_of(field))
        return out

    def color_transposed(self, field: Array) -> Array:
        """V⁻¹ field."""
        out = field.copy()
        _solve_lower(self.prior.neighbors, self.factor, out, np.empty(field.shape[2]), *shape_of(field))
        return out

    def solve(self, right: Array, tolerances: Array, guess: Array | None = None) -> Array:
        """P⁻¹ right, until each column's r'(VV')⁻¹r is below its tolerance. Overwrites ``right`` and ``guess``."""
        solution = np.zeros_like(right) if guess is None else guess
        if guess is not None:
            right -= self.multiply(guess)
        work = np.empty((2, *right.shape))
        self.iterations = _iterate(
            *self.prior,
            self.data,
            self.factor,
            solution,
            right,
            work[0],
            work[1],
            tolerances,
            MAX_ITERATIONS,
            *shape_of(right),
        )
        self.gave_up |= self.iterations == MAX_ITERATIONS
        return solution


@compiled
def _pairs(neighbors: Array, counts: Array, starts: Array, slots: Array, targets: Array) -> None:
    """Count the pairs into ``starts``, and list them too if there is room."""
    n, m = neighbors.shape
    place, end = np.full(n, -1, np.int16), 0
    for i in range(n - 1, -1, -1):  # in the order of elimination, so that the list is read as one stream
        for a in range(counts[i]):
            place[neighbors[i, a]] = a
        for a in range(counts[i]):
            row = at(neighbors, i * m + a)
            for slot in range(counts[row] + 1):
                own = slot == counts[row]
                b = a if own else at(place, at(neighbors, row * m + slot))
                if end < len(targets):
                    slots[end, 0], slots[end, 1], targets[end] = a, b, row * (m + 1) + (m if own else slot)
                end += b >= 0
        for a in range(counts[i]):
            place[neighbors[i, a]] = -1
        starts[n - i] = end


@compiled
def _eliminate(
    starts: Array,
    slots: Array,
    targets: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    pivots: Array,
    qs: Size,
) -> None:
    """Eliminate the last site first. Each adds B'B/F - G'G to its neighbours, so that Q is never formed."""
    q, n, m = len(qs), weights.shape[1], weights.shape[2]
    block = q * q
    plain, scaled = np.zeros((m + 1, q, q)), np.zeros((m, q, q))  # diag(B_j) and diag(B_j / F)
    inverse = np.zeros((q, q))  # of -L'
    for i in range(n - 1, -1, -1):
        row = i * (m + 1) * block
        own = row + m * block
        for r in range(q):
            precision = at(precisions, r * n + i)
            for j in range(m):
                weight = at(weights, (r * n + i) * m + j)
                store(plain, j * block + r * q + r, weight)
                store(scaled, j * block + r * q + r, weight * precision)
        for r in range(q):
            for c in range(r + 1):
                value = at(factor, own + r * q + c) + at(data, i * block + r * q + c)
                for s in range(c):
                    value -= at(factor, own + r * q + s) * at(factor, own + c * q + s)
                if c < r:
                    store(factor, own + r * q + c, value * at(factor, own + c * q + c))
                else:
                    precision = at(precisions, r * n + i)
                    value = max(value + precision, _LEAST_PIVOT * precision)
                    store(pivots, i * q + r, value)
                    store(factor, own + r * q + r, 1 / np.sqrt(value))
            for c in range(r + 1):
                value = -1.0 if c == r else 0.0
                for s in range(c, r):
                    value -= at(factor, own + r * q + s) * at(inverse, c * q + s)
                store(inverse, c * q + r, value * at(factor, own + r * q + r))
        divisor, zero = load_square(inverse, 0, qs), load_square(plain, m * block, qs)
        for j in range(m):
            entry = load_square(factor, row + j * block, qs) - load_square(scaled, j * block, qs)
            store(factor, row + j * block, less_product(zero, divisor, entry))
        for pair in range(at(starts, n - 1 - i), at(starts, n - i)):
            if q > 1:
                for line in range(0, block + 7, 8):
                    prefetch(factor, at(targets, min(pair + _AHEAD, len(targets) - 1)) * block + min(line, block - 1))
            a, b, target = at(slots, 2 * pair) * block, at(slots, 2 * pair + 1) * block, at(targets, pair) * block
            entry = load_square(factor, target, qs) + load_square(plain, a, qs) * load_square(scaled, b, qs)
            first, second = load_square(factor, row + a, qs), load_square(factor, row + b, qs)
            store(factor, target, less_product(entry, first, second))


@compiled
def _multiply(
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    x: Array,
    out: Array,
    energy: Array,
    qs: Size,
    lanes: Size,
) -> None:
    """out = Px in one pass, and x'Px of each column."""
    (n, m), q, k = neighbors.shape, len(qs), 1 if len(lanes) == 1 else x.shape[2]
    for column in range(0, k, len(lanes)):
        running = splat(0.0, lanes)
        for i in range(n):
            for b in range(q):
                own = load(x, (i * q + b) * k + column, lanes)
                residual, local = own, splat(0.0, lanes)
                for j in range(m):
                    source = (at(neighbors, i * m + j) * q + b) * k + column
                    residual -= at(weights, (b * n + i) * m + j) * load(x, source, lanes)
                for c in range(q):
                    local += at(data, (i * q + b) * q + c) * load(x, (i * q + c) * k + column, lanes)
                value = residual * at(precisions, b * n + i)
                running += value * residual + local * own
                store(out, (i * q + b) * k + column, value + local)
                for j in range(m):
                    target = (at(neighbors, i * m + j) * q + b) * k + column
                    store(out, target, load(out, target, lanes) - at(weights, (b * n + i) * m + j) * value)
        store(energy, column, running)


@inlined
def _neighbor_sum(
    neighbors: Array, factor: Array, x: Array, i: int, b: int, column: int, qs: Size, lanes: Size
) -> Array:
    """Row b of (V'x)_i, without its diagonal term."""
    m, q, k = neighbors.shape[1], len(qs), 1 if len(lanes) == 1 else x.shape[2]
    row, value = i * (m + 1) * q * q, splat(0.0, lanes)
    for j in range(m):
        source = at(neighbors, i * m + j) * q * k + column
        part = at(factor, row + (j * q + b) * q) * load(x, source, lanes)
        for c in range(1, q):
            part += at(factor, row + (j * q + b) * q + c) * load(x, source + c * k, lanes)
        value += part
    for c in range(b + 1, q):
        value += at(factor, row + (m * q + c) * q + b) * load(x, (i * q + c) * k + column, lanes)
    return value


@compiled
def _multiply_upper(neighbors: Array, factor: Array, x: Array, out: Array, qs: Size, lanes: Size) -> None:
    (n, m), q, k = neighbors.shape, len(qs), 1 if len(lanes) == 1 else x.shape[2]
    for column in range(0, k, len(lanes)):
        for i in range(n):
            for b in range(q):
                own = (i * q + b) * k + column
                value = load(x, own, lanes) / at(factor, ((i * (m + 1) + m) * q + b) * q + b)
                store(out, own, value + _neighbor_sum(neighbors, factor, x, i, b, column, qs, lanes))


@compiled
def _solve_upper(neighbors: Array, factor: Array, x: Array, qs: Size, lanes: Size) -> None:
    (n, m), q, k = neighbors.shape, len(qs), 1 if len(lanes) == 1 else x.shape[2]
    for column in range(0, k, len(lanes)):
        for i in range(n):
            for b in range(q - 1, -1, -1):
                own = (i * q + b) * k + column
                value = load(x, own, lanes) - _neighbor_sum(neighbors, factor, x, i, b, column, qs, lanes)
                store(x, own, value * at(factor, ((i * (m + 1) + m) * q + b) * q + b))


@compiled
def _solve_lower(neighbors: Array, factor: Array, x: Array, energy: Array, qs: Size, lanes: Size) -> None:
    """x = V⁻¹x in place, and the squared length of each new column."""
    (n, m), q, k = neighbors.shape, len(qs), 1 if len(lanes) == 1 else x.shape[2]
    for column in range(0, k, len(lanes)):
        running = splat(0.0, lanes)
        for i in range(n - 1, -1, -1):
            row, own = i * (m + 1) * q * q, i * q * k + column
            for b in range(q):
                value = load(x, own + b * k, lanes)
                for c in range(b):
                    value -= at(factor, row + (m * q + b) * q + c) * load(x, own + c * k, lanes)
                value *= at(factor, row + (m * q + b) * q + b)
                store(x, own + b * k, value)
                running += value * value
            for j in range(m - 1, -1, -1):
                target = at(neighbors, i * m + j) * q * k + column
                for c in range(q):
                    part = at(factor, row + ((j + 1) * q - 1) * q + c) * value
                    for b in range(q - 1):
                        part += at(factor, row + (j * q + b) * q + c) * load(x, own + b * k, lanes)
                    store(x, target + c * k, load(x, target + c * k, lanes) - part)
        store(energy, column, running)


@inlined
def _combine(out: Array, first: Array, scales: Array, second: Array, lanes: Size) -> None:
    """out = first + scales · second, with a scale for each column."""
    k = 1 if len(lanes) == 1 else len(scales)
    for column in range(0, k, len(lanes)):
        scale = load(scales, column, lanes)
        for row in range(out.size // k):
            i = row * k + column
            store(out, i, load(first, i, lanes) + scale * load(second, i, lanes))


@compiled
def _iterate(
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    x: Array,
    residual: Array,
    direction: Array,
    work: Array,
    tolerances: Array,
    most: int,
    qs: Size,
    lanes: Size,
) -> int:
    """Preconditioned conjugate gradients on all columns in step. Returns the number of iterations."""
    k = x.shape[2]
    energy, previous, curvature, step, floor = np.empty(k), np.empty(k), np.empty(k), np.zeros(k), np.empty(k)
    _combine(work, residual, step, residual, lanes)
    for iteration in range(most):
        _solve_lower(neighbors, factor, work, energy, qs, lanes)
        unfinished = False
        for c in range(k):
            if iteration == 0:
                floor[c] = max(tolerances[c], ROUNDING * energy[c])
            unfinished |= energy[c] > floor[c]
            step[c] = energy[c] / previous[c] if iteration and previous[c] > 0 else 0.0
            previous[c] = energy[c]
        if not unfinished:
            return iteration
        _solve_upper(neighbors, factor, work, qs, lanes)
        _combine(direction, work, step, direction if iteration else work, lanes)
        _multiply(neighbors, weights, precisions, data, direction, work, curvature, qs, lanes)
        for c in range(k):
            step[c] = energy[c] / curvature[c] if curvature[c] > 0 else 0.0
        _combine(x, x, step, direction, lanes)
        for column in range(0, k, len(lanes)):
            scale = load(step, column, lanes)
            for i in range(column, x.size, k):
                value = load(residual, i, lanes) - scale * load(work, i, lanes)
                store(residual, i, value)
                store(work, i, value)
    return most
