"""The cheaper ways to the mean M that a Gaussian model of many sites has, and its averages over u."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from geonngp._resources import Pool
from geonngp._types import Array, Rng
from geonngp.linalg import _gram_by_factors
from geonngp.linalg._coarse import Coarse, Trial
from geonngp.linalg._rows import Rows
from geonngp.model._blocks import Parameters
from geonngp.process._precision import COLUMN_LANES
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._target import State
from geonngp.sampling.samplers.block._base import SEVERAL_TOLERANCE, BlockTarget, Stage
from geonngp.sampling.samplers.block._guess import Guess, log_sds, medoids

_MOST_TRACE = 1e9  # of P: rounding adds about 1e-13 times this to the squared error
_MENDED_TERMS = 3  # with fewer, the guess's slopes cost less than the mending
_FURTHER_GUESSES = 4  # each costs a solve, and as much memory as M


class LargeTarget(BlockTarget):
    """With few sites it is the plain target."""

    _coarse: Coarse | None = None
    _further: tuple[Guess, ...] = ()  # constant guesses away from the mode, for the mended step

    def _mean_type(self, system: Any) -> type:
        """A large M is in single precision, unless rounding would move it by more than a hundredth of an sd in all."""
        if self.entangled or len(self._graph) < MANY_SITES:
            return float
        trace = system.prior.precisions.sum() + np.einsum("iqq->i", system.data).sum()
        return np.float32 if trace < _MOST_TRACE else float

    @property
    def _several(self) -> bool:
        """Whether there are several surfaces on many sites."""
        return not self.entangled and self.space.q > 1 and len(self._graph) >= MANY_SITES

    def _solve(self, system: Any, right: Array, guess: Array | None) -> Array:
        if self._coarse and guess is not None and self._coarse.suffices(system, right, guess, self._tolerances):
            return guess
        return super()._solve(system, right, guess)

    def _colored_gram(self, stage: Stage, latent: Array | None) -> tuple[Array, Any]:
        count = self.basis.size + 1
        if self._several and _gram_by_factors.suits(self.space.q, count):
            rows = cast(Rows, stage.rows)
            return _gram_by_factors.colored_gram(stage.system, rows, stage.columns, stage.means, count, latent)
        return super()._colored_gram(stage, latent)

    def _freeze_solver(self, state: State, around: Parameters, trials: Parameters) -> None:
        """A mended step from a constant guess is the cheapest way to M, where it is good enough."""
        self._coarse, self._further, tolerances = None, (), self._tolerances
        if self._several and self.space.q >= _MENDED_TERMS and self._polished < 1:
            self._guess, coarse = self._guess_at(state), Coarse(self._graph, self._pattern)
            self._tolerate(state, SEVERAL_TOLERANCE)
            if coarse.passes(self._solved(trials), self._tolerances):
                self._coarse = coarse
                return
        self._tolerances = tolerances
        super()._freeze_solver(state, around, trials)

    def _solved(self, trials: Parameters) -> Iterator[Trial]:
        for stage, guess in self._tried(trials, np.float32):
            if stage.means.dtype == np.float32:
                yield Trial(stage.system, stage.rows.scatter(stage.columns, np.zeros_like(guess)), guess, stage.means)

    def widen(self, likely: Parameters, pool: Pool) -> None:
        """A guess holds AM still, which fails once a factor's sd has shrunk or grown several times over."""
        self._further = ()
        if self._coarse and self._guess:
            chosen = medoids(log_sds(likely["loading"]), log_sds(self._guess.loading), _FURTHER_GUESSES)
            self._further = tuple(filter(None, pool.map(lambda k: self._guess_from(likely.one(k)), chosen)))

    def _guess_from(self, parameters: Parameters) -> Guess | None:
        state = self.try_state(parameters, None)
        return None if state is None else self._guess_at(state)

    def _guess_for(self, parameters: Parameters) -> Guess | None:
        if not self._further or self._guess is None:
            return self._guess
        own = log_sds(parameters["loading"])
        return min(self._guess, *self._further, key=lambda guess: np.sum((log_sds(guess.loading) - own) ** 2))

    def latents(self, rng: Rng) -> Array | None:
        """Random signs, which have the covariance of u. V is rougher with several surfaces."""
        if not self._several:
            return None
        return rng.choice(np.array([-1, 1], np.float32), (len(self._graph), self.space.q, COLUMN_LANES))

    def averaged(self, state: State, latents: Array) -> float:
        system = state.stage.system
        colored = system.color(latents.astype(state.stage.means.dtype, copy=False))
        return state.log_likelihood - 0.5 * float(system.energies(colored).mean())
