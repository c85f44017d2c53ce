"""Quantiles and tails of an equal mixture of normals, each on a scale of its own, as under a learnt power.

F(y) is the mean over the draws of Φ((g(y) - mean) / sd), and a table holds each draw's rising g on one grid of y.
"""

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.inference.kriging._normal_mixture import normal_curve
from geonngp.model.transforms._power import Curves
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import at, load, load_first, maximum, size, splat, sqrt, store, total

_WIDTH = 32
_LANES = size(_WIDTH)
_NARROWEST = 2e-3  # of the mixture's sd, for a draw without variance
_STEP = 0.02  # in standard deviations: after a Newton step this short, the error is about its square
_MOST_STEPS, _FINEST = 40, 1e-3  # of the grid's spacing, where it comes to bisection


def summarise_curved(curves: Curves, means: Array, variances: Array, levels: Array, limits: Array) -> Array:
    """Return, as columns, the quantile at each level and the probability above each limit.

    Levels are as in `summarise`.
    """
    levels, table = np.tile(levels, (len(means) if levels.ndim == 1 else 1, 1)), curves.table
    out, count = np.full((len(means), levels.shape[1] + len(limits)), np.nan), levels.shape[1]
    _places(means, variances, levels, ndtri(levels), curves.places(limits), table, table[:, 0].astype(float), out)
    out[:, :count] = curves.values(out[:, :count])
    return out


@inlined
def _distribution(table: Array, centers: Array, inverses: Array, fractions: Array, place: float) -> tuple[float, float]:
    """Return the distribution function, and its slope along the grid."""
    draws, row = table.shape[1], min(int(place), len(table) - 2)
    below, slope = splat(np.float32(0), _LANES), splat(np.float32(0), _LANES)
    for d in range(0, draws, _WIDTH):
        low = load_first(table, row * draws + d, draws - d, _LANES)
        rise = load_first(table, (row + 1) * draws + d, draws - d, _LANES) - low
        inverse, fraction = load(inverses, d, _LANES), load(fractions, d, _LANES)
        probability, height = normal_curve((low - load(centers, d, _LANES) + rise * (place - row)) * inverse)
        below += probability * fraction
        slope += height * rise * inverse * fraction
    return float(total(below)), float(total(slope))


@inlined
def _place(
    table: Array, centers: Array, inverses: Array, fractions: Array, level: float, near: float, x: float
) -> float:
    """Find a quantile's place by Newton's method inside a bracket, until the distribution function is ``near`` the
    level.
    """
    low, high = 0.0, len(table) - 1.0
    for _ in range(_MOST_STEPS):
        below, slope = _distribution(table, centers, inverses, fractions, x)
        low, high = (x, high) if below < level else (low, x)
        step = (level - below) / max(slope, 1e-30)
        if low <= x + step <= high:
            x += step
            if abs(level - below) < near:
                break
        else:
            x = (low + high) / 2
            if high - low < _FINEST:
                break
    return x


@compiled
def _places(
    means: Array, variances: Array, levels: Array, normal: Array, limits: Array, table: Array, first: Array, out: Array
) -> None:
    """Fill the table of quantiles and probabilities.

    Quantiles and ``limits`` are places on the grid. ``first`` is the first draw's scale, where searches start.
    """
    n, draws = means.shape
    stride = -(-draws // _WIDTH) * _WIDTH
    centers, spreads, fractions = (
        np.zeros(stride, np.float32),
        np.zeros(stride, np.float32),
        np.zeros(stride, np.float32),
    )
    fractions[:draws] = 1 / draws
    for i in range(n):
        if not len(limits) and np.isnan(levels[i]).all():
            continue
        spreads[draws:] = 0
        for d in range(draws):
            store(centers, d, at(means, i * draws + d))
            store(spreads, d, at(variances, i * draws + d))
        origin = at(centers, 0)
        gaps, squares = splat(np.float32(0), _LANES), splat(np.float32(0), _LANES)
        for d in range(0, stride, _WIDTH):
            gap, fraction = load(centers, d, _LANES) - origin, load(fractions, d, _LANES)
            gaps += gap * fraction
            squares += (gap * gap + load(spreads, d, _LANES)) * fraction
        mean, sd = origin + total(gaps), np.sqrt(max(total(squares) - total(gaps) ** 2, 1e-30))
        for d in range(0, stride, _WIDTH):
            store(spreads, d, 1.0 / sqrt(maximum(load(spreads, d, _LANES), (_NARROWEST * sd) ** 2)))
        for k in range(levels.shape[1]):
            z = normal[i, k]
            if np.isnan(z):
                continue
            start = min(np.searchsorted(first, mean + z * sd), len(table) - 1)
            near = _STEP * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            out[i, k] = _place(table, centers, spreads, fractions, levels[i, k], near, float(start))
        for k in range(len(limits)):
            below = _distribution(table, centers, spreads, fractions, limits[k])[0] if limits[k] else 0.0
            out[i, levels.shape[1] + k] = min(max(1 - below, 0.0), 1.0)
