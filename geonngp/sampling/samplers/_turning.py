"""The block sampler of a Gaussian model, with u refreshed by Hamiltonian steps where those are cheaper than a solve.

Given θ and γ, u is nearly standard normal. One step then turns it into a new draw that is almost always accepted.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._coarse import Coarse, Trial
from geonngp.linalg._columns import combine
from geonngp.model._blocks import Parameters
from geonngp.process._precision import COLUMN_LANES
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._hamiltonian import QUARTER_TURN, trajectory
from geonngp.sampling._target import State, color_gamma, contrast
from geonngp.sampling.proposals._walk import acceptance
from geonngp.sampling.samplers._block import SEVERAL_TOLERANCE, BlockTarget

# A step costs what an iteration of the solver does. One or two will do, if they pass this often in so many trials.
_STEPS, _TRIALS, _ACCEPTANCE = (1, 2), 6, 0.95
_MOST_TRACE = 1e9  # of P: rounding adds about 1e-13 times this to the squared error
_SOLVED_SHARE = 0.05  # of refreshes, even so, in case such steps fail in the tails of θ
_MENDED_TERMS = 3  # with fewer, the guess's slopes cost less than the mending


class TurningTarget(BlockTarget):
    _steps = 0  # in a refresh; with none, it solves
    _coarse: Coarse | None = None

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

    def _freeze_solver(self, state: State, around: Parameters, trials: Parameters) -> None:
        """A mended step from a constant guess is the cheapest way to M, where it is good enough."""
        self._coarse, tolerances = None, self._tolerances
        if self._several and self.space.q >= _MENDED_TERMS and self._polished < 1:
            guess, coarse = self._constant_guess(state.parameters, state.stage), Coarse(self._graph, self._pattern)
            self._guess = guess._replace(terms=self._surfaces(guess, state.parameters, state.stage)[None])
            self._tolerate(state, SEVERAL_TOLERANCE)
            if coarse.passes(self._solved(trials), self._tolerances):
                self._coarse = coarse
                return
        self._tolerances = tolerances
        super()._freeze_solver(state, around, trials)

    def _solved(self, trials: Parameters) -> Iterator[Trial]:
        for k in range(len(trials["rate"])):
            if (state := self.try_state(trials.one(k), None)) is not None and state.stage.means.dtype == np.float32:
                stage, guess = state.stage, self._first_guess(state.parameters, np.float32)
                assert guess is not None
                yield Trial(stage.system, stage.rows.scatter(stage.columns, np.zeros_like(guess)), guess, stage.means)

    def latents(self, rng: Rng) -> Array | None:
        """Random signs, which have the covariance of u. V is rougher with several surfaces."""
        if not self._several:
            return None
        return rng.choice(np.array([-1, 1], np.float32), (len(self._graph), self.space.q, COLUMN_LANES))

    def averaged(self, state: State, latents: Array) -> float:
        system = state.stage.system
        colored = system.color(latents.astype(state.stage.means.dtype, copy=False))
        return state.log_likelihood - 0.5 * float(system.energies(colored).mean())

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        """With θ fixed nothing else costs much, and the solver's draws are independent."""
        state = super().freeze(state, around, trials, rng)
        for steps in _STEPS if self.space.dimension and self.space.q else ():
            if (
                np.mean([self._turn(state, self.gamma(state, rng), steps, rng)[1] for _ in range(_TRIALS)])
                > _ACCEPTANCE
            ):
                self._steps = steps
                break
        return state

    def refresh(self, state: State, rng: Rng) -> State:
        if not self._steps or rng.random() < _SOLVED_SHARE:
            return super().refresh(state, rng)
        stage, gamma = state.stage, color_gamma(state.root, rng.standard_normal(self.basis.size))
        proposed, chance = self._turn(state, gamma, self._steps, rng)
        if rng.random() < chance:
            return proposed
        field = combine(stage.means, contrast(gamma, stage.means.shape[2])) + stage.system.color(state.latent)
        return replace(state, gamma=gamma, field=field[..., 0])

    def _turn(self, state: State, gamma: Array, steps: int, rng: Rng) -> tuple[State, float]:
        """A proposal of u given γ, and its chance."""
        stage, weights = state.stage, contrast(gamma, state.stage.means.shape[2])
        system, mean = stage.system, combine(stage.means, weights)
        right = stage.rows.scatter(stage.columns @ weights, np.zeros(mean.shape))

        def remainder(latent: Array) -> Array:
            return system.color_transposed(right - system.multiply(system.color(latent) + mean)) + latent

        latent, spent = trajectory(state.latent, remainder, QUARTER_TURN / steps, steps, rng)
        colored = system.color(latent)
        proposed = self._scored(state.parameters, stage, latent, colored)
        before, after = (np.sum((weights[: len(each.root)] @ each.root) ** 2) for each in (state, proposed))
        return replace(proposed, gamma=gamma, field=(mean + colored)[..., 0]), acceptance(spent - (after - before) / 2)
