"""Warm-up: from a model to an immutable tuning, by way of its modes, a surrogate and a pilot run.

modes -> target -> surrogate and proposal -> pilot -> tuning
               ^   ^             |     ^            |
               |   +-------------+     +------------+  once, if the pilot mixes badly
               |   while the posterior is wider     |
               +------------------------------------+

Only a target with pseudo-data is tuned again. Each pass starts from what the last has seen, as in Stan's windows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.mcmc._metropolis import MetropolisChain, Position, Tuning
from geonngp.inference.mcmc._modes import PosteriorDensity, Start, find_start, with_mirrors
from geonngp.inference.mcmc._newton import Mode, newton_step
from geonngp.inference.mcmc._runner import Chain, Draws, Job, Run
from geonngp.inference.mcmc._target import Target
from geonngp.inference.mcmc.proposals._gradient import GradientCorrection
from geonngp.inference.mcmc.proposals._learning import ProposalLearner
from geonngp.model._problem import Problem
from geonngp.model.structures._structure import Structure

_SHORTEST_PILOT = 80  # sweeps: fewer say little about an autocorrelation time
_DRAWS_PER_EFFECTIVE_DRAW = 2.0  # so that the default 1,000 draws are worth about 500
# A pilot has about this many sites and rows in all its sweeps, within limits on their number.
_PILOT_COST, _PILOT_LIMITS = 1.2e6, (12, 100)
_COST_POWER = 1.5  # of the number of varying terms, in the cost of a sweep
_MEASURED_FROM = 60  # sweeps: a shorter pilot shows an acceptance rate, but no autocorrelation time
_GOOD_TIME = 4.0  # an autocorrelation time that more learning would not repay
_MOST_SWEEPS, _MOST_FIRST_SWEEPS = 8, 2  # per draw, in a run of a fixed length and in one that can be extended
# Of a walk in a sweep: in case the surrogate is wrong; and where θ has tails in which it is tied to the latent part.
_WALK_PROBABILITY, _WIDE_WALK_PROBABILITY = 0.03, 0.35
_TAIL = 0.25  # the share of the surrogate that counts as those tails, where every sweep walks
_SWEEPS_PER_REFRESH = 4  # where θ hardly depends on the latent part
_LATENTS = 8  # states of the latent part, over which that dependence is measured
_NEGLIGIBLE_SHIFT = 0.3  # of θ by the latent part, in standard deviations: it is not worth correcting
_WIDENING, _MOST_SHIFT = 1.5, 6.0  # the surrogate is learnt over so many times the squared shift more, up to this shift
_ANCHORS_EACH = 5  # per parameter: the places from a pilot to which a target is tuned, beside a step along each axis
_LIKELY, _MOST_ANCHORINGS = 300, 3  # draws of the surrogate that stand in for a pilot, and how often they may
_WIDE, _GROWTH = 0.25, 1.2  # an sd of θ, as a share of a large change; and its ratio to the one that was tuned to
_BEYOND = 1.3  # times as far from the mode as the pilot went, since the run will go further
_OLD_SHAPE = 0.2  # the share of the last covariance in the next, so that it cannot collapse where a pilot stuck


def run_pilot(steps: Sequence[Callable[[], Array]], job: Job, length: int) -> Array:
    """Call each chain's step so many times. Return what they monitor, as (chains, sweeps, quantities)."""

    def once(step: Callable[[], Array]) -> Array:
        checkpoint()
        job.bar.update()
        return step()

    return np.array(job.pool.map(lambda step: [once(step) for _ in range(length)], steps))


def autocorrelation_time(traces: Array) -> float:
    """Return the longest integrated autocorrelation time in (chains, sweeps, quantities), by Geyer's (1992) pairs."""
    length = traces.shape[1] // 2 * 2
    traces = traces[:, :length, np.ptp(traces, axis=(0, 1)) > 0]
    spectrum = np.fft.rfft(traces - traces.mean(axis=(0, 1)), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0)
    pairs = np.minimum.accumulate((covariance[::2] + covariance[1::2]) / covariance[0], axis=0)
    return float((2 * np.maximum(pairs, 0).sum(axis=0) - 1).max(initial=1.0))


def sweeps_per_draw(time: float, most: float) -> float:
    """Return the thinning that suits this autocorrelation time."""
    return float(np.clip(time / _DRAWS_PER_EFFECTIVE_DRAW, 1, most))


class AdaptiveChain(Chain):
    """A Gibbs sampler whose random walks tune themselves in pilot sweeps, and only there."""

    def update(self, adapt: bool) -> None:
        raise NotImplementedError

    def monitor(self) -> Array:
        """Return the numbers whose autocorrelation decides the thinning."""
        raise NotImplementedError

    def sweep(self) -> None:
        self.update(adapt=False)

    def pilot_sweep(self) -> Array:
        self.update(adapt=True)
        return self.monitor()


