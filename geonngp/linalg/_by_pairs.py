"""The elimination with a whole block in each vector, a pair of neighbours at a time. It needs no permutations."""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._by_slots import AHEAD, DROPPED, find_places, slots_for
from geonngp.linalg._pivot import assemble_pivot, invert_root, root_to_inverse
from geonngp.linalg._rooms import Rooms
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled
from geonngp.process._simd import Size, across, at, down, load, prefetch, scratch, splat, store


def find_pairs(graph: Graph) -> tuple[Array, Array]:
    """Where each site's pairs start, and rows of (a, b, slot): its neighbour b is in that slot of its neighbour a."""
    places = find_places(graph)
    kept = places != DROPPED
    firsts, slots = np.indices(places.shape[1:], np.uint8)
    pairs = np.column_stack([np.broadcast_to(each, places.shape)[kept] for each in (firsts, places, slots)])
    return np.append(0, np.cumsum(kept.sum(axis=(1, 2)))), pairs


@compiled
def eliminate_by_pairs(
    starts: Array,
    pairs: Array,
    rooms: Rooms,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    diagonal: Array,
    qs: Size,
    block: Size,
    ms: Size,
) -> None:
    """In its room, a row is stored block by block."""
    n, m, q, width = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(block)
    slots = slots_for(m)
    length, terms = (m + 1) * width, (q + 1) * width
    sums = np.zeros((rooms.total, length), factor.dtype)  # T
    pivot, root, inverse, own = scratch(data, block), scratch(data, block), scratch(data, block), scratch(data, qs)
    shares, rests, rounded = scratch(factor, block), scratch(factor, block), scratch(factor, block)
    scales = scratch(factor, qs)
    plain, solved = np.empty((m, q), factor.dtype), np.empty((m, width), factor.dtype)  # B and W
    left, rest = np.empty((m, terms), factor.dtype), np.empty((m, width), factor.dtype)  # T' and B; (B - W) / F
    for i in range(n - 1, -1, -1):
        row, room = i * slots * width, at(rooms.of_site, i) * length
        if q > 1:
            prefetch(factor, (i - AHEAD) * slots * width, slots * width)
        assemble_pivot(precisions, data, i, sums, room + m * width, 1, own, pivot, q)
        for r in range(q):
            store(scales, r, at(own, r))
            for j in range(m):
                store(plain, j * q + r, at(weights, (r * n + i) * m + j))
        invert_root(pivot, own, root, q)
        root_to_inverse(root, inverse, q)
        for r in range(q):
            for c in range(q):
                share = at(inverse, r * q + c) * at(own, c)
                store(shares, r * q + c, share)
                store(rests, r * q + c, (1.0 if r == c else 0.0) - share)
                store(rounded, r * q + c, at(inverse, r * q + c))
        for j in range(m):
            added, weight = room + j * width, across(plain, j * q, qs)
            pull = down(rounded, 0, qs) * across(sums, added, qs)
            for s in range(1, q):
                pull += down(rounded, s * q, qs) * across(sums, added + s * q, qs)
            store(solved, j * width, weight * load(shares, 0, block) - pull)
            store(rest, j * width, (weight * load(rests, 0, block) + pull) * down(scales, 0, qs))
            store(left, j * terms + q * width, down(plain, j * q, qs))
            for s in range(q):
                store(left, j * terms + s * width, down(sums, added + s * q, qs))
        for pair in range(3 * at(starts, i), 3 * at(starts, i + 1), 3):
            a, b = at(pairs, pair), at(pairs, pair + 1)
            there = at(rooms.of_site, at(neighbors, i * m + a)) * length + at(pairs, pair + 2) * width
            change = load(left, a * terms + q * width, block) * load(rest, b * width, block)
            for s in range(q):
                change += load(left, a * terms + s * width, block) * across(solved, b * width + s * q, qs)
            store(sums, there, load(sums, there, block) + change)
        for j in range(m + 1):
            store(sums, room + j * width, splat(0.0, block))
        for entry in range(width):
            for j in range(m):
                store(factor, row + entry * slots + j, at(solved, j * width + entry))
            store(factor, row + entry * slots + m, at(root, entry))
            for j in range(m + 1, slots):
                store(factor, row + entry * slots + j, 0.0)
        for r in range(q):
            store(diagonal, i * q + r, at(factor, row + (r * q + r) * slots + m))
