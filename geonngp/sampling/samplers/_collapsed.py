"""The collapsed sampler: v integrated out through an exact sparse factorisation, then drawn in one block."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geonngp._types import Array, Rng
from geonngp.linalg._rows import Rows
from geonngp.model._blocks import Parameters
from geonngp.process._precision import Precision
from geonngp.sampling._target import State, color_gamma
from geonngp.sampling.samplers.block._base import BlockTarget, Stage


class _ExactSystem:
    gave_up = False

    def __init__(self, prior: Precision, data: Array) -> None:
        root, sites = prior.root(), np.arange(len(data) + 1)
        matrix = (root.T @ root + sparse.bsr_array((data, sites[:-1], sites))).tocsc()
        self._factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.half_log_determinant = 0.5 * float(np.log(np.abs(self._factor.U.diagonal())).sum())

    def solve(self, right: Array, *_: object) -> Array:
        return np.ascontiguousarray(self._factor.solve(right.reshape(-1, right.shape[2]))).reshape(right.shape)


class CollapsedTarget(BlockTarget):
    def _system(self, prior: Precision, rows: Rows) -> _ExactSystem:
        return _ExactSystem(prior, rows.site_precision(len(self._graph)))

    def refresh(self, state: State, rng: Rng) -> State:
        gamma = color_gamma(state.root, rng.standard_normal(len(self.basis.origin)))
        return replace(state, gamma=gamma, field=self._draw_field(state.stage, gamma, rng)[0][..., 0])

    def _try_polish(self, stage: Stage) -> None:
        """Its solves are exact."""

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        return state