def adapt(chains: Sequence[AdaptiveChain], job: Job, burn_in: int, length: int, most: float) -> float:
    """Let the chains reach the posterior and tune themselves. Return the sweeps per draw, up to ``most``."""
    steps = [chain.pilot_sweep for chain in chains]
    run_pilot(steps, job, burn_in)
    traces = run_pilot(steps, job, min(length, max(job.draws, _SHORTEST_PILOT)))
    return sweeps_per_draw(autocorrelation_time(traces), most)


def sample_metropolis(kind: Callable[[Problem], Target], structure: Structure, problem: Problem, job: Job) -> Draws:
    tuning, positions, modes = warm_up(kind, problem, job)
    chains = [MetropolisChain(tuning, start, job, job.generator(1, k)) for k, start in enumerate(positions)]
    del positions
    run = Run(structure, chains, job, tuning.sweeps_per_draw, (structure.field_count, len(problem.graph)))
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


def warm_up(kind: Callable[[Problem], Target], problem: Problem, job: Job) -> tuple[Tuning, list[Position], int]:
    """Return the tuning, where each chain is to start, and the number of modes."""
    rng = job.generator(0)
    cost = (len(problem.rows.site) + len(problem.graph)) * max(problem.space.q, 1) ** _COST_POWER
    length = int(np.clip(min(_PILOT_COST / cost, job.draws), *_PILOT_LIMITS))
    start, learner, correction = _first_learning(find_start(kind, problem, job, rng), job, rng)
    if learner is not None:
        learner.refine()
    positions = job.pool.map(lambda k: start.apart(k, job.generator(9, k)), range(job.chains))
    tuning = _tuning(start.target, learner, correction)
    pilot = _pilot(tuning, positions, job, length, rng)
    if learner is not None and pilot.time > _GOOD_TIME and length < job.draws:
        if not start.target.marginal:
            places = np.vstack([pilot.visited, learner.likely(len(pilot.visited))])
            start, learner, correction = _learn(_tuned(_centred(start, places, job), places, job, rng), job, rng)
            pilot.positions[:] = job.pool.map(start.carried, pilot.positions)
        learner.revisit(pilot.visited)
        tuning = _tuning(start.target, learner, correction)
        pilot = _pilot(tuning, pilot.positions, job, length, rng)
    sweeps = sweeps_per_draw(pilot.time, _MOST_SWEEPS if job.suffices is None else _MOST_FIRST_SWEEPS)
    walks = min(tuning.walk_probability, max(1 - pilot.rate, _WALK_PROBABILITY))
    return replace(tuning, walk_probability=walks, sweeps_per_draw=sweeps), pilot.positions, 1 + len(start.others)


def _first_learning(
    found: Start, job: Job, rng: Rng
) -> tuple[Start, ProposalLearner | None, GradientCorrection | None]:
    """Learn the proposal around the modes, and again wherever that shows the target to be tuned to the wrong places."""
    nowhere = np.empty((0, len(found.mode.point)))
    start = _tuned(found, nowhere, job, rng)
    if not nowhere.shape[1]:
        return start, None, None
    start, learner, correction = _learn(start, job, rng, widen=not start.target.marginal)
    if start.target.marginal:
        learner.refine()
        if higher := learner.higher_mode():
            return _learn(_tuned(_moved(found, start, higher, job), nowhere, job, rng), job, rng)
        return start, learner, correction
    for done in range(_MOST_ANCHORINGS):
        places = learner.likely(_LIKELY)
        if not _is_wide(start.target, places) or (done and not _has_grown(start.mode, places)):
            break
        start, learner, correction = _learn(_tuned(_centred(start, places, job), places, job, rng), job, rng)
    return start, learner, correction


def _is_wide(target: Target, places: Array) -> bool:
    """Tell whether θ varies by so much of itself that pseudo-data which are linear in it will not do."""
    parameters = target.space.decode(places)
    return bool((target.space.features(parameters).std(axis=0) > _WIDE * target.space.feature_units(parameters)).any())


def _has_grown(mode: Mode, places: Array) -> bool:
    white = np.linalg.solve(mode.frame, (places - mode.point).T)
    return bool(np.linalg.norm(white, 2) > _GROWTH * (np.sqrt(len(places)) + np.sqrt(len(mode.point))))


def _tuning(target: Target, learner: ProposalLearner | None, correction: GradientCorrection | None) -> Tuning:
    per_refresh = _SWEEPS_PER_REFRESH if target.marginal and not correction else 1
    if learner is None:
        return Tuning(target, None, None, 0.0, per_refresh)
    if target.marginal or not _is_wide(target, places := learner.likely(_LIKELY)):
        return Tuning(target, learner.proposal(), correction, _WALK_PROBABILITY, per_refresh)
    proposal = learner.proposal()
    tail = float(np.quantile(proposal.mixture.log_density(places), _TAIL))
    return Tuning(target, proposal, correction, _WIDE_WALK_PROBABILITY, per_refresh, tail=tail)


