"""Prior distributions, as users state them. Log densities leave out constants."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from geonngp._errors import InputError, listing, match_name, number
from geonngp._types import Array


class Distribution:
    """A prior for one number."""

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def log_density(self, value: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Flat(Distribution):
    """The improper uniform prior, for regression coefficients."""


@dataclass(frozen=True)
class Fixed(Distribution):
    """A known value, which is not estimated."""

    value: Any

    def __post_init__(self) -> None:
        _finite(self.value, "The value of Fixed")


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal, with a standard deviation. On a positive parameter it is cut off at zero."""

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        number(self.mean, "Normal's mean")
        number(self.sd, "Normal's sd", 0)

    def log_density(self, value: Array) -> Array:
        return -0.5 * ((value - self.mean) / self.sd) ** 2


@dataclass(frozen=True)
class LogNormal(Distribution):
    """The logarithm is normal, with the mean ``mu`` and the standard deviation ``sigma``."""

    mu: float
    sigma: float

    def __post_init__(self) -> None:
        number(self.mu, "LogNormal's mu", -300, 300)
        number(self.sigma, "LogNormal's sigma", 0)

    def log_density(self, value: Array) -> Array:
        return -np.log(value) - 0.5 * ((np.log(value) - self.mu) / self.sigma) ** 2


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform between two limits."""

    low: float
    high: float

    def __post_init__(self) -> None:
        number(self.high, "Uniform's high", number(self.low, "Uniform's low"))

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def log_density(self, value: Array) -> Array:
        return np.zeros_like(value)


@dataclass(frozen=True)
class Exponential(Distribution):
    """Density ∝ exp(-rate · x)."""

    rate: float

    def __post_init__(self) -> None:
        number(self.rate, "Exponential's rate", 0)

    def log_density(self, value: Array) -> Array:
        return -self.rate * value


@dataclass(frozen=True)
class Gamma(Distribution):
    """Density ∝ x^(shape - 1) exp(-rate · x)."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        number(self.shape, "Gamma's shape", 0)
        number(self.rate, "Gamma's rate", 0)

    def log_density(self, value: Array) -> Array:
        return (self.shape - 1) * np.log(value) - self.rate * value


@dataclass(frozen=True)
class InverseGamma(Distribution):
    """Density ∝ x^(-shape - 1) exp(-scale / x)."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        number(self.shape, "InverseGamma's shape", 0)
        number(self.scale, "InverseGamma's scale", 0)

    def log_density(self, value: Array) -> Array:
        return -(self.shape + 1) * np.log(value) - self.scale / value


@dataclass(frozen=True)
class InverseWishart:
    """Density ∝ |K|^(-(df + q + 1)/2) exp(-tr(scale · K⁻¹)/2). A number as ``scale`` multiplies the identity."""

    df: float
    scale: Any

    def __post_init__(self) -> None:
        number(self.df, "InverseWishart's df", 0)
        _finite(self.scale, "InverseWishart's scale")


@dataclass(frozen=True)
class PenalisedVariance(Distribution):
    """The penalised-complexity prior of a variance: its root is exponential with this mean. It can reach zero."""

    mean_sd: float

    def log_density(self, value: Array) -> Array:
        return -0.5 * np.log(value) - np.sqrt(value) / self.mean_sd


def _finite(value: Any, name: str) -> None:
    try:
        good = not isinstance(value, str) and np.isfinite(np.asarray(value, float)).all()
    except (TypeError, ValueError):
        good = False
    if not good:
        raise InputError(f"{name} is {value!r}. Give a finite number, or a matrix of them.")


PriorSpec = Distribution | Sequence[Distribution | None] | Mapping[str, Distribution] | None


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors in the user's own units. Whatever is left out is scaled to the data.

    Each takes one distribution for all its terms (``tau2``: outcomes), a list, or a dict by name. ``K`` is the
    covariance of the varying coefficients and replaces ``sigma2``; ``range`` replaces ``phi``. ``dispersion`` belongs
    to the families that have one, ``lambda_`` to a learnt power, ``df`` to student_t and ``power`` to tweedie. ``rho``,
    ``site`` and ``drift`` belong to dynamic models, ``nu`` to the Matérn kernel and ``spread`` to that option.
    ``beta`` takes Flat or Normal, and ``K`` InverseWishart or Fixed.
    """

    beta: PriorSpec = None
    tau2: PriorSpec = None
    sigma2: PriorSpec = None
    K: InverseWishart | Fixed | None = None
    phi: PriorSpec = None
    range: PriorSpec = None
    nu: PriorSpec = None
    dispersion: PriorSpec = None
    rho: PriorSpec = None
    site: PriorSpec = None
    drift: PriorSpec = None
    lambda_: PriorSpec = None
    df: PriorSpec = None
    power: PriorSpec = None
    spread: PriorSpec = None

    def __post_init__(self) -> None:
        for first, second in (("sigma2", "K"), ("phi", "range")):
            by_name = first == "sigma2" and isinstance(self.sigma2, Mapping)  # these may be of groups and curves
            if getattr(self, first) is not None and getattr(self, second) is not None and not by_name:
                raise said_twice(first, second)
        if not isinstance(self.K, InverseWishart | Fixed | None):
            raise InputError(f"The prior K={self.K!r} cannot be used. Give gn.InverseWishart or gn.Fixed.")


def said_twice(first: str, second: str) -> InputError:
    return InputError(f"Priors on both {first} and {second} say the same thing twice. Give one of them.")


def per_name(priors: Priors, field: str, names: Sequence[str]) -> list[Distribution | None]:
    """Return one prior, or None for the default, for each name."""
    given = getattr(priors, field, None)
    if isinstance(given, Mapping):
        by_name = {match_name(key, names, f"term for the prior on {field}"): prior for key, prior in given.items()}
        given = [by_name.get(name) for name in names]
    elif not isinstance(given, list | tuple):
        given = [given] * len(names)
    if len(given) != len(names):
        raise InputError(f"The prior on {field} lists {len(given)} distributions. Give one each for {listing(names)}.")
    for prior in given:
        if not isinstance(prior, Distribution | None):
            raise InputError(
                f"The prior {field}={prior!r} is not a distribution. Use gn.Normal, gn.Fixed and the like."
            )
    return list(given)


def refuse_unused(priors: Priors, used: set[str]) -> None:
    unused = [f.name for f in fields(priors) if getattr(priors, f.name) is not None and f.name not in used]
    if unused:
        raise InputError(f"This model takes no prior on {listing(unused)}. Leave that out of gn.Priors.")


_SAVED_KINDS = {kind.__name__: kind for kind in (Priors, InverseWishart, *Distribution.__subclasses__())}


def encode_priors(value: Any) -> Any:
    """Encode priors in JSON's types."""
    if is_dataclass(value):
        return {
            "kind": type(value).__name__,
            "fields": {f.name: encode_priors(getattr(value, f.name)) for f in fields(value)},
        }
    if isinstance(value, Mapping):
        return {"by_name": {name: encode_priors(item) for name, item in value.items()}}
    return [encode_priors(item) for item in value] if isinstance(value, list | tuple) else np.asarray(value).tolist()


def decode_priors(value: Any) -> Any:
    if isinstance(value, dict):
        parts = {name: decode_priors(item) for name, item in value["fields" if "kind" in value else "by_name"].items()}
        return _SAVED_KINDS[value["kind"]](**parts) if "kind" in value else parts
    return [decode_priors(item) for item in value] if isinstance(value, list) else value
