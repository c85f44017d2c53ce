"""The log-posterior of rows of θ's coordinates, at one latent state, and its slopes and curvature."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._batch import Batch
from geonngp.sampling._newton import Density
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_FEWEST_INFORMED = 5  # parameters: with fewer, differences take hardly more evaluations
_ONE_SIDED = 0.4  # with many sites, this share of each step is taken, and one way only
_MOST_MENDED = 5.0  # the factor by which they may change a curvature that was found in the cheaper way
Read = TypeVar("Read")


class Posterior(Density):
    """With the likelihood to this ``power``."""

    def __init__(self, target: Target, latent: Any, job: Job, power: float = 1.0) -> None:
        self._target, self._space, self._latent, self._job, self._power = target, target.space, latent, job, power
        self.informed = target.informative and target.batch is None and target.space.dimension >= _FEWEST_INFORMED

    def __call__(self, points: Array) -> Array:
        parameters = self._space.decode(points)
        values = self._space.log_prior(points, parameters)
        possible = np.flatnonzero(np.isfinite(values))
        if self._target.batch is None:
            found = self._each(parameters.one(possible), lambda state: state.log_likelihood)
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
        """From 2d evaluations if ``informed``, or d + 1 with many sites, where differences take d(d + 3)/2."""
        if not self.informed:
            return super().probe(point, steps, height)
        target, prior, d = self._target, _Prior(self._target), len(steps)
        one_sided = len(target.problem.graph) >= MANY_SITES
        points = point + np.vstack([_ONE_SIDED * steps, 0 * point] if one_sided else [steps, -steps])
        priors, unknown = prior(points), (np.full((2, d), -np.inf), np.eye(d))
        if not np.isfinite(priors).all():
            return unknown
        found = self._each(self._space.decode(points), lambda state: (state.log_likelihood, target.sensitivity(state)))
        if any(each is None for each in found):
            return unknown
        values, vectors = map(np.array, zip(*found))
        changes = (vectors[:d] - vectors[d:]) / (_ONE_SIDED if one_sided else 2)
        center, log_prior = self._space.at(point)
        curvature = self._job.pool.call(target.information, center, changes) + prior.probe(point, steps, log_prior)[1]
        values += priors
        if one_sided:
            slopes = (values[:d] - values[d]) / _ONE_SIDED + _ONE_SIDED * curvature.diagonal() / 2
            return np.array([slopes, -slopes]) - curvature.diagonal() / 2, curvature
        rises = (values - height).reshape(2, d)  # so along the steps themselves the curvature is known exactly
        scales = np.sqrt(np.clip(np.abs(rises.sum(axis=0) / curvature.diagonal()), 1 / _MOST_MENDED, _MOST_MENDED))
        return rises, curvature * np.outer(scales, scales)


class _Prior(Density):
    def __init__(self, target: Target) -> None:
        self._space = target.space

    def __call__(self, points: Array) -> Array:
        return self._space.log_prior(points, self._space.decode(points))
