"""A cheap likeness of a Gaussian model, which has all the rows but only the first sites of the ordering.

Each row moves to the nearest of those. What a factor varies over so short a way becomes noise. So the wide patterns,
which give the posterior of θ its bent ridges and long tails, are as in the model itself.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from geonngp._types import Array
from geonngp.linalg._groups import Membership
from geonngp.linalg._rows import Rows
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.model._problem import Problem
from geonngp.process._precision import log_product
from geonngp.process._search import Search
from geonngp.sampling.samplers.block._base import Stage
from geonngp.sampling.samplers.block._turning import TurningTarget

_TOLERANCE = 0.01  # of M: without a latent part, the log-likelihood is off by half of this


class SketchTarget(TurningTarget):
    """For a model with neither groups nor an axis `along`."""

    def __init__(self, problem: Problem, sites: int) -> None:
        graph, places = problem.graph.prefix(sites)[0], problem.graph.coordinates
        nearest = Search(graph.coordinates, along=False)(places, 1)[0][:, 0]
        self._squared_way = float(((places - graph.coordinates[nearest]) ** 2).sum(axis=1).mean())
        rows = problem.rows._replace(site=nearest[problem.rows.site].astype(problem.rows.site.dtype))
        super().__init__(replace(problem, graph=graph, rows=rows), problem.basis)
        self._tolerances[:] = _TOLERANCE

    def around(self, center: Parameters) -> "SketchTarget":
        """Itself, with its solves starting from the mean at this θ."""
        if (state := self.try_state(center, None)) is not None:
            self._start_from(center, state.stage)
            self._try_polish(state.stage)
        return self

    def _rows(self, observed: Observations, terms: list[Membership], parameters: Parameters, precisions: Array) -> Rows:
        loadings = cast(Rows, super()._rows(observed, terms, parameters, precisions)).loadings
        kept = 1 / (1 + self._squared_way * parameters["rate"] ** 2)
        return Rows(observed.site, loadings * np.sqrt(kept), 1 / (1 / precisions + loadings**2 @ (1 - kept)))

    def _data(self, parameters: Parameters) -> tuple[Array, Array, float]:
        """The determinant waits for `_rows`, which adds to the noise."""
        return *super()._data(parameters)[:2], 0.0

    def prepare(self, parameters: Parameters) -> Stage:
        stage = super().prepare(parameters)
        return stage._replace(log_determinants=stage.log_determinants + 0.5 * log_product(stage.rows.precisions))
