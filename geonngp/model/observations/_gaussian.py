"""y ~ N(η, τ² + the row's known error variance)."""

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import ScalarBlock, Scales, noise_block
from geonngp.model._data import Observations
from geonngp.model._priors import Priors
from geonngp.model._transforms import Transform
from geonngp.model.observations._family import Family, Theta
from geonngp.model.observations._predictive import Monotone, Predictive


class Gaussian(Family):
    name, gaussian, additive, slope_sd = "gaussian", True, True, None
    takes = {"error_sd=", "a transformed response", "several outcomes"}

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return [noise_block(scales, priors)]

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        variance = theta["noise"] + rows.error_variance
        return -0.5 * ((rows.response - eta) ** 2 / variance + np.log(variance))

    def log_constant(self, rows: Observations) -> Array:
        return np.full(rows.response.shape, -0.5 * np.log(2 * np.pi))

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        variance = self.moments(rows, eta, theta)[1]
        return (rows.response - eta) / variance, 1 / variance

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        return eta, np.broadcast_to(theta["noise"] + rows.error_variance, eta.shape)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return rng.normal(eta, np.sqrt(theta["noise"] + rows.error_variance))

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        return self.transform.moments(means, variances + theta["noise"])[0]

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        transform = self.transform if scale == "response" else Transform()
        if target == "observation" or transform == Transform():
            return Monotone(transform, theta["noise"] if target == "observation" else None)
        return super().predictive(theta, scale, target)

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        return self.log_kernel(rows, means, {"noise": theta["noise"] + variances}) + self.log_constant(rows)
