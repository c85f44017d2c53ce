"""What the block sampler's two targets share: v and β are one block, and θ moves with the whitened v held fixed.

With M = P⁻¹G'H[X, y] and P ≈ VV', write v = M_y - M_X β + V'⁻¹u. For any M and V that are fixed functions of θ, the
density of (θ, u) is exact. Because they are nearly the true mean and factor, θ hardly depends on u, and moves as if v
were integrated out.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling._target import State, Target, color_gamma
from geonngp.sampling.samplers.block._latent import LatentField, Solver, Stage
from geonngp.sampling.samplers.block._warm_start import WarmStart

# Squared errors of M, in posterior standard deviations and summed over all sites.
SEARCH_TOLERANCE = 1e-4  # while finite differences are taken
_TOLERANCE = 0.1  # afterwards
_SEVERAL_TOLERANCE = 0.01  # with several surfaces, whose errors grow in the tails and make chains stick there


@dataclass(frozen=True, eq=False)
class BlockTarget(Target):
    field: LatentField
    solver: Solver

    def approximate(self, state: State, rng: Rng) -> State:
        """Return a state whose stage is the posterior of v and γ as a normal, or as near to that as a normal comes."""
        return state

    def gave_up(self, state: State) -> bool:
        return state.stage.system.gave_up

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        if not self.problem.grouped or state.field is None:
            return super().record(state, rng)
        sds = np.repeat(np.sqrt(state.parameters["penalty"]), self.problem.levels)
        return super().record(state, rng) | {"groups": sds * state.field[len(self.problem.graph) :, 0]}

    def _warm_start(self, parameters: Parameters, stage: Stage) -> WarmStart:
        return WarmStart.constant(self.problem, parameters["loading"], stage.means, self.basis.size + 1)

    def _started_from(self, parameters: Parameters, stage: Stage) -> Self:
        """Return a copy whose solves start from this stage's mean."""
        return replace(self, solver=self.solver._replace(warm_start=self._warm_start(parameters, stage)))

    def _tolerances(self, state: State, error: float) -> Array:
        """Spread an error over the columns: one in a column of X counts in proportion to its coefficient."""
        p, tolerances = self.basis.size, np.full(len(self.solver.tolerances), error)
        tolerances[:p] /= color_gamma(state.root, np.zeros(p)) ** 2 + (np.linalg.inv(state.root[:p, :p]) ** 2).sum(0)
        return tolerances

    def tuned(self, state: State, around: Parameters, rng: Rng) -> tuple[Self, State]:
        others = (self.try_state(around.one(k), None) for k in range(self.space.dimension))
        start = self._warm_start(state.parameters, state.stage).regressed(state.parameters, others)
        tolerances = self._tolerances(state, _SEVERAL_TOLERANCE if self.space.q > 1 else _TOLERANCE)
        target = replace(self, solver=Solver(tolerances, start))
        return target, target.state(state.parameters, state.latent)
