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
from geonngp.model._space import ParameterSpace
from geonngp.sampling._batch import Batch, Evaluations, joined
from geonngp.sampling._runner import Chain
from geonngp.sampling.proposals._walk import Walk, acceptance
from geonngp.sampling.proposals.mixtures._bent import BentMixture

_WALK_EVERY = 4  # sweeps, in case the mixture has missed a region
_LONGEST_RUN = 512  # sweeps worked out at once, all of whose surfaces are held
_MOST_GUESSES = 3  # walks in a row that are taken to fail, before one of them is known


def with_fresh_latents(batch: Batch, parameters: Parameters, rng: Rng) -> Evaluations:
    """The log-likelihood is over the density of u, so its exponential is unbiased for θ's own."""
    found = []
    for part in batch.parts(len(parameters["rate"])):
        checkpoint()
        latents = rng.standard_normal((part.stop - part.start, *batch.shape))
        own = batch.evaluate(parameters.one(part), latents, rng.standard_normal((len(latents), batch.coefficients)))
        found.append(
            own._replace(log_likelihood=own.log_likelihood + 0.5 * np.einsum("kiqc,kiqc->k", latents, latents))
        )
    return joined(found)


class _Visit(NamedTuple):
    height: float  # the log-posterior
    weight: float  # that, less the log-density of an independent proposal
    saved: Parameters  # with the point and β, of all that were evaluated with it
    fields: Array
    place: int  # among those


_Walks = dict[tuple[int, int], _Visit]  # by the sweep, and the identity of the visit that the walk starts from


class BatchChain(Chain):
    def __init__(self, space: ParameterSpace, batch: Batch, point: Array, rng: Rng) -> None:
        self._space, self._batch, self._start, self._rng = space, batch, point, rng
        self._sweeps, self._expected, self._ahead = 0, 0, deque[_Visit]()

    def use(self, mixture: BentMixture, spread: Array) -> None:
        """For independent steps, and for walks."""
        self._mixture = mixture
        if not self._sweeps:
            self._walk, (self._now,) = Walk(spread), self._evaluate(self._start[None])
        self._now = self._now._replace(weight=self._now.height - mixture.log_density(self._point(self._now)[None])[0])
        self._ahead.clear()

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
        with np.errstate(all="ignore"):
            parameters = self._space.decode(points)
            found = with_fresh_latents(self._batch, parameters, self._rng)
            heights = self._space.log_prior(points, parameters) + found.log_likelihood
        saved = Parameters(beta=found.beta, **parameters, point=points)
        pairs = zip(heights.tolist(), (heights - self._mixture.log_density(points)).tolist())
        return [_Visit(*pair, saved, found.fields, place) for place, pair in enumerate(pairs)]

    def _run(self, count: int, adapt: bool) -> list[_Visit]:
        """A walk's proposal depends on where the chain is. So the path is traced with unknown walks taken to fail,
        those are evaluated together, and it is traced again. An accepted independent step ends a wrong guess's effect.
        """
        proposed, steps = self._evaluate(self._mixture.draw(count, self._rng)), self._walk.steps(count, self._rng)
        slacks, walks = self._rng.exponential(size=(count, 2)).tolist(), _Walks()
        while True:
            path, unknown, walked = self._trace(proposed, slacks, walks)
            if not unknown:
                break
            found = self._evaluate(np.array([self._point(visit) + steps[sweep] for sweep, visit in unknown]))
            walks.update({(sweep, id(visit)): end for (sweep, visit), end in zip(unknown, found)})
        if adapt:
            self._walk.rescale(list(map(acceptance, walked)))
        return path

    def _trace(
        self, proposed: list[_Visit], slacks: list[list[float]], walks: _Walks
    ) -> tuple[list[_Visit], list[tuple[int, _Visit]], list[float]]:
        """The path, the walks that it lacks, and the log-ratios of the others."""
        now, guesses = self._now, 0
        path, unknown, walked = [], [], []
        for sweep, (new, (first, second)) in enumerate(zip(proposed, slacks)):
            if new.weight - now.weight > -first:
                now, guesses = new, 0
            if (self._sweeps + sweep + 1) % _WALK_EVERY == 0:
                if (end := walks.get((sweep, id(now)))) is not None:
                    walked.append(end.height - now.height)
                    now = end if walked[-1] > -second else now
                elif guesses < _MOST_GUESSES:
                    unknown.append((sweep, now))
                    guesses += 1
            path.append(now)
        return path, unknown, walked

    def monitor(self) -> Array:
        return np.concatenate([self._point(self._now), self._now.saved["beta"][self._now.place]])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        now = self._now
        return now.saved.one(now.place), now.fields[now.place] if with_fields else None
