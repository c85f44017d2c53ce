"""Compiled kriging sums over all draws at once."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import at, decay, load, maximum, size, splat, store

_WIDTH = 32
_LANES = size(_WIDTH)
_WIDEST = 60.0  # the log of a width


@compiled
def krige(
    neighbors: Array,
    weights: Array,
    variances: Array,
    weight_shares: Array,
    variance_shares: Array,
    values: Array,
    extra: Array,
    means_out: Array,
    variances_out: Array,
) -> None:
    """mean[d] = Σ_k share[k, d] Σ_j B[k, j] v[N_j, d], with the draws d across SIMD lanes."""
    (nodes, n, m), draws, sites = weights.shape, values.shape[1], len(values)
    stride = -(-draws // _WIDTH) * _WIDTH
    rows, held = np.zeros((m, stride), np.float32), np.full(m, -1)
    shares, out = np.zeros((2, nodes, stride), np.float32), np.empty((2, stride), np.float32)
    for k in range(nodes):
        for d in range(draws):
            shares[0, k, d], shares[1, k, d] = weight_shares[k, d], variance_shares[k, d]
    zero = splat(np.float32(0), _LANES)
    for i in range(n):
        for j in range(m):  # adjacent pixels share most of their neighbours
            source = at(neighbors, i * m + j)
            if held[j] != source:
                held[j] = source
                _copy(values if source < sites else extra, source if source < sites else source - sites, rows, j, draws)
        for d in range(0, stride, _WIDTH):
            mean, variance = zero, zero
            for k in range(0, nodes, 2):
                other, first, second = min(k + 1, nodes - 1), zero, zero
                for j in range(m):
                    row = load(rows, j * stride + d, _LANES)
                    first += at(weights, (k * n + i) * m + j) * row
                    second += at(weights, (other * n + i) * m + j) * row
                mean += first * load(shares, k * stride + d, _LANES)
                if other > k:
                    mean += second * load(shares, other * stride + d, _LANES)
            for k in range(nodes):
                variance += at(variances, k * n + i) * load(shares, (nodes + k) * stride + d, _LANES)
            store(out, d, mean)
            store(out, stride + d, maximum(variance, 0.0))
        _copy(out, 0, means_out, i, draws)
        _copy(out, 1, variances_out, i, draws)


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


@compiled
def extend(
    neighbors: Array,
    weights: Array,
    variances: Array,
    weight_shares: Array,
    variance_shares: Array,
    values: Array,
    extra: Array,
    first: int,
) -> None:
    """Rows of ``extra`` from ``first`` on hold white noise, and become draws."""
    draws = values.shape[1]
    mean, variance = np.empty((1, draws), np.float32), np.empty((1, draws), np.float32)
    for i in range(len(neighbors)):
        own = weights[:, i : i + 1].copy(), variances[:, i : i + 1].copy()
        krige(neighbors[i : i + 1], own[0], own[1], weight_shares, variance_shares, values, extra, mean, variance)
        for d in range(draws):
            extra[first + i, d] = mean[0, d] + np.sqrt(variance[0, d]) * extra[first + i, d]


@compiled
def linear_sums(
    fixed: Array,
    varying: Array,
    offset: Array,
    beta: Array,
    loading: Array,
    noise: Array,
    spread: Array,
    gamma: Array,
    latent_means: Array,
    latent_variances: Array,
    means: Array,
    variances: Array,
) -> None:
    """The mean and the variance of offset + x'β + exp(h'γ) (z'(loading · factors) + noise), in each draw."""
    (n, draws), factors, held = means.shape, loading.shape[1], latent_means.shape[1]
    gain, width = np.empty(draws), np.ones(draws + _WIDTH)
    for i in range(n):
        row, base = i * draws, offset[i]
        if len(gamma):
            width[:] = 0
            _add_terms(width, 0, spread[i], gamma, 0, draws, draws)
            for d in range(0, draws, _WIDTH):
                store(width, d, decay(maximum(load(width, d, _LANES) * -1.0, -_WIDEST)))
        for d in range(draws):
            store(means, row + d, base)
            store(variances, row + d, at(noise, d) * at(width, d) ** 2)
        _add_terms(means, row, fixed[i], beta, 0, draws, draws)
        for k in range(factors):
            gain[:] = 0
            _add_terms(gain, 0, varying[i], loading, k * draws, factors * draws, draws)
            for d in range(draws if len(gamma) else 0):
                store(gain, d, at(gain, d) * at(width, d))
            source = (k * held + i) * draws
            for d in range(draws):
                store(means, row + d, at(means, row + d) + at(gain, d) * at(latent_means, source + d))
            for d in range(draws):
                store(variances, row + d, at(variances, row + d) + at(gain, d) ** 2 * at(latent_variances, source + d))


@inlined
def _add_terms(out: Array, start: int, terms: Array, coefficients: Array, first: int, stride: int, draws: int) -> None:
    """Each term has a run of coefficients, one for each draw."""
    whole = draws // _WIDTH * _WIDTH
    for d in range(0, whole, _WIDTH):
        value = load(out, start + d, _LANES)
        for j in range(len(terms)):
            if terms[j] != 0:
                value += terms[j] * load(coefficients, first + j * stride + d, _LANES)
        store(out, start + d, value)
    for j in range(len(terms)):
        x = terms[j]
        for d in range(whole, draws if x != 0 else 0):
            store(out, start + d, at(out, start + d) + x * at(coefficients, first + j * stride + d))
