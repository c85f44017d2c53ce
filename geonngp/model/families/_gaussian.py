"""Families that add noise to η, with transforms and detection limits, and the Gaussian among them."""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx, log_ndtr

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations, residual_sd
from geonngp.model.families._family import LIMITS, TRANSFORMED, Family, Theta
from geonngp.model.families._predictive import Monotone, Predictive, Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales, noise_block
from geonngp.model.parameters._priors import Priors
from geonngp.model.transforms._fixed import Floored, Transform, Transformation
from geonngp.model.transforms._power import Power, power_block

_MOST_INFLATED = 0.1  # the least share of measured rows that the scale of the priors allows for
_CENSORED_SLOPE = 5.0  # in residual sds per sd of a covariate: it keeps an all-censored class's effect finite
_LOG_ROOT = 0.5 * np.log(2 * np.pi)


class Additive(Family):
    """Under a learnt power the rows hold the response itself. Under any other transform they hold its result."""

    additive, slope_sd = True, None

    def __init__(self, transform: Transform, rows: Observations) -> None:
        self.transform, self.learnt = transform, transform.learnt
        self.floor: float | None = None  # below which no prediction goes
        if self.learnt:
            self._power = Power.of(transform, rows)
            self.floor = 0.0 if transform.name == "yeojohnson" and rows.response.min() >= 0 else None
        if rows.censoring.any():
            self.gaussian, self.slope_sd = False, _CENSORED_SLOPE * self.scale(rows)

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        return "only a detection limit" if rows.censoring.all() else super().unlearnable(rows)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        power = [power_block(float(self._power.power[0]), priors)] if self.learnt else []
        return [noise_block(scales, priors), *power]

    def curve(self, theta: Theta) -> Transformation:
        """Return the transform from the model's scale to the user's units."""
        if self.learnt:
            return replace(self._power, power=theta["lambda"], floor=-np.inf if self.floor is None else self.floor)
        return self.transform if self.floor is None else Floored(self.transform, self.floor)

    def warp(self, rows: Observations, theta: Theta) -> Array:
        return self._power.at(theta["lambda"]).forward(rows.response) if self.learnt else rows.response

    def rough_eta(self, rows: Observations) -> Array:
        return self._power.forward(rows.response) if self.learnt else rows.response

    def peaks(self, rows: Observations, theta: Theta) -> Array:
        return np.where(rows.censoring, np.nan, self.warp(rows, theta))

    def scale(self, rows: Observations) -> float:
        """Return the residual sd, widened for the part of the spread that limits hide."""
        measured = max(float(np.mean(rows.censoring == 0)), _MOST_INFLATED)
        return residual_sd(rows, self.rough_eta(rows) - rows.offset) / np.sqrt(measured)

    def log_normaliser(self, rows: Observations, theta: Theta) -> Array:
        if not self.learnt:
            return np.zeros(1)
        return np.where(rows.censoring, 0.0, self._power.at(theta["lambda"]).log_slope(rows.response))

    def errors(self, rows: Observations, shape: tuple[int, ...], theta: Theta, rng: Rng) -> Array:
        raise NotImplementedError

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        values = eta + self.errors(rows, eta.shape, theta, rng)
        return self.curve(theta).backward(values) if self.learnt else values

    def in_units(self, response: Array) -> Array:
        return response if self.learnt else self.transform.backward(response)

    def rescaler(self, scale: str, theta: Theta) -> Simulator | None:
        if scale == "model":
            return self._power.at(np.median(theta["lambda"])[None]).forward if self.learnt else None
        return None if self.learnt or self.transform == Transform() else self.transform.backward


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
        curvature = np.where(rows.censoring, np.clip(hazard * (hazard + inside), 0, 1), 1)
        return np.where(rows.censoring, rows.censoring * hazard, errors) / sd, curvature / sd**2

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
