"""The mean and the variance of a normal variable that comes back through a learnt power, one for each draw.

This is `quadrature_moments` of `Power.backward`, compiled. It works in single precision, on differences from the
central node, so a high level with a small spread loses nothing.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model.transforms._fixed import LARGEST_LOG_MEAN, NODES, WEIGHTS
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import (
    Vector,
    at,
    copysign,
    decay,
    load,
    maximum,
    minimum,
    single_expm1,
    single_log1p,
    size,
    splat,
    sqrt,
    store,
)

FEWEST_DRAWS = _WIDTH = 32
_LANES = size(_WIDTH)
_FARTHEST = 40.0  # logarithm: its exponential's square is still a number in single precision
_RULE = np.array([NODES, WEIGHTS / WEIGHTS.sum()], np.float32)


class Curvatures(NamedTuple):
    """By draw. With z = unit · η + level, t is log(1 + κz) / κ until 1 + κz falls to ``least``, and then a line."""

    unit: Array | float
    level: Array | float
    up: Array  # κ for z above zero
    down: Array  # and below it
    least: Array
    slope: Array  # of that line


class Values(NamedTuple):
    """y + shift is exp(t + center), or if ``signed`` exp(|t|) - 1 with the sign of t."""

    signed: bool
    center: float
    shift: float
    floor: float  # of y
    lowest: float  # its t


def curved_moments(means: Array, variances: Array, curvatures: Curvatures, values: Values) -> tuple[Array, Array]:
    """Return the moments of a normal that comes back through the curves. The draws are the last axis."""
    unit, level, up, down, least, slope = np.broadcast_arrays(*curvatures)
    means, variances = (np.require(each, float, ["C", "W"]) for each in np.broadcast_arrays(means, variances, up)[:2])
    # Single precision holds 1 + κz well near zero, and κz near one. Each bound is made slack where the other serves.
    bounds = np.where(least > 0.5, 0, least), np.where(least > 0.5, least - 1, least - 1 - 1e-7)
    table, out = (
        np.array([unit, level, up, down, 1 / up, 1 / down, *bounds, slope], np.float32),
        np.empty((2, *means.shape)),
    )
    _moments(means.ravel(), variances.ravel(), table, *values, _RULE, *out.reshape(2, -1))
    return out[0], out[1]


@inlined
def _logarithm(z: Vector, table: Array, d: int, signed: bool) -> Vector:
    draws = table.shape[1]
    curvature, inverse = load(table, 2 * draws + d, _LANES), load(table, 4 * draws + d, _LANES)
    if signed:
        below = maximum(copysign(1.0, z) * -1.0, 0.0)
        curvature = curvature * (1.0 - below) + load(table, 3 * draws + d, _LANES) * below
        inverse = inverse * (1.0 - below) + load(table, 5 * draws + d, _LANES) * below
    inside = maximum(load(table, 7 * draws + d, _LANES), curvature * z)
    curved = single_log1p(inside, load(table, 6 * draws + d, _LANES))
    return (curved + (curvature * z - inside) * load(table, 8 * draws + d, _LANES)) * inverse


@compiled
def _moments(
    means: Array,
    variances: Array,
    table: Array,
    signed: bool,
    center: float,
    shift: float,
    floor: float,
    lowest: float,
    rule: Array,
    firsts: Array,
    seconds: Array,
) -> None:
    draws, count, zero, wide = table.shape[1], rule.shape[1], splat(np.float32(0), _LANES), splat(0.0, _LANES)
    nodes = np.empty(count * _WIDTH, np.float32)  # t at each, or if signed y + shift
    for row in range(0, len(means), draws):
        for d in range(0, draws, _WIDTH):
            d = min(d, draws - _WIDTH)  # the last vector overlaps the one before
            unit = load(table, d, _LANES)
            mean = unit * load(means, row + d, _LANES) + load(table, draws + d, _LANES)
            sd = unit * sqrt(zero + load(variances, row + d, _LANES))
            for k in range(count):
                t = maximum(lowest, _logarithm(mean + sd * at(rule, k), table, d, signed))
                if signed:
                    t = copysign(single_expm1(minimum(_FARTHEST, copysign(t, 1.0))), t)
                store(nodes, k * _WIDTH, t)
            origin, first, second = load(nodes, count // 2 * _WIDTH, _LANES), zero, zero
            if not signed:
                origin = maximum(load(nodes, (count - 1) * _WIDTH, _LANES) - _FARTHEST, origin)
            for k in range(count):
                gap = load(nodes, k * _WIDTH, _LANES) - origin
                if not signed:
                    gap = single_expm1(minimum(_FARTHEST, maximum(-_FARTHEST, gap)))
                first += gap * at(rule, count + k)
                second += gap * gap * at(rule, count + k)
            middle, scale = wide + origin, wide + 1.0
            if not signed:
                middle = scale = decay(maximum(-LARGEST_LOG_MEAN, middle * -1.0)) * np.exp(center)
            store(firsts, row + d, maximum(floor, middle + scale * first - shift))
            store(seconds, row + d, scale * scale * maximum(0.0, second - first * first))
