"""Features of θ in which the log-likelihood is nearly quadratic, by Whittle's approximation.

They are the logs of the variance in each band of wavelengths, and the log-likelihood is a sum over the bands. That
holds along the bent ridges on which factors trade variance, and as a range grows beyond the study area.
"""

import numpy as np

from geonngp._types import Array
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._search import unique_rows
from geonngp.nngp._simd import Vector, at, bundled, copysign, maximum, sqrt, store, total

_MOST_SWEEPS = 30  # four are usual
_NEGLIGIBLE = 1e-12  # a correlation
_FINEST = 5.0  # in site spacings: all that is finer than cells of this side makes one band
_WIDENING = 4.0  # from each band to the next: few bands, each with enough waves for its log to be nearly normal
_ROWS_PER_UNIT = 8  # that pin any other feature down to about 1
_LEAST_POWER = 1e-30
_CELL = 3.5  # √(4π): an area holds as many waves below the wave number k as it holds cells of the side _CELL / k
_LINK_NOISE = 0.3  # stands in for the nugget of binary data and counts


def logarithm(matrices: Array, least: float) -> Array:
    """Return the matrix logarithm over the last two axes. An eigenvalue counts as at least ``least``."""
    q = matrices.shape[-1]
    if q < 2:
        return np.log(np.maximum(matrices, least))
    flat = matrices.reshape(-1, q, q)
    bundles = bundled(flat), bundled(np.broadcast_to(np.eye(q), flat.shape))
    _diagonalise(*bundles)
    diagonal, axes = (each.view(float)[..., : len(flat)] for each in bundles)
    logs = np.log(np.maximum(np.einsum("ccn->cn", diagonal), least))
    return np.einsum("can,cbn->abn", axes * logs[:, None], axes).transpose(2, 0, 1).reshape(matrices.shape)


@inlined
def _rotate(array: Array, first: int, second: int, cosine: Vector, sine: Vector) -> None:
    one, other = at(array, first), at(array, second)
    store(array, first, cosine * one - sine * other)
    store(array, second, sine * one + cosine * other)


@inlined
def _sweep(matrices: Array, axes: Array, k: int) -> bool:
    """Clear each entry off the diagonal of bundle k by a Jacobi rotation, and tell whether any was worth it."""
    (q, _, column), rotated = matrices.shape, False
    row = q * column
    for b in range(q):
        for a in range(b):
            aa, bb = k + a * (row + column), k + b * (row + column)
            ab, ba = k + a * row + b * column, k + b * row + a * column
            first, second, both = at(matrices, aa), at(matrices, bb), at(matrices, ba)
            size, half = copysign(both, 1.0), (second - first) * 0.5
            if total(maximum(size - sqrt(copysign(first * second, 1.0)) * _NEGLIGIBLE, 0.0)) > 0:
                scale = 1.0 / maximum(maximum(size, copysign(half, 1.0)), 1e-300)  # so that no square overflows
                across, along = both * scale, half * scale
                tangent = across / (along + copysign(sqrt(maximum(along * along + across * across, 1.0)), along))
                cosine, rotated = 1.0 / sqrt(tangent * tangent + 1.0), True
                for c in range(q):
                    ac, bc = k + a * row + c * column, k + b * row + c * column
                    _rotate(axes, ac, bc, cosine, tangent * cosine)
                    _rotate(matrices, ac, bc, cosine, tangent * cosine)
                    store(matrices, k + c * row + a * column, at(matrices, ac))
                    store(matrices, k + c * row + b * column, at(matrices, bc))
                store(matrices, aa, first - tangent * both)
                store(matrices, bb, second + tangent * both)
                store(matrices, ab, 0.0)
                store(matrices, ba, 0.0)
    return rotated


@compiled
def _diagonalise(matrices: Array, axes: Array) -> None:
    """Diagonalise in place. Both arrays are (q, q, bundles), and ``axes`` is rotated too."""
    for k in range(matrices.shape[2]):
        for _ in range(_MOST_SWEEPS):
            if not _sweep(matrices, axes, k):
                break


