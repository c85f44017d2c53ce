"""What a prediction is of.

Given a draw of the parameters, η is normal, and a predictive turns that into its quantity.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from geonngp._types import Array
from geonngp.model.transforms._fixed import Transform, Transformation
from geonngp.model.transforms._moments import expected_probability

Simulator = Callable[[Array], Array]


class Predictive:
    """Arrays have the draws as their last axis."""

    noise: Array | None = None  # the variance of normal noise that is added to η first
    part: int | None = None  # of a family that has several, if this is of one alone

    def mean(self, means: Array, variances: Array) -> Array:
        raise NotImplementedError

    def simulator(self, uniforms: Array) -> Simulator:
        """Return the quantity as a function of η.

        Any chance in it comes from the uniforms, of which there are two arrays.
        """
        raise NotImplementedError


class Monotone(Predictive):
    """η, transformed back. Its statistics need no replicates."""

    def __init__(self, transformation: Transformation, noise: Array | None = None, part: int | None = None) -> None:
        self.transformation, self.noise, self.part = transformation, noise, part

    def mean(self, means: Array, variances: Array) -> Array:
        return self.transformation.moments(means, variances)[0]

    def simulator(self, uniforms: Array) -> Simulator:
        return self.transformation.backward


class PresenceProbability(Predictive):
    """Of presence, whose logit is the first part."""

    part = 0

    def mean(self, means: Array, variances: Array) -> Array:
        return expected_probability(means, variances)


class WithZeros(Predictive):
    """Zero, or with the chance that the first part gives, the ``amounts`` that the second does."""

    def __init__(self, amounts: Monotone) -> None:
        self.amounts, self.noise = Monotone(amounts.transformation, amounts.noise, part=1), amounts.noise

    def mean(self, means: Array, variances: Array) -> Array:
        return expected_probability(means[0], variances[0]) * self.amounts.mean(means[1], variances[1])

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


class Linked(Simulated):
    """A new observation that rises with η, whose unit is that of a logarithm or a logit.

    Two are equal if they come from the same ``source``.
    """

    def __init__(
        self,
        expected: Callable[[Array, Array], Array],
        draw: Callable[[Array], Simulator],
        link: Transform,
        whole: bool,
        source: Hashable,
    ) -> None:
        super().__init__(expected, draw)
        self.link, self.whole, self._source = link, whole, source

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Linked) and other._source == self._source

    def __hash__(self) -> int:
        return hash(self._source)


class Recalibrated(Predictive):
    """An expected value, times a ``gain`` and plus a ``shift`` that each draw has for itself."""

    def __init__(self, inner: Predictive, gain: Array, shift: Array) -> None:
        self._inner, self._gain, self._shift, self.noise, self.part = inner, gain, shift, inner.noise, inner.part

    def mean(self, means: Array, variances: Array) -> Array:
        return self._gain * self._inner.mean(means, variances) + self._shift

    def simulator(self, uniforms: Array) -> Simulator:
        value = self._inner.simulator(uniforms)
        return lambda eta: self._gain * value(eta) + self._shift
