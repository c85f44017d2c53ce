"""The elimination of several small problems on one graph, with one in each SIMD lane."""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import Rooms
from geonngp.linalg.elimination._pivot import assemble_pivot, invert_root, root_to_inverse
from geonngp.process._jit import compiled
from geonngp.process._simd import COPIES, Size, at, scratch, size, splat, sqrt, store

_LANES = size(COPIES)
_IN_ONE_LOG = 12  # pivots, whose product cannot underflow


@compiled
def eliminate_by_copies(
    pairs: Array,
    rooms: Rooms,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    sums: Array,
    factor: Array,
    logs: Array,
    qs: Size,
) -> None:
    """Adds log |Q|^½ / |V| to ``logs``. The rooms of ``sums`` are given empty, and left so.

    In double precision, the fill can be taken in its shortest form, B_a B_b / F + (T_a - B_a / F)' W_b.
    """
    (n, m), q, slots = neighbors.shape, len(qs), factor.shape[1]
    pivot, root, inverse = scratch(data, qs, qs), scratch(data, qs, qs), scratch(data, qs, qs)
    own, left, product, floats = scratch(data, qs), scratch(data, qs), splat(1.0, _LANES), scratch(logs, _LANES)
    kept, width = np.empty(m, np.intp), q * q
    for i in range(n - 1, -1, -1):
        row, room, pair = i * slots * width, at(rooms.of_site, i) * (m + 1) * width, i * pairs.shape[1]
        assemble_pivot(precisions, data, i, sums, room + m * width, own, pivot, qs, qs)
        invert_root(pivot, own, root, qs)
        root_to_inverse(root, inverse, qs)
        for entry in range(width):
            store(factor, row + m * width + entry, at(root, entry))
        for j in range(m):
            for c in range(q):
                diagonal = room + j * width + c * q + c
                store(sums, diagonal, at(sums, diagonal) - at(own, c) * at(weights, (c * n + i) * m + j))
                for s in range(q):
                    store(left, s, at(sums, room + j * width + s * q + c))
                for r in range(q):
                    value = splat(0.0, _LANES)
                    for s in range(q):
                        value -= at(inverse, r * q + s) * at(left, s)
                    store(factor, row + j * width + r * q + c, value)
        for a in range(m):
            other, count = at(rooms.of_site, at(neighbors, i * m + a)) * (m + 1) * width, 0
            for b in range(a + 1):
                store(kept, count, b)
                count += at(pairs, pair + b) <= m
            for r in range(q):
                line = (r * n + i) * m
                weight = at(weights, line + a) * at(own, r)
                for s in range(q):
                    store(left, s, at(sums, room + a * width + s * q + r))
                for k in range(count):
                    b = at(kept, k)
                    there = other + at(pairs, pair + b) * width + r * q
                    for c in range(q):
                        value = at(sums, there + c)
                        if c == r:
                            value += weight * at(weights, line + b)
                        for s in range(q):
                            value += at(left, s) * at(factor, row + b * width + s * q + c)
                        store(sums, there + c, value)
            pair += a + 1
        for entry in range((m + 1) * width):
            store(sums, room + entry, 0.0)
        for r in range(q):
            product *= at(root, r * q + r) * sqrt(at(own, r))
        if i % max(_IN_ONE_LOG // q, 1) == 0:
            store(floats, 0, product)
            product = splat(1.0, _LANES)
            for lane in range(COPIES):
                logs[lane] += np.log(at(floats, lane))