def _pilot(tuning: Tuning, positions: list[Position], job: Job, length: int, rng: Rng) -> _Pilot:
    if tuning.proposal is None and tuning.target.marginal:  # its draws are independent
        return _Pilot(positions, np.empty((0, 0)), 1.0, 1.0)
    chains = [MetropolisChain(tuning, start, job, own) for start, own in zip(positions, rng.spawn(job.chains))]
    positions.clear()  # each holds a factorisation
    traces, d = run_pilot([chain.pilot_sweep for chain in chains], job, length), tuning.target.space.dimension
    rates = [chain.accepted / length if tuning.proposal else 1.0 for chain in chains]
    rate = max(float(np.mean(rates) + min(rates)) / 2, 1 / length)
    time = max(2 / rate - 1, autocorrelation_time(traces[:, length // 10 :]) if length >= _MEASURED_FROM else 1)
    return _Pilot([chain.position for chain in chains], np.vstack([*traces[:, length // 10 :, :d]]), rate, time)


def _tuned(start: Start, visited: Array, job: Job, rng: Rng) -> Start:
    """Tune the target to the mode, to a step along each axis, and to places that are spread over those ``visited``."""
    target, mode, state, others = start
    far = _BEYOND * (_spread_over(visited, mode, _ANCHORS_EACH * len(mode.point)) - mode.point)
    around, anchors = (target.space.decode(mode.point + np.vstack([mode.frame.T, each])) for each in (far[:0], far))
    if not others:  # the coefficients of one mode say little about those of another
        target = job.pool.call(target.reduced, state.parameters, around, rng)
    if target is not start.target:
        state = job.pool.call(target.state, state.parameters, state.latent)
    target, state = job.pool.call(target.tuned, state, anchors, rng)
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
    """Start again from a mode that the surrogate found, and look for its mirror images too."""
    target, latent, others = whole.target, start.state.latent, start.others
    if not others:
        higher, *others = with_mirrors(PosteriorDensity(start.target, latent, job), higher, target.space.mirrors())
    return Start(target, higher, job.pool.call(target.state, target.space.at(higher.point)[0], latent), others)


def _centred(start: Start, visited: Array, job: Job) -> Start:
    """Take the middle of a pilot for the mode, and its covariance for the curvature."""
    old = start.mode.frame @ start.mode.frame.T
    sizes, axes = np.linalg.eigh((1 - _OLD_SHAPE) * np.atleast_2d(np.cov(visited.T)) + _OLD_SHAPE * old)
    frame = axes * np.sqrt(sizes)
    point = visited[np.linalg.norm(np.linalg.solve(frame, (visited - visited.mean(axis=0)).T), axis=0).argmin()]
    point, state = job.pool.call(start.carried, Position(point, start.state))
    return start._replace(mode=Mode(point, frame), state=state)


def _learn(
    start: Start, job: Job, rng: Rng, widen: bool = False
) -> tuple[Start, ProposalLearner, GradientCorrection | None]:
    """Learn the proposal, with a correction if θ depends on the latent part."""
    target, correction, power = start.target, None, 1.0
    if (target.problem.entangled or not target.marginal) and start.state.latent is not None:
        start, correction, shift = _dependence(start, job, rng, widen)
        power = 1 / (1 + _WIDENING * min(shift / target.space.dimension, _MOST_SHIFT)) if correction else 1.0
    density = PosteriorDensity(target, start.state.latent, job, power)
    return start, ProposalLearner(target.problem, density, power, [start.mode, *start.others], rng), correction


def _dependence(start: Start, job: Job, rng: Rng, widen: bool) -> tuple[Start, GradientCorrection | None, float]:
    """Return the start with a typical latent part, its correction, and the squared shift of θ by another one."""
    (target, mode, state, others), states = start, []
    if (correction := job.pool.call(GradientCorrection.at, target, mode, state.latent)) is None:
        return start, None, 0.0
    for _ in range(_LATENTS):
        states.append(state := job.pool.call(target.refresh, state, rng))
    gradients = np.array(job.pool.map(lambda each: correction.gradient(each.latent), states))
    typical = np.linalg.norm(gradients - gradients.mean(axis=0), axis=1).argmin()
    state, gradients, wider = states[typical], gradients - gradients[typical], mode
    if widen:
        # The mode was found with pseudo-data that stood still, which tie θ down. Now they follow it, so it is wider.
        height = state.log_likelihood + target.space.at(mode.point)[1]
        wider = newton_step(PosteriorDensity(target, state.latent, job), mode, height)[0]
    shift = float(np.mean(np.sum((gradients @ np.linalg.solve(mode.frame, wider.frame)) ** 2, axis=1)))
    point, state = job.pool.call(start.carried, Position(wider.point, state))
    start = Start(target, Mode(point, wider.frame), state, others)
    if shift < _NEGLIGIBLE_SHIFT**2:
        return start, None, shift
    return start, job.pool.call(GradientCorrection.at, target, start.mode, state.latent), shift
