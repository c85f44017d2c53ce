"""y ~ Poisson(exp(η))."""

import numpy as np
from scipy.special import gammaln

from geonngp._types import Array, Rng
from geonngp.sampling._families._base import LARGEST_LOG_MEAN, Family

_LARGEST_RATE = 1e18  # that numpy's generator takes


class Poisson(Family):
    name, link = "poisson", "log"

    def log_kernel(self, y: Array, eta: Array, trials: Array, spread: Array) -> Array:
        return y * eta - self._mean(eta)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return y - mean, mean

    def moments(self, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return mean, mean

    def draw(self, eta: Array, trials: Array, spread: Array, rng: Rng) -> Array:
        return rng.poisson(np.minimum(self._mean(eta), _LARGEST_RATE))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.5)

    @staticmethod
    def _mean(eta: Array) -> Array:
        return np.exp(np.minimum(eta, LARGEST_LOG_MEAN))
