"""Positive amounts with the mean μ = exp(η) and the variance dispersion · μ²."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincinv, gammaln

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._family import SMALLEST, Family, Fault, Theta, negative_amounts
from geonngp.model.families._predictive import Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales, VarianceBlock
from geonngp.model.parameters._priors import Priors
from geonngp.model.transforms._fixed import LARGEST_LOG_MEAN, bounded_exp

_STIRLING = 1e4  # from this shape on, the exact normaliser is a small difference of large numbers


class GammaAmounts(Family):
    name = "gamma"

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield negative_amounts(name, rows)
        remedy = "The gamma family has no zeros: use family='tweedie' or family='hurdle'."
        yield Fault(rows.response == 0, f"The amount {name!r} is zero", remedy)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return [VarianceBlock("dispersion", "dispersion", priors, [""], np.ones(1))]

    @staticmethod
    def _log_ratio(rows: Observations, eta: Array) -> Array:
        return np.minimum(np.log(rows.response) - eta, LARGEST_LOG_MEAN)

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        ratio = self._log_ratio(rows, eta)
        return (ratio - np.expm1(ratio)) / theta["dispersion"]

    def log_normaliser(self, rows: Observations, theta: Theta) -> Array:
        shape = 1 / theta["dispersion"]
        far = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        return np.where(shape > _STIRLING, far, shape * (np.log(shape) - 1) - gammaln(shape)) - np.log(rows.response)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        excess = np.expm1(self._log_ratio(rows, eta))
        return excess / theta["dispersion"], (excess + 1) / theta["dispersion"]

    def peaks(self, rows: Observations, theta: Theta) -> Array:
        return np.log(rows.response)

    def information(self, theta: Theta) -> Array:
        return 1 / theta["dispersion"]

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return mean, theta["dispersion"] * mean**2

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        factors = rng.gamma(1 / theta["dispersion"], theta["dispersion"], eta.shape)
        return bounded_exp(eta) * np.maximum(factors, SMALLEST)

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        factors = np.maximum(theta["dispersion"] * gammaincinv(1 / theta["dispersion"], uniforms[0]), SMALLEST)
        return lambda eta: bounded_exp(eta) * factors
