"""The one Metropolis kernel, of the block, collapsed and response samplers.

A sweep is an independent proposal of θ, now and then a step of a random walk, and a refresh of the latent part.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._runner import Chain, Job
from geonngp.inference.mcmc._target import State, Target
from geonngp.inference.mcmc.proposals._gradient import GradientCorrection
from geonngp.inference.mcmc.proposals._proposal import AcceptanceVariable, Choice, Proposal, RejectionSampler
from geonngp.inference.mcmc.proposals._walk import acceptance
from geonngp.model.parameters._blocks import Parameters

_MOST_AHEAD = 4  # proposals prepared by spare threads: each holds a factorisation
# Of a step of the walk, in standard deviations of one of the mixture's components, times the root of the dimension.
_WALK_SIZES = (0.3, 3.0)


@dataclass(frozen=True)
class Tuning:
    """All that warm-up has learnt. The chains share it, and nothing changes it."""

    target: Target
    proposal: Proposal | None  # None if the priors fix all of θ
    correction: GradientCorrection | None
    walk_probability: float  # that a sweep has a step of the random walk, where the proposal can be relied on
    sweeps_per_refresh: int  # the latent part is also refreshed whenever it is kept
    sweeps_per_draw: float = 1.0
    # Below this log-density of the proposal's mixture, every sweep walks, and refreshes with care.
    tail: float = -np.inf


class Position(NamedTuple):
    point: Array  # θ's coordinates
    state: State


class MetropolisChain(Chain):
    def __init__(self, tuning: Tuning, start: Position, job: Job, rng: Rng) -> None:
        self._tuning, self._target, self._rng, self._helpers = tuning, tuning.target, rng, job.helpers
        self._point, self._state, self._log_prior = *start, tuning.target.space.at(start.point)[1]
        self._proposing_rng, self._uniform = rng.spawn(1)[0], AcceptanceVariable(rng)
        self._sampler = RejectionSampler(tuning.proposal, self._proposing_rng) if tuning.proposal else None
        self._current: Choice | None = None
        self._upcoming: deque[tuple[Choice, Parameters, Future[Any] | None]] = deque()
        self._ahead = (
            min(job.helpers.threads // job.chains, _MOST_AHEAD) if job.helpers and not tuning.correction else 0
        )
        self._sweeps = self._refreshed = 0
        self.accepted = 0.0  # the sum of the chances that the independent steps had

    @property
    def position(self) -> Position:
        return Position(self._point, self._state)

    def sweep(self) -> None:
        self._sweeps += 1
        if self._sampler is not None:
            self._independent_step(self._sampler)
            self._walk_step(self._sampler)
        if self._sweeps - self._refreshed >= self._tuning.sweeps_per_refresh:
            self._refresh()

    def _refresh(self) -> None:
        in_tail = self._current is not None and self._current.log_mixture < self._tuning.tail
        refresh = self._target.refresh_in_tail if in_tail else self._target.refresh
        self._state, self._refreshed = refresh(self._state, self._rng), self._sweeps

    def _independent_step(self, sampler: RejectionSampler) -> None:
        """Take an independence step.

        Uncorrected proposals do not depend on the state, so spare threads prepare the next. No draw changes.
        """
        correction, target, helpers = self._tuning.correction, self._target, self._helpers
        tilt = correction and correction.tilt(self._state.latent)
        while len(self._upcoming) <= self._ahead:
            choice = sampler.draw(tilt)
            parameters = target.augment(choice.parameters, self._proposing_rng)
            ahead = helpers.submit(target.prepare, parameters) if helpers and self._ahead else None
            self._upcoming.append((choice, parameters, ahead))
        (new, parameters, stage), self._current = self._upcoming.popleft(), self._current or sampler.at(self._point)
        state = target.try_state(parameters, self._state.latent, stage)
        back = sampler.log_density(self._current, tilt) - sampler.log_density(new, tilt)
        log_ratio = self._log_ratio(state, new.log_prior) + back
        self.accepted += acceptance(log_ratio)
        if self._uniform.passes(log_ratio) and state is not None:
            self._point, self._state, self._log_prior, self._current = new.point, state, new.log_prior, new

    def _walk_probability(self, choice: Choice | None) -> float:
        return (
            self._tuning.walk_probability
            if choice and choice.covered and choice.log_mixture > self._tuning.tail
            else 1.0
        )

    def _walk_step(self, sampler: RejectionSampler) -> None:
        """Take a random-walk step.

        Where the proposal is too rare, independent steps stick, so there every sweep has a step of the walk.
        """
        rng, target, roots, probability = (
            self._rng,
            self._target,
            sampler.proposal.mixture.roots,
            self._walk_probability(self._current),
        )
        if rng.random() >= probability:
            return
        size = np.exp(rng.uniform(*np.log(_WALK_SIZES))) / np.sqrt(len(self._point))
        point = self._point + size * roots[rng.integers(len(roots))] @ rng.standard_normal(len(self._point))
        parameters, log_prior = target.space.at(point)
        state = target.try_state(target.augment(parameters, rng), self._state.latent) if log_prior > -np.inf else None
        margin = self._log_ratio(state, log_prior) - np.log(probability) + rng.standard_exponential()
        if state is not None and margin > 0 and margin + np.log(self._walk_probability(new := sampler.at(point))) > 0:
            self._point, self._state, self._log_prior, self._current = point, state, log_prior, new

    def _log_ratio(self, state: State | None, log_prior: float) -> float:
        if state is None:
            return -np.inf
        return state.log_likelihood + log_prior - self._state.log_likelihood - self._log_prior

    def pilot_sweep(self) -> Array:
        """Sweep, and return θ's coordinates and γ."""
        self.sweep()
        return np.concatenate([self._point, self._target.gamma(self._state, self._rng)])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        target = self._target
        if (with_fields or target.problem.grouped) and self._refreshed < self._sweeps:
            self._refresh()
        self.gave_up = target.gave_up(self._state)
        return target.record(self._state, self._rng), target.fields(self._state) if with_fields else None
