"""The incomplete Cholesky factor of P = Q + blockdiag(D), on the pattern of the neighbour graph.

P ≈ VV' with (V'x)_i = L'(x_i - Σ_j W_j x_N(i,j)). It is stored as (sites, q, q, slots): the first m slots of a site
hold the blocks W_j, the next holds the lower triangle L⁻¹, and the rest pad it to whole vectors.
"""

import numpy as np
from numba.extending import register_jitable

from geonngp._types import Array
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled, inlined
from geonngp.process._permute import picked
from geonngp.process._precision import Precision
from geonngp.process._simd import Size, at, load, load_first, maximum, prefetch, scratch, size, sqrt, store
from geonngp.process._weights import MANY_SITES, fixed_width

_LEAST_PIVOT = 0.5  # of 1/F: an exact pivot is never below 1/F, but dropped fill can push it there
_WIDE, _NARROW = 16, 12  # of the vectors that run along the slots: whichever needs less padding
DROPPED = 255
AHEAD = 8  # sites: about as many as are done while a row comes from memory
_SOON = 3  # the same, where each site asks for all its neighbours' rows


@register_jitable(forceinline=True)
def slots_for(m: int) -> int:
    return min((m // _WIDE + 1) * _WIDE, (m // _NARROW + 1) * _NARROW)


def find_pattern(graph: Graph) -> Array:
    """(sites, m, slots): for each slot of each neighbour's row, the slot of the site's own that holds the same site."""
    n, m = graph.neighbors.shape
    pattern = np.full((n, m, slots_for(m)), DROPPED, np.uint8)
    _match_slots(graph.neighbors, graph.counts, pattern)
    return pattern


def incomplete_factor(pattern: Array, prior: Precision, data: Array) -> tuple[Array, float]:
    """The storage of V, and the log of its determinant. A large one is in single precision, since any V is exact."""
    (n, _, slots), q = pattern.shape, data.shape[1]
    factor, diagonal = np.zeros((n, q, q, slots), np.float32 if n >= MANY_SITES else float), np.empty((n, q))
    width = _NARROW if slots % _WIDE else _WIDE
    _eliminate(pattern, *prior, data, factor, diagonal, size(q), size(width), fixed_width(prior.neighbors))
    return factor, -float(np.log(diagonal, out=diagonal).sum())


@compiled
def _match_slots(neighbors: Array, counts: Array, pattern: Array) -> None:
    n, m = neighbors.shape
    place = np.full(n, DROPPED, np.uint8)
    for i in range(n):
        for a in range(counts[i]):
            place[neighbors[i, a]] = a
        for a in range(counts[i]):
            row = at(neighbors, i * m + a)
            for slot in range(counts[row]):
                pattern[i, a, slot] = at(place, at(neighbors, row * m + slot))
            pattern[i, a, m] = a
        for a in range(counts[i]):
            place[neighbors[i, a]] = DROPPED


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


@compiled
def _eliminate(
    pattern: Array,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    diagonal: Array,
    qs: Size,
    lanes: Size,
    ms: Size,
) -> None:
    """Eliminate the last site first. With T what later sites have added to its row, W = (LL')⁻¹(B/F - T).

    It adds B_a (B_b - W_b) / F + T_a' W_b to the pair of its neighbours a and b. So Q is never formed, and nothing
    large cancels.
    """
    n, m, q, width = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(lanes)
    slots = slots_for(m)
    pivot, root, inverse = scratch(data, qs, qs), scratch(data, qs, qs), scratch(data, qs, qs)
    own, solved, rest = scratch(data, qs), scratch(factor, qs, qs, lanes), scratch(factor, qs, qs, lanes)
    plain, added = np.empty((q, slots), factor.dtype), np.empty((q, q, slots), factor.dtype)  # B and T
    for i in range(n - 1, -1, -1):
        row = i * q * q * slots
        if q > 1:
            for a in range(m):
                prefetch(factor, at(neighbors, max(i - _SOON, 0) * m + a) * q * q * slots, q * q * slots)
        prefetch(pattern, (i - AHEAD) * m * slots, m * slots)
        for r in range(q):
            store(own, r, at(precisions, r * n + i))
            for c in range(r + 1):
                store(pivot, r * q + c, at(data, (i * q + r) * q + c) + at(factor, row + (r * q + c) * slots + m))
            store(pivot, r * q + r, at(pivot, r * q + r) + at(own, r))
        invert_root(pivot, own, root, q)
        root_to_inverse(root, inverse, q)
        for first in range(0, slots, width):
            for c in range(q):
                store(plain, c * slots + first, load_first(weights, (c * n + i) * m + first, m - first, lanes))
            for entry in range(q * q):
                store(added, entry * slots + first, load(factor, row + entry * slots + first, lanes))
        for first in range(0, slots, width):
            for c in range(q):
                weight = load(plain, c * slots + first, lanes)
                for r in range(q):
                    share, entry = at(inverse, r * q + c) * at(own, c), r * q + c
                    pull = load(added, c * slots + first, lanes) * at(inverse, r * q)
                    for s in range(1, q):
                        pull += load(added, (s * q + c) * slots + first, lanes) * at(inverse, r * q + s)
                    store(solved, entry * width, weight * share - pull)
                    store(rest, entry * width, (weight * ((1.0 if r == c else 0.0) - share) + pull) * at(own, r))
                    store(factor, row + entry * slots + first, load(solved, entry * width, lanes))
            for target in range(0, slots, width):
                for a in range(m):
                    places = load(pattern, (i * m + a) * slots + target, lanes)
                    there = at(neighbors, i * m + a) * q * q * slots + target
                    for r in range(q):
                        for c in range(q):
                            change = load(rest, (r * q + c) * width, lanes) * at(plain, r * slots + a)
                            for s in range(q):
                                change += load(solved, (s * q + c) * width, lanes) * at(added, (s * q + r) * slots + a)
                            here = there + (r * q + c) * slots
                            store(factor, here, load(factor, here, lanes) + picked(change, places, first))
        for entry in range(q * q):
            store(factor, row + entry * slots + m, at(root, entry))
        for r in range(q):
            store(diagonal, i * q + r, at(factor, row + (r * q + r) * slots + m))
