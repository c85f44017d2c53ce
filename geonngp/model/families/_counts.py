"""The families of whole numbers: binomial, Poisson and negative binomial."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betaln, expit, gammaincinv, gammaln, ndtri

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._family import LARGEST_RATE, Family, Fault, Theta
from geonngp.model.families._predictive import Monotone, Predictive, Simulator
from geonngp.model.families._quantiles import poisson_quantile
from geonngp.model.parameters._blocks import ScalarBlock, Scales, VarianceBlock
from geonngp.model.parameters._priors import Priors
from geonngp.model.transforms._fixed import Transform, bounded_exp, normal_average, quick_expit


class Counts(Family):
    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        remedy = "Correct those rows, or empty them if that is a nodata code."
        yield Fault(rows.response < 0, f"The count {name!r} is negative", remedy)
        remedy = "Give counts, with trials= or offset= for the effort, or for amounts use family='tweedie'."
        yield Fault(rows.response % 1 != 0, f"The count {name!r} is not a whole number", remedy)

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        return "" if rows.response.any() else "all zero:"

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        return Monotone(self.link if scale == "response" else Transform())

    def expected(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        return normal_average(lambda eta: self.moments(rows, eta, theta)[0], means, variances)

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        constant = self.log_constant(rows)
        probabilities = normal_average(
            lambda eta: np.exp(self.log_kernel(rows, eta, theta) + constant), means, variances
        )
        return np.log(np.maximum(probabilities, np.finfo(float).tiny))


class Binomial(Counts):
    name, link, takes = "binomial", Transform("logit"), {"trials="}

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield from super().faults(name, rows)
        remedy = "Code presence as 0 and 1, or give trials=."
        yield Fault(rows.response > rows.trials, f"{name!r} has more successes than trials", remedy)

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        return (
            f"constant, at {rows.response[0]:g}," if (rows.response == rows.trials).all() else super().unlearnable(rows)
        )

    def is_binary(self, trials: Array) -> bool:
        return bool((trials == 1).all())

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return rows.response * eta - rows.trials * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))

    def log_constant(self, rows: Observations) -> Array:
        return gammaln(rows.trials + 1) - gammaln(rows.response + 1) - gammaln(rows.trials - rows.response + 1)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        mean, variance = self.moments(rows, eta, theta)
        return rows.response - mean, variance

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        probability = quick_expit(eta)
        return rows.trials * probability, rows.trials * probability * (1 - probability)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return rng.binomial(rows.trials.astype(np.int64), expit(eta))

    def rough_eta(self, rows: Observations) -> Array:
        return np.log((rows.response + 0.5) / (rows.trials - rows.response + 0.5))


class Poisson(Counts):
    name, whole = "poisson", True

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
        return Family.predictive(self, theta, scale, target)

    def rough_eta(self, rows: Observations) -> Array:
        return np.log(rows.response + 0.5)


class NegativeBinomial(Poisson):
    name, uneven = "negative_binomial", True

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

    def peaks(self, rows: Observations, theta: Theta) -> Array:
        return np.where(rows.response > 0, self.rough_eta(rows), np.nan)

    def reweighted(self, rows: Observations, curvature: Array, before: Theta, theta: Theta) -> Array:
        return curvature * (1 + before["dispersion"] * rows.response) / (1 + theta["dispersion"] * rows.response)

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        frailty = theta["dispersion"] * gammaincinv(1 / theta["dispersion"], uniforms[1])
        count, shift = super().simulator(uniforms, theta), np.log(np.maximum(frailty, 1e-300))
        return lambda eta: count(eta + shift)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        frailty = rng.gamma(1 / theta["dispersion"], theta["dispersion"], eta.shape)
        return super().draw(rows, eta + np.log(np.maximum(frailty, 1e-300)), theta, rng)
