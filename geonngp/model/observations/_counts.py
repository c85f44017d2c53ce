"""What the families of whole numbers share."""

from collections.abc import Iterator

import numpy as np

from geonngp._types import Array
from geonngp.model._data import Observations
from geonngp.model._transforms import Transform, normal_average
from geonngp.model.observations._family import Family, Fault, Theta
from geonngp.model.observations._predictive import Monotone, Predictive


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
        chances = normal_average(lambda eta: np.exp(self.log_kernel(rows, eta, theta) + constant), means, variances)
        return np.log(np.maximum(chances, np.finfo(float).tiny))
