"""The elimination with a whole block in each vector, a pair of neighbours at a time. It needs no permutations."""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import AHEAD, Rooms, slots_for
from geonngp.linalg.elimination._pivot import assemble_pivot, invert_root
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import LINE, Size, across, at, down, load, prefetch, scratch, size, splat, store


def block_sizes(q: int) -> tuple[Size, Size, Size]:
    """Of a block's side, that side when it is padded, and the padded whole. Only powers of two fit registers well."""
    side = 1 << (q - 1).bit_length()
    return size(q), size(side), size(side * side)


@inlined
def _aligned_zeros(count: int, model: Array) -> Array:
    """Of its precision. A block that lies across two cache lines takes twice as long to read or write."""
    room = np.zeros(count + LINE, model.dtype)
    return room[-np.intp(room.ctypes.data) % LINE // room.itemsize :]


@inlined
def _spread_pivot(root: Array, own: Array, identity: Array, parts: Array, qs: Size, sides: Size, block: Size) -> None:
    """Four blocks, from L⁻¹ and 1/F: (LL')⁻¹; that over F; the identity less that; and 1/F down the rows."""
    width, inverse = len(block), down(root, 0, sides) * across(root, 0, sides)
    for s in range(1, len(qs)):
        inverse += down(root, s * len(qs), sides) * across(root, s * len(qs), sides)
    share = inverse * across(own, 0, sides)
    store(parts, 0, inverse)
    store(parts, width, share)
    store(parts, 2 * width, load(identity, 0, block) - share)
    store(parts, 3 * width, down(own, 0, sides))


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
    sums, identity = _aligned_zeros(rooms.total * length, factor), np.eye(side)  # T
    pivot, root, own = scratch(data, qs, qs), scratch(data, block), scratch(data, sides)
    store(root, 0, splat(0.0, block))  # the padding of both is read
    store(own, 0, splat(0.0, sides))
    parts, left = scratch(factor, (0, 0, 0, 0), block), scratch(factor, qs, block)
    plain = np.zeros((m, side), factor.dtype)  # B
    solved, rest = _aligned_zeros(m * width, factor), _aligned_zeros(m * width, factor)  # W and (B - W) / F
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
        _spread_pivot(root, own, identity, parts, qs, sides, block)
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
                there, change = other + at(pairs, pair + b) * width, weight * load(rest, b * width, block)
                for s in range(q):
                    change += load(left, s * width, block) * across(solved, b * width + s * side, sides)
                store(sums, there, load(sums, there, block) + change)  # last, as the pair before may have written it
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
