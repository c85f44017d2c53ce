"""Components of a mixture for the thin ridges that its fitted ones never reach."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.sampling.proposals.mixtures._student_mixture import Mixture, blend, moments

_DEGREES, _FRONTIER_DEGREES = 8.0, 4.0  # heavier tails than a plain fit has, and much heavier
_FRONTIER, _STRETCH = 0.03, 0.8  # the share of the mass at either end of an axis; in standard deviations along it
_LEAN = 0.3  # of the whole covariance, on which a frontier of few points leans


def with_frontiers(mixture: Mixture, points: Array, weights: Array, share: float) -> Mixture:
    """``mixture`` was fitted to these points, and the frontiers get that ``share``."""
    mixture = replace(mixture, degrees=np.minimum(mixture.degrees, _DEGREES))
    return blend(mixture, _frontiers(points, weights / weights.sum()), share)


def _frontiers(points: Array, weights: Array) -> Mixture:
    """A component beyond either end of each axis.

    Where the data stop telling a parameter's values apart, as when a nugget is as good as zero, the posterior goes on
    along that axis as a thin ridge. Fitted components never reach it, and a chain that strays there sticks. An end's
    share grows with the weight of its points, which shows how few draws have gone there.
    """
    d, whole, means, covariances, needs = points.shape[1], moments(points, weights)[1], [], [], []
    for axis in range(d):
        order, stride = np.argsort(points[:, axis]), _STRETCH * np.sqrt(whole[axis, axis]) * np.eye(d)[axis]
        for sign in (-1, 1):
            inward = order[::-sign]
            end = inward[: max(np.searchsorted(np.cumsum(weights[inward]), _FRONTIER) + 1, 2 * d)]
            mean, covariance = moments(points[end], np.sqrt(weights[end]))
            pull = d / (d + np.sqrt(weights[end]).sum() ** 2 / weights[end].sum())
            needs.append(weights[end] @ weights[end] / weights[end].sum())
            means.append(mean + sign * stride / 2)
            covariances.append((1 - pull) * covariance + pull * _LEAN * whole + np.outer(stride, stride))
    shares, degrees = np.divide(needs, sum(needs)), np.full(2 * d, _FRONTIER_DEGREES)
    return Mixture(shares, np.array(means), np.linalg.cholesky(covariances), degrees)
