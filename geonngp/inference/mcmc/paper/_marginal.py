"""The collapsed and the response samplers, in which the surface is integrated out (Finley et al. 2019)."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._target import State, Target, color_gamma, contrast
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.block._latent import LatentField
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.nngp._graph import Graph
from geonngp.nngp._kernels import Correlation
from geonngp.nngp._precision import Precision, nngp_precision
from geonngp.nngp.linalg._incomplete_cholesky import Pattern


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


def response_gram(graph: Graph, correlation: Correlation, columns: Array) -> tuple[Array, float]:
    """Return Y'QY for columns in the graph's order, and half the log-determinant of Q."""
    precision = nngp_precision(graph, [correlation])
    white = precision.whiten(columns[:, None, :])[:, 0]
    return white.T @ white, precision.half_log_determinant()


class ResponseTarget(Target):
    def prepare(self, parameters: Parameters) -> tuple[Array, float]:
        variance = parameters["loading"][0, 0] ** 2
        (correlation,) = parameters.correlations(self.space.kernel, parameters["noise"][0] / variance)
        gram, log_determinant = response_gram(self.problem.graph, correlation, self.basis.columns)
        return gram / variance, log_determinant - 0.5 * len(self.problem.graph) * np.log(variance)

    def evaluate(self, parameters: Parameters, stage: tuple[Array, float], latent: None) -> State:
        root, integral = self.factor_gram(stage[0], parameters)
        return State(parameters, stage, None, stage[1] + integral, root)

    def refresh(self, state: State, rng: Rng) -> State:
        """Draw β, and keep the scaled residual, which is the field from which this model predicts."""
        gamma = color_gamma(state.root, rng.standard_normal(len(self.basis.origin)))
        residual = self.basis.columns @ contrast(gamma, self.basis.columns.shape[1])
        return replace(state, gamma=gamma, field=residual[:, None] / state.parameters["loading"][0, 0])
