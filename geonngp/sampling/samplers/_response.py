"""The response model: the NNGP is put on y itself, with the nugget in its kernel. Every row is a site of its own."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.process._graph import Graph
from geonngp.process._kernels import Correlation
from geonngp.process._precision import nngp_precision
from geonngp.sampling._target import State, Target, color_gamma, contrast


def response_gram(graph: Graph, correlation: Correlation, columns: Array) -> tuple[Array, float]:
    """Y'QY for columns in the graph's order, and half the log-determinant of Q."""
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
        """The field from which this model predicts is the scaled residual."""
        gamma = color_gamma(state.root, rng.standard_normal(len(self.basis.origin)))
        residual = self.basis.columns @ contrast(gamma, self.basis.columns.shape[1])
        return replace(state, gamma=gamma, field=residual[:, None] / state.parameters["loading"][0, 0])
