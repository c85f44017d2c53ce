"""The Gibbs sampler's pass over the sites."""

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import Size, at, store


@compiled
def update_sites(
    starts: Array,
    children: Array,
    edges: Array,
    weights: Array,
    roots: Array,
    data: Array,
    pull: Array,
    noise: Array,
    field: Array,
    white: Array,
    qs: Size,
) -> None:
    """Draw each site's q values from their full conditional, keeping white = F^(-1/2)(I-B)v up to date."""
    q, n, m = len(qs), weights.shape[1], weights.shape[2]
    lower, change = np.empty((q, q)), np.empty(q)
    for i in range(n):
        for b in range(q):
            own = at(roots, b * n + i)
            curvature, slope = own * own, at(pull, i * q + b) - own * at(white, i * q + b)
            for k in range(at(starts, i), at(starts, i + 1)):
                child = at(children, k)
                weight = at(weights, b * n * m + at(edges, k)) * at(roots, b * n + child)
                curvature += weight * weight
                slope += weight * at(white, child * q + b)
            for c in range(q):
                slope -= at(data, (i * q + b) * q + c) * at(field, i * q + c)
            for c in range(b + 1):
                value = at(data, (i * q + b) * q + c) + (curvature if c == b else 0.0)
                for s in range(c):
                    value -= lower[b, s] * lower[c, s]
                lower[b, c] = np.sqrt(value) if c == b else value / lower[c, c]
            for c in range(b):
                slope -= lower[b, c] * change[c]
            change[b] = slope / lower[b, b]
        for b in range(q - 1, -1, -1):
            step = change[b] + at(noise, i * q + b)
            for c in range(b + 1, q):
                step -= lower[c, b] * change[c]
            step = change[b] = step / lower[b, b]
            store(field, i * q + b, at(field, i * q + b) + step)
            store(white, i * q + b, at(white, i * q + b) + step * at(roots, b * n + i))
            for k in range(at(starts, i), at(starts, i + 1)):
                child = at(children, k)
                weight = at(weights, b * n * m + at(edges, k)) * at(roots, b * n + child)
                store(white, child * q + b, at(white, child * q + b) - step * weight)
