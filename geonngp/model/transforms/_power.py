"""Box-Cox and Yeo-Johnson transforms, whose power λ is a parameter.

Both are (exp(κ|t|) - 1)/κ with the sign of t, a logarithm of the response, and κ set by λ on each side of t = 0. Where
κ is negative that has a limit, and a normal variable could pass it. So past the fitted values it goes on as a
logarithm. Then every value comes back, means are finite, and the likelihood of the data is the textbook's.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from geonngp._types import Array
from geonngp.model._observations import Observations, trend_residuals
from geonngp.model.parameters._blocks import ScalarBlock
from geonngp.model.parameters._priors import Normal, Priors, per_name
from geonngp.model.parameters._scalar import scalar
from geonngp.model.transforms._fixed import LARGEST_LOG_MEAN, Transform, quadrature_moments
from geonngp.model.transforms._power_moments import FEWEST_DRAWS, Curvatures, Values, curved_moments

POWER_LIMITS = (-4.0, 4.0)
_NEAR_ZERO, _HUGE, _LEAST_BASE = 1e-9, 1e15, 1e-16
_PARTS = 32  # of the grid, each of which stays in cache
_GRID, _EVEN_FRACTION = 1024, 0.125  # logarithms: evenly spaced over this share of the fitted ones, then ever wider
_PROFILED_ROWS, _PROFILED_POWERS = 5000, np.linspace(-2.5, 2.5, 51)


@dataclass(frozen=True)
class Power:
    """Scaled so that the fitted values have about the same level and spread at every ``power``, one or one per draw."""

    signed: bool  # Yeo-Johnson's, on data of both signs. Without negative values it is Box-Cox's of y + 1.
    shift: float
    center: float  # the mean logarithm
    edges: tuple[float, float]  # the furthest |t| that was fitted, above zero and below it
    size: float = 0.0  # the mean |t|, if signed
    power: Array = field(default_factory=lambda: np.ones(1))
    floor: float = -np.inf  # below which no value comes back

    @classmethod
    def of(cls, transform: Transform, rows: Observations) -> "Power":
        """Return the transform at the λ that suits a regression without a surface."""
        values = rows.response + transform.shift
        signed = transform.name == "yeojohnson" and bool(values.min() < 0)
        shift = transform.shift + 1 if transform.name == "yeojohnson" and not signed else transform.shift
        first = cls(signed, shift, 0.0, (0.0, 0.0))
        t = first._logarithm(rows.response)
        center, size = float(t.mean()), float(np.abs(t).mean()) if signed else 0.0
        t = t if signed else t - center
        first = replace(first, center=center, size=size, edges=(max(t.max(), 0), max(-t.min(), 0)))
        some = rows.take(slice(None, None, len(t) // _PROFILED_ROWS + 1))
        z = first.at(_PROFILED_POWERS).forward(some.response[:, None])
        residuals = trend_residuals(some, z)
        slopes = first.at(_PROFILED_POWERS).log_slope(some.response[:, None]).mean(axis=0)
        return first.at(_PROFILED_POWERS[[np.argmin(np.log(residuals.std(axis=0) + 1e-300) - slopes)]])

    def at(self, power: Array) -> "Power":
        return replace(self, power=power)

    def _logarithm(self, values: Array) -> Array:
        values = values + self.shift
        return np.sign(values) * np.log1p(np.abs(values)) if self.signed else np.log(values) - self.center

    def _side(self, above: Array) -> tuple[Array, Array, Array]:
        """Return κ, the |t| from which the curve is a logarithm, and its log-slope from there on."""
        up, down = (
            np.where(np.abs(each) < _NEAR_ZERO, _NEAR_ZERO, each)
            for each in (self.power, 2 - self.power if self.signed else -self.power)
        )
        # Upwards the slope is that at the centre: the tangent is so flat that a rare draw would swamp a mean.
        pivots = (max(self.center, 0), max(-self.center, 0)) if self.signed else (0.0, self.edges[1])
        ends = (np.where(each < 0, edge, np.inf) for each, edge in zip((up, down), self.edges))
        return np.where(above, up, down), np.where(above, *ends), np.where(above, up * pivots[0], down * pivots[1])

    def _curvature(self, t: Array) -> Array:
        above = np.asarray(t >= 0)
        curvature, end, log_rate = self._side(
            above if above.any() != above.all() else np.array(above.all())
        )  # one side is quicker
        inside = np.minimum(np.abs(t), end)
        return np.sign(t) * (
            np.expm1(curvature * inside) / curvature + (np.abs(t) - inside) * np.exp(np.minimum(log_rate, 0))
        )

    def _standard(self) -> tuple[Array | float, Array | float]:
        """Return what is taken off, and the log of what it is then divided by."""
        if not self.signed:
            return 0.0, 0.0
        return self._curvature(np.array(self.center)), (self.power - 1) * self.center + self.size

    def forward(self, values: Array) -> Array:
        return self._forward(self._logarithm(values))

    def _forward(self, t: Array) -> Array:
        level, log_unit = self._standard()
        return (self._curvature(t) - level) / np.exp(log_unit)

    def log_slope(self, values: Array) -> Array:
        t = self._logarithm(values)
        curvature, end, log_rate = self._side(t >= 0)
        in_t = np.where(np.abs(t) <= end * (1 + 1e-12), curvature * np.abs(t), log_rate)
        return in_t - (np.abs(t) if self.signed else t + self.center) - self._standard()[1]

    def backward(self, values: Array) -> Array:
        level, log_unit = self._standard()
        z, t = values * np.exp(log_unit) + level if self.signed else values, np.zeros(1)
        for sign in (1, -1):
            curvature, end, log_rate = self._side(np.array(sign > 0))
            size = np.maximum(sign * z, 0)
            inside = np.minimum(size, np.expm1(curvature * end) / curvature)
            beyond = (size - inside) * np.exp(-np.minimum(log_rate, 0))
            t = t + sign * (np.log1p(np.maximum(curvature * inside, _LEAST_BASE - 1)) / curvature + beyond)
        return self._values(np.clip(t, -LARGEST_LOG_MEAN, LARGEST_LOG_MEAN))

    def _values(self, t: Array) -> Array:
        values = np.sign(t) * np.expm1(np.abs(t)) if self.signed else np.exp(t + self.center)
        return np.maximum(values - self.shift, self.floor)

    def _held_logarithm(self, values: Array) -> Array:
        """Return the logarithm, which is -inf below the values that can come back."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = self._logarithm(values)
        return np.where(np.isnan(t) | (values < self.floor), -np.inf, t)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if np.ndim(self.power) != 1 or len(self.power) < FEWEST_DRAWS or not np.any(variance):
            return quadrature_moments(self.backward, mean, variance)
        (level, log_unit), above, below = self._standard(), self._side(np.array(True)), self._side(np.array(False))
        curvature, end, log_rate = self._side(above[0] < 0)  # at most one side has an end
        least, slope = np.maximum(np.exp(-np.abs(curvature) * end), _LEAST_BASE), np.exp(-np.minimum(log_rate, 0))
        curvatures = Curvatures(np.exp(log_unit), level, above[0], -below[0], least, slope)
        lowest = float(self._held_logarithm(np.array(self.floor)))
        values = Values(self.signed, self.center, float(self.shift), float(self.floor), lowest)
        return curved_moments(mean, variance, curvatures, values)


