"""Fixed transforms of the response, and the moments of a normal variable that comes back through each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, logit

from geonngp._types import Array
from geonngp.model.transforms._moments import logistic_moments, square_moments

BOUNDED = "bounded"
LEARNT = ("boxcox", "yeojohnson")
LARGEST_LOG_MEAN = 200.0  # keeps exp finite on wild proposals
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
NODES, WEIGHTS = NODES[WEIGHTS > 1e-9], WEIGHTS[WEIGHTS > 1e-9]  # the outermost add nothing


class Curve(NamedTuple):
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    lowest: float  # of the response
    moments: Callable[[Array, Array], tuple[Array, Array]]  # the mean and variance of backward(N(mean, variance))


class Transformation(Protocol):
    """Between the user's units and the model's scale."""

    def forward(self, values: Array) -> Array: ...

    def backward(self, values: Array) -> Array: ...

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]: ...


class Transform(NamedTuple):
    """The model's scale is ``name((y + shift) · scale)``."""

    name: str = "identity"
    shift: float = 0.0
    scale: float = 1.0

    @property
    def explodes(self) -> bool:
        """Tell whether a straight line comes back through it as an exponential, or may."""
        return self.name not in ("identity", "sqrt", "logit", BOUNDED)

    @property
    def highest(self) -> float:
        """Return the response's upper limit."""
        return 1 / self.scale - self.shift if self.name in ("logit", BOUNDED) else np.inf

    @property
    def lowest(self) -> float:
        """Return the response's lower limit."""
        return TRANSFORMS[self.name].lowest / self.scale - self.shift

    @property
    def learnt(self) -> bool:
        """Tell whether it has a Box-Cox λ. Then this says only which values it takes, and a `Power` does the work."""
        return self.name in LEARNT

    def forward(self, values: Array) -> Array:
        """Transform to the model's scale. Values too low for it give -inf, and those too high inf."""
        curve, shifted = TRANSFORMS[self.name], (values + self.shift) * self.scale
        with np.errstate(all="ignore"):
            found = curve.forward(shifted)
        return np.where(np.isnan(found), np.where(shifted <= curve.lowest, -np.inf, np.inf), found)

    def backward(self, values: Array) -> Array:
        found = TRANSFORMS[self.name].backward(values)
        return (found * (self.highest - self.lowest) if self.name == BOUNDED else found / self.scale) - self.shift

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        expected, spread = TRANSFORMS[self.name].moments(mean, variance)
        if (self.shift, self.scale) == (0, 1):
            return expected, spread
        return expected / self.scale - self.shift, spread / self.scale**2


class Floored(NamedTuple):
    transformation: Transform
    floor: float

    def forward(self, values: Array) -> Array:
        return np.where(values < self.floor, -np.inf, self.transformation.forward(values))

    def backward(self, values: Array) -> Array:
        return np.maximum(self.transformation.backward(values), self.floor)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return quadrature_moments(self.backward, mean, variance)


def _same(values: Array) -> Array:
    return values


def _same_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    return mean, variance


def _square(values: Array) -> Array:
    """Square a root. A negative one stands for none at all, which keeps this monotone."""
    return np.maximum(values, 0) ** 2


def _angle(values: Array) -> Array:
    """Return the angular transform of proportions, which rounding may have taken just past an end."""
    return np.arcsin(np.sqrt(np.where(np.abs(values - 0.5) < 0.5 + 1e-12, np.clip(values, 0, 1), values)))


def _squared_sine(values: Array) -> Array:
    """Undo `_angle`. All beyond an end is that end, which so has a probability of its own."""
    return np.sin(np.clip(values, 0, np.pi / 2)) ** 2


def _exp_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    expected = np.exp(mean + variance / 2)
    return expected, expected**2 * np.expm1(variance)


def _power_moments(base: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    return _exp_moments(np.log(base) * mean, np.log(base) ** 2 * variance)


def _expm1_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    expected, spread = _exp_moments(mean, variance)
    return expected - 1, spread


def normal_average(function: Callable[[Array], Array], mean: Array, variance: Array) -> Array:
    """Return E f(N(mean, variance)), by Gauss-Hermite quadrature."""
    if not np.any(variance):
        return function(mean)
    sd = np.sqrt(variance)
    return sum(weight * function(mean + node * sd) for node, weight in zip(NODES, WEIGHTS))  # type: ignore[return-value]


def quadrature_moments(function: Callable[[Array], Array], mean: Array, variance: Array) -> tuple[Array, Array]:
    def powers(eta: Array) -> Array:
        value = function(eta)
        return np.array([value, value * value])

    first, second = normal_average(powers, mean, variance)
    return first, np.maximum(second - first**2, 0)


def quick_expit(eta: Array) -> Array:
    """Compute expit through tanh, which numpy vectorises. This loses the far tails."""
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


def bounded_exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, LARGEST_LOG_MEAN))


def log_slope(function: Callable[[Array], Array], values: Array) -> Array:
    """Return the log of the derivative of a smooth function that rises."""
    step = 1e-5 * np.maximum(np.abs(values), 1e-4)
    return np.log(np.maximum(function(values + step) - function(values - step), np.finfo(float).tiny) / (2 * step))


TRANSFORMS = {
    "identity": Curve(_same, _same, -np.inf, _same_moments),
    "sqrt": Curve(np.sqrt, _square, 0.0, square_moments),
    "log": Curve(np.log, np.exp, 0.0, _exp_moments),
    "log2": Curve(np.log2, np.exp2, 0.0, partial(_power_moments, 2.0)),
    "log10": Curve(np.log10, partial(np.power, 10.0), 0.0, partial(_power_moments, 10.0)),
    "log1p": Curve(np.log1p, np.expm1, -1.0, _expm1_moments),
    "logit": Curve(logit, expit, 0.0, logistic_moments),
    BOUNDED: Curve(_angle, _squared_sine, 0.0, partial(quadrature_moments, _squared_sine)),
}
TRANSFORMS |= {"boxcox": TRANSFORMS["log"], "yeojohnson": TRANSFORMS["identity"]}
