"""The one linear solver: conjugate gradients for P = Q + blockdiag(D), with an incomplete Cholesky factor P ≈ VV'."""

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._precision import Precision, columns_of, dimensions, form_of, innovations, pass_back
from geonngp.nngp._simd import Size, at, load, prefetch, scratch, splat, store
from geonngp.nngp.linalg._incomplete_cholesky import Pattern, incomplete_factor
from geonngp.nngp.linalg._layout import AHEAD, slots_for

MAX_ITERATIONS = 1000
ROUNDING = 1e-24  # of a residual's first energy: as far as double precision can go


class System:
    """P for one set of parameters. ``data`` is D, with the shape (sites, q, q)."""

    def __init__(self, pattern: Pattern, prior: Precision, data: Array) -> None:
        self.prior, self.data, self.gave_up = prior, data, False
        self.factor, self.half_log_determinant = incomplete_factor(pattern, prior, data)

    def multiply(self, field: Array) -> Array:
        out, energies = np.empty_like(field), np.empty(field.shape[2])
        _multiply(*self.prior, self.data, field, out, energies, *form_of(self.prior.neighbors, field))
        return out

    def whiten(self, field: Array) -> Array:
        """Return V' field."""
        out = np.empty_like(field)
        _multiply_upper(self.prior.neighbors, self.factor, field, out, *form_of(self.prior.neighbors, field))
        return out

    def color(self, field: Array) -> Array:
        """Return V'⁻¹ field."""
        out = field.copy()
        solve_upper(self.prior.neighbors, self.factor, out, *form_of(self.prior.neighbors, field))
        return out

    def color_transposed(self, field: Array) -> Array:
        """Return V⁻¹ field."""
        out, form = field.copy(), form_of(self.prior.neighbors, field)
        solve_lower(self.prior.neighbors, self.factor, out, np.empty(field.shape[2]), *form)
        return out

    def solve(self, right: Array, tolerances: Array, warm_start: Array | None = None) -> Array:
        """Return P⁻¹ right, with each column's squared error in P below its tolerance. Overwrites its arguments."""
        solution = np.zeros_like(right) if warm_start is None else warm_start
        work = *np.empty((2, *right.shape), right.dtype), np.empty(right.shape, self.factor.dtype)
        rules = tolerances, MAX_ITERATIONS, warm_start is not None
        self.iterations = iterate(
            *self.prior, self.data, self.factor, solution, right, *work, *rules, *form_of(self.prior.neighbors, right)
        )
        self.gave_up |= self.iterations == MAX_ITERATIONS
        return solution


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
    ms: Size,
) -> None:
    """Set out = Px in one pass, and return x'Px of each column."""
    (n, _, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    values = scratch(x, qs, lanes)
    energy[:] = 0
    for i in range(n):
        for column in range(0, k, width):
            own, running = i * q * k + column, load(energy, column, lanes)
            innovations(neighbors, weights, x, i, column, values, qs, lanes, ms)
            for b in range(q):
                residual, local = load(values, b * width, lanes), load(x, own, lanes) * at(data, (i * q + b) * q)
                for c in range(1, q):
                    local += load(x, own + c * k, lanes) * at(data, (i * q + b) * q + c)
                value = residual * at(precisions, b * n + i)
                running += value * residual + local * load(x, own + b * k, lanes)
                store(out, own + b * k, value + local)
                store(values, b * width, value)
            pass_back(neighbors, weights, out, i, column, values, qs, lanes, ms)
            store(energy, column, running)


@inlined
def _add_neighbors(
    neighbors: Array, factor: Array, x: Array, i: int, column: int, sums: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    """Add Σ_j W_j x_N(i,j) to the sums."""
    (_, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    slots = slots_for(m, q)
    for j in range(m):
        source, block = at(neighbors, i * m + j) * q * k + column, (i * slots + j) * q * q
        for b in range(q):
            part = load(x, source, lanes) * at(factor, block + b * q)
            for c in range(1, q):
                part += load(x, source + c * k, lanes) * at(factor, block + b * q + c)
            store(sums, b * width, load(sums, b * width, lanes) + part)


@compiled
def _multiply_upper(neighbors: Array, factor: Array, x: Array, out: Array, qs: Size, lanes: Size, ms: Size) -> None:
    (n, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    sums, slots = scratch(x, qs, lanes), slots_for(m, q)
    for i in range(n):
        for column in range(0, k, width):
            own, root = i * q * k + column, (i * slots + m) * q * q
            for b in range(q):
                store(sums, b * width, splat(0.0, lanes))
            _add_neighbors(neighbors, factor, x, i, column, sums, qs, lanes, ms)
            for b in range(q - 1, -1, -1):
                value = load(x, own + b * k, lanes) - load(sums, b * width, lanes)
                for c in range(b + 1, q):
                    value -= load(out, own + c * k, lanes) * at(factor, root + c * q + b)
                store(out, own + b * k, value / at(factor, root + b * q + b))


@compiled
def solve_upper(neighbors: Array, factor: Array, x: Array, qs: Size, lanes: Size, ms: Size) -> None:
    (n, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    sums, slots = scratch(x, qs, lanes), slots_for(m, q)
    for i in range(n):
        if q > 1:
            prefetch(factor, (i + AHEAD) * q * q * slots, q * q * slots)
        for column in range(0, k, width):
            own, root = i * q * k + column, (i * slots + m) * q * q
            for b in range(q):
                value = load(x, own + b * k, lanes) * at(factor, root + b * q + b)
                for c in range(b + 1, q):
                    value += load(x, own + c * k, lanes) * at(factor, root + c * q + b)
                store(sums, b * width, value)
            _add_neighbors(neighbors, factor, x, i, column, sums, qs, lanes, ms)
            for b in range(q):
                store(x, own + b * k, load(sums, b * width, lanes))


@compiled
def solve_lower(neighbors: Array, factor: Array, x: Array, energy: Array, qs: Size, lanes: Size, ms: Size) -> None:
    """Set x = V⁻¹x in place, and find the squared length of each new column."""
    (n, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    held, slots = scratch(x, qs, lanes), slots_for(m, q)
    energy[:] = 0
    for i in range(n - 1, -1, -1):
        if q > 1:
            prefetch(factor, (i - AHEAD) * q * q * slots, q * q * slots)
        for column in range(0, k, width):
            own, root, running = i * q * k + column, (i * slots + m) * q * q, load(energy, column, lanes)
            for b in range(q):
                store(held, b * width, load(x, own + b * k, lanes))
            for j in range(m - 1, -1, -1):
                target, block = at(neighbors, i * m + j) * q * k + column, (i * slots + j) * q * q
                for c in range(q):
                    part = load(x, target + c * k, lanes)
                    for b in range(q):
                        part += load(held, b * width, lanes) * at(factor, block + b * q + c)
                    store(x, target + c * k, part)
            for b in range(q):
                value = load(held, 0, lanes) * at(factor, root + b * q)
                for c in range(1, b + 1):
                    value += load(held, c * width, lanes) * at(factor, root + b * q + c)
                store(x, own + b * k, value)
                running += value * value
            store(energy, column, running)


@inlined
def _add_scaled(out: Array, first: Array, scales: Array, second: Array, lanes: Size, ms: Size) -> None:
    """Set out = first + scales · second, with a scale for each column."""
    k = columns_of(out, lanes, ms)
    for row in range(out.size // k):
        for column in range(0, k, len(lanes)):
            i = row * k + column
            store(out, i, load(scales, column, lanes) * load(second, i, lanes) + load(first, i, lanes))


@inlined
def _reduce(residual: Array, scales: Array, image: Array, copy: Array, lanes: Size, ms: Size) -> None:
    """Subtract scales · image from the residual."""
    k = columns_of(residual, lanes, ms)
    for row in range(residual.size // k):
        for column in range(0, k, len(lanes)):
            i = row * k + column
            value = load(residual, i, lanes) - load(scales, column, lanes) * load(image, i, lanes)
            store(residual, i, value)
            store(copy, i, value)


@compiled
def iterate(
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    x: Array,
    residual: Array,
    direction: Array,
    image: Array,
    work: Array,
    tolerances: Array,
    most: int,
    warm: bool,
    qs: Size,
    lanes: Size,
    ms: Size,
) -> int:
    """Run preconditioned conjugate gradients on all columns in step, and return the number of iterations.

    The squared error is about r'(VV')⁻¹r. A column that is done improves further while others need to.
    """
    k = x.shape[2]
    energy, previous, curvature, step, floor = np.empty(k), np.empty(k), np.empty(k), np.zeros(k, x.dtype), np.empty(k)
    if warm:
        _multiply(neighbors, weights, precisions, data, x, image, curvature, qs, lanes, ms)
    _reduce(residual, np.full(k, 1.0 if warm else 0.0, x.dtype), image if warm else residual, work, lanes, ms)
    for iteration in range(most):
        solve_lower(neighbors, factor, work, energy, qs, lanes, ms)
        unfinished = False
        for c in range(k):
            if iteration == 0:
                floor[c] = max(tolerances[c], ROUNDING * energy[c])
            unfinished |= energy[c] > floor[c]
            step[c] = energy[c] / previous[c] if iteration and previous[c] > 0 else 0.0
            previous[c] = energy[c]
        if not unfinished:
            return iteration
        solve_upper(neighbors, factor, work, qs, lanes, ms)
        _add_scaled(direction, work, step, direction if iteration else x, lanes, ms)
        _multiply(neighbors, weights, precisions, data, direction, image, curvature, qs, lanes, ms)
        for c in range(k):
            step[c] = energy[c] / curvature[c] if curvature[c] > 0 else 0.0
        _add_scaled(x, x, step, direction, lanes, ms)
        _reduce(residual, step, image, work, lanes, ms)
    return most
