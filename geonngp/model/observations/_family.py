"""What an observation model provides. One without a default must be written; the rest suit a positive amount."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import ScalarBlock, Scales
from geonngp.model._data import Observations, residual_sd
from geonngp.model._priors import Priors
from geonngp.model._transforms import Transform, normal_average
from geonngp.model.observations._predictive import Monotone, Predictive, Simulated, Simulator

LARGEST_LOG_MEAN = 200.0  # keeps exp finite on wild proposals
SMALLEST, LARGEST = 1e-100, 1e100  # squares of values beyond these, summed, leave the range of a float
_ROUNDING = 1e-13
_LINK_SCALE = 2.0  # a large effect on the log or logit scale

Theta = Mapping[str, Array]  # the family's own parameters: each one value, or one for each draw
FAMILIES: dict[str, type["Family"]] = {}


class Fault(NamedTuple):
    rows: Array
    problem: str
    remedy: str


def is_constant(values: Array) -> Array:
    return np.ptp(values, axis=0) <= _ROUNDING * np.abs(values).max(axis=0, initial=0) + SMALLEST


class Family:
    """The distribution of one outcome given η, the linear predictor."""

    name: ClassVar[str]
    link: ClassVar[Transform] = Transform("log")
    takes: ClassVar[set[str]] = {"offset="}  # among the features that only some families have
    gaussian: ClassVar[bool] = False  # given its blocks, so that η can be integrated out
    additive: ClassVar[bool] = False  # η is in the response's units, after its transform, and noise is added to it
    slope_sd: ClassVar[float | None] = 2.5  # of the default prior, per sd of a covariate: it keeps separation finite

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, transform: Transform, rows: Observations) -> None:
        """``transform`` is the one in the formula, and ``rows`` are those that are fitted."""
        self.transform = transform if self.additive else self.link

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        """Values that the response cannot take."""
        yield from ()

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        """What the response is, if nothing can be learnt from it."""
        return f"constant, at {rows.response[0]:g}," if is_constant(rows.response) else ""

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        return []

    def scale(self, rows: Observations) -> float:
        """The size of a large change in η."""
        return residual_sd(rows, self.rough_eta(rows)) if self.additive else _LINK_SCALE

    def rough_eta(self, rows: Observations) -> Array:
        """A finite η near each observation, from which to start."""
        return rows.response if self.additive else self.link.forward(rows.response)

    def rough_theta(self, start: Theta) -> Theta:
        """The parameters for the first pseudo-data."""
        return start

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        """The terms of the log-density that depend on the parameters."""
        raise NotImplementedError

    def log_constant(self, rows: Observations) -> Array:
        """The other terms."""
        return np.zeros(rows.response.shape)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """The first derivative in η, and minus the second."""
        raise NotImplementedError

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """The mean and the variance of these rows' responses."""
        raise NotImplementedError

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        """A new observation in the user's units, as in `Predictive`."""
        raise NotImplementedError

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        """New responses for these rows."""
        return self.simulator(rng.random((2, *eta.shape)), theta)(eta)

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        """Of a new observation in the user's units, where η is normal."""
        return self.transform.moments(means, variances)[0]

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        """What the layers are of."""
        if scale == "model":
            return Monotone(Transform())
        draw = partial(self.simulator, theta=theta) if target == "observation" else None
        return Simulated(partial(self.mean, theta=theta), draw)

    def log_predictive(self, rows: Observations, means: Array, variances: Array, theta: Theta) -> Array:
        """The log-density of each response, where η is normal."""
        constant = self.log_constant(rows)
        chances = normal_average(lambda eta: np.exp(self.log_kernel(rows, eta, theta) + constant), means, variances)
        return np.log(np.maximum(chances, np.finfo(float).tiny))

    def is_binary(self, trials: Array) -> bool:
        """Whether the responses are presences, which have scores of their own."""
        return False
