"""Presence times amount. η has a leading axis of two: the logit of presence, and the amount on the model's scale."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._counts import Binomial
from geonngp.model.families._family import TRANSFORMED, Family, Fault, Theta, is_constant, negative_amounts
from geonngp.model.families._gaussian import Gaussian
from geonngp.model.families._predictive import Monotone, Predictive, WithZeros
from geonngp.model.transforms._fixed import Transform, log_slope, normal_average


class Hurdle(Family):
    """The rows hold the response in the user's units."""

    name, takes, part_names = "hurdle", {TRANSFORMED}, ("presence", "amount")

    def __init__(self, transform: Transform, rows: Observations) -> None:
        amounts, self.transform = rows.response[rows.response > 0], transform
        self._typical = float(np.median(amounts))
        self.presence = Binomial(Transform(), rows)
        self.amount = Gaussian(transform, self.part_rows(rows)[1])
        if transform.shift or transform.name not in ("log", "log2", "log10", "boxcox", "logit"):
            self.amount.floor = float(amounts.min()) / 2  # where something is present, its amount is above zero

    @classmethod
    def holds_units(cls, transform: Transform) -> bool:
        return True

    @classmethod
    def transformed(cls, rows: Observations) -> Array:
        return rows.response > 0

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield negative_amounts(name, rows)

    @classmethod
    def unsuited(cls, name: str, rows: Observations) -> str:
        amounts = rows.response[rows.response > 0]
        if len(amounts) == len(rows.response):
            return (
                f"{name!r} is never zero, so there is no hurdle. Use family='gamma', or boxcox({name}) with no family."
            )
        if is_constant(amounts):
            return f"{name!r} is always {amounts[0]:g} where it is not zero. For presences, use family='binomial'."
        return ""

    def _amounts(self, rows: Observations) -> Observations:
        """Return the amounts on the model's scale, with a typical one in place of each zero."""
        amounts = np.where(rows.response > 0, rows.response, self._typical)
        return rows._replace(response=amounts if self.transform.learnt else self.transform.forward(amounts))

    def part_rows(self, rows: Observations) -> list[Observations]:
        """Return the rows of presence and those of the amounts, which alone have the offset."""
        present = rows.response > 0
        return [
            rows._replace(response=present.astype(float), offset=0 * rows.offset),
            self._amounts(rows).take(present),
        ]

    def rough_eta(self, rows: Observations) -> Array:
        return np.log1p(rows.response / self._typical)

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return self.log_predictive(rows, eta, np.zeros((2, 1)), theta)

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        present, amounts = rows.response > 0, self._amounts(rows)
        probability = normal_average(expit, np.where(present, means[0], -means[0]), variances[0])
        size = self.amount.log_predictive(amounts, means[1], variances[1], theta)
        if not self.transform.learnt:
            size = size - log_slope(self.transform.backward, amounts.response)
        return np.log(np.maximum(probability, np.finfo(float).tiny)) + np.where(present, size, 0.0)

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        probability, (mean, variance) = expit(eta[0]), self.amount.curve(theta).moments(eta[1], theta["noise"])
        return probability * mean, probability * (variance + (1 - probability) * mean**2)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        amounts = self.amount.curve(theta).backward(eta[1] + self.amount.errors(rows, eta[1].shape, theta, rng))
        return np.where(rng.random(amounts.shape) < expit(eta[0]), amounts, 0.0)

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        return self.presence.mean(means[0], variances[0], theta) * self.amount.mean(means[1], variances[-1], theta)

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        """Return what the layers are of. The model's scale is that of the amounts."""
        if scale == "model":
            return Monotone(Transform(), theta["noise"] if target == "observation" else None, part=1)
        if target == "mean":
            return super().predictive(theta, scale, target)
        return WithZeros(Monotone(self.amount.curve(theta), theta["noise"]))
