"""A small Gaussian model at many values of θ, with one value in each SIMD lane.

The copies share every index, and no lane is padding. The solver and the passes
over the rows are the usual ones: they take the lanes for more columns, and read their coefficients from bundles.
"""

from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.linalg._layout import Rooms, slots_for
from geonngp.linalg._rows import gather_rows, scatter_rows
from geonngp.linalg._solver import MAX_ITERATIONS, iterate, solve_upper
from geonngp.linalg.elimination._by_copies import eliminate_by_copies
from geonngp.linalg.elimination._pivot import invert_root
from geonngp.process._interpolation import Blends
from geonngp.process._jit import compiled, inlined
from geonngp.process._precision import whiten_field
from geonngp.process._simd import BUNDLE, COPIES, Size, at, load, scratch, size, splat, sqrt, store

_LANES, _ANY = size(COPIES), size(0)


class Layout(NamedTuple):
    """What all the copies share."""

    neighbors: Array
    pairs: Array  # with ``rooms``, the factor's pattern
    rooms: Rooms
    site: Array  # of each row
    varying: Array


class Values(NamedTuple):
    """With a leading axis of θ. Where its length is 1, that entry serves all."""

    loading: Array
    widths: Array  # of each row's loadings
    precisions: Array  # of the rows
    columns: Array  # [X, y]
    prior_gram: Array  # of γ
    latents: Array  # u, (sites, q)
    whites: Array  # standard normals for γ


class Solved(NamedTuple):
    log_likelihood: Array  # of θ and u, without the normalisers of the rows and of γ's prior
    gamma: Array
    fields: Array  # v, (q, sites)


def solve_copies(layout: Layout, blends: Blends, values: Values, tolerance: float, polish: bool) -> Solved:
    """Each copy's result is what it would be alone. Where the algebra fails, its likelihood is not finite."""
    count, sites, q = values.latents.shape
    solved = Solved(np.zeros(count), np.empty(values.whites.shape), np.empty((count, q, sites)))
    values = Values(*(np.require(each, float, ["C", "W"]) for each in values))
    _solve_copies(layout, blends, values, tolerance, polish, solved, size(q))
    return solved


@inlined
def _spread(source: Array, first: int, bundles: Array) -> None:
    """The entries of ``source`` from ``first`` on into the lanes. The last one fills those that are left."""
    length = source.size // len(source)
    for lane in range(COPIES):
        start = min(first + lane, len(source) - 1) * length
        for k in range(length):
            store(bundles, k * COPIES + lane, at(source, start + k))


@inlined
def _collect(bundles: Array, first: int, out: Array) -> None:
    length = out.size // len(out)
    for lane in range(min(COPIES, len(out) - first)):
        for k in range(length):
            store(out, (first + lane) * length + k, at(bundles, k * COPIES + lane))


@inlined
def _bundles(shape: Any) -> Array:
    return np.empty(shape, BUNDLE)


@inlined
def _floats(bundles: Array) -> Array:
    return bundles.reshape(-1).view(np.float64)


@compiled
def _blend_prior(blends: Blends, first: int, weights: Array, precisions: Array) -> None:
    (q, n, m), table, taps = weights.shape, blends.table, blends.shares.shape[2]
    blended, vector = np.empty((COPIES, table.shape[1])), scratch(table, _LANES)
    for b in range(q):
        for lane in range(COPIES):
            copy, own = min(first + lane, len(blends.nodes) - 1), blended[lane]
            own[:] = 0
            for tap in range(taps):
                node, share = table[blends.nodes[copy, b] + tap], blends.shares[copy, b, tap]
                for k in range(len(own)):
                    own[k] += share * node[k]
        for k in range(n * (m + 1)):
            for lane in range(COPIES):
                store(vector, lane, at(blended, lane * blended.shape[1] + k))
            if k < n * m:
                store(weights, b * n * m + k, load(vector, 0, _LANES))
            else:
                store(precisions, b * n + k - n * m, 1.0 / load(vector, 0, _LANES))


@compiled
def _load_rows(
    layout: Layout, loading: Array, widths: Array, precisions: Array, loadings: Array, data: Array, qs: Size
) -> None:
    """Each row's g = A'z, and D_i = Σ h g g'."""
    q = len(qs)
    _floats(data)[:] = 0
    for row in range(len(layout.site)):
        for c in range(q):
            value = splat(0.0, _LANES)
            for r in range(c, q):
                value += at(loading, r * q + c) * at(layout.varying, row * q + r)
            store(loadings, row * q + c, value * at(widths, min(row, len(widths) - 1)))
        for r in range(q):
            weighted = at(loadings, row * q + r) * at(precisions, row)
            for c in range(q):
                here = (at(layout.site, row) * q + r) * q + c
                store(data, here, at(data, here) + weighted * at(loadings, row * q + c))


