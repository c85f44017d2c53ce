"""A Poisson number of gamma amounts, so with exact zeros: the mean is μ = exp(η), the variance dispersion · μ^power."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._family import LARGEST_RATE, Family, Fault, Theta, negative_amounts
from geonngp.model.families._predictive import Simulator
from geonngp.model.families._quantiles import poisson_quantile
from geonngp.model.parameters._blocks import Parameters, ScalarBlock, Scales
from geonngp.model.parameters._priors import Distribution, LogNormal, Priors, Uniform, per_name
from geonngp.model.parameters._scalar import scalar
from geonngp.model.transforms._fixed import Transform, bounded_exp

_POWER_LIMITS = (1.01, 1.99)
_DISPERSION_SPREAD = 2.0  # of its logarithm, around the value at which a typical amount is one lump
_ROUGH_FRACTION = 0.1  # of the mean, which stands in for a zero at the start
_TERMS_PER_SD, _REACH = 1.5, 7.0  # of the series; with the first, skipping terms changes the sum by under 1e-12


def _log_series(y: Array, dispersion: Array, power: Array) -> Array:
    """Return the part of the log-density of y > 0 that is free of μ (Dunn and Smyth 2005), summed around its largest
    term.
    """
    shape, peak = (2 - power) / (power - 1), np.clip(y ** (2 - power) / (dispersion * (2 - power)), 1, 1e12)
    step = shape * np.log(y / (power - 1)) - (1 + shape) * np.log(dispersion) - np.log(2 - power)
    sd = np.sqrt(peak / (1 + shape))
    stride = np.maximum(np.floor(sd / _TERMS_PER_SD), 1)
    half = int(np.ceil(_REACH * (sd / stride).max(initial=0))) + 3
    first = np.maximum(np.rint(peak) - half * stride, 1)
    most = int((first + 2 * half * stride).max(initial=0)) + 1

    def cost(lumps: Array) -> Array:
        return gammaln(lumps + 1) + gammaln(lumps * shape)

    table = cost(np.arange(most)) if shape.size == 1 and most < half * y.size else None
    top, total = np.rint(peak) * step - cost(np.rint(peak)), np.zeros(peak.shape)
    for k in range(2 * half + 1):
        lumps = first + k * stride
        total += np.exp(lumps * step - (cost(lumps) if table is None else table[lumps.astype(int)]) - top)
    return top + np.log(total * stride / y)


def _stretched(power: Array) -> Array:
    return 4 * power


class Tweedie(Family):
    name = "tweedie"

    def __init__(self, transform: Transform, rows: Observations) -> None:
        super().__init__(transform, rows)
        self._typical = float(rows.response[rows.response > 0].mean())
        self._small = _ROUGH_FRACTION * float(rows.response.mean())

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield negative_amounts(name, rows)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        power = scalar("power", per_name(priors, "power", [""])[0] or Uniform(*_POWER_LIMITS), 1.5, _POWER_LIMITS)
        own = per_name(priors, "dispersion", [""])[0]
        return [ScalarBlock("power", [power], _stretched), _Dispersion(own, self._typical)]

    def rough_eta(self, rows: Observations) -> Array:
        return np.log(rows.response + self._small)

    @staticmethod
    def _parts(rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Return y μ^(1 - p) and μ^(2 - p), over the dispersion."""
        power, dispersion = theta["power"], theta["dispersion"]
        return rows.response * bounded_exp((1 - power) * eta) / dispersion, bounded_exp((2 - power) * eta) / dispersion

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        seen, expected = self._parts(rows, eta, theta)
        return seen / (1 - theta["power"]) - expected / (2 - theta["power"])

    def log_normaliser(self, rows: Observations, theta: Theta) -> Array:
        present, own = rows.response.ravel() > 0, (theta["dispersion"], theta["power"])
        found = np.zeros(np.broadcast_shapes(rows.response.shape, np.shape(own[0])))
        found[present] = _log_series(rows.response[present], *(p[present] if np.ndim(p) == 2 else p for p in own))
        return found

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        seen, expected = self._parts(rows, eta, theta)
        return seen - expected, (theta["power"] - 1) * seen + (2 - theta["power"]) * expected

    def information(self, theta: Theta) -> Array:
        return self._typical ** (2 - theta["power"]) / theta["dispersion"]

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        return bounded_exp(eta), theta["dispersion"] * bounded_exp(theta["power"] * eta)

    @staticmethod
    def _lumps(eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Return the expected number of gamma summands, and the scale of each."""
        power, dispersion = theta["power"], theta["dispersion"]
        rate = np.minimum(bounded_exp((2 - power) * eta) / (dispersion * (2 - power)), LARGEST_RATE)
        return rate, dispersion * (power - 1) * bounded_exp((power - 1) * eta)

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        rate, scale = self._lumps(eta, theta)
        return rng.gamma(rng.poisson(rate) * (2 - theta["power"]) / (theta["power"] - 1), scale)

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        shape, scores = (2 - theta["power"]) / (theta["power"] - 1), ndtri(uniforms[0])

        def value(eta: Array) -> Array:
            rate, scale = self._lumps(eta, theta)
            counts = poisson_quantile(uniforms[0], scores, rate)
            return scale * (counts > 0) * gammaincinv(np.maximum(counts, 1) * shape, uniforms[1])

        return value


class _Dispersion(ScalarBlock):
    """Its unit is the response's to the 2 - power. Its coordinate is free of that, and so is its default prior."""

    def __init__(self, prior: Distribution | None, typical: float) -> None:
        self._typical = typical if prior is None else 1.0
        own = scalar("dispersion", prior or LogNormal(0, _DISPERSION_SPREAD), 2 * np.sqrt(typical / self._typical))
        super().__init__("dispersion", [own])

    def decode(self, x: Array, earlier: Parameters) -> dict[str, Array]:
        return {self.name: super().decode(x, earlier)[self.name] * self._typical ** (2 - earlier["power"])}

    def features(self, parameters: Parameters) -> Array:
        return np.log(parameters[self.name] / self._typical ** (2 - parameters["power"]))
