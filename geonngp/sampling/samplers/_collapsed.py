"""The collapsed sampler: v integrated out through an exact sparse factorisation, then drawn in one block."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geonngp._types import Array, Rng
from geonngp.linalg._factor import Pattern
from geonngp.model._problem import Problem
from geonngp.process._precision import Precision
from geonngp.sampling._target import State, color_gamma, contrast
from geonngp.sampling.samplers.block._gaussian import GaussianTarget
from geonngp.sampling.samplers.block._latent import LatentField


class _ExactSystem:
    gave_up = False

    def __init__(self, pattern: Pattern, prior: Precision, data: Array) -> None:
        self.prior, self.data, root, sites = prior, data, prior.root(), np.arange(len(data) + 1)
        matrix = (root.T @ root + sparse.bsr_array((data, sites[:-1], sites))).tocsc()
        try:
            self._factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self.half_log_determinant = 0.5 * float(np.log(np.abs(self._factor.U.diagonal())).sum())

    def solve(self, right: Array, *_: object) -> Array:
        return np.ascontiguousarray(self._factor.solve(right.reshape(-1, right.shape[2]))).reshape(right.shape)


class CollapsedTarget(GaussianTarget):
    """It has no latent part."""

    def refresh(self, state: State, rng: Rng) -> State:
        gamma = color_gamma(state.root, rng.standard_normal(self.basis.size))
        field = state.stage.draw(contrast(gamma, state.stage.means.shape[2]), rng)[0]
        return replace(state, gamma=gamma, field=field[..., 0])


def collapsed_target(problem: Problem) -> CollapsedTarget:
    return CollapsedTarget.of(problem, field=LatentField(problem, _ExactSystem))
