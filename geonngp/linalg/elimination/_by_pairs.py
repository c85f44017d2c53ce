"""The elimination with a whole block in each vector, a pair of neighbours at a time. It needs no permutations."""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import AHEAD, Rooms, slots_for
from geonngp.linalg.elimination._pivot import assemble_pivot, invert_root, root_to_inverse
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import Size, across, at, down, load, prefetch, scratch, size, splat, store


def block_sizes(q: int) -> tuple[Size, Size, Size]:
    """Of a block's side, that side when it is padded, and the padded whole. Only powers of two fit registers well."""
    side = 1 << (q - 1).bit_length()
    return size(q), size(side), size(side * side)


@inlined
def _pad_parts(inverse: Array, own: Array, parts: Array, qs: Size, sides: Size, block: Size) -> None:
    """Four blocks: (LL')⁻¹; that over F; the identity less that; and 1/F down the rows."""
    q, side = len(qs), len(sides)
    for part in range(4):
        store(parts, part * side * side, splat(0.0, block))
    for r in range(q):
        for c in range(q):
            share = at(inverse, r * q + c) * at(own, c)
            store(parts, r * side + c, at(inverse, r * q + c))
            store(parts, (side + r) * side + c, share)
            store(parts, (2 * side + r) * side + c, (1.0 if r == c else 0.0) - share)
            store(parts, (3 * side + r) * side + c, at(own, r))


@compiled
def eliminate_by_pairs(
    pairs: Array,
    rooms: Rooms,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    diagonal: Array,
    qs: Size,
    sides: Size,
    block: Size,
    ms: Size,
) -> None:
    """A room has a spare block at its end, which takes the fill that is dropped."""
    n, m, q, side, width = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(sides), len(block)
    stored, length, count = slots_for(m, q) * q * q, (m + 2) * width, m * (m + 1) // 2
    sums = np.zeros((rooms.total, length), factor.dtype)  # T
    pivot, root, inverse, own = scratch(data, qs, qs), scratch(data, qs, qs), scratch(data, qs, qs), scratch(data, qs)
    parts, left = scratch(factor, (0, 0, 0, 0), block), scratch(factor, qs, block)
    plain = np.zeros((m, side), factor.dtype)  # B
    solved, rest = np.empty((m, width), factor.dtype), np.empty((m, width), factor.dtype)  # W and (B - W) / F
    for i in range(n - 1, -1, -1):
        row, room, pair, ahead = i * stored, at(rooms.of_site, i) * length, i * count, i - AHEAD
        prefetch(factor, ahead * stored, stored)
        prefetch(data, ahead * q * q, q * q)
        prefetch(pairs, ahead * count, count)
        prefetch(neighbors, ahead * m, m)
        for r in range(q):
            prefetch(weights, (r * n + ahead) * m, m)
            for j in range(m):
                store(plain, j * side + r, at(weights, (r * n + i) * m + j))
        assemble_pivot(precisions, data, i, sums, room + m * width, own, pivot, qs, sides)
        invert_root(pivot, own, root, qs)
        root_to_inverse(root, inverse, qs)
        _pad_parts(inverse, own, parts, qs, sides, block)
        for j in range(m):
            added, weight = room + j * width, across(plain, j * side, sides)
            pull = down(parts, 0, sides) * across(sums, added, sides)
            for s in range(1, q):
                pull += down(parts, s * side, sides) * across(sums, added + s * side, sides)
            store(solved, j * width, weight * load(parts, width, block) - pull)
            store(rest, j * width, (weight * load(parts, 2 * width, block) + pull) * load(parts, 3 * width, block))
        for a in range(m):
            weight, other = down(plain, a * side, sides), at(rooms.of_site, at(neighbors, i * m + a)) * length
            for s in range(q):
                store(left, s * width, down(sums, room + a * width + s * side, sides))
            for b in range(a + 1):
                there = other + at(pairs, pair + b) * width
                change = load(sums, there, block) + weight * load(rest, b * width, block)
                for s in range(q):
                    change += load(left, s * width, block) * across(solved, b * width + s * side, sides)
                store(sums, there, change)
            pair += a + 1
        for j in range(m + 2):
            store(sums, room + j * width, splat(0.0, block))
        for j in range(m):
            for r in range(q):  # each row's padding is overwritten by the next
                store(factor, row + (j * q + r) * q, load(solved, j * width + r * side, sides))
        for entry in range(q * q):
            store(factor, row + m * q * q + entry, at(root, entry))
        for r in range(q):
            store(diagonal, i * q + r, at(factor, row + (m * q + r) * q + r))
