"""The mean and the variance of a chance whose logit is normal. A map needs them for each pixel and draw."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled
from geonngp.process._simd import at, decay, load_first, maximum, minimum, size, sqrt, store

_WIDTH = 16
_LANES = size(_WIDTH)
_FARTHEST = 200.0  # logit: the product of three such odds is still a number


def logistic_moments(mean: Array, variance: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """By a symmetric quadrature of a standard normal: each node stands for its negative too, with the same weight."""
    mean, variance = (np.require(each, float, ["C", "W"]) for each in np.broadcast_arrays(mean, variance))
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
        against = decay(minimum(_FARTHEST, maximum(-_FARTHEST, mean)))  # the odds at the mean
        for k in range(len(nodes)):
            ratio = decay(minimum(_FARTHEST, sd * at(nodes, k)))
            above, below = against * ratio + 1.0, against + ratio
            inverse = 1.0 / (above * below)  # one division serves both nodes
            high, low = below * inverse, ratio * above * inverse
            first += (high + low) * at(weights, k)
            second += (high * high + low * low) * at(weights, k)
        store(firsts, start, first)
        store(seconds, start, maximum(0.0, second - first * first))
