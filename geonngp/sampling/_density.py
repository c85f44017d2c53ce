"""The log-posterior of rows of θ's coordinates, at one latent state, and its slopes and curvature."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.model._space import ParameterSpace
from geonngp.sampling._newton import Density
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_MOST_FLATTENED = 5.0  # the factor by which differences may lower a curvature from the average information
Read = TypeVar("Read")


class Posterior(Density):
    """With the likelihood to this ``power``."""

    def __init__(self, target: Target, latent: Any, job: Job, power: float = 1.0) -> None:
        self._target, self._space, self._latent, self._job, self._power = target, target.space, latent, job, power

    def __call__(self, points: Array) -> Array:
        parameters, values = self._space.with_prior(points)
        possible = np.flatnonzero(np.isfinite(values))
        found = self._each(parameters.one(possible), lambda state: state.log_likelihood)
        values[possible] += self._power * np.array([-np.inf if each is None else each for each in found])
        return values

    def _each(self, parameters: Parameters, read: Callable[[State], Read]) -> list[Read | None]:
        features, count = self._space.features(parameters), len(parameters["rate"])

        def evaluate(k: int) -> Read | None:
            self._job.bar.update()
            one = parameters.one(k)
            one.features = features[k]
            state = self._target.try_state(one, self._latent)
            return None if state is None else read(state)

        return self._job.pool.map(evaluate, range(count))

    def probe(self, point: Array, steps: Array, height: float) -> tuple[Array, Array]:
        """With the average information this takes 2d evaluations, where differences take d(d + 3)/2."""
        target = self._target
        if not target.informative:
            return super().probe(point, steps, height)
        prior, points = _Prior(self._space), point + np.vstack([steps, -steps])
        priors, unknown = prior(points), (np.full((2, len(steps)), -np.inf), np.eye(len(steps)))
        if not np.isfinite(priors).all():
            return unknown
        center, log_prior = self._space.at(point)
        found = self._each(self._space.decode(points), lambda state: (state.log_likelihood, target.sensitivity(state)))
        if any(each is None for each in found):
            return unknown
        values, vectors = map(np.array, zip(*found))
        rises, changes = (priors + values - height).reshape(2, -1), np.subtract(*np.split(vectors, 2)) / 2
        curvature = self._job.pool.call(target.information, center, changes) + prior.probe(point, steps, log_prior)[1]
        # Along the steps themselves the curvature is known exactly. What the information misses there, as where a
        # loading is near zero and enters as a square, says nothing of the other directions.
        exact = -rises.sum(axis=0)
        scales = np.sqrt(np.clip(np.abs(exact / curvature.diagonal()), 1 / _MOST_FLATTENED, 1))
        return rises, curvature * np.outer(scales, scales) + np.diag(np.maximum(exact - curvature.diagonal(), 0))


class _Prior(Density):
    def __init__(self, space: ParameterSpace) -> None:
        self._space = space

    def __call__(self, points: Array) -> Array:
        return self._space.with_prior(points)[1]
