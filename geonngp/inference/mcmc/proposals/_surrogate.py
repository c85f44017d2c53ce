"""A cheap stand-in for the log-likelihood of θ: a quadratic whose coefficients drift with θ.

The quadratic is in θ's own features or in its spectral ones, whichever explains the evaluations better. The drift is a
Gaussian process. Its distances are relative changes of the parameters, so only those that the data leave loose can
bend the quadratic, and few evaluations are needed in any dimension.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from geonngp._types import Array
from geonngp.inference.mcmc.proposals._spectral import SpectralFeatures
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._space import ParameterSpace
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import Size, decay, load_first, maximum, size, store

_NOISE = 0.06  # how far the solver's tolerance moves a log-likelihood
_LEVEL_SD, _SLOPE_SD = 10.0, 2.0  # weak priors, for variables in units of about a standard error
_NEAR, _NEAR_EACH = 8, 3  # the points that set those units: within d + 8 of the best, or else the best 3d
_SLACK = 2.5  # this far below the typical set, an evaluation's noise counts double
_FEATURES_IN_BANDS = 0.3  # beside the bands, the features count this much, in case the bands miss something
_FAINT = 0.2  # a blend of bands whose variance is below this, in squared standard errors, hardly matters
_STRIP = 96  # columns
_LANES = 8
_CHUNK = 100_000  # covariances worked out at once: few enough to stay in cache, and enough to outweigh Python


class Settings(NamedTuple):
    """The hyperparameters of the surrogate."""

    banded: bool
    quadratic_sd: float
    length: float
    drift_sd: float  # per unit of distance


def _grid(banded: bool, *values: tuple[float, ...]) -> list[Settings]:
    return [Settings(banded, *each) for each in itertools.product(*values)]


# The marginal likelihood chooses among these. The bands leave less for the drift.
_PLAIN = _grid(False, (2.0,), (1.0, 2.0, 4.0), (0.03, 0.12, 0.5))
_BANDED = _grid(True, (0.25,), (1.0, 3.0), (0.005, 0.02, 0.08))


class _Inputs(NamedTuple):
    """Rows of θ, as the covariance reads them."""

    white: Array  # the quadratic's variables
    relative: Array  # the drift's


class Surrogate:
    def __init__(
        self,
        space: ParameterSpace,
        bands: SpectralFeatures,
        parameters: Parameters,
        values: Array,
        drops: Array,
        units: Array,
        settings: Settings | None = None,
    ) -> None:
        """Fit the surrogate.

        ``drops`` is how far each point's posterior lies below the best; ``units`` a large change of each feature.
        """
        self._bands, self._units, d = bands, units, space.dimension
        features, self.level = space.features(parameters), values[drops.argmin()]
        near = drops <= max(d + _NEAR, np.sort(drops)[min(_NEAR_EACH * d, len(drops) - 1)])
        self._set_scales(parameters.one(np.flatnonzero(near)), features[near])
        # Points far down the slopes need only be known to be far down.
        noise, best = _NOISE * (1 + (np.maximum(drops - d / 2 - np.sqrt(2 * d), 0) / _SLACK) ** 2), -np.inf
        for grid in [[settings]] if settings else [_PLAIN, _BANDED]:
            inputs = self._inputs(parameters, features, grid[0].banded)
            products = _products(inputs, inputs)
            for each in grid:
                covariance = _covariance(*products, each)
                np.fill_diagonal(covariance, covariance.diagonal() * (1 + 1e-10) + noise**2)
                root = np.linalg.cholesky(covariance)
                weights = dpotrs(root, values - self.level, lower=True)[0]
                evidence = -0.5 * weights @ (values - self.level) - np.log(root.diagonal()).sum()
                if evidence > best:
                    best, best_root, self._weights, self._known, self.settings = evidence, root, weights, inputs, each
        self._inverse_root = dtrtri(best_root, lower=True)[0]

    def _set_scales(self, parameters: Parameters, features: Array) -> None:
        self._center, scale = features.mean(axis=0), features.std(axis=0) + 1e-12
        self._whitener = _whitener((features - self._center) / scale, 1e-10) / scale[:, None]
        both = self._with_bands(parameters, features)
        self._band_center, self._band_whitener = both.mean(axis=0), _whitener(both, _FAINT)

    def _with_bands(self, parameters: Parameters, features: Array) -> Array:
        return np.hstack([self._bands(parameters), _FEATURES_IN_BANDS * (features - self._center) @ self._whitener])

    def _inputs(self, parameters: Parameters, features: Array, banded: bool) -> _Inputs:
        relative = (features - self._center) / self._units
        if not banded:
            return _Inputs((features - self._center) @ self._whitener, relative)
        return _Inputs((self._with_bands(parameters, features) - self._band_center) @ self._band_whitener, relative)

    def __call__(self, parameters: Parameters, features: Array) -> tuple[Array, Array]:
        """Return the fitted log-likelihood of each row of θ, and its standard error."""
        inputs, step = self._inputs(parameters, features, self.settings.banded), _CHUNK // len(self._weights) + 1
        values = np.empty(len(features))
        variances = _covariance(_squares(inputs.white), np.zeros(len(features)), self.settings)
        for part in (slice(start, start + step) for start in range(0, len(features), step)):
            some = _Inputs(inputs.white[part], inputs.relative[part])
            covariance = _covariance(*_products(some, self._known), self.settings)
            values[part] = covariance @ self._weights
            variances[part] -= _squares(_times_upper(covariance, self._inverse_root.T))
        return self.level + values, np.sqrt(np.maximum(variances, 0))


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _products(new: _Inputs, known: _Inputs) -> tuple[Array, Array]:
    """Return, for each pair of rows, the quadratic's inner product and the drift's squared distance."""
    first, second = _squares(new.relative), _squares(known.relative)
    left = np.column_stack([-2 * new.relative, first, np.ones_like(first)])
    return new.white @ known.white.T, left @ np.column_stack([known.relative, np.ones_like(second), second]).T


def _times_upper(rows: Array, upper: Array) -> Array:
    """Multiply in strips, which skip most zeros. scipy's triangular product would hold the interpreter's lock."""
    out = np.empty_like(rows)
    for first in range(0, len(upper), _STRIP):
        end = first + _STRIP
        np.matmul(rows[:, :end], upper[:end, first:end], out=out[:, first:end])
    return out


def _whitener(rows: Array, faint: float) -> Array:
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    return axes / np.sqrt(np.maximum(sizes, 0) + faint)


def _covariance(white: Array, distances: Array, settings: Settings) -> Array:
    scales = 0.5 / settings.length**2, (settings.drift_sd * settings.length) ** 2, settings.quadratic_sd**2
    out = np.empty(white.size + _LANES)
    _covariances(white.ravel(), distances.ravel(), *scales, out, size(_LANES))
    return out[: white.size].reshape(white.shape)


@compiled
def _covariances(
    white: Array, distances: Array, rate: float, drift: float, quadratic: float, out: Array, lanes: Size
) -> None:
    for i in range(0, white.size, len(lanes)):
        left = min(white.size - i, len(lanes))
        shifted = load_first(white, i, left, lanes) + 1.0
        curvature = decay(maximum(load_first(distances, i, left, lanes), 0.0) * rate) * drift + quadratic
        store(out, i, (curvature * shifted + _SLOPE_SD**2) * shifted + (_LEVEL_SD**2 - _SLOPE_SD**2))
