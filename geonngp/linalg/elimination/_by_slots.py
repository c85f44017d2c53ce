"""The elimination of one factor in single precision, with vectors along a row's slots."""

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import AHEAD, Rooms, slots_for
from geonngp.linalg.elimination._pivot import LEAST_PIVOT
from geonngp.process._jit import compiled
from geonngp.process._permute import picked
from geonngp.process._simd import Size, at, load, load_first, prefetch, splat, store


@compiled
def eliminate_by_slots(
    places: Array,
    rooms: Rooms,
    neighbors: Array,
    weights: Array,
    precisions: Array,
    data: Array,
    factor: Array,
    diagonal: Array,
    lanes: Size,
    ms: Size,
) -> None:
    n, m, width = len(neighbors), len(ms) or neighbors.shape[1], len(lanes)
    slots = slots_for(m, 1)
    plain, sums = np.empty(slots, factor.dtype), np.zeros((rooms.total, slots), factor.dtype)  # B and T
    for i in range(n - 1, -1, -1):
        row, room, own = i * slots, at(rooms.of_site, i) * slots, at(precisions, i)
        prefetch(places, (i - AHEAD) * m * slots, m * slots)
        prefetch(factor, (i - AHEAD) * slots, slots)
        prefetch(weights, (i - AHEAD) * m, m)
        prefetch(neighbors, (i - AHEAD) * m, m)
        inverse = 1 / np.maximum(LEAST_PIVOT * own, at(data, i) + at(sums, room + m) + own)
        for first in range(0, slots, width):
            store(plain, first, load_first(weights, i * m + first, m - first, lanes))
        for first in range(0, slots, width):
            weight, pull = load(plain, first, lanes), load(sums, room + first, lanes) * inverse
            solved, rest = weight * (inverse * own) - pull, (weight * (1 - inverse * own) + pull) * own
            store(factor, row + first, solved)
            for target in range(0, slots, width):
                for a in range(m):
                    there = at(rooms.of_site, at(neighbors, i * m + a)) * slots + target
                    change = rest * at(plain, a) + solved * at(sums, room + a)
                    change = picked(change, load(places, (i * m + a) * slots + target, lanes), first)
                    store(sums, there, load(sums, there, lanes) + change)
        for first in range(0, slots, width):
            store(sums, room + first, splat(0.0, lanes))
        store(factor, row + m, np.sqrt(inverse))
        store(diagonal, i, at(factor, row + m))
