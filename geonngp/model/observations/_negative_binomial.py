"""Counts with the mean μ = exp(η) and the variance μ + dispersion · μ²."""

import numpy as np
from scipy.special import betaln, gammaincinv

from geonngp._types import Array, Rng
from geonngp.model._blocks import ScalarBlock, Scales, VarianceBlock
from geonngp.model._data import Observations
from geonngp.model._priors import Priors
from geonngp.model._transforms import bounded_exp
from geonngp.model.observations._family import Theta
from geonngp.model.observations._poisson import Poisson
from geonngp.model.observations._predictive import Simulator


class NegativeBinomial(Poisson):
    name = "negative_binomial"

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return [VarianceBlock("dispersion", "dispersion", priors, [""], np.ones(1))]

    def rough_theta(self, start: Theta) -> Theta:
        return {"dispersion": np.ones(1)}  # a large one, so that no large count is trusted at first

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        y, spread, size = rows.response, theta["dispersion"], 1 / theta["dispersion"]
        ways = -betaln(y + 1, size) - np.log(y + size)  # stays exact as the dispersion goes to zero
        return ways + y * (eta + np.log(spread)) - (y + size) * np.log1p(spread * bounded_exp(eta))

    def log_constant(self, rows: Observations) -> Array:
        return np.zeros(rows.response.shape)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        excess = 1 + theta["dispersion"] * mean
        return (rows.response - mean) / excess, mean * (1 + theta["dispersion"] * rows.response) / excess**2

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return mean, mean * (1 + theta["dispersion"] * mean)

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        frailty = theta["dispersion"] * gammaincinv(1 / theta["dispersion"], uniforms[1])
        count, shift = super().simulator(uniforms, theta), np.log(np.maximum(frailty, 1e-300))
        return lambda eta: count(eta + shift)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        frailty = rng.gamma(1 / theta["dispersion"], theta["dispersion"], eta.shape)
        return super().draw(rows, eta + np.log(np.maximum(frailty, 1e-300)), theta, rng)
