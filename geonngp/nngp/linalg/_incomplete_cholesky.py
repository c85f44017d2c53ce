"""The incomplete Cholesky factor of a posterior precision, on the pattern of the neighbour graph.

P ≈ VV' with (V'x)_i = L'(x_i - Σ_j W_j x_N(i,j)).

The last site is eliminated first. With T what later sites have added to its row, W = (LL')⁻¹(B/F - T). It adds
B_a (B_b - W_b) / F + T_a' W_b to the pair of its neighbours a and b. So Q is never formed, and nothing large cancels.

The kernels are written so that LLVM unrolls them: sizes are lengths, and each loop runs over a whole side.
"""

from functools import cached_property

import numpy as np

from geonngp._types import Array
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._precision import Precision, log_product
from geonngp.nngp._simd import (
    LINE,
    Size,
    across,
    at,
    down,
    load,
    load_first,
    maximum,
    picked,
    prefetch,
    scratch,
    size,
    splat,
    sqrt,
    store,
)
from geonngp.nngp._weights import MANY_SITES, fixed_width
from geonngp.nngp.linalg._layout import AHEAD, Workspaces, find_pairs, find_places, lanes_for, slots_for

LEAST_PIVOT = 0.5  # of 1/F: an exact pivot is never below 1/F, but dropped fill can push it there


@inlined
def assemble_pivot(
    precisions: Array, data: Array, i: int, added: Array, first: int, own: Array, pivot: Array, qs: Size, sides: Size
) -> None:
    """Assemble site i's 1/F, and 1/F + D + T. T starts at ``first``, in rows of ``sides``."""
    q = len(qs)
    for r in range(q):
        store(own, r, at(precisions, r * len(data) + i))
        for c in range(q):
            store(pivot, r * q + c, at(data, (i * q + r) * q + c) + at(added, first + r * len(sides) + c))
        store(pivot, r * q + r, at(pivot, r * q + r) + at(own, r))


@inlined
def invert_root(pivot: Array, floors: Array, inverse: Array, qs: Size) -> None:
    """Compute L⁻¹ of ``pivot`` = LL'.

    Only the lower triangle of that is read, and L takes its place below the diagonal.
    """
    q = len(qs)
    for s in range(q):
        scale = 1 / sqrt(maximum(LEAST_PIVOT * at(floors, s), at(pivot, s * q + s)))
        for r in range(q):
            store(pivot, r * q + s, at(pivot, r * q + s) * scale)
            store(inverse, s * q + r, 0.0)
        store(inverse, s * q + s, scale)
        for c in range(1, q):
            for r in range(1, q):
                if s < c <= r:
                    store(pivot, r * q + c, at(pivot, r * q + c) - at(pivot, r * q + s) * at(pivot, c * q + s))
    for r in range(1, q):
        for s in range(q - 1):
            for c in range(q - 1):
                if c <= s < r:
                    part = at(pivot, r * q + s) * at(inverse, r * q + r)
                    store(inverse, r * q + c, at(inverse, r * q + c) - part * at(inverse, s * q + c))


def block_sizes(q: int) -> tuple[Size, Size, Size]:
    """Return a block's side, that side when padded, and the padded whole. Only powers of two fit registers well."""
    side = 1 << (q - 1).bit_length()
    return size(q), size(side), size(side * side)


