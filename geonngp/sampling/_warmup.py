"""Warm-up of the Metropolis kernel, which ends in an immutable `Tuning`.

    modes -> target -> surrogate and proposal -> pilot -> tuning
               ^                  ^                |
               +------------------+----------------+  while the pilot mixes badly

Each window starts from where the last pilot has been, as in Stan's windowed adaptation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model._problem import Problem
from geonngp.model.structures._static import Static
from geonngp.process._graph import Graph
from geonngp.sampling._density import Posterior
from geonngp.sampling._metropolis import MetropolisChain, Position, Tuning
from geonngp.sampling._modes import with_mirrors
from geonngp.sampling._newton import Mode, newton_step
from geonngp.sampling._pilot import autocorrelation_time, run_pilot, sweeps_per_draw
from geonngp.sampling._runner import Draws, Job, Run
from geonngp.sampling._start import Start, find_start
from geonngp.sampling._target import Target
from geonngp.sampling.proposals._gradient import GradientCorrection
from geonngp.sampling.proposals._learning import ProposalLearner
from geonngp.sampling.proposals._walk import first_size, resized

_WINDOWS, _PILOT_GROWTH = 3, 2  # the most, and how much longer each one's pilot is than the last
# The first pilot has about this many sites and rows in all its sweeps, within limits on their number.
_PILOT_COST, _PILOT_LIMITS = 1.2e6, (12, 100)
_COST_POWER = 1.5  # of the number of varying terms, in the cost of a sweep
_MEASURED_FROM = 60  # sweeps: a shorter pilot shows an acceptance rate, but no autocorrelation time
_GOOD_TIME = 4.0  # an autocorrelation time that another window would not repay
_MOST_SWEEPS = 8  # per draw, before the run is extended
_RELIABLE, _SWEEPS_PER_WALK = 0.5, (2, 12)  # a rate of acceptance; how rare the walk is, below it and above
_SWEEPS_PER_REFRESH = 4  # where θ hardly depends on the latent part
_LATENTS = 8  # states of the latent part, over which that dependence is measured
_NEGLIGIBLE_SHIFT = 0.5  # of θ by the latent part, in standard deviations: it is not worth correcting
_WIDENING, _MOST_SHIFT = 1.5, 6.0  # the surrogate is learnt over so many times the squared shift more, up to this shift
_ANCHORS_EACH = 4  # per parameter: the places from a pilot to which a target is tuned, beside a step along each axis
_OLD_SHAPE = 0.2  # the share of the last covariance in the next, so that it cannot collapse where a pilot stuck


def sample_metropolis(kind: Callable[[Problem], Target], structure: Static, graph: Graph, job: Job) -> Draws:
    tuning, positions, modes = warm_up(kind, structure.problem(graph), job)
    chains = [MetropolisChain(tuning, start, job, job.generator(1, k)) for k, start in enumerate(positions)]
    del positions
    run = Run(structure, chains, job, tuning.sweeps_per_draw, (structure.field_count, len(graph)))
    del tuning, chains  # at a million sites they hold as much memory as the surfaces are about to take
    draws = run.draws()
    if modes > 1:
        draws.notes.append(
            f"The data allow {modes} distinct readings of the spatial pattern (modes), such as a short range and a "
            "long one. Chains were started in each, and could jump between them."
        )
    return draws


class _Pilot(NamedTuple):
    positions: list[Position]
    visited: Array  # θ's coordinates, (sweeps of all chains, d)
    rate: float  # of acceptance of the independent steps
    time: float  # the autocorrelation time
    walk_chances: list[float]


def warm_up(kind: Callable[[Problem], Target], problem: Problem, job: Job) -> tuple[Tuning, list[Position], int]:
    """Return the tuning, where each chain is to start, and the number of modes."""
    rng, d = job.generator(0), problem.space.dimension
    cost = (len(problem.rows.site) + len(problem.graph)) * max(problem.space.q, 1) ** _COST_POWER
    length = int(np.clip(min(_PILOT_COST / cost, job.draws), *_PILOT_LIMITS))
    whole = find_start(kind, problem, job, rng)
    start, learner, correction = _learn(_tuned(whole, np.empty((0, d)), job, 0), job, 0)
    if learner and start.target.marginal and (higher := learner.higher_mode()):
        start, learner, correction = _learn(_tuned(_moved(whole, start, higher, job), np.empty((0, d)), job, 1), job, 1)
    del whole
    positions = job.pool.map(lambda k: start.apart(k, job.generator(9, k)), range(job.chains))
    size, rate = first_size(d), 1.0
    for window in range(_WINDOWS):
        tuning = _tuning(start.target, learner, correction, size, rate)
        positions, visited, rate, time, chances = _pilot(tuning, positions, job, window, length * _PILOT_GROWTH**window)
        size = resized(size, d, chances)
        if learner is None or time < _GOOD_TIME or window + 1 == _WINDOWS or length * _PILOT_GROWTH**window > job.draws:
            break
        if not start.target.marginal:
            start = _tuned(_centred(start, visited, job), visited, job, 2 + window)
            start, learner, correction = _learn(start, job, 2 + window)
            positions = job.pool.map(start.carried, positions)
        assert learner is not None
        learner.revisit(visited)
    tuning = replace(
        _tuning(start.target, learner, correction, size, rate), sweeps_per_draw=sweeps_per_draw(time, _MOST_SWEEPS)
    )
    return tuning, positions, 1 + len(start.others)


def _tuning(
    target: Target, learner: ProposalLearner | None, correction: GradientCorrection | None, size: float, rate: float
) -> Tuning:
    per_refresh = _SWEEPS_PER_REFRESH if target.marginal and not correction else 1
    if learner is None:
        return Tuning(target, None, None, np.empty((0, 0)), 1, per_refresh)
    walk = size * learner.spread().frame
    return Tuning(target, learner.proposal(), correction, walk, _SWEEPS_PER_WALK[rate > _RELIABLE], per_refresh)


def _pilot(tuning: Tuning, positions: list[Position], job: Job, window: int, length: int) -> _Pilot:
    if tuning.proposal is None and tuning.target.marginal:  # its draws are independent
        return _Pilot(positions, np.empty((0, 0)), 1.0, 1.0, [])
    chains = [MetropolisChain(tuning, start, job, job.generator(2, window, k)) for k, start in enumerate(positions)]
    positions.clear()  # each holds a factorisation
    traces, d = run_pilot([chain.pilot_sweep for chain in chains], job, length), tuning.target.space.dimension
    rates = [np.mean(chain.chances[0] or 1.0) for chain in chains]
    rate = max(float(np.mean(rates) + min(rates)) / 2, 1 / length)
    time = max(2 / rate - 1, autocorrelation_time(traces[:, length // 10 :]) if length >= _MEASURED_FROM else 1)
    visited, chances = np.vstack(traces[:, length // 10 :, :d]), [each for chain in chains for each in chain.chances[1]]
    return _Pilot([chain.position for chain in chains], visited, rate, time, chances)


def _tuned(start: Start, visited: Array, job: Job, stage: int) -> Start:
    """Tune the target to the mode, to a step along each axis, and to places that are spread over those ``visited``."""
    (target, mode, state, others), rng = start, job.generator(3, stage)
    anchors = _spread_over(visited, mode, _ANCHORS_EACH * len(mode.point))
    around = target.space.decode(np.vstack([mode.point + mode.frame.T, anchors]))
    if not others:  # the coefficients of one mode say little about those of another
        target = job.pool.call(target.reduced, state.parameters, around, rng)
    if target is not start.target:
        state = job.pool.call(target.state, state.parameters, state.latent)
    target, state = job.pool.call(target.tuned, state, around, rng)
    return Start(target, mode, state, others)


def _spread_over(points: Array, mode: Mode, count: int) -> Array:
    """Choose in turn the point that is furthest from the mode and from those chosen, in standard deviations."""
    white = np.linalg.solve(mode.frame, (points - mode.point).T).T
    distances, chosen = (white**2).sum(axis=1), list[int]()
    while len(chosen) < count and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((white - white[chosen[-1]]) ** 2).sum(axis=1))
    return points[chosen]


def _moved(whole: Start, start: Start, higher: Mode, job: Job) -> Start:
    """The surrogate has climbed further than the search for modes, which so has not seen this mode's mirror images."""
    target, latent, others = whole.target, start.state.latent, start.others
    if not others:
        higher, *others = with_mirrors(Posterior(start.target, latent, job), higher, target.space.mirrors())
    return Start(target, higher, job.pool.call(target.state, target.space.at(higher.point)[0], latent), others)


