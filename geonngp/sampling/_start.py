"""Where the chains start: the modes of θ, and a draw of the rest at the heaviest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.model._space import ParameterSpace
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._density import Posterior
from geonngp.sampling._newton import Density, Peak, newton_step
from geonngp.sampling._rivals import find_modes
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_MOST_NEWTON_STEPS = 40  # a handful is usual, so this only ends a climb that is lost
MANY_PARAMETERS = 8  # three varying terms have 10, and two have 6
_FEW_NEWTON_STEPS = 2  # with many parameters steps are dear, so the surrogate climbs the last ridges
_MODE_STEPS = 10  # where only predictions are wanted, which the last small steps do not change
_COARSE_SITES = MANY_SITES  # a prefix of this size finds the neighbourhood of the mode, with the same kernels
_COARSENING = 8  # so that all the coarse levels together cost a seventh of the last
_FIRST_WIDTH = 0.05  # of θ's coordinates, for the first finite differences
_DISPERSIONS = (2.5, 1.0)  # of a chain's start, in posterior standard deviations


def starting_points(modes: list[Peak], chain: int, rng: Rng) -> list[Array]:
    """Chains take the modes in turn, and start well off them, so that R-hat shows if they never meet."""
    mode = modes[chain % len(modes)]
    step = mode.frame @ rng.standard_normal(len(mode.point))
    return [mode.point + width * step for width in _DISPERSIONS]


class Start(NamedTuple):
    target: Target
    peak: Peak
    state: State
    rivals: list[Peak]  # the posterior's other modes

    def apart(self, chain: int, rng: Rng) -> tuple[Array, State]:
        """The first of a chain's `starting_points` at which θ is possible, and its state."""
        space = self.target.space
        for point in starting_points([self.peak, *self.rivals], chain, rng) if space.dimension else ():
            parameters, log_prior = space.at(point)
            if log_prior > -np.inf and (state := self.target.try_state(parameters, self.state.latent)) is not None:
                return point, state
        return self.peak.point.copy(), self.state


def find_start(kind: Callable[[Problem], Target], problem: Problem, job: Job, rng: Rng) -> Start:
    """The modes, found first on ever shorter prefixes of the ordering."""
    space, count = problem.space, len(problem.graph) // _COARSENING
    coarse = problem.prefix(count) if count >= _COARSE_SITES and space.dimension else None
    peak, *others = map(_first_peak, (space.start, *space.far_starts))
    target = kind(problem)
    many = space.dimension >= MANY_PARAMETERS and coarse is not None and target.marginal
    if coarse is not None:
        rough = find_start(kind, coarse, job, rng)
        peak, *rivals = (Peak(each.point, each.frame / np.sqrt(_COARSENING)) for each in (rough.peak, *rough.rivals))
        others = rivals + others[: not many]  # a prefix has no close sites, so it cannot see a mode with a short range
        del rough
    peak, state = _climb(
        target, peak, _FEW_NEWTON_STEPS if many and not target.informative else _MOST_NEWTON_STEPS, job, rng
    )
    if not space.q or not space.dimension:
        return Start(target, peak, state, [])
    density = Posterior(target, state.latent, job)
    best, *rivals = (mode.peak for mode in find_modes(density, peak, others, space.mirrors()))
    if best is not peak:
        peak, state = _climb(target, best, 0 if target.informative else _FEW_NEWTON_STEPS, job, rng)
    return Start(target, peak, state, rivals)


def modes_of(density: Density, space: ParameterSpace) -> list[Peak]:
    """As `find_start` finds them, where no latent part has to follow. There are none if the start is impossible."""
    peak, *others = map(_first_peak, (space.start, *space.far_starts))
    if not np.isfinite(height := density(peak.point[None])[0]):
        return []
    for _ in range(_MOST_NEWTON_STEPS):
        peak, height, found = newton_step(density, peak, height)
        if found:
            break
    return [mode.peak for mode in find_modes(density, peak, others, space.mirrors())]


def find_mode(kind: Callable[[Problem], Target], problem: Problem, job: Job, near: Array | None = None) -> Parameters:
    """The one that is reached from ``near``, or else from the usual start. Its coordinates are its "point"."""
    space = problem.space
    start = _first_peak(space.start if near is None else near)
    peak, state = _climb(kind(problem), start, _MODE_STEPS, job, job.generator(0))
    return Parameters(state.parameters | {"point": peak.point})


def _first_peak(point: Array) -> Peak:
    return Peak(point, _FIRST_WIDTH * np.eye(len(point)))


def _climb(target: Target, peak: Peak, most: int, job: Job, rng: Rng) -> tuple[Peak, State]:
    space, latent, found, steps = target.space, None, not target.space.dimension, 0
    while True:
        state = _settled(target, peak.point, latent, job, rng)
        if found or steps == most:
            return peak, state
        latent, steps = state.latent, steps + 1
        height = state.log_likelihood + space.at(peak.point)[1]
        del state  # at a million sites, a state is 400 MB
        peak, _, found = newton_step(Posterior(target, latent, job), peak, height)


def _settled(target: Target, point: Array, latent: object, job: Job, rng: Rng) -> State:
    def work() -> State:
        return target.settle(target.state(target.space.at(point)[0], latent), rng)

    try:
        return job.pool.call(work)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The model cannot be evaluated on these data. Check for extreme values and for priors in the wrong units."
        ) from error
