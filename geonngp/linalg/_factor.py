"""The incomplete Cholesky factor of P = Q + blockdiag(D), on the pattern of the neighbour graph.

P ≈ VV' with (V'x)_i = L'(x_i - Σ_j W_j x_N(i,j)).

The last site is eliminated first. With T what later sites have added to its row, W = (LL')⁻¹(B/F - T). It adds
B_a (B_b - W_b) / F + T_a' W_b to the pair of its neighbours a and b. So Q is never formed, and nothing large cancels.
"""

from functools import cached_property

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import Rooms, find_pairs, find_places, lanes_for, slots_for
from geonngp.linalg.elimination._by_pairs import block_sizes, eliminate_by_pairs
from geonngp.linalg.elimination._by_slots import eliminate_by_slots
from geonngp.process._graph import Graph
from geonngp.process._precision import Precision, log_product
from geonngp.process._weights import MANY_SITES, fixed_width


class Pattern:
    """Which fill is kept, in the form that either elimination needs."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @cached_property
    def places(self) -> Array:
        return find_places(self._graph)

    @cached_property
    def pairs(self) -> Array:
        return find_pairs(self._graph)

    @cached_property
    def rooms(self) -> Rooms:
        return Rooms.of(self._graph)


def incomplete_factor(pattern: Pattern, prior: Precision, data: Array) -> tuple[Array, float]:
    """The storage of V, and the log of its determinant. A large one is in single precision, since any V is exact."""
    (n, m), q, ms = prior.neighbors.shape, data.shape[1], fixed_width(prior.neighbors)
    factor, diagonal = np.empty((n, slots_for(m, q), q, q), np.float32 if n >= MANY_SITES else float), np.empty((n, q))
    if n >= MANY_SITES and q == 1:
        eliminate_by_slots(pattern.places, pattern.rooms, *prior, data, factor, diagonal, lanes_for(m), ms)
    else:
        eliminate_by_pairs(pattern.pairs, pattern.rooms, *prior, data, factor, diagonal, *block_sizes(q), ms)
    return factor, -log_product(diagonal)
