"""Triangular solves for one column, where a vector runs along the factors since there are no columns to fill it."""

from geonngp._types import Array
from geonngp.linalg._layout import AHEAD, slots_for
from geonngp.process._jit import compiled, inlined
from geonngp.process._precision import dimensions
from geonngp.process._simd import Size, at, load, prefetch, scratch, splat, store, total

_WHOLE_VECTORS = (2, 4, 8)


def suits(field: Array) -> bool:
    return field.shape[2] == 1 and field.shape[1] in _WHOLE_VECTORS


@inlined
def solve_upper_at(neighbors: Array, factor: Array, x: Array, i: int, qs: Size, ms: Size) -> None:
    """One site's part of `solve_upper`, once the earlier ones are done."""
    m, q, sums = len(ms) or neighbors.shape[1], len(qs), scratch(x, qs, qs)
    slots = slots_for(m, q)
    prefetch(factor, (i + AHEAD) * q * q * slots, q * q * slots)
    root = (i * slots + m) * q * q
    own = splat(at(x, i * q), qs) * load(factor, root, qs)
    for c in range(1, q):
        own += splat(at(x, i * q + c), qs) * load(factor, root + c * q, qs)
    for b in range(q):
        store(sums, b * q, splat(0.0, qs))
    for j in range(m):
        other = load(x, at(neighbors, i * m + j) * q, qs)
        for b in range(q):
            store(sums, b * q, load(sums, b * q, qs) + other * load(factor, ((i * slots + j) * q + b) * q, qs))
    for b in range(q):
        store(sums, b, total(load(sums, b * q, qs)))
    store(x, i * q, own + load(sums, 0, qs))


@compiled
def solve_upper(neighbors: Array, factor: Array, x: Array, qs: Size, lanes: Size, ms: Size) -> None:
    for i in range(len(neighbors)):
        solve_upper_at(neighbors, factor, x, i, qs, ms)


@compiled
def solve_lower(neighbors: Array, factor: Array, x: Array, qs: Size, lanes: Size, ms: Size) -> None:
    n, m, q, _ = dimensions(neighbors, x, qs, lanes, ms)
    held, slots = scratch(x, qs), slots_for(m, q)
    for i in range(n - 1, -1, -1):
        prefetch(factor, (i - AHEAD) * q * q * slots, q * q * slots)
        store(held, 0, load(x, i * q, qs))
        for j in range(m - 1, -1, -1):
            target = at(neighbors, i * m + j) * q
            part = load(x, target, qs)
            for b in range(q):
                part += splat(at(held, b), qs) * load(factor, ((i * slots + j) * q + b) * q, qs)
            store(x, target, part)
        for b in range(q):
            store(x, i * q + b, total(load(held, 0, qs) * load(factor, ((i * slots + m) * q + b) * q, qs)))
