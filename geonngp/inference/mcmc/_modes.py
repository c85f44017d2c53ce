"""The modes of the posterior density of θ, from which warm-up starts: the main one, and any secondary ones."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.inference.mcmc._metropolis import Position
from geonngp.inference.mcmc._newton import Density, Mode, newton_step
from geonngp.inference.mcmc._runner import Job
from geonngp.inference.mcmc._target import State, Target
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._space import ParameterSpace
from geonngp.nngp._weights import MANY_SITES

_MOST_FLATTENED = 5.0  # the factor by which differences may lower a curvature from the average information
Read = TypeVar("Read")
_MOST_NEWTON_STEPS = 40  # a handful is usual, so this only ends a climb that is lost
_FEW_NEWTON_STEPS = 2  # after a climb in the search for other modes, during which the latent part stood still
_MODE_STEPS = 10  # where only predictions are wanted, which the last small steps do not change
_COARSE_SITES = MANY_SITES  # a prefix of this size finds the neighbourhood of the mode, with the same kernels
_COARSENING = 8  # so that all the coarse levels together cost a seventh of the last
_FIRST_WIDTH = 0.05  # of θ's coordinates, for the first finite differences
_DISPERSIONS = (2.5, 1.0)  # of a chain's start, in posterior standard deviations
_MOST_STEPS = 15  # enough to cross the whole prior at the longest step
_APART = 3.0  # in standard deviations: a climb that comes this near a known mode is on its way there
_HOPELESS = 10.0  # a climb is given up if it is further below the best than this many times its last step's gain
_FAR_BELOW = 100.0  # from this far down, a climb is given up if the straight way to the known mode only rises
_NEGLIGIBLE = 9.0  # in log-mass: a mode this far below the best holds about one draw in 10,000
_LOCAL = 0.25  # of the proposals' spread, which may span two summits, for the differences that give one's own
_VALLEY = 1.0  # in log-density: with no deeper dip between them, two summits are parts of one


class PosteriorDensity(Density):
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
        """Probe with the average information, which takes 2d evaluations where differences take d(d + 3)/2."""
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
    mode, found, tried = _first_mode(space.start), [], 2
    if count >= _COARSE_SITES and space.dimension and (coarse := problem.prefix(count)) is not None:
        rough = find_start(kind, coarse, job, rng)
        mode, *found = (Mode(each.point, each.frame / np.sqrt(_COARSENING)) for each in (rough.mode, *rough.others))
        tried = 1  # a prefix has no close sites, so it cannot see a mode with a short range
        del rough
    start = _climb(kind(problem), mode, _MOST_NEWTON_STEPS, job, rng)
    if not space.q or not space.dimension:
        return start
    others = found + list(map(_first_mode, space.far_starts(start.mode.point)[:tried]))
    best, *others = find_modes(
        PosteriorDensity(start.target, start.state.latent, job), start.mode, others, space.mirrors()
    )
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
        mode, _, found = newton_step(PosteriorDensity(target, latent, job), mode, height)


def _adapted(target: Target, point: Array, latent: object, rng: Rng) -> tuple[Target, State]:
    try:
        return target.adapted(target.state(target.space.at(point)[0], latent), rng)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The model cannot be evaluated on these data. Check for extreme values and for priors in the wrong units."
        ) from error


class _LocalMode(NamedTuple):
    mode: Mode
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.mode.frame)[1])

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.mode.frame, point - self.mode.point)))


def find_modes(density: Density, known: Mode, starts: Sequence[Mode], mirrors: Array) -> list[Mode]:
    """Return the known mode and the others that matter, the heaviest first.

    Each row of ``mirrors`` is a change of signs.
    """
    found_modes = [_LocalMode(known, density(known.point[None])[0])]
    for start in chain(starts, _images(density, found_modes, mirrors)):
        if (local := _ascend(density, start, found_modes)) is not None and _is_parted(density, local, found_modes):
            found_modes.append(local)
    found_modes.sort(key=lambda local: -local.log_mass)
    return [local.mode for local in found_modes if local.log_mass > found_modes[0].log_mass - _NEGLIGIBLE]


def with_mirrors(density: Density, top: Mode, mirrors: Array) -> list[Mode]:
    """Return the modes around one that the proposals have reached since the search. The heaviest is first."""
    if not len(mirrors):
        return [top]
    local = newton_step(density, Mode(top.point, _LOCAL * top.frame), density(top.point[None])[0])[0]
    modes = find_modes(density, local, [], mirrors)
    return modes if len(modes) > 1 or modes[0] is not local else [top]


def _images(density: Density, found_modes: list[_LocalMode], mirrors: Array) -> Iterator[Mode]:
    """Yield the mirror images of the heaviest mode that a dip in the density parts from it."""
    for signs in mirrors:
        local = max(found_modes, key=lambda local: local.log_mass)
        image = Mode(signs * local.mode.point, signs[:, None] * local.mode.frame)
        if local.distance(image.point) > _APART:
            there, halfway = density(np.array([image.point, (image.point + local.mode.point) / 2]))
            if there + local.height > 2 * halfway:
                yield image


def _ascend(density: Density, mode: Mode, found_modes: list[_LocalMode]) -> _LocalMode | None:
    height, best = density(mode.point[None])[0], max(local.height for local in found_modes)
    for step in range(_MOST_STEPS if np.isfinite(height) else 0):
        before, (mode, height, found) = height, newton_step(density, mode, height)
        if any(local.distance(mode.point) < _APART for local in found_modes):
            return None
        if found:
            return _LocalMode(mode, height)
        if step and best - height > _NEGLIGIBLE + _HOPELESS * (height - before):
            return None
        if (
            step
            and best - height > _FAR_BELOW
            and (np.diff([height, *_between(density, mode, found_modes[0]), best]) > 0).all()
        ):
            return None
    return _LocalMode(mode, height) if height > best else None


def _between(density: Density, mode: Mode, local: _LocalMode) -> Array:
    return density(np.linspace(mode.point, local.mode.point, 5)[1:-1])


def _is_parted(density: Density, new: _LocalMode, found_modes: list[_LocalMode]) -> bool:
    for local in found_modes:
        if (
            _between(density, new.mode, local).min() > min(local.height, new.height) - _VALLEY
            and new.height < local.height + _NEGLIGIBLE
        ):
            return False
    return True
