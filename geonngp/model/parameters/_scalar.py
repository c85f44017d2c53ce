"""Unbounded, unit-free coordinates for positive parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtri_exp

from geonngp._errors import InputError, number
from geonngp._types import Array, Rng
from geonngp.model.parameters._priors import Distribution, Fixed, Flat, PenalisedVariance

LIMIT = 40.0  # no coordinate goes further: beyond it, exp and expit lose all meaning
MEAN_SD = 0.6  # of the data's scale: the default leaves 4% for a standard deviation of over twice that scale
_START = (-4.0, 2.0)  # a typical value that lies outside a bounded prior gives a start well inside it
_WALKS, _STEPS_EACH, _STEP_SPREAD = 1000, 80, 1.3  # enough for a plot of a prior, with steps of many sizes


def exponential_quantile(x: Array) -> Array:
    """Map a standard normal to a standard exponential.

    As the coordinate of a standard deviation that may be zero, x has a short tail where a logarithm has a long one,
    in which proposals are too rare and the chain sticks.
    """
    return -log_ndtr(-np.maximum(x, -12))


def log_exponential_slope(x: Array) -> Array:
    """Return the log of the derivative of `exponential_quantile`, less a constant."""
    return exponential_quantile(x) - 0.5 * x**2


@dataclass(frozen=True, eq=False)
class Scalar:
    """One parameter: fixed, or typical · exp(x), or a quantile of its prior, or squeezed between the limits of its
    prior.
    """

    prior: Distribution
    typical: float
    low: float
    high: float

    @property
    def free(self) -> bool:
        return not isinstance(self.prior, Fixed)

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.high)

    def value(self, x: Array) -> Array:
        if not self.free:
            return np.full_like(x, self.typical)
        if isinstance(self.prior, PenalisedVariance):
            return (self.prior.mean_sd * exponential_quantile(x)) ** 2
        return self.low + (self.high - self.low) * expit(x) if self.bounded else self.typical * np.exp(x)

    def coordinate(self, value: float) -> float:
        if self.bounded:
            return float(logit(np.clip((value - self.low) / (self.high - self.low), 1e-12, 1 - 1e-12)))
        if isinstance(self.prior, PenalisedVariance):
            return float(-ndtri_exp(-math.sqrt(value) / self.prior.mean_sd))
        return math.log(value / self.typical)

    def start(self) -> float:
        return float(np.clip(self.coordinate(self.typical), *_START)) if self.free else 0.0

    def prior_draws(self, rng: Rng) -> Array:
        """Draw from the prior, as a column."""
        return self.value(wander(lambda x: self.log_prior(x[:, 0]), np.array([self.start()]), rng))

    def log_prior(self, x: Array) -> Array:
        if not self.free:
            return np.zeros_like(x)
        if isinstance(self.prior, PenalisedVariance):
            return -0.5 * x**2
        return self.prior.log_density(self.value(x)) + (log_expit(x) + log_expit(-x) if self.bounded else x)


def scalar(name: str, prior: Distribution, typical: float, limits: tuple[float, float] = (0, math.inf)) -> Scalar:
    if isinstance(prior, Flat):
        raise InputError(f"A flat prior on {name} gives no proper posterior. Use gn.Uniform, or leave it out.")
    if isinstance(prior, Fixed):
        return Scalar(prior, number(prior.value, f"The fixed {name}", *limits), 0, math.inf)
    low, high = max(limits[0], prior.support[0]), min(limits[1], prior.support[1])
    if low >= high:
        raise InputError(f"The prior {prior} allows no {name} from {limits[0]:g} to {limits[1]:g}. Widen it.")
    return Scalar(prior, typical, low, high)


def variance(name: str, prior: Distribution | None, scale: float) -> Scalar:
    return scalar(name, prior or PenalisedVariance(MEAN_SD * scale), 0.4 * scale**2)


def wander(density: Callable[[Array], Array], start: Array, rng: Rng) -> Array:
    """Return rough draws of a cheap density, such as a prior: the ends of many walks, one coordinate at a time."""
    points = np.tile(start, (_WALKS, 1))
    heights = density(points)
    for step in range(_STEPS_EACH * len(start)):
        proposed = points.copy()
        proposed[:, step % len(start)] += rng.standard_normal(_WALKS) * rng.lognormal(0, _STEP_SPREAD, _WALKS)
        with np.errstate(all="ignore"):
            new_heights = density(proposed)
            accepted = np.log(rng.random(_WALKS)) < new_heights - heights
        points[accepted], heights[accepted] = proposed[accepted], new_heights[accepted]
    return points
