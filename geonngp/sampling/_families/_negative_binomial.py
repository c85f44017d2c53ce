"""Counts with the mean μ = exp(η) and the variance μ + dispersion · μ²."""

import numpy as np
from scipy.special import betaln

from geonngp._types import Array, Rng
from geonngp.sampling._families._poisson import Poisson


class NegativeBinomial(Poisson):
    name, dispersed = "negative_binomial", True

    def log_kernel(self, y: Array, eta: Array, trials: Array, spread: Array) -> Array:
        size = 1 / spread
        ways = -betaln(y + 1, size) - np.log(y + size)  # stays exact as the dispersion goes to zero
        return ways + y * (eta + np.log(spread)) - (y + size) * np.log1p(spread * self._mean(eta))

    def log_constant(self, y: Array, trials: Array) -> Array:
        return np.zeros(y.shape)

    def derivatives(self, y: Array, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        excess = 1 + spread * mean
        return (y - mean) / excess, mean * (1 + spread * y) / excess**2

    def moments(self, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return mean, mean * (1 + spread * mean)

    def draw(self, eta: Array, trials: Array, spread: Array, rng: Rng) -> Array:
        frailty = rng.gamma(1 / spread, spread, eta.shape)
        return super().draw(eta + np.log(np.maximum(frailty, 1e-300)), trials, spread, rng)
