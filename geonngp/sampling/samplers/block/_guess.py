"""A first guess at M, the posterior mean of the factors, that is linear in θ's features.

It is made for AM, the coefficients' own surfaces. The data hold those nearly still, while M moves as A⁻¹ does.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled
from geonngp.process._precision import padded, shape_of
from geonngp.process._simd import Size, at, load_first, store

_LEAST_DIAGONAL = 0.3  # of the centre's: the guess must not explode where a factor fades


class Guess(NamedTuple):
    sites: int  # the rest are groups, which A does not mix
    loading: Array  # A at the centre
    center: Array  # its features
    terms: Array  # (1 + features, sites, q, columns) in single precision, unpadded: the surfaces there, and slopes

    @classmethod
    def constant(cls, sites: int, loading: Array, means: Array, columns: int) -> "Guess":
        empty = cls(sites, loading, np.empty(0), np.empty((0, columns)))
        return empty._replace(terms=empty.surfaces(loading, means)[None])

    def _bounded(self, loading: Array) -> Array:
        return loading + np.diag(np.maximum(_LEAST_DIAGONAL * self.loading.diagonal() - loading.diagonal(), 0))

    def surfaces(self, loading: Array, means: Array) -> Array:
        mixed = self._mixed(self._bounded(loading), means.astype(np.float32, copy=False), np.float32)
        return np.ascontiguousarray(mixed[..., : self.terms.shape[-1]])

    def surfaces_at(self, features: Array) -> Array:
        steps = np.append(1, features[: len(self.center)] - self.center).astype(np.float32)
        return (steps @ self.terms.reshape(len(steps), -1)).reshape(self.terms.shape[1:])

    def means(self, loading: Array, surfaces: Array, kind: type = float) -> Array:
        return self._mixed(np.linalg.inv(self._bounded(loading)), surfaces, kind)

    def _mixed(self, matrix: Array, fields: Array, kind: type) -> Array:
        out: Array = np.empty((*fields.shape[:2], padded(fields.shape[2])), kind)
        sites = self.sites if len(matrix) else 0
        _mix(matrix, fields[:sites], out, *shape_of(out))
        out[sites:] = 0
        out[sites:, :, : fields.shape[2]] = fields[sites:]
        return out


def log_sds(loadings: Array) -> Array:
    """Of what each factor adds to those before it. By these, the nearest of several guesses is chosen."""
    return np.log(np.maximum(np.diagonal(loadings, axis1=-2, axis2=-1), 1e-300))


def medoids(points: Array, first: Array, count: int) -> list[int]:
    """In turn, the rows that most lessen the squared distances from all rows to the nearest of them or to ``first``."""
    between, nearest = ((points[:, None] - points) ** 2).sum(axis=2), ((points - first) ** 2).sum(axis=1)
    chosen: list[int] = []
    while len(chosen) < count and nearest.any():
        chosen.append(int(np.minimum(between, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(between[chosen[-1]], nearest)
    return chosen


@compiled
def _mix(matrix: Array, fields: Array, out: Array, qs: Size, lanes: Size) -> None:
    """By a lower triangular matrix."""
    q, given, k = len(qs), fields.shape[2], out.shape[2]
    for i in range(len(fields)):
        for column in range(0, k, len(lanes)):
            for b in range(q):
                value = load_first(fields, i * q * given + column, given - column, lanes) * at(matrix, b * q)
                for c in range(1, b + 1):
                    source = (i * q + c) * given + column
                    value += load_first(fields, source, given - column, lanes) * at(matrix, b * q + c)
                store(out, (i * q + b) * k + column, value)
