"""The block sampler of a Gaussian model, with u refreshed by Hamiltonian steps where those are cheaper than a solve.

Given θ and γ, u is nearly standard normal. One step then turns it into a new draw that is almost always accepted.
"""

from dataclasses import replace

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._columns import combine
from geonngp.model._blocks import Parameters
from geonngp.sampling._hamiltonian import QUARTER_TURN, trajectory
from geonngp.sampling._target import State, color_gamma, contrast
from geonngp.sampling.proposals._walk import acceptance
from geonngp.sampling.samplers.block._large import LargeTarget

# A step costs what an iteration of the solver does. One or two will do, if they pass this often in so many trials.
_STEPS, _TRIALS, _ACCEPTANCE = (1, 2), 6, 0.95
_SOLVED_SHARE = 0.05  # of refreshes, even so, in case such steps fail in the tails of θ


class TurningTarget(LargeTarget):
    _steps = 0  # in a refresh; with none, it solves

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        """With θ fixed nothing else costs much, and the solver's draws are independent."""
        state = super().freeze(state, around, trials, rng)
        for steps in _STEPS if self.space.dimension and self.space.q else ():
            if self._turning_rate(state, steps, rng) > _ACCEPTANCE:
                self._steps = steps
                break
        return state

    def _turning_rate(self, state: State, steps: int, rng: Rng) -> float:
        """Each trial starts where the last ended, since from one u they would all fare alike."""
        chances = np.empty(_TRIALS)
        for k in range(_TRIALS):
            gamma = color_gamma(state.root, rng.standard_normal(self.basis.size))
            state, chances[k] = self._turn(state, gamma, steps, rng)
        return float(chances.mean())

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
        gram, colored = self._colored_gram(stage, latent)
        proposed = self._scored(state.parameters, stage, latent, gram)
        before, after = (np.sum((weights[: len(each.root)] @ each.root) ** 2) for each in (state, proposed))
        return replace(proposed, gamma=gamma, field=(mean + colored)[..., 0]), acceptance(spent - (after - before) / 2)
