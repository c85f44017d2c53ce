"""Terms in which the log-likelihood of several surfaces is nearly linear, so that few evaluations determine it.

By Whittle's approximation, each wave adds -(log det C + y'C⁻¹y) / 2, where C is the covariance of its coefficients as
the data see them. Whatever the data, that is linear in log det C and in C⁻¹. A covariate may vary much in one region
and not at all in the next, so each band of scales is seen through the rows of a few cells of its own size.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg.elimination._pivot import invert_root, root_to_inverse
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.process._jit import compiled
from geonngp.process._simd import Size, at, bundled, scratch, size, store
from geonngp.sampling.proposals._spectral import Bands

_FINEST, _WIDENING = 2.0, 3.0  # in site spacings; from each band to the next
_CELLS = 12  # of each band
_LEAST_PIVOT = 1e-9  # where a typical one is 1: rounding must not take it to zero
_UNEVEN, _NOISY = 0.7, 1.5  # how far a cell's share of the waves may be off; and their power, in standard errors


class Units(NamedTuple):
    """For a U of each cell, with which its covariance is floor + map · power · map' / noise."""

    maps: Array
    floors: Array


class Whittle:
    def __init__(self, problem: Problem, rng: Rng) -> None:
        self._bands = bands = Bands(problem, _FINEST, _WIDENING)
        rows, scales = problem.rows, problem.space.scales
        varying = rows.varying * scales.surfaces / scales.noise[rows.outcome, None]
        grams, chosen = [], []
        for band, (count, waves) in enumerate(zip(bands.counts, bands.waves[1:])):
            cells = bands.cells(band)[rows.site]
            held = np.unique(cells)
            sample = rng.choice(held, min(_CELLS, len(held)), replace=False)
            for own in (varying[cells == cell] for cell in sample):
                grams.append(own.T @ own * (count / waves))
                chosen.append((band + 1, waves / len(sample), len(own) * count / waves))
        sizes, axes = np.linalg.eigh(np.array(grams))
        self._roots = np.ascontiguousarray((axes * np.sqrt(np.maximum(sizes, 0))[:, None]).swapaxes(1, 2))
        self._band, self._waves, members = map(np.array, zip(*chosen))
        self._moments = (np.array(grams) / members[:, None, None]).reshape(len(grams), -1)
        self._shares = np.bincount(rows.outcome) / len(varying)
        self._wave_numbers = np.append(bands.wave_numbers, bands.wave_numbers[-1] / _WIDENING)

    def _inverses(self, parameters: Parameters, units: Units) -> tuple[Array, Array]:
        """For each cell, the lower triangle of (UCU')⁻¹, and the log of its determinant. θ is on the last axis."""
        power = self._bands.power(parameters, self._wave_numbers)
        noise = (self._bands.noise(parameters) @ self._shares)[:, None]
        noise = noise + power[:, 0].reshape(len(power), -1) @ self._moments.T
        inverses, determinants = invert(power, noise, self._band, units)
        return inverses, np.log(determinants)

    def units(self, typical: Parameters) -> Units:
        """Those in which the inverses are the identity on average."""
        q = self._roots.shape[1]
        mean = np.tile(np.eye(q), (len(self._roots), 1, 1))
        mean[:, *np.tril_indices(q)] = self._inverses(typical, Units(self._roots, mean))[0].mean(axis=2)
        upper = np.linalg.cholesky(mean).swapaxes(1, 2)
        return Units(upper @ self._roots, upper @ upper.swapaxes(1, 2))

    def __call__(self, parameters: Parameters, units: Units) -> Array:
        """Scaled so that their coefficients are about 1. The first is what data of a typical θ would give."""
        (inverses, logs), diagonal = self._inverses(parameters, units), np.equal(*np.tril_indices(self._roots.shape[1]))
        excess = inverses[:, diagonal] - 1
        inverses[:, diagonal], expected = excess, (logs - excess.sum(axis=1)) * (self._waves[:, None] / 2)
        terms = np.empty((1 + len(logs) * (1 + len(diagonal)), logs.shape[1]))
        terms[0], terms[1 : 1 + len(logs)] = expected.sum(axis=0), _UNEVEN * expected
        scales = _NOISY * np.sqrt(self._waves[:, None] / (1 + diagonal))
        np.multiply(inverses, scales[..., None], out=terms[1 + len(logs) :].reshape(inverses.shape))
        return terms.T


def invert(power: Array, noise: Array, band: Array, units: Units) -> tuple[Array, Array]:
    """The lower triangles of the inverses of floor + map · power · map' / noise, and their determinants."""
    q, noises = power.shape[-1], bundled(noise)
    inverses = np.empty((len(band), q * (q + 1) // 2, noises.shape[1]), noises.dtype)
    determinants = np.empty_like(noises)
    _invert(bundled(power), noises, band, *units, inverses, determinants, size(q))
    return inverses.view(float)[..., : len(noise)], determinants.view(float)[:, : len(noise)]


@compiled
def _invert(
    power: Array, noise: Array, band: Array, maps: Array, floors: Array, out: Array, determinants: Array, qs: Size
) -> None:
    """The values of θ are in bundles, on the last axis."""
    q, count = len(qs), noise.shape[1]
    half, matrix, root = scratch(power, qs, qs), scratch(power, qs, qs), scratch(power, qs, qs)
    least = np.full(q, _LEAST_PIVOT)
    for cell in range(len(band)):
        own, first = cell * q * q, cell * (q * (q + 1) // 2)
        for k in range(count):
            source, scale = band[cell] * q * q * count + k, 1.0 / at(noise, cell * count + k)
            for r in range(q):
                for c in range(q):
                    value = at(power, source + c * count) * at(maps, own + r * q)
                    for s in range(1, q):
                        value += at(power, source + (s * q + c) * count) * at(maps, own + r * q + s)
                    store(half, r * q + c, value * scale)
                for c in range(r + 1):
                    value = at(half, r * q) * at(maps, own + c * q) + at(floors, own + r * q + c)
                    for s in range(1, q):
                        value += at(half, r * q + s) * at(maps, own + c * q + s)
                    store(matrix, r * q + c, value)
            invert_root(matrix, least, root, qs)
            root_to_inverse(root, matrix, qs)
            product = at(root, 0)
            for r in range(1, q):
                product *= at(root, r * q + r)
            store(determinants, cell * count + k, product * product)
            for r in range(q):
                for c in range(r + 1):
                    store(out, (first + r * (r + 1) // 2 + c) * count + k, at(matrix, r * q + c))
