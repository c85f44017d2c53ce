"""Summaries of an equal mixture of normals, one per draw. No random numbers, so a map has no speckle.

Means and variances have the shape (points, draws).
"""

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import Vector, at, copysign, load, maximum, rough_decay, size, splat, sqrt, store, total

_WIDTH = 32
_LANES = size(_WIDTH)
_NARROWEST = 2e-3  # of the mixture's sd: at a site, every component is a point
_STEP = 0.03  # in standard deviations: after a Newton step this short, the error is about its square


def summarise(means: Array, variances: Array, levels: Array, thresholds: Array) -> Array:
    """Return, as columns, the mean, sd, each quantile, and the probability above each (points, k) threshold.

    The levels are the same for all points, or each has a row of its own. A level of NaN is skipped.
    """
    levels, normal = (np.tile(each, (len(means) if levels.ndim == 1 else 1, 1)) for each in (levels, ndtri(levels)))
    out = np.full((len(means), 2 + levels.shape[1] + thresholds.shape[1]), np.nan)
    _summarise(means, variances, levels, normal, np.ascontiguousarray(thresholds, float), out)
    return out


@inlined
def normal_curve(z: Vector) -> tuple[Vector, Vector]:
    """Return the standard normal's distribution function and density, by Abramowitz and Stegun's formula 26.2.17."""
    height = rough_decay(z * z * 0.5) * 0.3989422804
    t = 1.0 / (copysign(z, 1.0) * 0.2316419 + 1.0)
    tail = height * t * ((((t * 1.330274429 - 1.821255978) * t + 1.781477937) * t - 0.356563782) * t + 0.31938153)
    return copysign(0.5, z) + 0.5 - copysign(tail, z), height


@inlined
def _distribution(centers: Array, inverses: Array, fractions: Array, x: float) -> tuple[float, float]:
    """Return the distribution function and the density at x."""
    below, density = splat(np.float32(0), _LANES), splat(np.float32(0), _LANES)
    for d in range(0, len(centers), _WIDTH):
        inverse, fraction = load(inverses, d, _LANES), load(fractions, d, _LANES)
        probability, height = normal_curve((x - load(centers, d, _LANES)) * inverse)
        below += probability * fraction
        density += height * inverse * fraction
    return float(total(below)), float(total(density))


@inlined
def _quantile(centers: Array, inverses: Array, fractions: Array, level: float, x: float) -> float:
    """Find a quantile of the standardised mixture by Newton's method, inside a bracket from Cantelli's inequality."""
    low, high = -1.01 * np.sqrt((1 - level) / level), 1.01 * np.sqrt(level / (1 - level))
    x = min(max(x, low), high)
    for _ in range(40):
        below, density = _distribution(centers, inverses, fractions, x)
        low, high = (x, high) if below < level else (low, x)
        step = (level - below) / max(density, 1e-30)
        if low <= x + step <= high:
            x += step
            if abs(step) < _STEP:
                break
        else:
            x = (low + high) / 2
            if high - low < _NARROWEST:
                break
    return x


@inlined
def _moments(centers: Array, spreads: Array, fractions: Array, mean: float) -> tuple[float, float, float]:
    zero: Vector = splat(np.float32(0), _LANES)
    second, third, fourth = zero, zero, zero
    for d in range(0, len(centers), _WIDTH):
        c, v, fraction = load(centers, d, _LANES) - mean, load(spreads, d, _LANES), load(fractions, d, _LANES)
        second += (c * c + v) * fraction
        third += c * (c * c + v * 3.0) * fraction
        fourth += (c * c * (c * c + v * 6.0) + v * v * 3.0) * fraction
    return float(total(second)), float(total(third)), float(total(fourth))


@compiled
def _summarise(means: Array, variances: Array, levels: Array, normal: Array, thresholds: Array, out: Array) -> None:
    n, draws = means.shape
    stride = -(-draws // _WIDTH) * _WIDTH
    centers, spreads, fractions = (
        np.zeros(stride, np.float32),
        np.zeros(stride, np.float32),
        np.zeros(stride, np.float32),
    )
    fractions[:draws] = 1 / draws
    for i in range(n):
        # Single precision is safe once the level and the unit are taken out.
        origin, last = at(means, i * draws), (i + 1) * draws - 1
        unit = max(np.sqrt(at(variances, i * draws)) + abs(at(means, last) - origin), 1e-9 * abs(origin), 1e-150)
        inverse = 1 / unit
        centers[draws:], spreads[draws:] = 0, 0
        for d in range(draws):
            store(centers, d, (at(means, i * draws + d) - origin) * inverse)
            store(spreads, d, at(variances, i * draws + d) * inverse * inverse)
        running = splat(np.float32(0), _LANES)
        for d in range(0, stride, _WIDTH):
            running += load(centers, d, _LANES) * load(fractions, d, _LANES)
        center = float(total(running))
        second, third, fourth = _moments(centers, spreads, fractions, center)
        scale = np.sqrt(max(second, 1e-18))
        skew, excess = third / scale**3, fourth / scale**4 - 3
        mean, sd = origin + unit * center, unit * scale
        out[i, 0], out[i, 1] = mean, sd
        for d in range(0, stride if out.shape[1] > 2 else 0, _WIDTH):
            store(centers, d, (load(centers, d, _LANES) - center) * (1 / scale))
            store(spreads, d, 1.0 / sqrt(maximum(load(spreads, d, _LANES) * (1 / scale**2), _NARROWEST**2)))
        for k in range(levels.shape[1]):
            z = normal[i, k]
            if np.isnan(z):
                continue
            guess = z + skew * (z * z - 1) / 6 + excess * z * (z * z - 3) / 24  # Cornish and Fisher
            guess = guess if abs(guess - z) < 1 else z
            out[i, 2 + k] = mean + sd * _quantile(centers, spreads, fractions, levels[i, k], guess)
        for k in range(thresholds.shape[1]):
            x = min(max((thresholds[i, k] - mean) / sd, -1e6), 1e6)
            out[i, 2 + levels.shape[1] + k] = min(max(1 - _distribution(centers, spreads, fractions, x)[0], 0.0), 1.0)