def _centred(start: Start, visited: Array, job: Job) -> Start:
    """Take the middle of a pilot for the mode, and its covariance for the curvature."""
    old = start.mode.frame @ start.mode.frame.T
    sizes, axes = np.linalg.eigh((1 - _OLD_SHAPE) * np.atleast_2d(np.cov(visited.T)) + _OLD_SHAPE * old)
    frame = axes * np.sqrt(sizes)
    point = visited[np.linalg.norm(np.linalg.solve(frame, (visited - visited.mean(axis=0)).T), axis=0).argmin()]
    point, state = job.pool.call(start.carried, Position(point, start.state))
    return start._replace(mode=Mode(point, frame), state=state)


def _learn(start: Start, job: Job, stage: int) -> tuple[Start, ProposalLearner | None, GradientCorrection | None]:
    """Learn the proposal, with a correction if θ depends on the latent part."""
    (target, mode, state, others), rng = start, job.generator(4, stage)
    if not len(mode.point):
        return start, None, None
    correction, power = None, 1.0
    if (target.problem.entangled or not target.marginal) and state.latent is not None:
        start, correction, shift = _dependence(start, job, stage)
        power = 1 / (1 + _WIDENING * min(shift / len(mode.point), _MOST_SHIFT)) if correction else 1.0
    density = Posterior(target, start.state.latent, job, power)
    return start, ProposalLearner(target.problem, density, power, [start.mode, *others], rng), correction


