"""The mean and the variance of a chance whose logit is normal. A map needs them for each pixel and draw."""

import numpy as np

from geonngp._types import Array
from geonngp.model.moments._flat import LANES, WIDTH, flatly
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import Vector, at, decay, load_first, maximum, minimum, sqrt, store

_FARTHEST = 170.0  # logit: the product of four such odds is still a number
_LEAST_RATIO = np.exp(-_FARTHEST)
# The midpoint rule on a standard normal is as good as Hermite's here, and its even steps need only one exponential.
_STEP, _PAIRS = 0.62, 10
_WEIGHTS = np.exp(-0.5 * (_STEP * (np.arange(_PAIRS) + 0.5)) ** 2)
_WEIGHTS /= 2 * _WEIGHTS.sum()


def logistic_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    first, second = flatly(_moments, mean, variance, _WEIGHTS if np.any(variance) else np.full(2, 0.25), 2)
    return first, second


def expected_chance(mean: Array, variance: Array) -> Array:
    """The first of those alone."""
    return flatly(_expected, mean, variance, _WEIGHTS, 1)[0]


@inlined
def _powers(means: Array, variances: Array, start: int, count: int, weights: Array) -> tuple[Vector, Vector]:
    """The expected chance and its square. Each weight serves a node and its negative, and their number must be even."""
    mean, sd = load_first(means, start, count, LANES), sqrt(load_first(variances, start, count, LANES))
    first = second = sd * 0.0 + minimum(1.0, maximum(-1.0, mean)) * 0.0  # zero, unless either is NaN
    against = decay(minimum(_FARTHEST, maximum(-_FARTHEST, mean)))  # the odds at the mean
    ratio = decay(sd * (_STEP / 2))
    step = ratio * ratio
    for k in range(0, len(weights), 2):
        further = maximum(_LEAST_RATIO, ratio * step)
        near, far = _divisor(against, ratio), _divisor(against, further)
        inverse = 1.0 / (near * far)  # one division serves four nodes
        chances, squares = _pair(against, ratio, inverse * far)
        first, second = first + chances * at(weights, k), second + squares * at(weights, k)
        chances, squares = _pair(against, further, inverse * near)
        first, second = first + chances * at(weights, k + 1), second + squares * at(weights, k + 1)
        ratio = maximum(_LEAST_RATIO, further * step)
    return first, second


@inlined
def _divisor(against: Vector, ratio: Vector) -> Vector:
    """The common denominator of the chances at the odds against · ratio and against / ratio."""
    return (against * ratio + 1.0) * (against + ratio)


@inlined
def _pair(against: Vector, ratio: Vector, inverse: Vector) -> tuple[Vector, Vector]:
    """The sums of those two chances and of their squares, given the ``inverse`` of that denominator."""
    high, low = (against + ratio) * inverse, ratio * (against * ratio + 1.0) * inverse
    return high + low, high * high + low * low


@compiled
def _moments(means: Array, variances: Array, weights: Array, firsts: Array, seconds: Array) -> None:
    for start in range(0, len(means), WIDTH):
        first, second = _powers(means, variances, start, min(len(means) - start, WIDTH), weights)
        store(firsts, start, first)
        store(seconds, start, maximum(0.0, second - first * first))


@compiled
def _expected(means: Array, variances: Array, weights: Array, out: Array) -> None:
    for start in range(0, len(means), WIDTH):
        store(out, start, _powers(means, variances, start, min(len(means) - start, WIDTH), weights)[0])