class Curves:
    """Every draw's transform, on one grid of the response's values."""

    def __init__(self, power: Power) -> None:
        self._power = power

    @property
    def table(self) -> Array:
        """Tabulate the curves as (grid, draws), in single precision."""
        return _table(self._power.at(tuple(self._power.power)))  # type: ignore[arg-type]

    def values(self, places: Array) -> Array:
        """Return the values at these places on the grid, which need not be whole."""
        return self._power._values(np.interp(places, np.arange(_GRID), _grid(self._power)))

    def places(self, values: Array) -> Array:
        return np.interp(self._power._held_logarithm(values), _grid(self._power), np.arange(_GRID))


def _grid(power: Power) -> Array:
    unit = _EVEN_FRACTION * max(power.edges)
    reach = np.arcsinh(LARGEST_LOG_MEAN / unit)
    return (power.center if power.signed else 0.0) + unit * np.sinh(np.linspace(-reach, reach, _GRID))


@lru_cache(maxsize=4)
def _table(hashable: Power) -> Array:
    """Return the table, cached by value, since every tile of a map asks for it anew, on a cluster too."""
    power = hashable.at(np.array(hashable.power))
    with np.errstate(over="ignore"):
        parts = (power._forward(part[:, None]) for part in np.array_split(_grid(power), _PARTS))
        return np.vstack([np.clip(part, -_HUGE, _HUGE).astype(np.float32) for part in parts])


def power_block(start: float, priors: Priors) -> ScalarBlock:
    prior = per_name(priors, "lambda_", [""])[0] or Normal(0.5, 1.5)
    block = ScalarBlock("lambda", [scalar("lambda", prior, start, POWER_LIMITS)], np.positive)
    block.prior_fields = {"lambda_"}
    return block
