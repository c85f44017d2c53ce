"""Compiled moments of the logistic and of the square of a normal variable, and of one that is cut off."""

from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import Vector, at, copysign, decay, load_first, maximum, minimum, size, sqrt, store

WIDTH = 16
LANES = size(WIDTH)
_LARGEST_LOGIT = 170.0  # logit: the product of four such odds is still a number
_LEAST_RATIO = np.exp(-_LARGEST_LOGIT)
# The midpoint rule on a standard normal is as good as Hermite's here, and its even steps need only one exponential.
_STEP, _PAIRS = 0.62, 10
_WEIGHTS = np.exp(-0.5 * (_STEP * (np.arange(_PAIRS) + 0.5)) ** 2)
_FARTHEST = 10.0  # standard deviations, beyond which the other side of zero has no weight
_PIVOT, _DEGREE = 4.0, 16
_WEIGHTS /= 2 * _WEIGHTS.sum()


def flatly(kernel: Callable[..., None], mean: Array, variance: Array, constants: Array, results: int) -> list[Array]:
    mean, variance = (np.require(each, float, ["C", "W"]) for each in np.broadcast_arrays(mean, variance))
    out = np.empty((results, mean.size + WIDTH))
    kernel(mean.ravel(), variance.ravel(), constants, *out)
    return [each[: mean.size].reshape(mean.shape) for each in out]


def logistic_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    first, second = flatly(_logistic_sums, mean, variance, _WEIGHTS if np.any(variance) else np.full(2, 0.25), 2)
    return first, second


def expected_probability(mean: Array, variance: Array) -> Array:
    """Return the mean of the logistic of a normal."""
    return flatly(_expected, mean, variance, _WEIGHTS, 1)[0]


@inlined
def _powers(means: Array, variances: Array, start: int, count: int, weights: Array) -> tuple[Vector, Vector]:
    """Return the expected chance and its square.

    Each weight serves a node and its negative, and their number must be even.
    """
    mean, sd = load_first(means, start, count, LANES), sqrt(load_first(variances, start, count, LANES))
    first = second = sd * 0.0 + minimum(1.0, maximum(-1.0, mean)) * 0.0  # zero, unless either is NaN
    against = decay(minimum(_LARGEST_LOGIT, maximum(-_LARGEST_LOGIT, mean)))  # the odds at the mean
    ratio = decay(sd * (_STEP / 2))
    step = ratio * ratio
    for k in range(0, len(weights), 2):
        further = maximum(_LEAST_RATIO, ratio * step)
        near, far = _divisor(against, ratio), _divisor(against, further)
        inverse = 1.0 / (near * far)  # one division serves four nodes
        probabilities, squares = _pair(against, ratio, inverse * far)
        first, second = first + probabilities * at(weights, k), second + squares * at(weights, k)
        probabilities, squares = _pair(against, further, inverse * near)
        first, second = first + probabilities * at(weights, k + 1), second + squares * at(weights, k + 1)
        ratio = maximum(_LEAST_RATIO, further * step)
    return first, second


@inlined
def _divisor(against: Vector, ratio: Vector) -> Vector:
    """Return the common denominator of the chances at the odds against · ratio and against / ratio."""
    return (against * ratio + 1.0) * (against + ratio)


@inlined
def _pair(against: Vector, ratio: Vector, inverse: Vector) -> tuple[Vector, Vector]:
    """Return the sums of those two chances and of their squares, given the ``inverse`` of that denominator."""
    high, low = (against + ratio) * inverse, ratio * (against * ratio + 1.0) * inverse
    return high + low, high * high + low * low


@compiled
def _logistic_sums(means: Array, variances: Array, weights: Array, firsts: Array, seconds: Array) -> None:
    for start in range(0, len(means), WIDTH):
        first, second = _powers(means, variances, start, min(len(means) - start, WIDTH), weights)
        store(firsts, start, first)
        store(seconds, start, maximum(0.0, second - first * first))


