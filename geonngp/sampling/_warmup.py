"""Where the chains start: the mode of θ, and a draw of the rest there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.sampling._mode import Peak, newton_step
from geonngp.sampling._problem import Problem
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_MOST_NEWTON_STEPS = 40
MANY_PARAMETERS = 8
_FEW_NEWTON_STEPS = 2  # with many parameters steps are dear, so the surrogate climbs the last ridges
_COARSE_SITES = 3000  # a prefix of this size finds the neighbourhood of the mode
_COARSENING = 8


class Start(NamedTuple):
    target: Target
    peak: Peak
    state: State


def find_start(kind: Callable[[Problem], Target], problem: Problem, job: Job, rng: Rng) -> Start:
    """The mode, found first on ever shorter prefixes of the ordering."""
    space, count = problem.space, len(problem.graph) // _COARSENING
    coarse = problem.prefix(count) if count >= _COARSE_SITES and space.dimension else None
    if coarse is None:
        peak = Peak(space.start(), 0.05 * np.eye(space.dimension))
    else:
        peak = find_start(kind, coarse, job, rng).peak
        peak = Peak(peak.point, peak.frame / np.sqrt(_COARSENING))
    target, latent, found, steps = kind(problem), None, not space.dimension, 0
    many = space.dimension >= MANY_PARAMETERS and coarse is not None and target.marginal
    most = _FEW_NEWTON_STEPS if many else _MOST_NEWTON_STEPS
    while True:
        state = _settled(target, peak.point, latent, job, rng)
        if found or steps == most:
            return Start(target, peak, state)
        latent, steps = state.latent, steps + 1
        height = state.log_likelihood + space.log_prior(peak.point[None], space.decode(peak.point[None]))[0]
        del state  # at a million sites, a state is 400 MB
        peak, found = newton_step(posterior_density(target, latent, job), peak, height)


def _settled(target: Target, point: Array, latent: object, job: Job, rng: Rng) -> State:
    def work() -> State:
        return target.settle(target.state(target.space.decode(point[None]).one(0), latent), rng)

    try:
        return job.pool.call(work)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The model cannot be evaluated on these data. Check for extreme values and for priors in the wrong units."
        ) from error


def posterior_density(target: Target, latent: object, job: Job, power: float = 1.0) -> Callable[[Array], Array]:
    """The log-posterior of rows of coordinates, at one latent state."""

    def density(points: Array) -> Array:
        parameters = target.space.decode(points)
        priors = target.space.log_prior(points, parameters)

        def evaluate(k: int) -> float:
            job.bar.update()
            state = target.try_state(parameters.one(k), latent) if np.isfinite(priors[k]) else None
            return -np.inf if state is None else power * state.log_likelihood

        return priors + job.pool.map(evaluate, range(len(points)))

    return density
