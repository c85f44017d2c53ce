"""Rejection sampling, which turns the mixture's candidates into proposals from the surrogate."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array, Rng
from geonngp.sampling.proposals._independent import Candidates, SurrogateProposal

_BATCH = 2048  # candidates weighed in one call

LogWeights = Callable[[Candidates], Array]


def _plain(candidates: Candidates) -> Array:
    return candidates.log_weight


class Sieve:
    """One chain's. Any ``weigh`` may stand in for the surrogate's own weights, if it does not depend on θ's value."""

    def __init__(self, proposal: SurrogateProposal, cap: float, rng: Rng) -> None:
        self._proposal, self._cap, self._rng = proposal, cap, rng
        self._waiting: Candidates | None = None
        self._next = 0

    def log_density(self, candidates: Candidates, weigh: LogWeights = _plain) -> Array:
        """Of a proposal, less a constant."""
        return candidates.log_surrogate - candidates.log_weight + np.minimum(weigh(candidates), np.log(self._cap))

    def _passing(self, candidates: Candidates, weigh: LogWeights) -> Array:
        return np.flatnonzero(self._cap * self._rng.random(len(candidates.point)) < np.exp(weigh(candidates)))

    def one(self, weigh: LogWeights = _plain) -> Candidates:
        while True:
            if self._waiting is None or self._next >= _BATCH:
                self._waiting, self._next = self._proposal.candidates(_BATCH, self._rng), 0
            window = self._waiting.take(slice(self._next, self._next + int(4 * self._cap)))  # it seldom holds none
            if len(passing := self._passing(window, weigh)):
                self._next += passing[0] + 1
                return window.take(passing[0])
            self._next += len(window.point)


class ScreeningSieve(Sieve):
    """The same proposals, sooner where the cap is high. It takes only the surrogate's own weights."""

    def one(self, weigh: LogWeights = _plain) -> Candidates:
        assert weigh is _plain
        while self._waiting is None or self._next == len(self._waiting.point):
            bars = np.log(self._cap) - self._rng.standard_exponential(_BATCH)
            self._waiting, self._next = self._proposal.heavier(bars, self._rng), 0
        self._next += 1
        return self._waiting.take(self._next - 1)
