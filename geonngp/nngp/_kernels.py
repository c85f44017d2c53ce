"""Correlation functions. A kernel gives its equation once, in numpy; compiled code reads a table made from it."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, ClassVar

import numpy as np
from scipy import special

from geonngp._errors import choice, number
from geonngp._types import Array

RANGE_CORRELATION = 0.05

# Tables hold a quintic for each eighth of an octave of t, which is good to about 1e-11. Compiled code finds the
# piece from the bits of t.
TABLE_LOW, TABLE_HIGH, TABLE_BITS, TABLE_TERMS = -30, 7, 3, 6
# A surface that lasts has one value at each place, whose sites then differ by this much of its variance.
TWIN_JITTER = 1e-6
_NO_TABLE = np.empty((0, TABLE_TERMS))


@dataclass(frozen=True)
class Kernel:
    """An isotropic correlation ρ(t) of the scaled distance t = rate · d, with at most one shape parameter."""

    name: ClassVar[str]
    shape_name: ClassVar[str] = ""
    shape_limits: ClassVar[tuple[float, float]] = (0.0, 0.0)

    def correlation(self, t: Array, shape: Array | float) -> Array:
        raise NotImplementedError

    @property
    def fixed_shape(self) -> float | None:
        """Return the shape parameter, or None if it is estimated."""
        return 0.0

    @property
    def jitter(self) -> float:
        """Return what a fit adds to the unit variance, because smooth kernels are singular on close points."""
        return 0.0

    def smoothness(self, shape: Array) -> Array:
        """Return the ν for which the data pin down variance · rate^(2ν)."""
        return np.full_like(shape, 0.5)

    def phi_per_rate(self, shape: Array) -> Array:
        """Return the reported decay φ over the rate."""
        return np.ones_like(shape)

    def reach(self, shape: Array) -> Array:
        """Return the t at which the correlation first falls to 0.05."""
        shapes, reaches = _reaches(self)
        return np.exp(np.interp(np.sqrt(shape), np.sqrt(shapes), np.log(reaches)))

    def table(self, shape: float) -> Array:
        """Return polynomial pieces of ρ. An empty table stands for exp(-t), which has a faster path."""
        return _tabulate(self, float(shape))


@dataclass(frozen=True)
class Exponential(Kernel):
    """ρ(d) = exp(-φd)."""

    name = "exponential"

    def correlation(self, t: Array, shape: Array | float) -> Array:
        return np.exp(-t)

    def table(self, shape: float) -> Array:
        return _NO_TABLE


@dataclass(frozen=True)
class Matern(Kernel):
    """ρ(d) = (φd)^ν K_ν(φd) / (2^(ν-1) Γ(ν)). The smoothness ``nu`` is estimated unless it is given."""

    nu: float | None = None
    name = "matern"
    shape_name = "nu"
    shape_limits = (0.05, 5.0)

    def __post_init__(self) -> None:
        if self.nu is not None:
            number(self.nu, "nu", *self.shape_limits)

    def correlation(self, t: Array, shape: Array | float) -> Array:
        safe = np.maximum(t, 1e-30)
        return np.where(t > 0, safe**shape * special.kv(shape, safe) / (2 ** (shape - 1) * special.gamma(shape)), 1.0)

    @property
    def fixed_shape(self) -> float | None:
        return self.nu

    @property
    def jitter(self) -> float:
        return 1e-8

    def smoothness(self, shape: Array) -> Array:
        return shape


@dataclass(frozen=True)
class Gaussian(Kernel):
    """ρ(d) = exp(-(φd)²)."""

    name = "gaussian"

    def correlation(self, t: Array, shape: Array | float) -> Array:
        return np.exp(-(t**2))

    @property
    def jitter(self) -> float:
        return 1e-4

    def smoothness(self, shape: Array) -> Array:
        return np.ones_like(shape)


@dataclass(frozen=True)
class Spherical(Kernel):
    """ρ(d) = 1 - 1.5 φd + 0.5 (φd)³ up to d = 1/φ, and 0 beyond."""

    name = "spherical"

    def correlation(self, t: Array, shape: Array | float) -> Array:
        t = np.minimum(t, 1.0)
        return 1 - 1.5 * t + 0.5 * t**3


@dataclass(frozen=True)
class DampedCosine(Kernel):
    """ρ(d) = exp(-d/a) cos(φd). The rate is 1/a, and the shape is aφ, which is at most 1 in the plane."""

    name = "damped_cosine"
    shape_name = "wave"
    shape_limits = (0.0, 1.0)

    def correlation(self, t: Array, shape: Array | float) -> Array:
        return np.exp(-t) * np.cos(shape * t)

    @property
    def fixed_shape(self) -> None:
        return None

    def phi_per_rate(self, shape: Array) -> Array:
        return shape


KERNELS = {kind.name: kind for kind in (Exponential, Matern, Gaussian, Spherical, DampedCosine)}


def as_kernel(kernel: Any) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else KERNELS[choice(kernel, KERNELS, "kernel")]()


@dataclass(frozen=True)
class Correlation:
    """A kernel with all its parameters.

    ``anisotropy`` is log(ratio of ranges) · (cos 2α, sin 2α), for a longest range at the angle α from the x axis: a
    coordinate that stays smooth through isotropy. The rate belongs to the geometric mean of the two ranges.
    """

    kernel: Kernel
    rate: float
    shape: float = 0.0
    anisotropy: tuple[float, float] = (0.0, 0.0)
    nugget: float = 0.0
    along: float | None = None  # the rate on the last axis, if that is no direction in space

    @property
    def diagonal(self) -> float:
        return 1.0 + self.nugget + (TWIN_JITTER if self.along == 0 else 0.0)

    def further_rates(self, axes: int) -> list[float]:
        """Return the rates on the axes after the first two."""
        last = [] if self.along is None else [float(self.along)]
        return [float(self.rate)] * (axes - 2 - len(last)) + last

    def metric(self) -> tuple[float, float, float]:
        """Return the symmetric matrix [[a, b], [b, c]] that takes an offset to scaled distance, as (a, b, c)."""
        first, second = self.anisotropy
        half = float(np.hypot(first, second)) / 2
        if half == 0:
            return float(self.rate), 0.0, float(self.rate)
        even, odd = self.rate * np.cosh(half), self.rate * np.sinh(half) / (2 * half)
        return float(even - odd * first), float(-odd * second), float(even + odd * first)

    def scaled(self, points: Array) -> Array:
        a, b, c = self.metric()
        further = [rate * points[..., k] for k, rate in enumerate(self.further_rates(points.shape[-1]), 2)]
        return np.stack(
            [a * points[..., 0] + b * points[..., 1], b * points[..., 0] + c * points[..., 1], *further], axis=-1
        )

    def dense(self, first: Array, second: Array) -> Array:
        """Return the parent process's correlation between two sets of points, without the nugget."""
        return self.kernel.correlation(np.linalg.norm(self.scaled(first[:, None] - second), axis=-1), self.shape)