class SpectralFeatures:
    """The first band holds all that is finer than a few site spacings. A channel is an outcome, or a period."""

    def __init__(self, problem: Problem) -> None:
        self._space, rows, scales = problem.space, problem.rows, problem.space.scales
        count = 1 + max(int(np.log(scales.extent / (_FINEST * scales.spacing)) / np.log(_WIDENING) + 0.5), 0)
        sides = _FINEST * scales.spacing * _WIDENING ** np.arange(count)
        places = problem.graph.coordinates[:, :-1] if scales.along else problem.graph.coordinates
        cells = [len(unique_rows(np.floor((places - places.min(axis=0)) / side))[0]) for side in sides]
        self._wave_numbers, self._waves = _CELL / sides, np.maximum(-np.diff([len(places), *cells]), 1)
        channel = rows.outcome + rows.period
        self._rows = np.maximum(np.bincount(channel), 1)
        self._known_noise = np.bincount(channel, rows.error_variance) / self._rows
        self._owners = np.eye(len(self._rows))[channel[np.abs(rows.varying @ self._space.seen.T).argmax(axis=0)]]
        blocks, penalties = [self._space.anisotropy, *self._space.trend, *self._space.own], problem.penalties
        self._others = [block for block in blocks if getattr(block, "name", "") not in ("noise", "penalty")]
        self._unit = np.sqrt(self._waves.sum() / _ROWS_PER_UNIT)
        self._counts = np.array([each.levels or len(each.columns) for each in penalties])
        squares = rows.fixed.var(axis=0)
        self._sizes = np.array([1 if each.levels else squares[each.columns] @ (1 / each.weights) for each in penalties])

    def _noise(self, parameters: Parameters) -> Array:
        """Return that of each channel, in units of its scale."""
        if "noise" not in parameters:
            return np.full((len(parameters["rate"]), len(self._rows)), _LINK_NOISE)
        return (parameters["noise"] + self._known_noise) / self._space.scales.noise**2

    def _power(self, parameters: Parameters) -> Array:
        """Return the covariance of the coefficients in each band, as (θ, bands, coefficients, coefficients)."""
        squared = (parameters["rate"][:, None] / self._wave_numbers[:, None]) ** 2
        finer = (squared / (1 + squared)) ** self._space.kernel.smoothness(parameters["shape"][:, None])
        (count, bands, q), loading, seen = finer.shape, self._space.seen @ parameters["loading"], len(self._owners)
        squares = np.einsum("trk,tck->tkrc", loading, loading, order="C").reshape(count, q, seen * seen)
        return (np.diff(finer, axis=1, prepend=0) @ squares).reshape(count, bands, seen, seen)

    def __call__(self, parameters: Parameters) -> Array:
        """Return those logarithms, and the parameters that they leave out, each over about its standard error."""
        count, power = len(parameters["rate"]), self._power(parameters)
        diagonal = np.einsum("...ii->...i", power)
        white = self._noise(parameters) + diagonal[:, 0] @ self._owners
        apart = (self._owners @ self._owners.T == 0) / np.sqrt(np.outer(*[self._owners @ self._rows] * 2))
        power += (apart * power[:, :1]) * self._waves[:, None, None]  # channels at one site share its fine variation
        diagonal += ((white / self._rows) @ self._owners.T)[:, None] * self._waves[:, None]
        power[~np.isfinite(power)] = 0
        logs = logarithm(power, _LEAST_POWER)[..., *np.tril_indices(len(self._owners))]
        logs *= np.sqrt(self._waves / 2)[:, None]
        rest = np.hstack([block.features(parameters) for block in self._others])
        parts = [logs.reshape(count, -1), np.log(white) * np.sqrt(self._rows / 2), rest * self._unit]
        if len(self._counts):  # the coefficients under a penalty are a band of their own
            variances = parameters["penalty"] * self._sizes / self._space.scales.noise[0] ** 2
            parts.append(np.log(variances + white[:, :1] * self._counts / self._rows.sum()) * np.sqrt(self._counts / 2))
        return np.hstack(parts)
