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
from geonngp.process._jit import compiled
from geonngp.process._simd import Size, decay, load_first, maximum, size, store
from geonngp.sampling.proposals._spectral import SpectralFeatures
from geonngp.sampling.proposals._whittle import Whittle

_NOISE = 0.06  # how far the solver's tolerance moves a log-likelihood
_LEVEL_SD, _SLOPE_SD = 10.0, 2.0  # weak priors, for variables in units of about a standard error
_NEAR, _NEAR_EACH = 8, 3  # the points that set those units: within d + 8 of the best, or else the best 3d
_SLACK = 2.5  # this far below the typical set, an evaluation's noise counts double
_FEATURES_IN_BANDS = 0.3  # beside the bands, the features count this much, in case the bands miss something
_FAINT = 0.2  # a blend of bands whose variance is below this, in squared standard errors, hardly matters
_FINE_SD = 0.35  # of the coefficients of the finest band's own quadratic
_MANY_POINTS = 200  # beyond so many, products with them take most of a prediction's time
_STRIP = 96  # columns
_LANES = 8
_CHUNK = 400_000  # covariances worked out at once: few enough to stay in cache, and enough to outweigh Python


class Choice(NamedTuple):
    banded: bool
    quadratic_sd: float
    length: float
    drift_sd: float  # per unit of distance
    whittle_sd: float = 0.0


def _choices(banded: bool, *settings: tuple[float, ...]) -> list[Choice]:
    return [Choice(banded, *each) for each in itertools.product(*settings)]


# The evidence chooses among these. The bands leave less for the drift, and Whittle's terms less for the quadratic.
_PLAIN = _choices(False, (2.0,), (1.0, 2.0, 4.0), (0.03, 0.12, 0.5))
_BANDED = _choices(True, (0.25,), (1.0, 3.0), (0.005, 0.02, 0.08))
_WHITTLE = _choices(True, (0.015, 0.05), (1.0,), (0.005, 0.02), (0.7, 1.5))


class _Inputs(NamedTuple):
    """Rows of θ, as the covariance reads them."""

    white: Array  # the quadratic's variables
    relative: Array  # the drift's
    terms: Array  # Whittle's, if any

    def as_type(self, kind: type) -> "_Inputs":
        return _Inputs(*(part.astype(kind, copy=False) for part in self))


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
        whittle: Whittle | None = None,
    ) -> None:
        """``drops`` is how far each point's posterior lies below the best; ``units`` a large change of each feature."""
        self._bands, self._units, self._whittle, d = bands, units, whittle, space.dimension
        features, self.level = space.features(parameters), values[drops.argmin()]
        near = drops <= max(d + _NEAR, np.sort(drops)[min(_NEAR_EACH * d, len(drops) - 1)])
        self._set_scales(parameters.one(np.flatnonzero(near)), features[near])
        noise, best = _NOISE * laxity(drops, d), -np.inf
        for choices in [[choice]] if choice else [_PLAIN, _BANDED, *([_WHITTLE] if whittle else [])]:
            inputs = self._inputs(parameters, features, choices[0])
            products = _products(inputs, inputs)
            for settings in choices:
                covariance = _covariance(products, settings)
                covariance[np.diag_indices(len(values))] = covariance.diagonal() * (1 + 1e-10) + noise**2
                root = np.linalg.cholesky(covariance)
                weights = cho_solve((root, True), values - self.level, check_finite=False)
                evidence = -0.5 * weights @ (values - self.level) - np.log(root.diagonal()).sum()
                if evidence > best:
                    best, best_root, self._weights = evidence, root, weights
                    self._known, self.choice = inputs, settings
        self._inverse_root = dtrtri(best_root, lower=True)[0]

    def _set_scales(self, parameters: Parameters, features: Array) -> None:
        self._center, scale = features.mean(axis=0), features.std(axis=0) + 1e-12
        self._whitener = _whitener((features - self._center) / scale, 1e-10) / scale[:, None]
        both = self._with_bands(parameters, features)
        self._band_center, self._band_whitener = both.mean(axis=0), _whitener(both, _FAINT)
        if self._whittle:
            self._cell_units = self._whittle.units(parameters)
            self._fine_whitener = _whitener(both[:, self._bands.finest], _FAINT)

    def _with_bands(self, parameters: Parameters, features: Array) -> Array:
        return np.hstack([self._bands(parameters), _FEATURES_IN_BANDS * (features - self._center) @ self._whitener])

    def _inputs(self, parameters: Parameters, features: Array, choice: Choice) -> _Inputs:
        relative, terms = (features - self._center) / self._units, np.empty((len(features), 0))
        if not choice.banded:
            return _Inputs((features - self._center) @ self._whitener, relative, terms)
        both = self._with_bands(parameters, features) - self._band_center
        if self._whittle and choice.whittle_sd:  # which leaves out the finest band: that gets a quadratic of its own
            fine = both[:, self._bands.finest] @ self._fine_whitener
            first, second = np.triu_indices(fine.shape[1])
            quadratic = _FINE_SD * fine[:, first] * fine[:, second]
            terms = np.column_stack([self._whittle(parameters, self._cell_units), (fine**2).sum(axis=1), quadratic])
        return _Inputs(both @ self._band_whitener, relative, terms)

    def _parts(self, count: int) -> list[slice]:
        step = _CHUNK // len(self._weights) + 1
        return [slice(start, start + step) for start in range(0, count, step)]

    def mean(self, parameters: Parameters, features: Array) -> Array:
        """The fitted log-likelihood without its error, which spares the two largest products."""
        values, slopes = np.empty(len(features)), self.choice.whittle_sd**2 * (self._weights @ self._known.terms)
        for part in self._parts(len(features)):
            inputs = self._inputs(parameters.one(part), features[part], self.choice)
            products = _products(inputs._replace(terms=np.empty(0)), self._known)
            values[part] = _covariance(products, self.choice._replace(whittle_sd=0.0)) @ self._weights
            values[part] += inputs.terms @ slopes
        return self.level + values

    def __call__(
        self, parameters: Parameters, features: Array, pool: Pool | None = None, rough: bool = False
    ) -> tuple[Array, Array]:
        """The fitted log-likelihood, and its standard error.

        If ``rough``, they may be off by about 0.01, and that depends on the other rows, so no chain may ask.
        """
        (values, variances), parts = np.empty((2, len(features))), self._parts(len(features))
        kind = np.float32 if rough and len(self._weights) > _MANY_POINTS else float
        known, upper = self._known.as_type(kind), self._inverse_root.T.astype(kind, copy=False)

        def predict(part: slice) -> None:
            with np.errstate(all="ignore"):
                inputs = self._inputs(parameters.one(part), features[part], self.choice)
                covariance = _covariance(_products(inputs.as_type(kind), known), self.choice)
                values[part] = covariance @ self._weights
                solved = _times_upper(covariance, upper)
                own = _squares(inputs.white), np.zeros(len(solved)), _squares(inputs.terms)
                variances[part] = _covariance(own, self.choice) - _squares(solved)

        (pool if pool and len(parts) > 2 else InPlace()).map(predict, parts)
        return self.level + values, np.sqrt(np.maximum(variances, 0))


