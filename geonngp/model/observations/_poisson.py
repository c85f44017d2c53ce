"""y ~ Poisson(exp(η))."""

import numpy as np
from scipy.special import gammaln

from geonngp._types import Array, Rng
from geonngp.model._data import Observations
from geonngp.model._transforms import bounded_exp
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import LARGEST_RATE, Theta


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

    def rough_eta(self, rows: Observations) -> Array:
        return np.log(rows.response + 0.5)