@compiled
def _expected(means: Array, variances: Array, weights: Array, out: Array) -> None:
    for start in range(0, len(means), WIDTH):
        store(out, start, _powers(means, variances, start, min(len(means) - start, WIDTH), weights)[0])


def _mills_series() -> Array:
    """Return Mills's ratio to 1e-13, as a polynomial in (pivot - z) / (pivot + z), highest power first."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda u: np.sqrt(np.pi / 2) * erfcx(_PIVOT * (1 - u) / (1 + u) / np.sqrt(2)),
        _DEGREE,
        [(_PIVOT - _FARTHEST) / (_PIVOT + _FARTHEST), 1],
    )
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].copy()


_MILLS = _mills_series()


def square_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    first, second = flatly(_square_sums, mean, variance, _MILLS, 2)
    return first, second


@inlined
def _mills(z: Vector, series: Array) -> Vector:
    u, ratio = (_PIVOT - z) / (_PIVOT + z), z * 0.0
    for k in range(_DEGREE + 1):
        ratio = ratio * u + at(series, k)
    return ratio


@inlined
def _tail(z: Vector, series: Array) -> tuple[Vector, Vector]:
    """Return the standard normal's density, and its mass beyond, for z from 0 to the farthest."""
    height = decay(z * z * 0.5) * 0.3989422804014327 * minimum(1.0, (_FARTHEST - z) * 1e300)
    return height, height * _mills(z, series)


@compiled
def _square_sums(means: Array, variances: Array, series: Array, firsts: Array, seconds: Array) -> None:
    for start in range(0, len(means), WIDTH):
        count = min(len(means) - start, WIDTH)
        mean, variance = load_first(means, start, count, LANES), load_first(variances, start, count, LANES)
        sd = sqrt(variance + 1e-300)
        z = minimum(_FARTHEST, copysign(mean, 1.0) / sd)
        height, tail = _tail(z, series)
        mass = copysign(0.5, mean) + 0.5 - copysign(tail, mean)
        edge, squared = sd * mean * height, mean * mean
        second = (squared + variance) * mass + edge
        fourth = (squared * (squared + 6.0 * variance) + 3.0 * variance * variance) * mass
        store(firsts, start, second)
        store(seconds, start, maximum(0.0, fourth + (squared + 5.0 * variance) * edge - second * second))


def normal_below(means: Array, variances: Array, ceiling: Array) -> tuple[Array, Array]:
    """Return the normal that has the mean of min(η, ceiling), and whose exponential has that of its exponential."""
    drops, ratios = flatly(_cut_sums, means - ceiling, variances, _MILLS, 2)
    return means - drops, np.clip(2 * np.log(ratios), 0, variances)


@compiled
def _cut_sums(means: Array, variances: Array, series: Array, drops: Array, ratios: Array) -> None:
    """For x = min(η, 0), find how far its mean is below η's, and the mean of exp(x) over exp of that mean."""
    for start in range(0, len(means), WIDTH):
        count = min(len(means) - start, WIDTH)
        mean, variance = load_first(means, start, count, LANES), load_first(variances, start, count, LANES)
        sd = sqrt(variance + 1e-300)
        z = mean / sd
        height, tail = _tail(minimum(_FARTHEST, copysign(z, 1.0)), series)
        above, side = copysign(0.5, z) + 0.5 - copysign(tail, z), copysign(0.5, z + sd)
        drop = mean * above + sd * height
        # exp(mean + variance / 2) Φ(-z - sd), by Mills's ratio, so that no huge number meets a tiny one.
        far = above + copysign(height * _mills(minimum(1e6, copysign(z + sd, 1.0)), series), side)
        near = (0.5 - side) * decay(maximum(-_LARGEST_LOGIT, variance * -0.5 - drop))
        store(drops, start, drop)
        store(ratios, start, near + far * decay(maximum(-_LARGEST_LOGIT, mean - drop)))
