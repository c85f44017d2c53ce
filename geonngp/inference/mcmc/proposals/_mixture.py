"""A mixture of Student t distributions, fitted to weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from geonngp._types import Array, Rng

_DEGREES, _WIDE_DEGREES = 12.0, 4.0  # tails a little heavier than the posterior's, and much heavier
_WIDE_FRACTION, _WIDE_SCALE = 0.1, 1.3  # one wide component covers whatever the fitted ones miss
_MOST_COMPONENTS, _POINTS_EACH = 20, 10  # enough for a bent ridge; each needs so many points per dimension
_LEAST_FRACTION = 0.15  # of any mode
_FEWEST_EACH = 4  # per dimension: so many of a mode's heaviest points count alike, lest a few have all the say
_CHUNK = 60_000  # whitened coordinates worked out at once, so that they stay in cache
_ROUNDS = 8  # a rough fit will do, since the weights correct it


@dataclass(frozen=True)
class Mixture:
    fractions: Array
    means: Array
    roots: Array
    degrees: Array

    def draw(self, count: int, rng: Rng) -> Array:
        which = rng.choice(len(self.fractions), count, p=self.fractions)
        degrees = self.degrees[which]
        white = rng.standard_normal((count, self.means.shape[1])) * np.sqrt(degrees / rng.chisquare(degrees))[:, None]
        return self.means[which] + np.einsum("nij,nj->ni", self.roots[which], white)

    @cached_property
    def _whiteners(self) -> tuple[Array, Array]:
        """Return each component's whitening matrix, for a point with a 1 after it, and its log-density at its mean."""
        d, degrees = self.means.shape[1], self.degrees
        constant = gammaln((degrees + d) / 2) - gammaln(degrees / 2) - d / 2 * np.log(degrees * np.pi)
        inverses = np.linalg.inv(self.roots)
        whiteners = np.concatenate([inverses, -inverses @ self.means[..., None]], axis=2).reshape(-1, d + 1)
        return whiteners, constant + np.log(self.fractions) - np.linalg.slogdet(self.roots)[1]

    def log_density(self, points: Array) -> Array:
        (whiteners, tops), degrees = self._whiteners, self.degrees[:, None]
        extended, squares = np.vstack([points.T, np.ones(len(points))]), np.empty((len(tops), len(points)))
        for first in range(0, len(points), step := _CHUNK // len(whiteners) + 1):
            white = (whiteners @ extended[:, first : first + step]).reshape(*self.means.shape, -1)
            np.einsum("kdn,kdn->kn", white, white, out=squares[:, first : first + step])
        parts = tops[:, None] - (degrees + points.shape[1]) / 2 * np.log(1 + squares / degrees)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top).sum(axis=0))


def around(mean: Array, root: Array) -> Mixture:
    return _widened(Mixture(np.ones(1), mean[None], root[None], np.array([_DEGREES])), mean, root)


def around_each(modes: Sequence[tuple[Array, Array]]) -> Mixture:
    """Return a mixture with the same weight for each mean and root."""
    return _joined([around(*mode) for mode in modes], [1.0] * len(modes))


def _joined(parts: Sequence[Mixture], sizes: Sequence[float]) -> Mixture:
    mixture = parts[0]
    for part, size, total in zip(parts[1:], sizes[1:], np.cumsum(sizes)[1:]):
        mixture = blend(mixture, part, size / total)
    return mixture


def _widened(mixture: Mixture, mean: Array, root: Array) -> Mixture:
    wide = Mixture(np.ones(1), mean[None], _WIDE_SCALE * root[None], np.array([_WIDE_DEGREES]))
    return blend(mixture, wide, _WIDE_FRACTION)


def blend(first: Mixture, second: Mixture, fraction: float) -> Mixture:
    """Return a mixture with the weight ``fraction`` on the second, and the rest on the first."""
    fractions = np.concatenate([first.fractions * (1 - fraction), second.fractions * fraction])
    means, roots = np.vstack([first.means, second.means]), np.vstack([first.roots, second.roots])
    return Mixture(fractions, means, roots, np.concatenate([first.degrees, second.degrees]))


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    mean = weights @ points
    return mean, (weights * (points - mean).T) @ (points - mean)


def fit_mixture(points: Array, weights: Array, rng: Rng) -> Mixture:
    """Fit by expectation-maximisation, with as many components as the effective number of points can carry."""
    d, weights = points.shape[1], weights / weights.sum()
    effective = 1 / (weights @ weights)
    mean, covariance = moments(points, weights)
    covariance += 1e-9 * np.diag(covariance.diagonal())
    root = np.linalg.cholesky(covariance)
    count = int(np.clip(effective / (_POINTS_EACH * d), 1, _MOST_COMPONENTS))
    white = np.linalg.solve(root, (points - mean).T).T
    means = white[rng.choice(len(points), count, replace=False, p=weights)]
    fractions, covariances = np.full(count, 1 / count), np.tile(np.eye(d), (count, 1, 1))
    (first, second), extended = np.triu_indices(d + 1), np.column_stack([white, np.ones(len(white))])
    products = extended[:, first] * extended[:, second]  # both steps are linear in these
    for _ in range(_ROUNDS):
        shifts = np.concatenate([np.tile(np.eye(d), (count, 1, 1)), -means[..., None]], axis=2)
        forms = shifts.swapaxes(1, 2) @ np.linalg.solve(covariances, shifts)
        squares = (forms[:, first, second] * np.where(first == second, 1, 2)) @ products.T
        parts = np.log(1 + squares / _DEGREES, dtype=np.float32)  # single precision is vectorised on more processors
        parts *= -(_DEGREES + d) / 2
        parts += (np.log(fractions) - np.linalg.slogdet(covariances)[1] / 2)[:, None]
        parts = np.exp(parts - parts.max(axis=0))
        forms[:, first, second] = forms[:, second, first] = (parts * (weights / parts.sum(axis=0)) + 1e-300) @ products
        fractions = forms[:, d, d]
        means = forms[:, d, :d] / fractions[:, None]
        covariances = forms[:, :d, :d] / fractions[:, None, None] - means[..., None] * means[:, None]
        pull = (d / (d + effective * fractions))[:, None, None]  # a small component leans on the overall shape
        covariances = (1 - pull) * covariances + pull * np.eye(d)
    roots = root @ np.linalg.cholesky(covariances)
    return _widened(
        Mixture(fractions / fractions.sum(), mean + means @ root.T, roots, np.full(count, _DEGREES)), mean, root
    )


def fit_each_mode(points: Array, weights: Array, modes: Sequence[tuple[Array, Array]], rng: Rng) -> Mixture:
    """Fit each mode's points apart. One fit to all would lose a light mode, and a chain that came there would stick."""
    if len(modes) == 1:
        return fit_mixture(points, weights, rng)
    parts, fewest, fractions = [around(*mode) for mode in modes], _FEWEST_EACH * points.shape[1], []
    owners = np.argmax([part.log_density(points) for part in parts], axis=0)
    for k, own in enumerate(owners == np.arange(len(modes))[:, None]):
        fractions.append(max(weights[own].sum() / weights.sum(), _LEAST_FRACTION))
        if own.sum() > fewest:
            parts[k] = fit_mixture(points[own], np.minimum(weights[own], np.sort(weights[own])[-fewest]), rng)
    return _joined(parts, fractions)
