"""A warm start for M, the posterior mean of the factors, that is linear in θ's features.

It is made for AM, the coefficients' own surfaces. The data hold those nearly still, while M moves as A⁻¹ does.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.inference.mcmc._target import State
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.nngp._jit import compiled
from geonngp.nngp._precision import padded, shape_of
from geonngp.nngp._simd import Size, at, load_first, store

_LEAST_DIAGONAL = 0.3  # of the centre's: the start must not explode where a factor fades


class WarmStart(NamedTuple):
    problem: Problem
    loading: Array  # A at the centre
    center: Array  # its features
    terms: Array  # (1 + features, sites, q, columns) in single precision, unpadded: the surfaces there, and slopes
    held: Array | None = None  # (sites · q, b): the surfaces of the columns whose coefficients b are part of θ

    @classmethod
    def constant(cls, problem: Problem, loading: Array, means: Array, columns: int) -> "WarmStart":
        empty = cls(problem, loading, np.empty(0), np.empty((0, columns)))
        return empty._replace(terms=empty._surfaces(loading, means)[None])

    def regressed(self, parameters: Parameters, others: Iterable[State | None]) -> "WarmStart":
        """Add slopes to a constant start at these parameters, by least squares on the means of other states."""
        value, center = self._shifted(self.terms[0].copy(), parameters, 1), self._features(parameters)
        steps, changes = [], []
        for state in filter(None, others):
            surfaces = self._surfaces(state.parameters["loading"], state.stage.means)
            steps.append(self._features(state.parameters) - center)
            changes.append(self._shifted(surfaces, state.parameters, 1) - value)
        if not steps:
            return self._replace(terms=value[None])
        slopes = np.tensordot(np.linalg.pinv(steps).astype(np.float32), changes, 1)
        return self._replace(center=center, terms=np.concatenate([value[None], slopes]))

    def __call__(self, parameters: Parameters, kind: type) -> Array:
        """Return the start of M at this θ, as numbers of this kind."""
        steps = np.append(1, self._features(parameters) - self.center if len(self.center) else []).astype(np.float32)
        surfaces = (steps @ self.terms.reshape(len(steps), -1)).reshape(self.terms.shape[1:])
        unmixing = np.linalg.inv(self._bounded(parameters["loading"]))
        return self._mixed(unmixing, self._shifted(surfaces, parameters, -1), kind)

    def _features(self, parameters: Parameters) -> Array:
        return self.problem.space.features_of(parameters)

    def _shifted(self, surfaces: Array, parameters: Parameters, sign: int) -> Array:
        if self.held is not None:
            surfaces[..., -1] += (self.held @ (sign * parameters["held"]).astype(np.float32)).reshape(
                surfaces.shape[:2]
            )
        return surfaces

    def _bounded(self, loading: Array) -> Array:
        return loading + np.diag(np.maximum(_LEAST_DIAGONAL * self.loading.diagonal() - loading.diagonal(), 0))

    def _surfaces(self, loading: Array, means: Array) -> Array:
        mixed = self._mixed(self._bounded(loading), means.astype(np.float32, copy=False), np.float32)
        return np.ascontiguousarray(mixed[..., : self.terms.shape[-1]])

    def _mixed(self, matrix: Array, fields: Array, kind: type) -> Array:
        """Multiply each site's factors by a lower triangular matrix. Groups, which follow the sites, stay."""
        out: Array = np.empty((*fields.shape[:2], padded(fields.shape[2])), kind)
        sites = len(self.problem.graph) if len(matrix) else 0
        _mix(matrix, fields[:sites], out, *shape_of(out))
        out[sites:] = 0
        out[sites:, :, : fields.shape[2]] = fields[sites:]
        return out


@compiled
def _mix(matrix: Array, fields: Array, out: Array, qs: Size, lanes: Size) -> None:
    q, given, k = len(qs), fields.shape[2], out.shape[2]
    for i in range(len(fields)):
        for column in range(0, k, len(lanes)):
            for b in range(q):
                value = load_first(fields, i * q * given + column, given - column, lanes) * at(matrix, b * q)
                for c in range(1, b + 1):
                    source = (i * q + c) * given + column
                    value += load_first(fields, source, given - column, lanes) * at(matrix, b * q + c)
                store(out, (i * q + b) * k + column, value)
