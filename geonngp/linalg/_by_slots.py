"""The elimination with vectors along a row's slots, which suits small blocks in single precision."""

import numpy as np
from numba.extending import register_jitable

from geonngp._types import Array
from geonngp.linalg._pivot import assemble_pivot, invert_root, root_to_inverse
from geonngp.linalg._rooms import Rooms
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled
from geonngp.process._permute import picked
from geonngp.process._simd import Size, at, load, load_first, prefetch, scratch, size, splat, store

_WIDE, _NARROW = 16, 12  # of the vectors that run along the slots: whichever needs less padding
DROPPED = 255
AHEAD = 8  # sites: about as many as are done while a row comes from memory


@register_jitable(forceinline=True)
def slots_for(m: int) -> int:
    return min((m // _WIDE + 1) * _WIDE, (m // _NARROW + 1) * _NARROW)


def lanes_for(m: int) -> Size:
    return size(_NARROW if slots_for(m) % _WIDE else _WIDE)


def find_places(graph: Graph) -> Array:
    """(sites, m, slots): for each slot of each neighbour's row, the slot of the site's own that holds the same site."""
    n, m = graph.neighbors.shape
    pattern = np.full((n, m, slots_for(m)), DROPPED, np.uint8)
    _match_slots(graph.neighbors, graph.counts, pattern)
    return pattern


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


@compiled
def eliminate_by_slots(
    pattern: Array,
    rooms: Rooms,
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
    n, m, q, width = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(lanes)
    slots = slots_for(m)
    pivot, root, inverse = scratch(data, qs, qs), scratch(data, qs, qs), scratch(data, qs, qs)
    own, solved, rest = scratch(data, qs), scratch(factor, qs, qs, lanes), scratch(factor, qs, qs, lanes)
    plain, added = np.empty((q, slots), factor.dtype), np.zeros((rooms.total, q, q, slots), factor.dtype)  # B and T
    for i in range(n - 1, -1, -1):
        row, room = i * q * q * slots, at(rooms.of_site, i) * q * q * slots
        if q > 1:
            prefetch(factor, (i - AHEAD) * q * q * slots, q * q * slots)
        prefetch(pattern, (i - AHEAD) * m * slots, m * slots)
        assemble_pivot(precisions, data, i, added, room + m, slots, own, pivot, q)
        invert_root(pivot, own, root, q)
        root_to_inverse(root, inverse, q)
        for first in range(0, slots, width):
            for c in range(q):
                store(plain, c * slots + first, load_first(weights, (c * n + i) * m + first, m - first, lanes))
        for first in range(0, slots, width):
            for c in range(q):
                weight = load(plain, c * slots + first, lanes)
                for r in range(q):
                    share, entry = at(inverse, r * q + c) * at(own, c), r * q + c
                    pull = load(added, room + c * slots + first, lanes) * at(inverse, r * q)
                    for s in range(1, q):
                        pull += load(added, room + (s * q + c) * slots + first, lanes) * at(inverse, r * q + s)
                    store(solved, entry * width, weight * share - pull)
                    store(rest, entry * width, (weight * ((1.0 if r == c else 0.0) - share) + pull) * at(own, r))
                    store(factor, row + entry * slots + first, load(solved, entry * width, lanes))
            for target in range(0, slots, width):
                for a in range(m):
                    places = load(pattern, (i * m + a) * slots + target, lanes)
                    there = at(rooms.of_site, at(neighbors, i * m + a)) * q * q * slots + target
                    for r in range(q):
                        for c in range(q):
                            change = load(rest, (r * q + c) * width, lanes) * at(plain, r * slots + a)
                            for s in range(q):
                                scale = at(added, room + (s * q + r) * slots + a)
                                change += load(solved, (s * q + c) * width, lanes) * scale
                            here = there + (r * q + c) * slots
                            store(added, here, load(added, here, lanes) + picked(change, places, first))
        for entry in range(q * q):
            store(factor, row + entry * slots + m, at(root, entry))
            for first in range(0, slots, width):
                store(added, room + entry * slots + first, splat(0.0, lanes))
        for r in range(q):
            store(diagonal, i * q + r, at(factor, row + (r * q + r) * slots + m))