@cache
def _pieces() -> tuple[Array, Array]:
    """Return the Chebyshev nodes in every piece, and the map from values there to coefficients."""
    local = (1 - np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)) / 2
    mantissa = 1 + (np.arange(2**TABLE_BITS)[:, None] + local) / 2**TABLE_BITS
    nodes = 2.0 ** np.arange(TABLE_LOW, TABLE_HIGH)[:, None, None] * mantissa
    return nodes.reshape(-1, TABLE_TERMS), np.linalg.inv(np.vander(local, increasing=True)).T


@lru_cache(maxsize=64)
def _tabulate(kernel: Kernel, shape: float) -> Array:
    nodes, solve = _pieces()
    values = kernel.correlation(nodes, shape)
    values[np.abs(values) < 1e-26] = 0  # keeps products clear of subnormal numbers
    table = np.zeros((len(nodes) + 2, TABLE_TERMS))
    table[0, 0] = 1  # the first row serves every smaller t, and the last every larger one
    table[1:-1] = (values - values[:, :1]) @ solve
    table[1:-1, 0] += values[:, 0]
    return table


@cache
def _reaches(kernel: Kernel) -> tuple[Array, Array]:
    fixed = kernel.fixed_shape
    least, most = np.sqrt(kernel.shape_limits)
    shapes = np.linspace(least, most, 200) ** 2 if fixed is None else np.array([fixed])
    low, high = np.zeros(len(shapes)), np.full(len(shapes), 12.0)
    for _ in range(45):
        middle = (low + high) / 2
        near = kernel.correlation(middle, shapes) > RANGE_CORRELATION
        low, high = np.where(near, middle, low), np.where(near, high, middle)
    return shapes, high
