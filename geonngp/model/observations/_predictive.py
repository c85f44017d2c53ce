"""What a prediction is of.

Given a draw of the parameters, η is normal, and a predictive turns that into its quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geonngp._types import Array
from geonngp.model._transforms import Transform

Simulator = Callable[[Array], Array]


class Predictive:
    """Arrays have the draws as their last axis."""

    noise: Array | None = None  # the variance of normal noise that is added to η first
    through: Transform | None = None  # if the quantity is just that, transformed back, its quantiles are exact

    def mean(self, means: Array, variances: Array) -> Array:
        raise NotImplementedError

    def simulator(self, uniforms: Array) -> Simulator:
        """The quantity as a function of η. Any chance in it comes from the uniforms, of which there are two arrays."""
        raise NotImplementedError


class Monotone(Predictive):
    through: Transform

    def __init__(self, transform: Transform, noise: Array | None = None) -> None:
        self.through, self.noise = transform, noise

    def mean(self, means: Array, variances: Array) -> Array:
        return self.through.moments(means, variances)[0]

    def simulator(self, uniforms: Array) -> Simulator:
        return self.through.backward


@dataclass
class Simulated(Predictive):
    """A new observation, or with ``draw`` left out its expected value."""

    expected: Callable[[Array, Array], Array]
    draw: Callable[[Array], Simulator] | None = None

    def mean(self, means: Array, variances: Array) -> Array:
        return self.expected(means, variances)

    def simulator(self, uniforms: Array) -> Simulator:
        return self.draw(uniforms) if self.draw else lambda eta: self.expected(eta, np.zeros(1))