def _dependence(start: Start, job: Job, stage: int) -> tuple[Start, GradientCorrection | None, float]:
    """Return the start with a typical latent part, its correction, and the squared shift of θ by another one."""
    (target, mode, state, others), rng, states = start, job.generator(5, stage), []
    if (correction := job.pool.call(GradientCorrection.at, target, mode, state.latent)) is None:
        return start, None, 0.0
    for _ in range(_LATENTS):
        states.append(state := job.pool.call(target.refresh, state, rng))
    gradients = np.array(job.pool.map(lambda each: correction.gradient(each.latent), states))
    typical = np.linalg.norm(gradients - gradients.mean(axis=0), axis=1).argmin()
    state, gradients, wider = states[typical], gradients - gradients[typical], mode
    if not target.marginal and not stage:
        # The mode was found with pseudo-data that stood still, which tie θ down. Now they follow it, so it is wider.
        height = state.log_likelihood + target.space.at(mode.point)[1]
        wider = newton_step(Posterior(target, state.latent, job), mode, height)[0]
    shift = float(np.mean(np.sum((gradients @ np.linalg.solve(mode.frame, wider.frame)) ** 2, axis=1)))
    point, state = job.pool.call(start.carried, Position(wider.point, state))
    start = Start(target, Mode(point, wider.frame), state, others)
    if shift < _NEGLIGIBLE_SHIFT**2:
        return start, None, shift
    return start, job.pool.call(GradientCorrection.at, target, start.mode, state.latent), shift
