"""The mean and the variance of a chance whose logit is normal. A map needs them for each pixel and draw."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled
from geonngp.process._simd import at, copysign, decay, load_first, maximum, minimum, size, sqrt, store

_WIDTH = 16
_LANES = size(_WIDTH)


def logistic_moments(mean: Array, variance: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """By this quadrature of a standard normal."""
    mean, variance = (np.array(each, float, order="C") for each in np.broadcast_arrays(mean, variance))
    out = np.empty((2, mean.size + _WIDTH))
    _moments(mean.ravel(), variance.ravel(), nodes, weights, out[0], out[1])
    first, second = (each[: mean.size].reshape(mean.shape) for each in out)
    return first, second


@compiled
def _moments(means: Array, variances: Array, nodes: Array, weights: Array, firsts: Array, seconds: Array) -> None:
    for start in range(0, len(means), _WIDTH):
        count = min(len(means) - start, _WIDTH)
        mean, sd = load_first(means, start, count, _LANES), sqrt(load_first(variances, start, count, _LANES))
        first = second = sd * 0.0 + minimum(1.0, maximum(-1.0, mean)) * 0.0  # zero, unless either is NaN
        for k in range(len(nodes)):
            eta = mean + sd * at(nodes, k)
            odds = decay(copysign(eta, 1.0))  # of the less likely outcome
            chance = maximum(odds, copysign(1.0, eta)) / (odds + 1.0)
            first += chance * at(weights, k)
            second += chance * chance * at(weights, k)
        store(firsts, start, first)
        store(seconds, start, maximum(0.0, second - first * first))