@compiled
def _draw_gamma(residuals: Array, gram: Array, whites: Array, gamma: Array, logs: Array) -> None:
    """From the residuals of [X, y] and γ's prior in ``gram``. Adds log ∫ exp(-|y - Xγ|²/2) dγ to ``logs``."""
    k, p = len(gamma) + 1, len(gamma)
    for r in range(k):
        for c in range(r + 1):
            value = at(gram, r * k + c)
            for start in range(0, residuals.size, k * COPIES):
                value += load(residuals, start + r * COPIES, _LANES) * load(residuals, start + c * COPIES, _LANES)
            store(gram, r * k + c, value)
    store(gram, k * k - 1, at(gram, k * k - 1) + 1.0)  # a perfect fit must not make it singular
    inverse, floors = _bundles(k * k), np.zeros(k)
    invert_root(gram, floors, inverse, floors)
    for c in range(p):
        value = splat(0.0, _LANES)
        for r in range(c, p):
            value += at(inverse, r * k + c) * (at(gram, p * k + r) + at(whites, r))
        store(gamma, c, value)
    for lane in range(COPIES):
        for c in range(p):
            logs[lane] += np.log(at(_floats(inverse), (c * k + c) * COPIES + lane))
        squares = 1 / at(_floats(inverse), (k * k - 1) * COPIES + lane) ** 2 - 1
        logs[lane] -= 0.5 * squares if squares > -0.5 else np.nan  # far below zero, all its digits have cancelled


@compiled
def _solve_copies(
    layout: Layout, blends: Blends, values: Values, tolerance: float, polish: bool, out: Solved, qs: Size
) -> None:
    neighbors, site, p = layout.neighbors, layout.site, out.gamma.shape[1]
    (n, m), q, rows, k = neighbors.shape, len(qs), len(site), (p + 1) * COPIES
    weights, precisions = _bundles((q, n, m)), _bundles((q, n))
    data, factor = _bundles((n, q, q)), _bundles((n, slots_for(m, q), q, q))
    sums = np.zeros((layout.rooms.total, m + 1, q, q), BUNDLE)
    loading, widths = _bundles(q * q), _bundles(values.widths.shape[1])
    row_precisions, loadings, columns = _bundles(rows), _bundles(rows * q), np.empty((rows, k))
    gram, whites, gamma = _bundles((p + 1) ** 2), _bundles(p), _bundles(p)
    means, right, direction, image, work = [np.empty((n, q, k)) for _ in range(5)]
    field, residuals = np.empty((n, q, COPIES)), np.empty((n * q + rows, k))
    white, errors = residuals[: n * q].reshape((n, q, k)), residuals[n * q :]
    system, form = (neighbors, weights, precisions, data, factor), (qs, _LANES, _ANY)
    rules = np.full(k, tolerance), MAX_ITERATIONS, False, polish, True
    for first in range(0, len(out.gamma), COPIES):
        for source, bundles in ((values.widths, widths), (values.precisions, row_precisions), (values.whites, whites)):
            _spread(source, first, _floats(bundles))
        for cube, bundles in ((values.loading, loading), (values.prior_gram, gram)):
            _spread(cube, first, _floats(bundles))
        if first == 0 or len(values.columns) > 1:
            _spread(values.columns, first, columns)
        logs = np.zeros(COPIES)
        _blend_prior(blends, first, weights, precisions)
        _load_rows(layout, loading, widths, row_precisions, loadings, data, qs)
        eliminate_by_copies(layout.pairs, layout.rooms, neighbors, weights, precisions, data, sums, factor, logs, qs)
        means[:], right[:] = 0, 0
        scatter_rows(site, loadings, row_precisions, columns, right, qs, _LANES)
        iterate(*system, means, right, direction, image, work, *rules, *form)
        _spread(values.latents, first, field)
        solve_upper(neighbors, factor, field, *form)
        for i in range(n * q):
            here = i * k + p * COPIES
            store(means, here, load(means, here, _LANES) + load(field, i * COPIES, _LANES))
        whiten_field(neighbors, weights, precisions, means, white, *form)
        gather_rows(site, loadings, means, errors, qs, _LANES)
        for row in range(rows):
            scale = sqrt(at(row_precisions, row))
            for here in range(row * k, (row + 1) * k, COPIES):
                store(errors, here, (load(columns, here, _LANES) - load(errors, here, _LANES)) * scale)
        _draw_gamma(residuals, gram, whites, gamma, logs)
        for i in range(n):
            for b in range(q):
                value = load(means, (i * q + b) * k + p * COPIES, _LANES)
                for c in range(p):
                    value -= load(means, (i * q + b) * k + c * COPIES, _LANES) * at(gamma, c)
                store(field, (b * n + i) * COPIES, value)
        _collect(field, first, out.fields)
        _collect(_floats(gamma), first, out.gamma)
        _collect(logs, first, out.log_likelihood)
