"""Compiled sums over all draws at once: from the sites to the kriged surfaces, and from those to a linear predictor."""

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import LINE, Size, Vector, at, decay, load, maximum, size, splat, sqrt, store

_WIDTH = 32
_LANES = size(_WIDTH)
_WIDEST = 60.0  # the log of a width


@compiled
def krige(
    neighbors: Array,
    weights: Array,
    variances: Array,
    weight_fractions: Array,
    variance_fractions: Array,
    values: Array,
    extra: Array,
    means_out: Array,
    variances_out: Array,
) -> None:
    """Compute mean[d] = Σ_k share[k, d] Σ_j B[k, j] v[N_j, d], with the draws d across SIMD lanes.

    Without ``variances_out``, the white noise in ``means_out`` becomes conditional draws instead. Those may be the last
    rows of ``extra``, and so the neighbours of later targets.
    """
    (nodes, n, m), draws, sites = weights.shape, values.shape[1], len(values)
    stride = -(-draws // _WIDTH) * _WIDTH
    apart = stride + LINE // 4  # an odd number of cache lines, or the rows would all compete for the same few
    rows, fractions, out = _aligned(m, apart), _aligned(2 * nodes, stride), _aligned(2, stride)
    held, slots, new = np.full(m, -1), np.arange(m), np.empty(m, np.int64)
    for k in range(nodes):
        _copy(weight_fractions, k, fractions, k, draws)
        _copy(variance_fractions, k, fractions, nodes + k, draws)
    zero, work = splat(np.float32(0), _LANES), np.empty((2, m), np.int64)
    for i in range(n):
        for j in new[: _reseat(neighbors[i], held, slots, new, work)]:
            source, number = (values, held[j]) if held[j] < sites else (extra, held[j] - sites)
            _copy(source, number, rows, slots[j], draws)
        for d in range(0, stride, _WIDTH):
            mean, variance = zero, zero
            for k in range(0, nodes, 2):
                other, first, second = min(k + 1, nodes - 1), zero, zero
                for j in range(m):
                    row = load(rows, at(slots, j) * apart + d, _LANES)
                    first += at(weights, (k * n + i) * m + j) * row
                    second += at(weights, (other * n + i) * m + j) * row
                mean += first * load(fractions, k * stride + d, _LANES)
                if other > k:
                    mean += second * load(fractions, other * stride + d, _LANES)
            for k in range(nodes):
                variance += at(variances, k * n + i) * load(fractions, (nodes + k) * stride + d, _LANES)
            store(out, d, mean)
            store(out, stride + d, maximum(variance, 0.0))
        if len(variances_out):
            _copy(out, 0, means_out, i, draws)
            _copy(out, 1, variances_out, i, draws)
        else:
            for d in range(draws):
                store(means_out, i * draws + d, at(out, d) + sqrt(at(out, stride + d)) * at(means_out, i * draws + d))


@inlined
def _aligned(rows: int, columns: int) -> Array:
    """Return zeros, from the start of a cache line."""
    raw = np.zeros(rows * columns + LINE // 4, np.float32)
    start = (-raw.ctypes.data) % LINE // 4
    return raw[start : start + rows * columns].reshape(rows, columns)


@inlined
def _reseat(wanted: Array, held: Array, slots: Array, new: Array, work: Array) -> int:
    """Make ``held`` the wanted sources. Those that it had keep their slots, if both are in rising order.

    Adjacent pixels share most of their neighbours. The others' positions are put in ``new``, and counted.
    """
    m, old, added, freed = len(held), 0, 0, 0
    for j in range(m):
        while old < m and held[old] < wanted[j]:
            work[1, freed], old, freed = slots[old], old + 1, freed + 1
        if old < m and held[old] == wanted[j]:
            work[0, j], old = slots[old], old + 1
        else:
            new[added], added = j, added + 1
    for k in range(added):
        work[0, new[k]] = work[1, k] if k < freed else slots[old + k - freed]
    for j in range(m):
        held[j], slots[j] = wanted[j], work[0, j]
    return added


@inlined
def _copy(source: Array, row: int, target: Array, target_row: int, count: int) -> None:
    start, target_start = row * source.shape[1], target_row * target.shape[1]
    if count < _WIDTH:
        for d in range(count):
            store(target, target_start + d, at(source, start + d))
        return
    for d in range(0, count, _WIDTH):
        d = min(d, count - _WIDTH)  # the last vector overlaps the one before
        store(target, target_start + d, load(source, start + d, _LANES))


def lanes_for(draws: int) -> Size:
    """Return the vector width for `linear_sums`, whose vectors must be full."""
    return size(_WIDTH if draws >= _WIDTH else 1)


@compiled
def linear_sums(
    fixed: Array,
    varying: Array,
    offset: Array,
    beta: Array,
    loading: Array,
    used: Array,
    noise: Array,
    spread: Array,
    gamma: Array,
    latent_means: Array,
    latent_variances: Array,
    means: Array,
    variances: Array,
    lanes: Size,
) -> None:
    """Write the mean and the variance of offset + x'β + exp(h'γ) (z'(loading · factors) + noise), in each draw.

    Only the ``used`` factors are read.
    """
    (n, draws), factors, held = means.shape, loading.shape[1], latent_means.shape[1]
    zero = splat(0.0, lanes)
    for i in range(n):
        for d in range(0, draws, len(lanes)):
            d, width = min(d, draws - len(lanes)), zero + 1.0  # the last vector overlaps the one before
            if len(gamma):
                width = decay(maximum(_dot(zero, spread, i, gamma, d, draws, lanes) * -1.0, -_WIDEST))
            mean = _dot(zero + at(offset, i), fixed, i, beta, d, draws, lanes)
            variance = width * width * load(noise, d, lanes)
            for number in range(len(used)):
                k = at(used, number)
                gain = _dot(zero, varying, i, loading, k * draws + d, factors * draws, lanes) * width
                mean += gain * load(latent_means, (k * held + i) * draws + d, lanes)
                variance += gain * gain * load(latent_variances, (k * held + i) * draws + d, lanes)
            store(means, i * draws + d, mean)
            store(variances, i * draws + d, variance)


@inlined
def _dot(value: Vector, terms: Array, i: int, coefficients: Array, first: int, stride: int, lanes: Size) -> Vector:
    """Return ``value`` plus row i of the terms times their coefficients. Each term has a run of those, one a draw."""
    for j in range(terms.shape[1]):
        term = at(terms, i * terms.shape[1] + j)
        if term != 0:
            value += term * load(coefficients, first + j * stride, lanes)
    return value
