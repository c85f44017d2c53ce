"""The exponential kernel's B and F, interpolated in the decay. That takes a quarter of the time of solving for them.

They are cubics through the four nearest points of a fixed lattice in log φ. So they depend on φ alone, whatever has
been cached, and a log-density of 100,000 sites is off by less than a thousandth.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._graph import Graph
from geonngp.process._jit import compiled
from geonngp.process._kernels import Correlation, Exponential
from geonngp.process._precision import Precision, nngp_precision
from geonngp.process._simd import Size, decay, load, size, store
from geonngp.process._weights import MANY_SITES, neighbor_weights

_SPACING = 0.1  # in log φ: the cubic's error is then about that of single precision
_FEWEST_SITES = 1000  # with fewer, solving costs no more than these calls
_CACHED_BYTES = 256e6
_NODES_EACH = (24, 64)  # per factor: the fewest that must fit, which span a factor of 10 in φ, and the most kept
_MOST_NODES = 400  # of a `Lattice`, which so reaches a factor of 10⁸ either way in φ
_LANES = 8
_TAPS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_TAPS, increasing=True))  # from the powers of a place to the nodes' shares


class _Node(NamedTuple):
    weights: Array  # in single precision
    log_precisions: Array


def _node(graph: Graph, number: int) -> _Node:
    weights, variances = neighbor_weights(graph.neighborhood, Correlation(Exponential(), math.exp(number * _SPACING)))
    return _Node(weights.astype(np.float32).ravel(), -np.log(variances))


def cached_nodes(sites: int, neighbors: int, factors: int) -> tuple[int, int]:
    """How many points of the lattice are kept, and their bytes. None are, if too few would fit."""
    each, (fewest, most) = sites * (4 * neighbors + 8), _NODES_EACH
    count = min(int(_CACHED_BYTES / each), most * factors)
    return (count, count * each) if sites >= _FEWEST_SITES and count >= fewest * factors else (0, 0)


def precision_maker(graph: Graph, factors: int) -> Callable[[Sequence[Correlation]], Precision]:
    """For isotropic exponential kernels, at many decays."""
    count = cached_nodes(len(graph), graph.neighbors.shape[1], factors)[0]
    if not count:
        return partial(nngp_precision, graph)
    return partial(_interpolated, graph, lru_cache(count)(partial(_node, graph)))


def _interpolated(graph: Graph, node: Callable[[int], _Node], correlations: Sequence[Correlation]) -> Precision:
    if not all(0 < each.rate < math.inf for each in correlations):
        return nngp_precision(graph, correlations)
    weights = np.empty((len(correlations), *graph.neighbors.shape), np.float32 if len(graph) >= MANY_SITES else float)
    logs = np.empty((len(correlations), len(graph)))
    for factor, correlation in enumerate(correlations):
        below, t = divmod(math.log(correlation.rate) / _SPACING, 1)
        shares = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        known_weights, known_logs = zip(*(node(int(below) + offset) for offset in (-1, 0, 1, 2)))
        _blend(*known_weights, shares, weights[factor].ravel())
        _blend(*known_logs, shares, logs[factor])
    return Precision(graph.neighbors, weights, _exponentials(logs, size(_LANES)))


@compiled
def _blend(a: Array, b: Array, c: Array, d: Array, shares: tuple[float, float, float, float], out: Array) -> None:
    for i in range(len(out)):
        out[i] = shares[0] * a[i] + shares[1] * b[i] + shares[2] * c[i] + shares[3] * d[i]


@compiled
def _exponentials(logs: Array, lanes: Size) -> Array:
    """numpy's are vectorised only with AVX-512."""
    out = np.empty_like(logs)
    for first in range(0, logs.size, len(lanes)):
        start = min(first, logs.size - len(lanes))
        store(out, start, decay(load(logs, start, lanes) * -1.0))
    return out


class Blends(NamedTuple):
    """B and F of each factor at many values of θ, as weighted sums of consecutive rows of a table."""

    table: Array  # rows of B, flattened, and then F
    nodes: Array  # (values, factors): the first row
    shares: Array  # (values, factors, rows)

    @classmethod
    def solved(cls, graph: Graph, correlations: Sequence[Sequence[Correlation]]) -> "Blends":
        """With a row for each."""
        shape = len(correlations), len(correlations[0])
        table = np.empty((math.prod(shape), graph.neighbors.size + len(graph)))
        for row, correlation in zip(table, itertools.chain(*correlations)):
            _fill(row, graph, correlation)
        return cls(table, np.arange(len(table)).reshape(shape), np.ones((*shape, 1)))


def _fill(row: Array, graph: Graph, correlation: Correlation) -> None:
    weights, variances = row[: -len(graph)].reshape(graph.neighbors.shape), row[-len(graph) :]
    neighbor_weights(graph.neighborhood, correlation, (weights, variances))


class Lattice:
    """The same lattice for few sites, in double precision and with quintics. Its rows are filled as they are needed."""

    def __init__(self, graph: Graph, usual_rate: float) -> None:
        length = graph.neighbors.size + len(graph)
        count = min(_MOST_NODES, int(_CACHED_BYTES / (8 * length)))
        self._graph, self._first = graph, round(math.log(usual_rate) / _SPACING) - count // 2
        self._table, self._filled = np.empty((count, length)), np.zeros(count, bool)

    def blends(self, rates: Array) -> Blends | None:
        """None if any rate is beyond the table."""
        below, t = np.divmod(np.log(rates) / _SPACING - self._first, 1)
        if not (below.min() + _TAPS[0] >= 0 and below.max() + _TAPS[-1] < len(self._table)):
            return None
        needed = below.astype(int)[..., None] + _TAPS
        for node in set(needed[~self._filled[needed]].tolist()):
            row = np.empty(self._table.shape[1])  # another thread may be reading the table's
            _fill(row, self._graph, Correlation(Exponential(), math.exp((self._first + node) * _SPACING)))
            self._table[node], self._filled[node] = row, True
        shares = np.vander(t.ravel(), len(_TAPS), increasing=True) @ _LAGRANGE
        return Blends(self._table, needed[..., 0].copy(), shares.reshape(needed.shape))
