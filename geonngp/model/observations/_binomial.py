"""y ~ Binomial(trials, 1 / (1 + exp(-η)))."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, gammaln

from geonngp._types import Array, Rng
from geonngp.model._data import Observations
from geonngp.model._transforms import Transform, quick_expit
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import Fault, Theta


class Binomial(Counts):
    name, link, takes = "binomial", Transform("logit"), {"offset=", "trials="}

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
        chance = quick_expit(eta)
        return rows.trials * chance, rows.trials * chance * (1 - chance)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return rng.binomial(rows.trials.astype(np.int64), expit(eta))

    def rough_eta(self, rows: Observations) -> Array:
        return np.log((rows.response + 0.5) / (rows.trials - rows.response + 0.5))
