"""The default target of a Gaussian model: what it offers the search for the mode, and its batches."""

from copy import copy

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._columns import combine
from geonngp.linalg._solver import System
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.process._weights import MANY_SITES
from geonngp.sampling._batch import Batch
from geonngp.sampling._target import State, color_gamma, contrast
from geonngp.sampling.samplers.block._base import Stage
from geonngp.sampling.samplers.block._reduced import ReducibleTarget
from geonngp.sampling.samplers.block._sketch import SketchTarget

_LARGE_SEARCH_TOLERANCE = 1e-4  # M in single precision is hardly better
# So near, the guess's error is small and rough, and one step leaves about 1e-4 of it. This makes that step the last.
_NEAR_SHARE = 1e-5
# With three terms and their ten parameters, what a sketch saves in warm-up is lost again in acceptance.
_SKETCHED_TERMS, _SKETCHED_PARAMETERS = 4, 12
_SHRINK = 8  # a sketch has so many times fewer sites, and must have enough to take the same kernels
_FLAT = 1e-9  # of the strongest penalty: a direction with less has none


class GaussianTarget(ReducibleTarget):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.informative = bool(self.space.q) and not self.grouped
        if not self.entangled and Batch.suits(problem):
            self.batch = Batch(problem, self._pattern, self._data, self.prior_gram)

    def settle(self, state: State, rng: Rng) -> State:
        if self.informative and len(self._graph) >= MANY_SITES:
            self._tolerate(state, _LARGE_SEARCH_TOLERANCE)
        return super().settle(state, rng)

    def _try_polish(self, stage: Stage) -> None:
        super()._try_polish(stage)
        if self.batch is not None:
            self.batch.polished = self._polished

    def sketch(self, center: Parameters) -> SketchTarget | None:
        sites, space = len(self._graph) // _SHRINK, self.space
        if self.entangled or sites < MANY_SITES or space.q < _SKETCHED_TERMS or space.dimension < _SKETCHED_PARAMETERS:
            return None
        return SketchTarget(self.problem, sites).around(center)

    def near(self, center: Parameters) -> "GaussianTarget":
        if not self._several or self._polished == 1:
            return self
        near = copy(self)
        near._start_from(center, self.prepare(center))
        near._polished *= _NEAR_SHARE
        return near

    def sensitivity(self, state: State) -> Array:
        """α = Σ⁻¹(y - Xβ), where Σ is the covariance of the data."""
        stage, gamma = state.stage, color_gamma(state.root, np.zeros(self.basis.size))
        weights = contrast(gamma, stage.means.shape[2])
        return stage.rows.precisions * (
            stage.columns @ weights - stage.rows.gather(combine(stage.means, weights))[:, 0]
        )

    def information(self, parameters: Parameters, changes: Array) -> Array:
        """Gilmour, Thompson and Cullis's average information, Δα'ΣΔα / 2. Σ is of noise, surfaces and smooths."""
        p, q, sites = self.basis.size, self.space.q, len(self._graph)
        rows = self._rows(self.problem.rows, [], parameters, self._row_precisions(parameters)[0])
        prior = self._precision(parameters.correlations(self.space.kernel))
        exact = System(self._pattern, prior, np.zeros((sites, q, q)))  # without data, no fill is dropped
        scaled = changes / rows.precisions
        white = np.array(
            [exact.color_transposed(rows.scatter(each, np.zeros((sites, q, 1)))).ravel() for each in scaled]
        )
        pulls, penalty = changes @ self._columns[:, :p], (self.prior_gram(parameters)[0] - self._prior_gram)[:p, :p]
        return (scaled @ changes.T + white @ white.T + pulls @ np.linalg.pinv(penalty, _FLAT, True) @ pulls.T) / 2