def laxity(drops: Array, d: int) -> Array:
    """How many times less exact a value may be: points far down the slopes need only be known to be far down."""
    return 1 + (np.maximum(drops - d / 2 - np.sqrt(2 * d), 0) / _SLACK) ** 2


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _products(new: _Inputs, known: _Inputs) -> tuple[Array, Array, Array]:
    """Of each pair of rows. The drift's is a squared distance. Without terms, theirs is a stand-in."""
    first, second = _squares(new.relative), _squares(known.relative)
    left = np.column_stack([-2 * new.relative, first, np.ones_like(first)])
    right = np.column_stack([known.relative, np.ones_like(second), second])
    white = new.white @ known.white.T
    return white, left @ right.T, new.terms @ known.terms.T if new.terms.size else white


def _times_upper(rows: Array, upper: Array) -> Array:
    """In strips, which skip most of the zeros. scipy's triangular product would hold the interpreter's lock."""
    out = np.empty_like(rows)
    for first in range(0, len(upper), _STRIP):
        end = first + _STRIP
        np.matmul(rows[:, :end], upper[:end, first:end], out=out[:, first:end])
    return out


def _whitener(rows: Array, faint: float) -> Array:
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    return axes / np.sqrt(np.maximum(sizes, 0) + faint)


def _covariance(products: tuple[Array, Array, Array], settings: Choice) -> Array:
    white = products[0]
    out, drift = np.empty(white.size + _LANES, white.dtype), (settings.drift_sd * settings.length) ** 2
    scales = 0.5 / settings.length**2, drift, settings.quadratic_sd**2, settings.whittle_sd**2
    _covariances(*(each.ravel() for each in products), *scales, out, size(_LANES))
    return out[: white.size].reshape(white.shape)


@compiled
def _covariances(
    white: Array,
    distances: Array,
    terms: Array,
    rate: float,
    drift: float,
    quadratic: float,
    whittle: float,
    out: Array,
    lanes: Size,
) -> None:
    for i in range(0, white.size, len(lanes)):
        left = min(white.size - i, len(lanes))
        shifted = load_first(white, i, left, lanes) + 1.0
        bend = decay(maximum(load_first(distances, i, left, lanes), 0.0) * rate) * drift + quadratic
        value = (bend * shifted + _SLOPE_SD**2) * shifted + (_LEVEL_SD**2 - _SLOPE_SD**2)
        store(out, i, load_first(terms, i, left, lanes) * whittle + value)
