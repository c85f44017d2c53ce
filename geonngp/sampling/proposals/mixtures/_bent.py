"""A mixture seen through a map that straightens bent ridges and evens out funnels.

Each coordinate's centre and the log of its width are regressed on the earlier coordinates. All components share those
few coefficients, so they need far fewer points than components that follow the bends by themselves.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.sampling.proposals.mixtures._frontiers import with_frontiers
from geonngp.sampling.proposals.mixtures._student_mixture import Mixture, blend, fit_mixture, moments

_KNOTS, _SOFTNESS = np.array([-1.5, 0.0, 1.5]), 1.5  # of the steps that make up a curve, in standard deviations
_RIDGES = (1.0, 3.0)  # on the coefficients of the centre and of the width, in effective points
_ROUNDS, _LARGEST_SQUARE = 3, 8.0  # of Fisher scoring, in which a squared residual counts no more than this
_BENT_SHARE = 0.5  # of the draws


def _steps(white: Array) -> Array:
    """Of one coordinate. They are bounded, so that the map stays tame beyond the points."""
    return np.tanh((white[:, None] - _KNOTS) / _SOFTNESS)


class Straightener(NamedTuple):
    mean: Array
    sd: Array
    centers: Array  # (d, 1 + d · knots): the coefficients of a constant and of each earlier coordinate's steps
    log_widths: Array

    @classmethod
    def fitted(cls, points: Array, weights: Array) -> "Straightener":
        mean, covariance = moments(points, weights)
        sd, d = np.sqrt(covariance.diagonal()), len(mean)
        white, weights = (points - mean) / sd, weights * weights.sum() / (weights @ weights)
        design = _design(white)
        centers, log_widths = np.zeros((2, d, design.shape[1]))
        for j in range(1, d):
            own, width = design[:, : 1 + j * len(_KNOTS)], np.zeros(1 + j * len(_KNOTS))
            gram, ridge = (weights * own.T) @ own, np.diag(np.arange(len(width)) > 0)
            for _ in range(_ROUNDS):
                precisions = np.exp(-2 * own @ width)
                weighted = weights * precisions * own.T
                center = np.linalg.solve(weighted @ own + _RIDGES[0] * ridge, weighted @ white[:, j])
                squares = np.minimum((white[:, j] - own @ center) ** 2 * precisions, _LARGEST_SQUARE)
                pull = (weights * (squares - 1)) @ own - _RIDGES[1] * ridge @ width
                width += np.linalg.solve(2 * gram + _RIDGES[1] * ridge, pull)
            centers[j, : len(width)], log_widths[j, : len(width)] = center, width
        return cls(mean, sd, centers, log_widths)

    def straighten(self, points: Array) -> tuple[Array, Array]:
        """The points' images, and the log of the Jacobian."""
        white = (points - self.mean) / self.sd
        design = _design(white)
        logs = design @ self.log_widths.T
        return (white - design @ self.centers.T) * np.exp(-logs), -logs.sum(axis=1) - np.log(self.sd).sum()

    def bend(self, straight: Array) -> Array:
        white, design = np.empty(straight.shape), np.zeros((len(straight), self.centers.shape[1]))
        design[:, 0], knots = 1, len(_KNOTS)
        for j, (center, log_width) in enumerate(zip(self.centers, self.log_widths)):
            white[:, j] = design @ center + np.exp(design @ log_width) * straight[:, j]
            design[:, 1 + j * knots : 1 + (j + 1) * knots] = _steps(white[:, j])
        return self.mean + self.sd * white


def _design(white: Array) -> Array:
    return np.column_stack([np.ones(len(white)), _steps(white.ravel()).reshape(len(white), -1)])


class BentMixture(NamedTuple):
    """With a ``plain`` mixture beside it, since the map is no guide where few points have been."""

    straightener: Straightener
    straight: Mixture
    plain: Mixture
    share: float  # of the bent one

    def draw(self, count: int, rng: Rng) -> Array:
        points, bent = self.plain.draw(count, rng), rng.random(count) < self.share
        points[bent] = self.straightener.bend(self.straight.draw(bent.sum(), rng))
        return points

    def log_density(self, points: Array) -> Array:
        straight, log_jacobian = self.straightener.straighten(points)
        bent = self.straight.log_density(straight) + log_jacobian
        return np.logaddexp(bent + np.log(self.share), self.plain.log_density(points) + np.log1p(-self.share))


def fit_bent(plain: Mixture, points: Array, weights: Array, frontier_share: float, rng: Rng) -> BentMixture:
    """Beside a ``plain`` fit to the same points. Both halves get frontiers."""
    straightener = Straightener.fitted(points, weights)
    images = straightener.straighten(points)[0]
    straight = with_frontiers(fit_mixture(images, weights, rng), images, weights, frontier_share)
    return BentMixture(straightener, straight, with_frontiers(plain, points, weights, frontier_share), _BENT_SHARE)


def blend_into(first: Mixture | BentMixture, second: Mixture, share: float) -> Mixture | BentMixture:
    """As `blend`, where the first may be bent."""
    if isinstance(first, Mixture):
        return blend(first, second, share)
    bent = first.share * (1 - share)
    return first._replace(plain=blend(first.plain, second, share / (1 - bent)), share=bent)
