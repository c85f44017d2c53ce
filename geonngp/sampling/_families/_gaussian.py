"""y ~ N(η, τ²)."""

import numpy as np

from geonngp._types import Array, Rng
from geonngp.sampling._families._base import Family


class Gaussian(Family):
    name, link = "gaussian", "identity"

    def log_kernel(self, y: Array, eta: Array, trials: Array, spread: Array) -> Array:
        return -0.5 * ((y - eta) ** 2 / spread + np.log(spread))

    def log_constant(self, y: Array, trials: Array) -> Array:
        return np.full(y.shape, -0.5 * np.log(2 * np.pi))

    def derivatives(self, y: Array, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        return (y - eta) / spread, np.ones_like(eta) / spread

    def moments(self, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(spread, eta.shape)

    def draw(self, eta: Array, trials: Array, spread: Array, rng: Rng) -> Array:
        return rng.normal(eta, np.sqrt(spread))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return y
