"""Products with the NNGP precision Q = (I-B)' F⁻¹ (I-B) of q independent factors on one graph.

Fields have the shape (sites, q, columns). The columns are one, or a multiple of four, and run across SIMD lanes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geonngp._types import Array
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._kernels import Correlation
from geonngp.nngp._simd import Size, at, load, scratch, size, splat, sqrt, store
from geonngp.nngp._weights import fixed_width, neighbor_weights

COLUMN_LANES = 4
_FACTORS = 8


def padded(columns: int) -> int:
    return -(-columns // COLUMN_LANES) * COLUMN_LANES


def log_product(values: Array) -> float:
    """Return the log of a product with few logarithms, which are slow. Each value must lie within 1e±38."""
    flat, whole = values.ravel(), values.size - values.size % _FACTORS
    return float(np.log(flat[:whole].reshape(_FACTORS, -1).prod(axis=0)).sum() + np.log(flat[whole:]).sum())


def shape_of(field: Array) -> tuple[Size, Size]:
    """Return the number of factors and of lanes, as constants for compiled code."""
    return size(field.shape[1]), size(math.gcd(field.shape[2], 2 * COLUMN_LANES))


def form_of(neighbors: Array, field: Array) -> tuple[Size, Size, Size]:
    """Return `shape_of`, and the number of neighbours if the columns fill just one vector."""
    qs, lanes = shape_of(field)
    assert len(lanes) > 1 or field.shape[2] == 1, "kernels take one lane to mean one column, so pad the columns"
    return qs, lanes, fixed_width(neighbors) if len(lanes) == field.shape[2] else size(0)


@inlined
def columns_of(field: Array, lanes: Size, ms: Size) -> int:
    """Return the number of columns, as a constant where `form_of` allows."""
    return len(lanes) if len(ms) or len(lanes) == 1 else field.shape[2]


@inlined
def dimensions(neighbors: Array, field: Array, qs: Size, lanes: Size, ms: Size) -> tuple[int, int, int, int]:
    """Return the numbers of sites, neighbours, factors and columns."""
    return len(neighbors), len(ms) or neighbors.shape[1], len(qs), columns_of(field, lanes, ms)


class Precision(NamedTuple):
    neighbors: Array  # (sites, m)
    weights: Array  # B, (q, sites, m)
    precisions: Array  # 1 / F, (q, sites)

    def half_log_determinant(self) -> float:
        return 0.5 * log_product(self.precisions)

    def whiten(self, field: Array) -> Array:
        """Return F^(-1/2) (I-B) field."""
        out = np.empty_like(field)
        whiten_field(*self, field, out, *form_of(self.neighbors, field))
        return out

    def whiten_transposed(self, field: Array) -> Array:
        """Return (I-B)' F^(-1/2) field, which has the covariance Q if the field is white."""
        out = np.empty_like(field)
        _whiten_transposed(*self, field, out, *form_of(self.neighbors, field))
        return out

    def multiply(self, field: Array) -> Array:
        return self.whiten_transposed(self.whiten(field))

    def color(self, field: Array) -> Array:
        """Invert `whiten`, so that white noise becomes a draw of the process."""
        out = np.zeros_like(field)
        _color(*self, field, out, *form_of(self.neighbors, field))
        return out

    def root(self) -> sparse.csr_array:
        """Return `whiten` as a sparse matrix, with the factors of a site side by side."""
        q, n, m = self.weights.shape
        columns = np.column_stack([np.arange(n), self.neighbors])[:, None, :] * q + np.arange(q)[:, None]
        values = np.concatenate([np.ones((q, n, 1)), -self.weights], axis=2) * np.sqrt(self.precisions)[..., None]
        rows = np.repeat(np.arange(n * q), m + 1)
        return sparse.csr_array((values.transpose(1, 0, 2).ravel(), (rows, columns.ravel())), shape=(n * q, n * q))


def nngp_precision(graph: Graph, correlations: Sequence[Correlation], once: bool = False) -> Precision:
    """Build the precision. If that is done only ``once``, no kernel is compiled for the number of neighbours."""
    width = () if once else fixed_width(graph.neighbors)
    weights = np.empty((len(correlations), *graph.neighbors.shape))
    variances = np.empty((len(correlations), len(graph)))
    for factor, correlation in enumerate(correlations):
        neighbor_weights(graph.neighborhood, correlation, (weights[factor], variances[factor]), width)
    return Precision(graph.neighbors, weights, np.reciprocal(variances, out=variances))


@inlined
def innovations(
    neighbors: Array, weights: Array, x: Array, i: int, column: int, out: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    """Compute (I-B)x at one site, as a vector for each factor. Each neighbour is looked up once for all factors."""
    (n, m, q, k), width = dimensions(neighbors, x, qs, lanes, ms), len(lanes)
    for b in range(q):
        store(out, b * width, load(x, (i * q + b) * k + column, lanes))
    for j in range(m):
        source = at(neighbors, i * m + j) * q * k + column
        for b in range(q):
            part = load(x, source + b * k, lanes) * at(weights, (b * n + i) * m + j)
            store(out, b * width, load(out, b * width, lanes) - part)


@inlined
def pass_back(
    neighbors: Array, weights: Array, out: Array, i: int, column: int, values: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    """Apply the transpose of the neighbours' part of `innovations`."""
    (n, m, q, k), width = dimensions(neighbors, out, qs, lanes, ms), len(lanes)
    for j in range(m):
        target = at(neighbors, i * m + j) * q * k + column
        for b in range(q):
            part = load(values, b * width, lanes) * at(weights, (b * n + i) * m + j)
            store(out, target + b * k, load(out, target + b * k, lanes) - part)


@compiled
def whiten_field(
    neighbors: Array, weights: Array, precisions: Array, x: Array, out: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    (n, _, q, k), values = dimensions(neighbors, x, qs, lanes, ms), scratch(x, qs, lanes)
    for i in range(n):
        for column in range(0, k, len(lanes)):
            innovations(neighbors, weights, x, i, column, values, qs, lanes, ms)
            for b in range(q):
                value = load(values, b * len(lanes), lanes)
                store(out, (i * q + b) * k + column, value * sqrt(at(precisions, b * n + i)))


@compiled
def _whiten_transposed(
    neighbors: Array, weights: Array, precisions: Array, x: Array, out: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    (n, _, q, k), values = dimensions(neighbors, x, qs, lanes, ms), scratch(x, qs, lanes)
    for i in range(n):
        for column in range(0, k, len(lanes)):
            for b in range(q):
                value = load(x, (i * q + b) * k + column, lanes) * np.sqrt(at(precisions, b * n + i))
                store(out, (i * q + b) * k + column, value)
                store(values, b * len(lanes), value)
            pass_back(neighbors, weights, out, i, column, values, qs, lanes, ms)


@compiled
def _color(
    neighbors: Array, weights: Array, precisions: Array, x: Array, out: Array, qs: Size, lanes: Size, ms: Size
) -> None:
    n, m, q, k = dimensions(neighbors, x, qs, lanes, ms)
    for i in range(n):
        for column in range(0, k, len(lanes)):
            for b in range(q):
                value = splat(0.0, lanes)
                for j in range(m):
                    source = (at(neighbors, i * m + j) * q + b) * k + column
                    value += at(weights, (b * n + i) * m + j) * load(out, source, lanes)
                own = (i * q + b) * k + column
                store(out, own, value + load(x, own, lanes) / np.sqrt(at(precisions, b * n + i)))
