"""What a prediction is of.

Given a draw of the parameters, η is normal, and a predictive turns that into its quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geonngp._types import Array
from geonngp.model._logistic import average_chance, logistic_moments
from geonngp.model._power import Curves
from geonngp.model._transforms import Floored, Transform, Way

Simulator = Callable[[Array], Array]


class Predictive:
    """Arrays have the draws as their last axis."""

    noise: Array | None = None  # the variance of normal noise that is added to η first
    through: Transform | None = None  # if the quantity is just that, transformed back, its quantiles are exact
    rising: Way | None = None  # as they are if that has a floor
    curves: Curves | None = None  # or if each draw has a power of its own
    part: int | None = None  # of a family that has several, if this is of one alone

    def select(self, values: Array) -> Array:
        return values if self.part is None else values[self.part]

    def mean(self, means: Array, variances: Array) -> Array:
        raise NotImplementedError

    def simulator(self, uniforms: Array) -> Simulator:
        """The quantity as a function of η. Any chance in it comes from the uniforms, of which there are two arrays."""
        raise NotImplementedError


class Monotone(Predictive):
    def __init__(self, way: Way, noise: Array | None = None, part: int | None = None) -> None:
        self._way, self.through, self.noise, self.part = way, way if isinstance(way, Transform) else None, noise, part
        self.curves = Curves.of(way)
        self.rising = (
            way if isinstance(way, Transform) or (isinstance(way, Floored) and isinstance(way.way, Transform)) else None
        )

    def mean(self, means: Array, variances: Array) -> Array:
        return self._way.moments(means, variances)[0]

    def simulator(self, uniforms: Array) -> Simulator:
        return self._way.backward


class WithZeros(Predictive):
    """Zero, or with the chance that the first part gives, the ``amounts`` that the second does."""

    def __init__(self, amounts: Predictive) -> None:
        self.amounts, self.noise = amounts, amounts.noise

    def chance(self, means: Array, variances: Array) -> Array:
        """Of presence at each point, over all the draws."""
        return average_chance(means[0], variances[0])

    def mean(self, means: Array, variances: Array) -> Array:
        return logistic_moments(means[0], variances[0])[0] * self.amounts.mean(means[1], variances[1])

    def simulator(self, uniforms: Array) -> Simulator:
        amount = self.amounts.simulator(uniforms)
        return lambda eta: (uniforms[1] < expit(eta[0])) * amount(eta[1])


@dataclass
class Simulated(Predictive):
    """A new observation, or with ``draw`` left out its expected value."""

    expected: Callable[[Array, Array], Array]
    draw: Callable[[Array], Simulator] | None = None

    def mean(self, means: Array, variances: Array) -> Array:
        return self.expected(means, variances)

    def simulator(self, uniforms: Array) -> Simulator:
        return self.draw(uniforms) if self.draw else lambda eta: self.expected(eta, np.zeros(1))
