"""A cheap stand-in for the log-likelihood of θ: a quadratic whose coefficients drift with θ.

The drift is a Gaussian process. Its distances are relative changes of the parameters, so only those that the data
leave loose can bend the quadratic, and few evaluations are needed in any dimension.
"""

import itertools

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from geonngp._types import Array

_NOISE = 0.06  # how far the solver's tolerance moves a log-likelihood
_QUADRATIC_SD = 2.0
_LENGTHS = (1.0, 2.0, 4.0)
_DRIFT_SDS = (0.03, 0.12, 0.5)  # per unit of distance
_CHUNK = 512


class Surrogate:
    def __init__(self, features: Array, values: Array, drops: Array, units: Array) -> None:
        """``drops`` is how far each point's posterior lies below the best; ``units`` a large change of each feature."""
        d = features.shape[1]
        excess = np.maximum(drops - d / 2 - np.sqrt(2 * d), 0)
        near = features[drops <= max(d + 8, np.sort(drops)[min(3 * d, len(drops) - 1)])]
        self._center, scale = near.mean(axis=0), near.std(axis=0) + 1e-12
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(((near - self._center) / scale).T)))
        self._whitener, self._units = axes / np.sqrt(np.maximum(sizes, 1e-10)) / scale[:, None], units
        self._known, self.level = features - self._center, values[drops.argmin()]
        noise = _NOISE * (1 + (excess / 2.5) ** 2)  # points far down the slopes need only be known to be far down
        quadratic, distances = self._kernel_parts(self._known)
        best = -np.inf
        for length, drift in itertools.product(_LENGTHS, _DRIFT_SDS):
            covariance = _covariance(quadratic, distances, length, drift)
            covariance[np.diag_indices(len(values))] = covariance.diagonal() * (1 + 1e-10) + noise**2
            root = np.linalg.cholesky(covariance)
            weights = cho_solve((root, True), values - self.level, check_finite=False)
            evidence = -0.5 * weights @ (values - self.level) - np.log(root.diagonal()).sum()
            if evidence > best:
                best, best_root, self._settings, self._weights = evidence, root, (length, drift), weights
        self._inverse_root = solve_triangular(best_root, np.eye(len(values)), lower=True)

    def _kernel_parts(self, offsets: Array) -> tuple[Array, Array]:
        new, known = offsets / self._units, self._known / self._units
        distances = (new**2).sum(axis=1)[:, None] + (known**2).sum(axis=1) - 2 * new @ known.T
        return (1 + offsets @ self._whitener @ (self._known @ self._whitener).T) ** 2, np.maximum(distances, 0)

    def __call__(self, features: Array) -> tuple[Array, Array]:
        """The fitted log-likelihood, and its standard error."""
        offsets, values, explained = features - self._center, np.empty(len(features)), np.empty(len(features))
        for start in range(0, len(offsets), _CHUNK):
            part = slice(start, start + _CHUNK)
            covariance = _covariance(*self._kernel_parts(offsets[part]), *self._settings)
            values[part], white = covariance @ self._weights, covariance @ self._inverse_root.T
            explained[part] = np.einsum("ij,ij->i", white, white)
        prior = _covariance((1 + ((offsets @ self._whitener) ** 2).sum(axis=1)) ** 2, np.zeros(1), *self._settings)
        return self.level + values, np.sqrt(np.maximum(prior - explained, 0))


def _covariance(quadratic: Array, distances: Array, length: float, drift: float) -> Array:
    return quadratic * (_QUADRATIC_SD**2 + (drift * length) ** 2 * np.exp(distances / (-2 * length**2)))
