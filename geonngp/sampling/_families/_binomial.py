"""y ~ Binomial(trials, 1 / (1 + exp(-η)))."""

import numpy as np
from scipy.special import expit, gammaln

from geonngp._types import Array, Rng
from geonngp.sampling._families._base import Family


class Binomial(Family):
    name, link, has_trials = "binomial", "logit", True

    def log_kernel(self, y: Array, eta: Array, trials: Array, spread: Array) -> Array:
        return y * eta - trials * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))

    def log_constant(self, y: Array, trials: Array) -> Array:
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def derivatives(self, y: Array, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        mean, variance = self.moments(eta, trials, spread)
        return y - mean, variance

    def moments(self, eta: Array, trials: Array, spread: Array) -> tuple[Array, Array]:
        chance = 0.5 + 0.5 * np.tanh(0.5 * eta)  # numpy vectorises tanh, and scipy does not vectorise expit
        return trials * chance, trials * chance * (1 - chance)

    def draw(self, eta: Array, trials: Array, spread: Array, rng: Rng) -> Array:
        return rng.binomial(trials.astype(np.int64), expit(eta))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return np.log((y + 0.5) / (trials - y + 0.5))
