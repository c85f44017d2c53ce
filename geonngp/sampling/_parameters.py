"""The covariance parameters θ: the coordinates in which they are sampled, and their priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.process._kernels import RANGE_CORRELATION, Correlation, Kernel
from geonngp.process._nngp import covariance_root
from geonngp.sampling._coordinates import (
    LIMIT,
    MEAN_SD,
    Scalar,
    exponential_quantile,
    log_exponential_slope,
    scalar,
    variance,
)
from geonngp.sampling._priors import (
    Fixed,
    InverseGamma,
    InverseWishart,
    LogNormal,
    Priors,
    Uniform,
    per_name,
)
from geonngp.sampling._walk import wander

_STRETCH_SD = 0.7  # leaves 5% for a ratio of ranges above 5.5
_CROSS_SD = 0.5  # of the data's scale, for the entries of A below the diagonal
_FINE_SCALE = 2.0  # in site spacings
_SHORT_RANGE = 3.0  # in site spacings: the default leaves 5% for shorter ranges, which look like a nugget
_FAR_NOISE = (0.05, 0.8)  # of the residual variance
_FARTHEST = 4.0  # of a start, in coordinates: well inside a bounded prior


class Parameters(NamedTuple):
    """θ in its own units. Every array may have one more leading axis, for many values at once."""

    noise: Array  # τ², (outcomes,)
    loading: Array  # A, (q, q)
    rate: Array  # (q,)
    shape: Array  # (q,)
    stretch: Array  # (2,)
    dispersion: Array  # (1,) or empty

    def one(self, index: int | slice) -> "Parameters":
        return Parameters(*(part[index] for part in self))

    def stacked(self) -> "Parameters":
        return Parameters(*(part[None] for part in self))

    def correlations(self, kernel: Kernel, nugget: float = 0.0) -> list[Correlation]:
        stretch = (float(self.stretch[0]), float(self.stretch[1]))
        return [Correlation(kernel, *pair, stretch, kernel.jitter + nugget) for pair in zip(self.rate, self.shape)]


@dataclass(frozen=True)
class Scales:
    """What default priors are scaled to."""

    outcomes: Sequence[str]  # those that have a nugget
    noise: Array  # their residual standard deviations
    terms: Sequence[str]  # the varying ones
    surfaces: Array  # the standard deviation at which each would explain all the residual
    to_user: Array  # S of w_user = S w, where the varying terms were standardised
    spacing: float
    extent: float


class ParameterSpace:
    """A vector of coordinates holds the free ones among: τ², dispersion, decays, shapes, stretch, and A.

    The data pin down A·φ^ν rather than A and φ apart, so the columns of A are sampled in that form.
    """

    def __init__(
        self, scales: Scales, priors: Priors, kernel: Kernel, anisotropic: bool = False, dispersed: bool = False
    ) -> None:
        self.kernel, self.scales, self.q = kernel, scales, len(scales.terms)
        noise = per_name(priors, "tau2", scales.outcomes)
        self.noise = [variance("tau2", prior, scale) for prior, scale in zip(noise, scales.noise)]
        self._dispersion = [variance("dispersion", p, 1.0) for p in per_name(priors, "dispersion", [""] * dispersed)]
        self._shapes = self._shape_scalars(priors)
        self._by_phi = [prior is not None for prior in per_name(priors, "phi", scales.terms)]
        self._decays = self._decay_scalars(priors)
        self._scalars = [*self.noise, *self._dispersion, *self._decays, *self._shapes]
        self._read_covariance_prior(priors)
        self._lower = np.tril_indices(self.q)
        self._on_diagonal = self._lower[0] == self._lower[1]
        stretch, loading = [anisotropic and self.q > 0] * 2, [self._fixed_loading is None] * len(self._on_diagonal)
        self._free = np.array([each.free for each in self._scalars] + stretch + loading, bool)
        self.dimension, self.variance_is_free = int(self._free.sum()), self._fixed_loading is None
        self._unit = 1.0  # of A·φ^ν: the start gives the surfaces together about 40% of the residual variance
        if self.q:
            self._unit = 0.9 * self._gain(self.decode(self.start()[None])).mean() / np.sqrt(self.q)

    def _shape_scalars(self, priors: Priors) -> list[Scalar]:
        kernel = self.kernel
        if kernel.fixed_shape is not None:
            return [Scalar(Fixed(kernel.fixed_shape), kernel.fixed_shape, 0, math.inf)] * self.q
        default = LogNormal(0.0, 0.8) if kernel.shape_name == "nu" else Uniform(*kernel.shape_limits)
        given = per_name(priors, "nu", self.scales.terms)
        return [scalar(kernel.shape_name, prior or default, 0.6, kernel.shape_limits) for prior in given]

    def _decay_scalars(self, priors: Priors) -> list[Scalar]:
        scales = self.scales
        short = min(_SHORT_RANGE * scales.spacing, 0.2 * scales.extent)
        default, typical = InverseGamma(1.0, -short * math.log(RANGE_CORRELATION)), math.sqrt(short * scales.extent)
        pairs = zip(per_name(priors, "phi", scales.terms), per_name(priors, "range", scales.terms))
        return [scalar("phi", phi, 3 / typical) if phi else scalar("range", r or default, typical) for phi, r in pairs]

    def _read_covariance_prior(self, priors: Priors) -> None:
        scales, q = self.scales, self.q
        self._fixed_loading, self._wishart, self._sole_variance = None, None, None
        self._marginals = []
        given = per_name(priors, "sigma2", scales.terms)
        if isinstance(priors.K, Fixed):
            root = np.linalg.solve(scales.to_user, covariance_root(priors.K.value, q, "The fixed K"))
            self._fixed_loading = np.linalg.cholesky(root @ root.T)
        elif isinstance(priors.K, InverseWishart):
            if priors.K.df <= q - 1:
                raise InputError(f"With {q} varying terms, InverseWishart needs df above {q - 1}.")
            root = covariance_root(priors.K.scale, q, "InverseWishart's scale")
            self._wishart = priors.K.df, np.linalg.solve(scales.to_user, root)
        elif any(given):
            sizes = np.sqrt(scales.to_user**2 @ scales.surfaces**2)
            self._marginals = [variance("sigma2", prior, size) for prior, size in zip(given, sizes)]
            if any(each.bounded or not each.free for each in self._marginals):
                if q > 1:
                    raise InputError("With several varying terms, sigma2 cannot be fixed or bounded. Put a prior on K.")
                self._sole_variance = self._marginals[0]
                if not self._sole_variance.free:
                    self._fixed_loading = np.sqrt([[self._sole_variance.typical]]) / abs(scales.to_user)

    def start(self) -> Array:
        """A point near which the data's scales put the parameters."""
        full = np.zeros(len(self._free))
        full[: len(self._scalars)] = [each.start() for each in self._scalars]
        if self._sole_variance is not None:
            full[-1] = self._sole_variance.start()
        return full[self._free]

    def far_starts(self) -> list[Array]:
        """Two rival readings of any data: a short range with little noise, and a long range with much noise."""
        scales, points = self.scales, []
        for reach, noise in ((_SHORT_RANGE * scales.spacing, _FAR_NOISE[0]), (scales.extent, _FAR_NOISE[1])):
            full = np.zeros(len(self._free))
            full[self._free] = self.start()
            wanted = {each: noise * scale**2 for each, scale in zip(self.noise, scales.noise)}
            wanted |= {each: 3 / reach if by_phi else reach for each, by_phi in zip(self._decays, self._by_phi)}
            for k, each in enumerate(self._scalars):
                if each.free and each in wanted:
                    full[k] = np.clip(each.coordinate(wanted[each]), -_FARTHEST, _FARTHEST)
            points.append(full[self._free])
        return points

    def _columns(self, x: Array) -> tuple[Array, Array, Array]:
        full = np.zeros((len(x), len(self._free)))
        full[:, self._free] = np.clip(x, -LIMIT, LIMIT)
        count = len(self._scalars)
        return full[:, :count], full[:, count : count + 2], full[:, count + 2 :]

    def _gain(self, parameters: Parameters) -> Array:
        """The root of the share of a Matérn's variance that lies at scales finer than the sites: φ^ν, until it
        nears 1.
        """
        squared = (_FINE_SCALE * self.scales.spacing * parameters.rate) ** 2
        return (squared / (1 + squared)) ** (self.kernel.smoothness(parameters.shape) / 2)

    def decode(self, x: Array) -> Parameters:
        """Rows of coordinates as parameters."""
        columns, stretch, entries = self._columns(x)
        for k, each in enumerate(self._scalars):
            columns[:, k] = each.value(columns[:, k])
        q, outcomes = self.q, len(self.noise)
        first = outcomes + len(self._dispersion)
        decay, shape = columns[:, first : first + q], columns[:, first + q :]
        rate = np.where(self._by_phi, decay / self.kernel.phi_per_rate(shape), self.kernel.reach(shape) / decay)
        loading = np.zeros((len(x), q, q))
        parameters = Parameters(columns[:, :outcomes], loading, rate, shape, stretch, columns[:, outcomes:first])
        if self._fixed_loading is not None:
            loading += self._fixed_loading
        elif self._sole_variance is not None:
            loading[:, 0] = np.sqrt(self._sole_variance.value(entries)) / abs(self.scales.to_user)
        else:
            loading[:, *self._lower] = np.where(self._on_diagonal, exponential_quantile(entries), entries) * self._unit
            loading *= self.scales.surfaces[:, None] / self._gain(parameters)[:, None, :]
        return parameters

    def log_prior(self, x: Array, parameters: Parameters) -> Array:
        """The prior density of the coordinates, so with the Jacobian."""
        columns, stretch, entries = self._columns(x)
        total = -0.5 * (stretch**2).sum(axis=1) / _STRETCH_SD**2
        for k, each in enumerate(self._scalars):
            total += each.log_prior(columns[:, k])
        if self._sole_variance is not None:
            total += self._sole_variance.log_prior(entries[:, 0])
        elif self._fixed_loading is None and self.q:
            log_diagonal = np.log(np.diagonal(parameters.loading, axis1=1, axis2=2))
            total += log_exponential_slope(entries[:, self._on_diagonal]).sum(axis=1)
            total -= np.log(self._gain(parameters)) @ np.arange(self.q, 0, -1)
            total += self._log_loading_prior(parameters.loading, log_diagonal)
        return np.where((np.abs(x) < LIMIT).all(axis=1) & np.isfinite(total), total, -np.inf)

    def _log_loading_prior(self, loading: Array, log_diagonal: Array) -> Array:
        q = self.q
        jacobian = log_diagonal @ np.arange(q, 0, -1)  # of K = AA'
        if self._wishart is not None:
            df, root = self._wishart
            trace = (np.linalg.solve(loading, np.broadcast_to(root, loading.shape)) ** 2).sum(axis=(1, 2))
            return jacobian - (df + q + 1) * log_diagonal.sum(axis=1) - 0.5 * trace
        if self._marginals:  # and a uniform correlation matrix
            variances = ((self.scales.to_user @ loading) ** 2).sum(axis=2)
            total = sum(each.prior.log_density(variances[:, b]) for b, each in enumerate(self._marginals))
            return jacobian + total - 0.5 * (q - 1) * np.log(variances).sum(axis=1)
        entries = (loading / self.scales.surfaces[:, None])[:, *self._lower]
        return -np.where(self._on_diagonal, entries / MEAN_SD, 0.5 * (entries / _CROSS_SD) ** 2).sum(axis=1)

    def prior_draws(self, rng: Rng) -> Parameters:
        return self.decode(wander(lambda x: self.log_prior(x, self.decode(x)), self.start(), rng))

    def features(self, parameters: Parameters) -> Array:
        """Coordinates in which the likelihood is nearly quadratic. It is flat in the log of a variance near zero."""
        noise, dispersion, scaled = self._deviations(parameters)
        rate, shape = np.log(parameters.rate * self.scales.spacing), np.log(parameters.shape + 0.1)
        return np.hstack([noise, dispersion, rate, shape, parameters.stretch, scaled[:, *self._lower]])[:, self._free]

    def feature_units(self, typical: Parameters) -> Array:
        """A change of each feature that bends the likelihood: 1 for a logarithm, and else the feature's own size."""
        noise, dispersion, scaled = (np.sqrt(np.median(part**2, axis=0)) for part in self._deviations(typical))
        lengths = np.linalg.norm(scaled, axis=1)[self._lower[0]]
        return np.hstack([2 * noise, 2 * dispersion, np.ones(2 * self.q + 2), lengths])[self._free]

    def _deviations(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        scaled = parameters.loading * self._gain(parameters)[:, None, :] / self.scales.surfaces[:, None]
        return np.sqrt(parameters.noise) / self.scales.noise, np.sqrt(parameters.dispersion), scaled

    def prior_fields(self) -> set[str]:
        """The fields of `Priors` that this space reads."""
        used = {"tau2"} if self.noise else set()
        used |= {"dispersion"} if self._dispersion else set()
        used |= {"sigma2", "K", "phi", "range"} if self.q else set()
        return used | (
            {"nu"} if self.q and self.kernel.shape_name == "nu" and self.kernel.fixed_shape is None else set()
        )
