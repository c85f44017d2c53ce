"""y ~ Poisson(exp(η))."""

from functools import partial

import numpy as np
from scipy.special import gammaln, ndtri

from geonngp._types import Array, Rng
from geonngp.model._data import Observations
from geonngp.model._transforms import bounded_exp
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import LARGEST_RATE, Theta
from geonngp.model.observations._predictive import Predictive, Simulated, Simulator
from geonngp.model.observations._quantiles import poisson_quantile


class Poisson(Counts):
    name = "poisson"

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return rows.response * eta - bounded_exp(eta)

    def log_constant(self, rows: Observations) -> Array:
        return -gammaln(rows.response + 1)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return rows.response - mean, mean

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return mean, mean

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return rng.poisson(np.minimum(bounded_exp(eta), LARGEST_RATE))

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        scores = ndtri(uniforms[0])
        return lambda eta: poisson_quantile(uniforms[0], scores, np.minimum(bounded_exp(eta), LARGEST_RATE))

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        if (scale, target) != ("response", "observation"):
            return super().predictive(theta, scale, target)
        return Simulated(partial(self.mean, theta=theta), partial(self.simulator, theta=theta), whole=True)

    def rough_eta(self, rows: Observations) -> Array:
        return np.log(rows.response + 0.5)
