"""Where the chains start: the modes of θ, and a draw of the rest at the heaviest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._density import Posterior
from geonngp.sampling._metropolis import Position
from geonngp.sampling._modes import find_modes
from geonngp.sampling._newton import Mode, newton_step
from geonngp.sampling._runner import Job
from geonngp.sampling._target import State, Target

_MOST_NEWTON_STEPS = 40  # a handful is usual, so this only ends a climb that is lost
_FEW_NEWTON_STEPS = 2  # after a climb in the search for other modes, during which the latent part stood still
_MODE_STEPS = 10  # where only predictions are wanted, which the last small steps do not change
_COARSE_SITES = MANY_SITES  # a prefix of this size finds the neighbourhood of the mode, with the same kernels
_COARSENING = 8  # so that all the coarse levels together cost a seventh of the last
_FIRST_WIDTH = 0.05  # of θ's coordinates, for the first finite differences
_DISPERSIONS = (2.5, 1.0)  # of a chain's start, in posterior standard deviations


class Start(NamedTuple):
    target: Target
    mode: Mode
    state: State
    others: list[Mode]  # the secondary modes

    def _first_possible(self, points: list[Array], latent: object) -> Position:
        for point in points:
            parameters, log_prior = self.target.space.at(point)
            if log_prior > -np.inf and (state := self.target.try_state(parameters, latent)) is not None:
                return Position(point, state)
        return Position(self.mode.point.copy(), self.state)

    def apart(self, chain: int, rng: Rng) -> Position:
        """Start a chain. Chains take the modes in turn and start well off them, so R-hat shows if they never meet."""
        mode = [self.mode, *self.others][chain % (1 + len(self.others))]
        step = mode.frame @ rng.standard_normal(len(mode.point))
        return self._first_possible(
            [mode.point + width * step for width in _DISPERSIONS if len(step)], self.state.latent
        )

    def carried(self, position: Position) -> Position:
        """Evaluate this target at a position's point and latent part."""
        return self._first_possible([position.point], position.state.latent)


def find_start(kind: Callable[[Problem], Target], problem: Problem, job: Job, rng: Rng) -> Start:
    """Find the modes, first on ever shorter prefixes of the ordering."""
    space, count = problem.space, len(problem.graph) // _COARSENING
    mode, *others = map(_first_mode, space.starts)
    if count >= _COARSE_SITES and space.dimension and (coarse := problem.prefix(count)) is not None:
        rough = find_start(kind, coarse, job, rng)
        mode, *found = (Mode(each.point, each.frame / np.sqrt(_COARSENING)) for each in (rough.mode, *rough.others))
        others = found + others[:1]  # a prefix has no close sites, so it cannot see a mode with a short range
        del rough
    start = _climb(kind(problem), mode, _MOST_NEWTON_STEPS, job, rng)
    if not space.q or not space.dimension:
        return start
    best, *others = find_modes(Posterior(start.target, start.state.latent, job), start.mode, others, space.mirrors())
    if best is not start.mode:
        start = _climb(start.target, best, 0 if start.target.informative else _FEW_NEWTON_STEPS, job, rng)
    return start._replace(others=others)


def find_mode(kind: Callable[[Problem], Target], problem: Problem, job: Job, near: Array | None = None) -> Parameters:
    """Return the mode that is reached from ``near``, or else from the usual start. Its coordinates are its "point"."""
    first = _first_mode(problem.space.start if near is None else near)
    start = _climb(kind(problem), first, _MODE_STEPS, job, job.generator(0))
    return Parameters(start.state.parameters | {"point": start.mode.point})


def _first_mode(point: Array) -> Mode:
    return Mode(point, _FIRST_WIDTH * np.eye(len(point)))


def _climb(target: Target, mode: Mode, most: int, job: Job, rng: Rng) -> Start:
    space, latent, found, steps = target.space, None, not target.space.dimension, 0
    while True:
        target, state = job.pool.call(_adapted, target, mode.point, latent, rng)
        if found or steps == most:
            return Start(target, mode, state, [])
        latent, steps = state.latent, steps + 1
        height = state.log_likelihood + space.at(mode.point)[1]
        del state  # at a million sites, a state is 400 MB
        mode, _, found = newton_step(Posterior(target, latent, job), mode, height)


def _adapted(target: Target, point: Array, latent: object, rng: Rng) -> tuple[Target, State]:
    try:
        return target.adapted(target.state(target.space.at(point)[0], latent), rng)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The model cannot be evaluated on these data. Check for extreme values and for priors in the wrong units."
        ) from error
