"""The prior of a surface a through time: a_t - ρ a_(t-1) is an NNGP. Arrays are (sites, periods)."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._graph import Graph
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._kernels import Correlation
from geonngp.nngp._simd import at, store
from geonngp.nngp._weights import fixed_width, neighbor_weights


def root_rows(graph: Graph, correlation: Correlation, sd: float) -> Array:
    """Return the rows of F^(-1/2)(I-B)/σ, as (sites, m + 1) with the diagonal last."""
    weights, variances = neighbor_weights(graph.neighborhood, correlation, width=fixed_width(graph.neighbors))
    return np.column_stack([-weights, np.ones(len(graph))]) / (sd * np.sqrt(variances))[:, None]


class Links(NamedTuple):
    """The graph with each site as its own last neighbour, and the entries in each site's column."""

    columns: Array
    starts: Array
    entries: Array


def find_links(graph: Graph) -> Links:
    columns = np.column_stack([graph.neighbors, np.arange(len(graph))]).astype(np.int64)
    slots = np.arange(columns.shape[1])
    present = np.flatnonzero((slots < graph.counts[:, None]) | (slots == slots[-1]))
    sites = columns.ravel()[present]
    return Links(columns, np.append(0, np.bincount(sites).cumsum()), present[np.argsort(sites, kind="stable")])


class Innovations(NamedTuple):
    links: Links
    roots: Array  # (sites, m + 1, periods), or with one period for all
    rho: float
    first: float  # multiplies a_0: √(1 - ρ²) makes it stationary

    def spatial(self, values: Array) -> Array:
        out = np.zeros(values.shape)
        _apply(self.links.columns, self.roots, np.ascontiguousarray(values), out)
        return out

    def temporal(self, values: Array) -> Array:
        out = values.copy()
        out[..., 1:] -= self.rho * values[..., :-1]
        out[..., 0] *= self.first
        return out

    def accumulated(self, steps: Array) -> Array:
        """Undo `temporal`."""
        out = steps.copy()
        out[:, 0] /= self.first
        for t in range(1, out.shape[1]):
            out[:, t] += self.rho * out[:, t - 1]
        return out

    def whiten(self, values: Array) -> Array:
        return self.spatial(self.temporal(values))

    def update_series(self, values: Array, white: Array, precisions: Array, pulls: Array, noise: Array) -> None:
        """Draw each site's whole series given the other sites, in place, and keep ``white`` up to date."""
        _update_series(*self.links[1:], self.roots, self.rho, self.first, precisions, pulls, noise, values, white)


@inlined
def _add(out: Array, start: int, roots: Array, entry: int, values: Array, source: int, count: int) -> None:
    """Add to a row of ``out`` one entry of the root, for each period, times a row of ``values``."""
    if roots.shape[2] == 1:
        root = at(roots, entry)
        for t in range(count):
            store(out, start + t, at(out, start + t) + root * at(values, source + t))
    else:
        for t in range(count):
            store(out, start + t, at(out, start + t) + at(roots, entry * count + t) * at(values, source + t))


@compiled
def _apply(columns: Array, roots: Array, values: Array, out: Array) -> None:
    width, count = columns.shape[1], values.shape[1]
    for entry in range(columns.size):
        _add(out, entry // width * count, roots, entry, values, at(columns, entry) * count, count)


@compiled
def _update_series(
    starts: Array,
    entries: Array,
    roots: Array,
    rho: float,
    first: float,
    precisions: Array,
    pulls: Array,
    noise: Array,
    values: Array,
    white: Array,
) -> None:
    """Draw each site's series, whose precision given its neighbours and children is tridiagonal."""
    (n, count), width, own = values.shape, roots.shape[1], roots.shape[2]
    curvature, slope, inverse, change = np.empty(count + 1), np.empty(count + 1), np.empty(count), np.empty(count + 1)
    for i in range(n):
        curvature[:], slope[:] = 0, 0
        for k in range(starts[i], starts[i + 1]):
            entry = at(entries, k)
            _add(curvature, 0, roots, entry, roots, entry * own, own)
            _add(slope, 0, roots, entry, white, entry // width * count, count)
        curvature[own:count] = curvature[0]
        for t in range(count):
            gain = first if t == 0 else 1.0
            pivot = gain * gain * curvature[t] + rho * rho * curvature[t + 1] + precisions[i, t]
            right = pulls[i, t] - precisions[i, t] * values[i, t] - gain * slope[t] + rho * slope[t + 1]
            if t:
                ratio = rho * curvature[t] * inverse[t - 1]
                pivot, right = pivot - ratio * rho * curvature[t], right + ratio * change[t - 1]
            inverse[t], change[t] = 1 / pivot, right
        change[count] = 0
        for t in range(count - 1, -1, -1):
            mean = (change[t] + rho * curvature[t + 1] * change[t + 1]) * inverse[t]
            change[t] = mean + noise[i, t] * np.sqrt(inverse[t])
            values[i, t] += change[t]
        for t in range(count - 1, 0, -1):
            change[t] -= rho * change[t - 1]
        change[0] *= first
        for k in range(starts[i], starts[i + 1]):
            entry = at(entries, k)
            _add(white, entry // width * count, roots, entry, change, 0, count)
