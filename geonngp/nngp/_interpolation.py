"""The exponential kernel's B and F, interpolated in the decay. That takes a quarter of the time of solving for them.

They are cubics through the four nearest points of a fixed lattice in log φ. So they depend on φ alone, whatever has
been cached, and a log-density of 100,000 sites is off by less than a thousandth.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import Precision, nngp_precision
from geonngp.nngp._simd import Size, decay, load, size, store
from geonngp.nngp._weights import MANY_SITES, fixed_width, neighbor_weights

_SPACING = 0.1  # in log φ: the cubic's error is then about that of single precision
_FEWEST_SITES = 100  # with fewer, solving costs no more than these calls
_CACHED_BYTES = 1.1e9  # at most: only the points that θ comes near are made
_NODES_EACH = (16, 128)  # per factor: the fewest that must fit, which span a factor of 4 in φ, and the most kept
_LANES = 8


class _Node(NamedTuple):
    weights: Array  # in single precision
    log_precisions: Array


def _node(graph: Graph, number: int) -> _Node:
    correlation = Correlation(Exponential(), math.exp(number * _SPACING))
    weights, variances = neighbor_weights(graph.neighborhood, correlation, width=fixed_width(graph.neighbors))
    return _Node(weights.astype(np.float32).ravel(), -np.log(variances))


def cached_nodes(sites: int, neighbors: int, factors: int) -> tuple[int, int]:
    """Return how many points of the lattice are kept, and their bytes. None are, if too few would fit."""
    each, (fewest, most) = sites * (4 * neighbors + 8), _NODES_EACH
    count = min(int(_CACHED_BYTES / each), most * factors)
    return (count, count * each) if sites >= _FEWEST_SITES and count >= fewest * factors else (0, 0)


def precision_maker(graph: Graph, factors: int) -> Callable[[Sequence[Correlation]], Precision]:
    """Return a function that builds the precision of isotropic exponential kernels at many decays."""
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
        fractions = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        known_weights, known_logs = zip(*(node(int(below) + offset) for offset in (-1, 0, 1, 2)))
        _blend(*known_weights, fractions, weights[factor].ravel())
        _blend(*known_logs, fractions, logs[factor])
    return Precision(graph.neighbors, weights, _exponentials(logs, size(_LANES)))


@compiled
def _blend(a: Array, b: Array, c: Array, d: Array, fractions: tuple[float, float, float, float], out: Array) -> None:
    for i in range(len(out)):
        out[i] = fractions[0] * a[i] + fractions[1] * b[i] + fractions[2] * c[i] + fractions[3] * d[i]


@compiled
def _exponentials(logs: Array, lanes: Size) -> Array:
    """Exponentiate in vectors, as numpy does only with AVX-512."""
    out = np.empty_like(logs)
    for first in range(0, logs.size, len(lanes)):
        start = min(first, logs.size - len(lanes))
        store(out, start, decay(load(logs, start, lanes) * -1.0))
    return out
