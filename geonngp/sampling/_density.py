"""The log-posterior of rows of θ's coordinates, at one latent state, and its slopes and curvature."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.sampling._batch import Batch
from geonngp.sampling._newton import Density
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_FEWEST_INFORMED = 5  # parameters: with fewer, differences take hardly more evaluations
_MOST_FLATTENED = 5.0  # the factor by which they may lower a curvature that was found in the cheaper way
_LIKELIHOOD = attrgetter("log_likelihood")
Read = TypeVar("Read")


class Posterior(Density):
    """With the likelihood to this ``power``, and as ``read`` from each state."""

    def __init__(
        self, target: Target, latent: Any, job: Job, power: float = 1.0, read: Callable[[State], float] = _LIKELIHOOD
    ) -> None:
        self._read = read
        self._target, self._space, self._latent, self._job, self._power = target, target.space, latent, job, power
        self.informed = target.informative and target.batch is None and target.space.dimension >= _FEWEST_INFORMED

    def __call__(self, points: Array) -> Array:
        parameters = self._space.decode(points)
        values = self._space.log_prior(points, parameters)
        possible = np.flatnonzero(np.isfinite(values))
        if self._target.batch is None:
            found = self._each(parameters.one(possible), self._read)
            values[possible] += self._power * np.array([-np.inf if each is None else each for each in found])
        elif len(possible):
            values[possible] += self._power * self._together(self._target.batch, parameters.one(possible))
        return values

    def _each(self, parameters: Parameters, read: Callable[[State], Read]) -> list[Read | None]:
        def evaluate(k: int) -> Read | None:
            self._job.bar.update()
            state = self._target.try_state(parameters.one(k), self._latent)
            return None if state is None else read(state)

        return self._job.pool.map(evaluate, range(len(parameters["rate"])))

    def _together(self, batch: Batch, parameters: Parameters) -> Array:
        def evaluate(part: slice) -> Array:
            count = part.stop - part.start
            self._job.bar.update(count)
            latents = np.repeat(self._latent[None], count, axis=0)
            return batch.evaluate(parameters.one(part), latents, np.zeros((count, batch.coefficients))).log_likelihood

        parts = batch.parts(len(parameters["rate"]))
        return evaluate(*parts) if len(parts) == 1 else np.concatenate(self._job.in_batches().pool.map(evaluate, parts))

    def probe(self, point: Array, steps: Array, height: float) -> tuple[Array, Array]:
        """From 2d evaluations if ``informed``, where differences take d(d + 3)/2."""
        if not self.informed:
            return super().probe(point, steps, height)
        target, prior, points = self._target, _Prior(self._target), point + np.vstack([steps, -steps])
        priors, unknown = prior(points), (np.full((2, len(steps)), -np.inf), np.eye(len(steps)))
        if not np.isfinite(priors).all():
            return unknown
        center, log_prior = self._space.at(point)
        near = Posterior(self._job.pool.call(target.near, center), self._latent, self._job)
        found = near._each(self._space.decode(points), lambda state: (state.log_likelihood, target.sensitivity(state)))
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
    def __init__(self, target: Target) -> None:
        self._space = target.space

    def __call__(self, points: Array) -> Array:
        return self._space.log_prior(points, self._space.decode(points))
