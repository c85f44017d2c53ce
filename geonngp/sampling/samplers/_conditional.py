"""The posterior of β and of η at one value of θ, with no chain."""

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.sampling._target import color_gamma, triangular_solve
from geonngp.sampling.samplers.block._base import BlockTarget

_BATCHES, _LANES = 4, 16  # of draws for the variance of η: with 64, a 95% interval is off by under half a percent


class Conditional:
    """For a family that is not Gaussian, it is the normal that matches the posterior's moments."""

    def __init__(self, target: BlockTarget, parameters: Parameters, rng: Rng) -> None:
        self._target, self._state, self._rng = target, target.approximate(target.state(parameters, None), rng), rng
        self._gamma = color_gamma(self._state.root, np.zeros(target.basis.size))
        self.beta = target.basis.coefficients(self._gamma)

    def at(self, rows: Observations) -> tuple[Array, Array]:
        """The mean and the variance of η, at rows whose sites are in the graph."""
        basis, state, p = self._target.basis, self._state, self._target.basis.size
        others = self._target.field.rows(state.parameters, np.ones(len(rows.site)), rows)
        links = others.gather(state.stage.means)
        design = rows.fixed @ basis.transform - links[:, :p]
        mean = rows.offset + rows.fixed @ basis.origin + links[:, p] + design @ self._gamma
        variance = (triangular_solve(state.root[:p, :p], design.T, transposed=False) ** 2).sum(axis=0)
        for _ in range(_BATCHES if self._target.space.q or self._target.problem.grouped else 0):
            checkpoint()
            variance += (others.gather(state.stage.errors(_LANES, self._rng)[0]) ** 2).mean(axis=1) / _BATCHES
        return mean, variance
