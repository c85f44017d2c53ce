"""The chain of the block, collapsed and response samplers: steps and walks in θ, and refreshes of the rest."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling._runner import Chain, Job
from geonngp.sampling._target import State, Target
from geonngp.sampling.proposals._bar import Bar
from geonngp.sampling.proposals._gradient import GradientCorrection
from geonngp.sampling.proposals._independent import Candidates, SurrogateProposal
from geonngp.sampling.proposals._learning import LearntProposal
from geonngp.sampling.proposals._sieve import ScreeningSieve, Sieve
from geonngp.sampling.proposals._walk import Walk, acceptance
from geonngp.sampling.proposals.mixtures._student_mixture import Mixture

INDEPENDENT = 0.8  # independent steps accepted this often need no help
_RELIABLE = 0.5  # and these need no walk beside each
_FEW_ROWS = 1000  # except with few data, when walks are cheap and the posterior has long tails
_SPARE, _SPARE_FEW = 20, 4  # even so, every so many sweeps take a walk, in case the surrogate has missed a region
_MOST_AHEAD = 4  # proposals prepared by spare threads: each holds a factorisation
_HIGHER_CAP = 3  # under a gradient correction, which favours a small part of the candidates
_MANY_ROWS = 10_000  # and from here on, when candidates cost little beside an evaluation
_SCREENED_CAP = 32  # up to this, too many candidates would pass a screen for it to pay


def sweeps_per_walk(rate: float, rows: int, corrected: bool) -> int:
    """For independent steps that are accepted at this rate."""
    if rows < _FEW_ROWS:
        return _SPARE_FEW if rate > INDEPENDENT and not corrected else 1
    return 1 if rate < _RELIABLE else _SPARE


class _Upcoming(NamedTuple):
    candidate: Candidates
    parameters: Parameters
    stage: Future[Any] | None


class MetropolisChain(Chain):
    def __init__(
        self, target: Target, point: Array, state: State, jumps: Mixture | None, job: Job, number: int
    ) -> None:
        """``jumps`` proposes values around each of the posterior's modes, if it has several."""
        self._target, self._point, self._state, self._job, self._number = target, point, state, job, number
        self._jumps = jumps
        self._rng = job.generator(1, number)
        self._log_prior, self._bar = target.space.at(point)[1], Bar(self._rng)
        self._proposal: SurrogateProposal | None = None
        self._sweeps, self._uses, self._independent = 0, 0, False
        self._refreshed, self._jump_every = 0, 1  # at this sweep; in so many

    def use(self, proposal: LearntProposal, correction: GradientCorrection | None, rate: float) -> None:
        """Take up these proposals, of which about ``rate`` are accepted."""
        if self._proposal is None:
            self._walk = Walk(proposal.spread())
        self._proposal, self._correction, self._uses = proposal, correction, self._uses + 1
        self._independent = rate > INDEPENDENT and correction is None
        rows = len(self._target.problem.rows.site)
        self._walk_every = sweeps_per_walk(rate, rows, correction is not None)
        self._jump_every = 1
        if self._jumps is not None and rows >= _MANY_ROWS:  # the surrogate knows the modes too
            self._jump_every = self._walk_every = self._walk_every * (1 if rate < _RELIABLE else 2)
        self._current: Candidates | None = None
        self._chances: list[float] = []
        rng = self._job.generator(2, self._number, self._uses)
        cap = proposal.cap() * (_HIGHER_CAP if correction or rows >= _MANY_ROWS else 1)
        self._sieve = (ScreeningSieve if cap > _SCREENED_CAP and not correction else Sieve)(proposal, cap, rng)
        self._upcoming = self._run_ahead(self._sieve, rng)

    def acceptance_rate(self) -> float:
        return float(np.mean(self._chances))

    def _run_ahead(self, sieve: Sieve, rng: Rng) -> Iterator[_Upcoming]:
        """Uncorrected proposals do not depend on the state, so spare threads prepare the next ones.

        The draws stay the same.
        """
        helpers, queue = self._job.helpers, deque[_Upcoming]()
        depth = min(helpers.threads // self._job.chains, _MOST_AHEAD) if helpers else 0
        while True:
            candidate = sieve.one()
            parameters = self._target.augment(candidate.parameters, rng)
            stage = helpers.submit(self._target.prepare, parameters) if helpers else None
            queue.append(_Upcoming(candidate, parameters, stage))
            if len(queue) > depth:
                yield queue.popleft()

    def sweep(self, adapt: bool) -> None:
        self._sweeps += 1
        if self._proposal is not None:
            self._independent_step(self._proposal)
            if self._sweeps % self._walk_every == 0:
                self._walk_step(adapt)
        if self._jumps is not None and self._sweeps % self._jump_every == 0:
            point = self._jumps.draw(1, self._rng)[0]
            there, here = self._jumps.log_density(np.array([point, self._point]))
            self._try(point, here - there)
        # Where θ hardly depends on the latent part, that is mostly refreshed only when its surface is kept.
        if not self._independent or self._sweeps - self._refreshed >= _SPARE or (adapt and self._sweeps % 2):
            self._refresh()

    def _refresh(self) -> None:
        self._state, self._refreshed = self._target.refresh(self._state, self._rng), self._sweeps

    def _independent_step(self, proposal: SurrogateProposal) -> None:
        current = self._current = self._current or proposal.weigh(self._point[None]).take(0)
        if self._correction is None:
            new, parameters, stage = next(self._upcoming)
            here, there = (self._sieve.log_density(each) for each in (current, new))
        else:
            weigh = self._correction.weigher(self._state.latent)
            new, stage = self._sieve.one(weigh), None
            parameters = self._target.augment(new.parameters, self._rng)
            here, there = (self._sieve.log_density(each, weigh) for each in (current, new))
        state = self._target.try_state(parameters, self._state.latent, stage)
        log_ratio = self._log_ratio(state, float(new.log_prior + here - there))
        self._chances.append(acceptance(log_ratio))
        if self._bar.passes(log_ratio) and state is not None:
            self._point, self._state, self._log_prior, self._current = new.point, state, float(new.log_prior), new

    def _walk_step(self, adapt: bool) -> None:
        chance = self._try(self._point + self._walk.step(self._rng), 0.0)
        if adapt:
            self._walk.learn(chance, self._point)

    def _try(self, point: Array, log_proposal_ratio: float) -> float:
        """One Metropolis-Hastings test. Returns its chance of passing."""
        parameters, log_prior = self._target.space.at(point)
        if log_prior == -np.inf:
            state = None
        else:
            state = self._target.try_state(self._target.augment(parameters, self._rng), self._state.latent)
        chance = acceptance(self._log_ratio(state, log_prior + log_proposal_ratio))
        if self._rng.random() < chance and state is not None:
            self._point, self._state, self._log_prior, self._current = point, state, log_prior, None
        return chance

    def _log_ratio(self, state: State | None, log_prior: float) -> float:
        if state is None:
            return -np.inf
        return state.log_likelihood + log_prior - self._state.log_likelihood - self._log_prior

    def monitor(self) -> Array:
        return np.concatenate([self._point, self._target.gamma(self._state, self._rng)])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        if (with_fields or self._target.grouped) and self._independent:
            self._refresh()
        state = self._state
        self.unsolved += self._target.unsolved(state)
        shape = slice(self._target.space.q), slice(len(self._target.problem.graph))
        fields = state.field.T[shape] if with_fields and state.field is not None else None
        return self._target.record(state, self._rng) | {"point": self._point}, fields
