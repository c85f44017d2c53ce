"""A cheap stand-in for the log-likelihood of θ: a quadratic whose coefficients drift with θ.

The quadratic is in θ's own features or in its bands, whichever explains the evaluations better. The drift is a
Gaussian process. Its distances are relative changes of the parameters, so only those that the data leave loose can
bend the quadratic, and few evaluations are needed in any dimension.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dtrtri

from geonngp._resources import InPlace, Pool
from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.model._space import ParameterSpace
from geonngp.sampling.proposals._spectral import SpectralFeatures

_NOISE = 0.06  # how far the solver's tolerance moves a log-likelihood
_LEVEL_SD, _SLOPE_SD = 10.0, 2.0  # weak priors, for variables in units of about a standard error
_NEAR, _NEAR_EACH = 8, 3  # the points that set those units: within d + 8 of the best, or else the best 3d
_SLACK = 2.5  # this far below the typical set, an evaluation's noise counts double
_FEATURES_IN_BANDS = 0.3  # beside the bands, the features count this much, in case the bands miss something
_FAINT = 0.2  # a blend of bands whose variance is below this, in squared standard errors, hardly matters
_STRIP = 96  # columns
_CHUNK = 100_000  # covariances worked out at once, so that they stay in cache


class Choice(NamedTuple):
    banded: bool
    quadratic_sd: float
    length: float
    drift_sd: float  # per unit of distance


# The evidence chooses among these, without the bands and with them. The bands leave less for the drift to do.
_CHOICES = {
    False: list(itertools.starmap(Choice, itertools.product([False], [2.0], (1.0, 2.0, 4.0), (0.03, 0.12, 0.5)))),
    True: list(itertools.starmap(Choice, itertools.product([True], [0.25], (1.0, 3.0), (0.005, 0.02, 0.08)))),
}


class Surrogate:
    def __init__(
        self,
        space: ParameterSpace,
        bands: SpectralFeatures,
        parameters: Parameters,
        values: Array,
        drops: Array,
        units: Array,
        choice: Choice | None = None,
    ) -> None:
        """``drops`` is how far each point's posterior lies below the best; ``units`` a large change of each feature."""
        self._bands, self._units, d = bands, units, space.dimension
        features, self.level = space.features(parameters), values[drops.argmin()]
        near = drops <= max(d + _NEAR, np.sort(drops)[min(_NEAR_EACH * d, len(drops) - 1)])
        self._center, scale = features[near].mean(axis=0), features[near].std(axis=0) + 1e-12
        self._whitener = _whitener((features[near] - self._center) / scale, 1e-10) / scale[:, None]
        self._known = (features - self._center) / units
        both = self._with_bands(parameters, features)
        self._band_center, self._band_whitener = both[near].mean(axis=0), _whitener(both[near], _FAINT)
        excess = np.maximum(drops - d / 2 - np.sqrt(2 * d), 0)
        noise = _NOISE * (1 + (excess / _SLACK) ** 2)  # points far down the slopes need only be known to be far down
        best, distances = -np.inf, self._distances(features)
        for banded, choices in _CHOICES.items() if choice is None else [(choice.banded, [choice])]:
            white = self._white(parameters, features, banded)
            products = white @ white.T
            for settings in choices:
                covariance = _covariance(products, distances, settings)
                covariance[np.diag_indices(len(values))] = covariance.diagonal() * (1 + 1e-10) + noise**2
                root = np.linalg.cholesky(covariance)
                weights = cho_solve((root, True), values - self.level, check_finite=False)
                evidence = -0.5 * weights @ (values - self.level) - np.log(root.diagonal()).sum()
                if evidence > best:
                    best, best_root, self._weights = evidence, root, weights
                    self._known_white, self.choice = white, settings
        self._inverse_root = dtrtri(best_root, lower=True)[0]

    def _with_bands(self, parameters: Parameters, features: Array) -> Array:
        return np.hstack([self._bands(parameters), _FEATURES_IN_BANDS * (features - self._center) @ self._whitener])

    def _white(self, parameters: Parameters, features: Array, banded: bool) -> Array:
        """The quadratic's variables."""
        if banded:
            return (self._with_bands(parameters, features) - self._band_center) @ self._band_whitener
        return (features - self._center) @ self._whitener

    def _distances(self, features: Array) -> Array:
        new, known = (features - self._center) / self._units, self._known
        squares = -2 * new @ known.T
        squares += (new**2).sum(axis=1)[:, None]
        squares += (known**2).sum(axis=1)
        return np.maximum(squares, 0, out=squares)

    def __call__(self, parameters: Parameters, features: Array, pool: Pool | None = None) -> tuple[Array, Array]:
        """The fitted log-likelihood, and its standard error."""
        white, (values, explained) = self._white(parameters, features, self.choice.banded), np.empty((2, len(features)))
        size = _CHUNK // len(self._weights) + 1

        def predict(start: int) -> None:
            part = slice(start, start + size)
            with np.errstate(all="ignore"):
                covariance = _covariance(
                    white[part] @ self._known_white.T, self._distances(features[part]), self.choice
                )
                values[part] = covariance @ self._weights
                solved = _times_upper(covariance, self._inverse_root.T)
                explained[part] = np.einsum("ij,ij->i", solved, solved)

        starts = range(0, len(features), size)
        (pool if pool and len(starts) > 2 else InPlace()).map(predict, starts)
        prior = _covariance((white**2).sum(axis=1), np.zeros(len(white)), self.choice)
        return self.level + values, np.sqrt(np.maximum(prior - explained, 0))


def _times_upper(rows: Array, upper: Array) -> Array:
    """In strips, which skip most of the zeros. scipy's triangular product would hold the interpreter's lock."""
    out = np.empty(rows.shape)
    for first in range(0, len(upper), _STRIP):
        end = first + _STRIP
        np.matmul(rows[:, :end], upper[:end, first:end], out=out[:, first:end])
    return out


def _whitener(rows: Array, faint: float) -> Array:
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    return axes / np.sqrt(np.maximum(sizes, 0) + faint)


def _covariance(products: Array, distances: Array, settings: Choice) -> Array:
    out = distances * (-0.5 / settings.length**2)
    np.exp(out, out=out)
    out *= (settings.drift_sd * settings.length) ** 2
    out += settings.quadratic_sd**2
    shifted = products + 1
    out *= shifted
    out += _SLOPE_SD**2
    out *= shifted
    out += _LEVEL_SD**2 - _SLOPE_SD**2
    return out
