"""y ~ N(η, τ² + the row's known error variance)."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from geonngp._types import Array, Rng
from geonngp.model._data import Observations
from geonngp.model._transforms import Transform
from geonngp.model.observations._additive import Additive
from geonngp.model.observations._family import LIMITS, TRANSFORMED, Theta
from geonngp.model.observations._predictive import Monotone, Predictive

_LOG_ROOT = 0.5 * np.log(2 * np.pi)


class Gaussian(Additive):
    name, gaussian, normal = "gaussian", True, True
    takes = {"error_sd=", TRANSFORMED, LIMITS, "several outcomes"}

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        variance, errors = theta["noise"] + rows.error_variance, self.warp(rows, theta) - eta
        measured = -0.5 * (errors**2 / variance + np.log(variance))
        if not rows.censoring.any():
            return measured
        return np.where(rows.censoring, log_ndtr(-rows.censoring * errors / np.sqrt(variance)), measured)

    def log_constant(self, rows: Observations) -> Array:
        return np.where(rows.censoring, 0.0, -_LOG_ROOT)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        sd = np.sqrt(self.moments(rows, eta, theta)[1])
        errors = (self.warp(rows, theta) - eta) / sd
        inside = -rows.censoring * errors  # how far η is on the right side of a limit
        hazard = np.sqrt(2 / np.pi) / erfcx(-inside / np.sqrt(2))
        bend = np.where(rows.censoring, np.clip(hazard * (hazard + inside), 0, 1), 1)
        return np.where(rows.censoring, rows.censoring * hazard, errors) / sd, bend / sd**2

    def reweighted(self, rows: Observations, curvature: Array, before: Theta, theta: Theta) -> Array:
        return 1 / (np.maximum(1 / curvature - before["noise"], 0) + theta["noise"])

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        return eta, np.broadcast_to(theta["noise"] + rows.error_variance, eta.shape)

    def errors(self, rows: Observations, shape: tuple[int, ...], theta: Theta, rng: Rng) -> Array:
        return np.sqrt(theta["noise"] + rows.error_variance) * rng.standard_normal(shape)

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        return self.curve(theta).moments(means, variances + theta["noise"])[0]

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        curve = self.curve(theta) if scale == "response" else Transform()
        if target == "observation" or curve == Transform():
            return Monotone(curve, theta["noise"] if target == "observation" else None)
        return super().predictive(theta, scale, target)

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        return self.log_density(rows, means, {**theta, "noise": theta["noise"] + variances})
