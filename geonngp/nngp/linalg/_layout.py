"""How the incomplete factor is stored, and where the fill of each pair of neighbours goes.

It has the shape (sites, slots, q, q). The first m slots of a site hold the blocks W_j, and the next the lower triangle
L⁻¹, with zeros above it. With one factor, more slots pad the row to whole vectors.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from geonngp._types import Array
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import Size, at, size

AHEAD = 8  # sites: about as many as are done while a row comes from memory
_WIDE, _NARROW = 16, 12  # of the vectors that run along the slots: whichever needs less padding
_DROPPED = 255


@register_jitable(forceinline=True)
def slots_for(m: int, q: int) -> int:
    return m + 1 if q > 1 else min((m // _WIDE + 1) * _WIDE, (m // _NARROW + 1) * _NARROW)


def lanes_for(m: int) -> Size:
    return size(_NARROW if slots_for(m, 1) % _WIDE else _WIDE)


def find_places(graph: Graph) -> Array:
    """Match each slot of each neighbour's row to the site's own slot for that site, as (sites, m, slots)."""
    n, m = graph.neighbors.shape
    places = np.full((n, m, slots_for(m, 1)), _DROPPED, np.uint8)
    _match_slots(graph.neighbors, graph.counts, places.reshape(n, -1), False)
    return places


def find_pairs(graph: Graph) -> Array:
    """Find, for each site and each pair b ≤ a of its neighbours, the slot of a's row that holds b, or else m + 1."""
    n, m = graph.neighbors.shape
    pairs = np.full((n, m * (m + 1) // 2), m + 1, np.uint8)
    _match_slots(graph.neighbors, graph.counts, pairs, True)
    return pairs


@compiled
def _match_slots(neighbors: Array, counts: Array, out: Array, by_pairs: bool) -> None:
    """Match the slots.

    Rows of neighbours are sorted, so whatever a neighbour's row shares with the site's has b ≤ a.
    """
    n, m = neighbors.shape
    place = np.full(n, _DROPPED, np.uint8)
    for i in range(n):
        for a in range(counts[i]):
            place[neighbors[i, a]] = a
        for a in range(counts[i]):
            row = at(neighbors, i * m + a)
            for k in range(counts[row] + 1):
                slot, b = (k, at(place, at(neighbors, row * m + k))) if k < counts[row] else (m, a)
                if not by_pairs:
                    out[i, a * (out.shape[1] // m) + slot] = b
                elif b != _DROPPED:
                    out[i, a * (a + 1) // 2 + b] = slot
        for a in range(counts[i]):
            place[neighbors[i, a]] = _DROPPED


class Workspaces(NamedTuple):
    """Where an elimination sums what later sites add to a row.

    A row needs its room only from the first such site until its own turn. Few are open at once, so they stay in cache.
    """

    of_site: Array
    total: int

    @classmethod
    def of(cls, graph: Graph) -> "Workspaces":
        of_site = _assign(graph.neighbors, graph.counts)
        return cls(of_site, int(of_site.max()) + 1)


@compiled
def _assign(neighbors: Array, counts: Array) -> Array:
    """Assign the workspaces. The one that was left last is taken first."""
    n = len(counts)
    workspaces, free, left = np.full(n, -1, np.int32), np.arange(n - 1, -1, -1), n
    for i in range(n - 1, -1, -1):
        for slot in range(counts[i] + 1):
            site = int(neighbors[i, slot]) if slot < counts[i] else i
            if workspaces[site] < 0:
                left -= 1
                workspaces[site] = free[left]
        free[left] = workspaces[i]
        left += 1
    return workspaces
