"""Where an elimination sums what later sites add to a row.

A row needs its room only from the first such site until its own turn. Few are open at once, so they stay in cache.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled


class Rooms(NamedTuple):
    of_site: Array
    total: int

    @classmethod
    def of(cls, graph: Graph) -> "Rooms":
        of_site = _assign(graph.neighbors, graph.counts)
        return cls(of_site, int(of_site.max()) + 1)


@compiled
def _assign(neighbors: Array, counts: Array) -> Array:
    """The room that was left last is taken first."""
    n = len(counts)
    rooms, free, left = np.full(n, -1, np.int32), np.arange(n - 1, -1, -1), n
    for i in range(n - 1, -1, -1):
        for slot in range(counts[i] + 1):
            site = int(neighbors[i, slot]) if slot < counts[i] else i
            if rooms[site] < 0:
                left -= 1
                rooms[site] = free[left]
        free[left] = rooms[i]
        left += 1
    return rooms
