"""The chain of a small Gaussian model, whose proposals are evaluated in batches.

Each value of θ is proposed with a standard normal u of its own. The test is then exact for both, no refresh is needed,
and every state has its surface. That suits few sites only, since u's noise in the likelihood grows with their number.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling._batch import Batch, Evaluations, joined
from geonngp.sampling._metropolis import sweeps_per_walk
from geonngp.sampling._runner import Chain, Job
from geonngp.sampling._target import Target
from geonngp.sampling.proposals._independent import SurrogateProposal
from geonngp.sampling.proposals._sieve import Sieve
from geonngp.sampling.proposals._walk import Walk, acceptance

_MOST_NOISE, _REPEATS = 0.2, 8  # the sd of the log-likelihood over so many u: this costs a tenth of the acceptances
_LONGEST_RUN = 512  # sweeps worked out at once, all of whose surfaces are held
_MOST_GUESSES = 3  # walks in a row that are taken to fail, before one of them is known


def _with_fresh_latents(batch: Batch, parameters: Parameters, rng: Rng) -> Evaluations:
    """The log-likelihood is over the density of u, so its exponential is unbiased for θ's own."""
    found = []
    for part in batch.parts(len(parameters["rate"])):
        checkpoint()
        latents = rng.standard_normal((part.stop - part.start, *batch.shape))
        own = batch.evaluate(parameters.one(part), latents, rng.standard_normal((len(latents), batch.coefficients)))
        found.append(own._replace(log_likelihood=own.log_likelihood + 0.5 * np.sum(latents**2, axis=(1, 2, 3))))
    return joined(found)


def is_quiet(batch: Batch, trials: Parameters, rng: Rng) -> bool:
    """Whether u adds little noise at these values of θ."""
    repeated = trials.one(np.repeat(np.arange(len(trials["rate"])), _REPEATS))
    values = _with_fresh_latents(batch, repeated, rng).log_likelihood.reshape(-1, _REPEATS)
    return bool(np.isfinite(values).all() and values.var(axis=1, ddof=1).mean() < _MOST_NOISE**2)


class _Visit(NamedTuple):
    height: float  # the log-posterior
    weight: float  # that, less the log-density of an independent proposal
    saved: Parameters  # with the point and β, of all that were evaluated with it
    fields: Array
    place: int  # among those


_Walks = dict[tuple[int, int], _Visit]  # by the sweep, and the identity of the visit that the walk starts from


class BatchChain(Chain):
    def __init__(self, target: Target, batch: Batch, point: Array, job: Job, number: int) -> None:
        self._batch, self._start, self._rng = batch, point, job.generator(1, number)
        self._rows, self._sweeps, self._expected = len(target.problem.rows.site), 0, 0
        self._walk: Walk
        self._ahead = deque[_Visit]()

    def use(self, proposal: SurrogateProposal, correction: None, rate: float) -> None:
        """Take up these proposals, of which about ``rate`` are accepted."""
        self._proposal, self._sieve = proposal, Sieve(proposal, proposal.cap(), self._rng)
        self._walk_every, self._chances = sweeps_per_walk(rate, self._rows, False), list[float]()
        if not self._sweeps:
            self._walk, (self._now,) = Walk(proposal.spread()), self._evaluate(self._start[None])
        log_density = self._sieve.log_density(proposal.weigh(self._point(self._now)[None]))[0]
        self._now = self._now._replace(weight=self._now.height - log_density)
        self._ahead.clear()

    def acceptance_rate(self) -> float:
        return float(np.mean(self._chances))

    def expect(self, sweeps: int) -> None:
        self._expected = sweeps

    def sweep(self, adapt: bool) -> None:
        if not self._ahead:
            self._ahead.extend(self._run(int(np.clip(self._expected, 1, _LONGEST_RUN)), adapt))
        self._now = self._ahead.popleft()
        self._sweeps += 1
        self._expected -= 1

    @staticmethod
    def _point(visit: _Visit) -> Array:
        return visit.saved["point"][visit.place]

    def _evaluate(self, points: Array) -> list[_Visit]:
        candidates = self._proposal.weigh(points)
        found = _with_fresh_latents(self._batch, candidates.parameters, self._rng)
        heights = candidates.log_prior + found.log_likelihood
        saved = Parameters(beta=found.beta, **candidates.parameters, point=points)
        pairs = zip(heights.tolist(), (heights - self._sieve.log_density(candidates)).tolist())
        return [_Visit(*pair, saved, found.fields, place) for place, pair in enumerate(pairs)]

    def _run(self, count: int, adapt: bool) -> list[_Visit]:
        """A walk's proposal depends on where the chain is. So the path is traced with unknown walks taken to fail,
        those are evaluated together, and it is traced again. An accepted independent step ends a wrong guess's effect.
        """
        proposed, steps = self._evaluate(self._sieve.points(count)), self._walk.steps(count, self._rng)
        slacks, walks = self._rng.exponential(size=(count, 2)).tolist(), _Walks()
        while True:
            path, unknown, (independent, walked) = self._trace(proposed, slacks, walks)
            if not unknown:
                break
            found = self._evaluate(np.array([self._point(visit) + steps[sweep] for sweep, visit in unknown]))
            walks.update({(sweep, id(visit)): end for (sweep, visit), end in zip(unknown, found)})
        self._chances += map(acceptance, independent)
        if adapt:
            self._walk.rescale(list(map(acceptance, walked)))
        return path

    def _trace(
        self, proposed: list[_Visit], slacks: list[list[float]], walks: _Walks
    ) -> tuple[list[_Visit], list[tuple[int, _Visit]], tuple[list[float], list[float]]]:
        """The path, the walks that it lacks, and the log-ratios of both kinds of test."""
        now, guesses = self._now, 0
        path, unknown, independent, walked = [], [], [], []
        for sweep, (new, (first, second)) in enumerate(zip(proposed, slacks)):
            independent.append(new.weight - now.weight)
            if independent[-1] > -first:
                now, guesses = new, 0
            if (self._sweeps + sweep + 1) % self._walk_every == 0:
                if (end := walks.get((sweep, id(now)))) is not None:
                    walked.append(end.height - now.height)
                    now = end if walked[-1] > -second else now
                elif guesses < _MOST_GUESSES:
                    unknown.append((sweep, now))
                    guesses += 1
            path.append(now)
        return path, unknown, (independent, walked)

    def monitor(self) -> Array:
        return np.concatenate([self._point(self._now), self._now.saved["beta"][self._now.place]])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        now = self._now
        return now.saved.one(now.place), now.fields[now.place] if with_fields else None
