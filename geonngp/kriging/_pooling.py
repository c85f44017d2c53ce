"""The moments of an equal mixture, from those of each draw."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled
from geonngp.process._simd import at, load_first, size, splat, total

_WIDTH = 16
_LANES = size(_WIDTH)


@compiled
def pooled_moments(means: Array, variances: Array, chances: Array) -> Array:
    """Each point's mean and standard deviation over all draws. With any ``chances``, a draw is otherwise zero."""
    (n, draws), ones, out = means.shape, np.ones(_WIDTH), np.empty((len(means), 2))
    for i in range(n):
        first = second = splat(0.0, _LANES)
        origin = at(means, i * draws) * (at(chances, i * draws) if len(chances) else 1.0)
        for d in range(0, draws, _WIDTH):
            start, count = i * draws + d, min(draws - d, _WIDTH)
            mean, variance = load_first(means, start, count, _LANES), load_first(variances, start, count, _LANES)
            if len(chances):
                chance = load_first(chances, start, count, _LANES)
                mean, variance = chance * mean, chance * (variance + (1.0 - chance) * mean * mean)
            gap = (mean - origin) * load_first(ones, 0, count, _LANES)
            first, second = first + mean, second + gap * gap + variance
        center = total(first) / draws
        out[i, 0], out[i, 1] = center, np.sqrt(max(total(second) / draws - (center - origin) ** 2, 0.0))
    return out
