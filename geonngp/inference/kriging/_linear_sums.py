"""From the kriged surfaces and the coefficients to a linear predictor, in all draws at once."""

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import Size, Vector, at, decay, load, maximum, size, splat, store

_WIDTH = 32
_WIDEST = 60.0  # the log of a width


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