@inlined
def _aligned_zeros(count: int, model: Array) -> Array:
    """Return aligned zeros of the model's precision. A block across two cache lines takes twice as long to use."""
    workspace = np.zeros(count + LINE, model.dtype)
    return workspace[-np.intp(workspace.ctypes.data) % LINE // workspace.itemsize :]


@inlined
def _spread_pivot(root: Array, own: Array, identity: Array, parts: Array, qs: Size, sides: Size, block: Size) -> None:
    """Write four blocks, from L⁻¹ and 1/F: (LL')⁻¹; that over F; the identity less that; and 1/F down the rows."""
    width, inverse = len(block), down(root, 0, sides) * across(root, 0, sides)
    for s in range(1, len(qs)):
        inverse += down(root, s * len(qs), sides) * across(root, s * len(qs), sides)
    fraction = inverse * across(own, 0, sides)
    store(parts, 0, inverse)
    store(parts, width, fraction)
    store(parts, 2 * width, load(identity, 0, block) - fraction)
    store(parts, 3 * width, down(own, 0, sides))


@compiled
def eliminate_by_pairs(
    pairs: Array,
    workspaces: Workspaces,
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
    """Eliminate the sites in turn. A workspace has a spare block at its end, which takes the fill that is dropped."""
    n, m, q, side, width = len(neighbors), len(ms) or neighbors.shape[1], len(qs), len(sides), len(block)
    stored, length, count = slots_for(m, q) * q * q, (m + 2) * width, m * (m + 1) // 2
    sums, identity = _aligned_zeros(workspaces.total * length, factor), np.eye(side)  # T
    pivot, root, own = scratch(data, qs, qs), scratch(data, block), scratch(data, sides)
    store(root, 0, splat(0.0, block))  # the padding of both is read
    store(own, 0, splat(0.0, sides))
    parts, left = scratch(factor, (0, 0, 0, 0), block), scratch(factor, qs, block)
    plain = np.zeros((m, side), factor.dtype)  # B
    solved, rest = _aligned_zeros(m * width, factor), _aligned_zeros(m * width, factor)  # W and (B - W) / F
    for i in range(n - 1, -1, -1):
        row, workspace, pair, ahead = i * stored, at(workspaces.of_site, i) * length, i * count, i - AHEAD
        prefetch(factor, ahead * stored, stored)
        prefetch(data, ahead * q * q, q * q)
        prefetch(pairs, ahead * count, count)
        prefetch(neighbors, ahead * m, m)
        for r in range(q):
            prefetch(weights, (r * n + ahead) * m, m)
            for j in range(m):
                store(plain, j * side + r, at(weights, (r * n + i) * m + j))
        assemble_pivot(precisions, data, i, sums, workspace + m * width, own, pivot, qs, sides)
        invert_root(pivot, own, root, qs)
        _spread_pivot(root, own, identity, parts, qs, sides, block)
        for j in range(m):
            added, weight = workspace + j * width, across(plain, j * side, sides)
            pull = down(parts, 0, sides) * across(sums, added, sides)
            for s in range(1, q):
                pull += down(parts, s * side, sides) * across(sums, added + s * side, sides)
            store(solved, j * width, weight * load(parts, width, block) - pull)
            store(rest, j * width, (weight * load(parts, 2 * width, block) + pull) * load(parts, 3 * width, block))
        for a in range(m):
            weight, other = down(plain, a * side, sides), at(workspaces.of_site, at(neighbors, i * m + a)) * length
            for s in range(q):
                store(left, s * width, down(sums, workspace + a * width + s * side, sides))
            for b in range(a + 1):
                there, change = other + at(pairs, pair + b) * width, weight * load(rest, b * width, block)
                for s in range(q):
                    change += load(left, s * width, block) * across(solved, b * width + s * side, sides)
                store(sums, there, load(sums, there, block) + change)  # last, as the pair before may have written it
            pair += a + 1
        for j in range(m + 2):
            store(sums, workspace + j * width, splat(0.0, block))
        for j in range(m):
            for r in range(q):  # each row's padding is overwritten by the next
                store(factor, row + (j * q + r) * q, load(solved, j * width + r * side, sides))
        for entry in range(q * q):
            store(factor, row + m * q * q + entry, at(root, entry))
        for r in range(q):
            store(diagonal, i * q + r, at(factor, row + (m * q + r) * q + r))


@compiled
def eliminate_by_slots(
    places: Array,
    workspaces: Workspaces,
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
    plain, sums = np.empty(slots, factor.dtype), np.zeros((workspaces.total, slots), factor.dtype)  # B and T
    for i in range(n - 1, -1, -1):
        row, workspace, own = i * slots, at(workspaces.of_site, i) * slots, at(precisions, i)
        prefetch(places, (i - AHEAD) * m * slots, m * slots)
        prefetch(factor, (i - AHEAD) * slots, slots)
        prefetch(weights, (i - AHEAD) * m, m)
        prefetch(neighbors, (i - AHEAD) * m, m)
        inverse = 1 / np.maximum(LEAST_PIVOT * own, at(data, i) + at(sums, workspace + m) + own)
        for first in range(0, slots, width):
            store(plain, first, load_first(weights, i * m + first, m - first, lanes))
        for first in range(0, slots, width):
            weight, pull = load(plain, first, lanes), load(sums, workspace + first, lanes) * inverse
            solved, rest = weight * (inverse * own) - pull, (weight * (1 - inverse * own) + pull) * own
            store(factor, row + first, solved)
            for target in range(0, slots, width):
                for a in range(m):
                    there = at(workspaces.of_site, at(neighbors, i * m + a)) * slots + target
                    change = rest * at(plain, a) + solved * at(sums, workspace + a)
                    change = picked(change, load(places, (i * m + a) * slots + target, lanes), first)
                    store(sums, there, load(sums, there, lanes) + change)
        for first in range(0, slots, width):
            store(sums, workspace + first, splat(0.0, lanes))
        store(factor, row + m, np.sqrt(inverse))
        store(diagonal, i, at(factor, row + m))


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
    def workspaces(self) -> Workspaces:
        return Workspaces.of(self._graph)


def incomplete_factor(pattern: Pattern, prior: Precision, data: Array) -> tuple[Array, float]:
    """Return the storage of V, and the log of its determinant.

    A large one is in single precision, since any V is exact.
    """
    (n, m), q, ms = prior.neighbors.shape, data.shape[1], fixed_width(prior.neighbors)
    factor, diagonal = np.empty((n, slots_for(m, q), q, q), np.float32 if n >= MANY_SITES else float), np.empty((n, q))
    if n >= MANY_SITES and q == 1:
        eliminate_by_slots(pattern.places, pattern.workspaces, *prior, data, factor, diagonal, lanes_for(m), ms)
    else:
        eliminate_by_pairs(pattern.pairs, pattern.workspaces, *prior, data, factor, diagonal, *block_sizes(q), ms)
    return factor, -log_product(diagonal)
