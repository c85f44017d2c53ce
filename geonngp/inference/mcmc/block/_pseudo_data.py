"""Gaussian pseudo-data that stand in for another likelihood, and the fixed rule by which they follow θ.

A surface with more variance parts presences from absences further, for instance. Pseudo-data that stood still would
then whiten badly, and tie θ to the latent part. So they are matched at some anchors in θ, and kriged between those.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.model._problem import Problem
from geonngp.model.families._family import Theta
from geonngp.model.parameters._blocks import Parameters

_GRID = np.linspace(-6, 6, 21)  # in standard deviations of η, over which its moments are summed
# Limits on one step: the grid shows no more, and curvatures stay positive.
_VARIANCE_RATIOS, _MOST_FALL = (0.25, 4.0), 4.0
_MOST_SQUARE = 50.0  # of a pseudo-observation's standardised residual, so that an outlier's stays finite
_NODES, _WEIGHTS = np.sqrt(3) * np.arange(-1, 2), np.array([1, 4, 1]) / 6  # a Gauss-Hermite rule
_MOST_STEPS, _MOST_LOG_RATIO = 4.0, 4.0  # from the centre, and of a curvature: further out the anchors are no guide
_NEAR = 0.5  # but they are within this share of a large change of θ, which with many rows is many steps
_TREND, _NUGGET = 1e3, 1e-3  # the variances of the kriging's linear trend and noise, over that of its smooth part
_SQUARED_RANGE_EACH = 4.0  # of that part, in squared steps per parameter


def least_curvature(problem: Problem) -> float:
    """Return what keeps a pseudo-observation finite where the likelihood is flat, in the units of η."""
    return 1e-8 / problem.space.scales.noise[0] ** 2


def propagated(
    problem: Problem, theta: Theta, mean: Array, sd: Array, misfit: Array, precisions: Array
) -> tuple[Array, Array]:
    """Take half a step of parallel expectation propagation (Minka, 2001), since a whole one can oscillate.

    Under the present pseudo-data, which lie ``misfit`` above it, η has this mean and sd. With a row's true likelihood
    in place of its own it would have others, which the new pseudo-data give it. Return their misfit and precisions.
    """
    offsets = sd[:, None] * _GRID
    logs = problem.family.log_kernel(problem.rows.as_columns(), mean[:, None] + offsets, theta) - _GRID**2 / 2
    logs += precisions[:, None] * offsets * (offsets / 2 - misfit[:, None])
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    total, shift, square = (weights @ np.vander(_GRID, 3, increasing=True)).T
    shift, variance = shift / total, np.clip(square / total - (shift / total) ** 2, *_VARIANCE_RATIOS)
    slope = precisions * misfit + shift / sd / variance / 2
    found = precisions + (1 / variance - 1) / sd**2 / 2
    found = np.maximum(found, np.maximum(precisions / _MOST_FALL, slope**2 / _MOST_SQUARE) + least_curvature(problem))
    return slope / found, found


def _averaged_derivatives(problem: Problem, theta: Theta, mean: Array, sd: Array) -> Array:
    """Return each row's gradient and curvature in η, averaged over a normal."""
    return np.tensordot(_WEIGHTS, [problem.family.working(problem.rows, mean + node * sd, theta) for node in _NODES], 1)


class Drift(NamedTuple):
    """How each pseudo-observation changes with θ, in the form that `PseudoData.straightened` gives it."""

    center: Array  # in θ's features
    per_feature: Array  # takes a change in them to steps along the axes
    most_steps: Array
    anchors: Array  # in steps
    weights: Array  # (anchors, 2 · rows)

    @classmethod
    def fitted(cls, problem: Problem, center: Array, anchors: Parameters, changes: Array) -> "Drift":
        """Fit how the pseudo-data change with θ.

        The first anchors are one step from the ``center`` along each axis. ``changes`` is (anchors, 2, rows).
        """
        space = problem.space
        offsets = space.features(anchors) - center
        per_feature = np.linalg.pinv(offsets[: space.dimension])
        steps = np.vstack([np.zeros(space.dimension), offsets @ per_feature])
        sizes = np.linalg.norm(offsets[: space.dimension] / space.feature_units(anchors), axis=1)
        most = np.maximum(np.maximum(_MOST_STEPS, _NEAR / sizes), np.abs(steps).max(axis=0))
        covariance = np.array([_covariances(each, steps) for each in steps]) + _NUGGET * np.eye(len(steps))
        weights = np.linalg.inv(covariance)[:, 1:] @ changes.reshape(len(changes), -1)
        return cls(center, per_feature, most, steps, weights)

    def at(self, features: Array) -> tuple[Array, Array]:
        steps = np.minimum(np.maximum((features - self.center) @ self.per_feature, -self.most_steps), self.most_steps)
        log_ratios, changes = (_covariances(steps, self.anchors) @ self.weights).reshape(2, -1)
        return np.minimum(np.maximum(log_ratios, -_MOST_LOG_RATIO), _MOST_LOG_RATIO), changes


def _covariances(steps: Array, anchors: Array) -> Array:
    squares = ((anchors - steps) ** 2).sum(axis=1)
    return _TREND * (1 + anchors @ steps) + np.exp(squares / (-2 * _SQUARED_RANGE_EACH * len(steps)))


class PseudoData(NamedTuple):
    """Each row's is held as a precision, and a slope at a pivot: unlike a value, a slope is never huge.

    The pivot is the peak of the row's likelihood, if it has one. As the noise goes to zero, the value then closes in
    on that peak faster than the likelihood narrows. Otherwise it is η's mean.
    """

    problem: Problem
    base: Array  # η, from which the values count
    theta: Theta  # at which they were matched
    pivots: Array
    peaked: Array
    walls: Array  # of the rows without a peak: the η near which their likelihood falls away
    slopes: Array
    precisions: Array
    moments: tuple[Array, Array, Array] | None = None  # η's mean and sd, and the derivatives, of an uneven family
    drift: Drift | None = None

    @classmethod
    def matched(
        cls,
        problem: Problem,
        base: Array,
        values: Array,
        precisions: Array,
        theta: Theta,
        mean: Array,
        sd: Array | None,
    ) -> "PseudoData":
        """Make them from a match at this θ, where η has this mean and sd."""
        peaks = problem.family.peaks(problem.rows, theta)
        pivots, moments = np.where(np.isfinite(peaks), peaks, mean), None
        if problem.family.uneven and sd is not None:
            moments = mean, sd, _averaged_derivatives(problem, theta, mean, sd)
        slopes, walls = precisions * (base + values - pivots), problem.family.rough_eta(problem.rows)
        return cls(problem, base, theta, pivots, np.isfinite(peaks), walls, slopes, precisions, moments)

    def pivots_at(self, parameters: Parameters) -> Array:
        family, rows = self.problem.family, self.problem.rows
        if not family.learnt:
            return self.pivots
        return self.pivots + family.warp(rows, parameters) - family.warp(rows, self.theta)

    def _followed(self, parameters: Parameters, pivots: Array) -> tuple[Array, Array]:
        """Return the slopes and the precisions at this θ, by the family's own rule."""
        problem = self.problem
        precisions = problem.family.reweighted(problem.rows, self.precisions, self.theta, parameters)
        if self.moments is None:
            return np.where(self.peaked, self.slopes, self.slopes * precisions / self.precisions), precisions
        # Each row responds to θ in its own way, so they move as their derivatives do, averaged over η. A row whose
        # likelihood narrows draws η toward its peak.
        mean, sd, (old_score, old_curvature) = self.moments
        widths = 1 / np.maximum(1 + self.peaked * (precisions - self.precisions) * sd**2, 1 / _MOST_FALL)
        moved = pivots + (mean - self.pivots) * widths
        score, curvature = _averaged_derivatives(problem, parameters, moved, sd * np.sqrt(widths))
        precisions = (
            self.precisions * (curvature + least_curvature(problem)) / (old_curvature + least_curvature(problem))
        )
        rest = self.slopes + self.precisions * (self.pivots - mean) - old_score
        return score + rest + precisions * (moved - pivots), precisions

    def _frame(self, pivots: Array, precisions: Array) -> tuple[Array, Array]:
        origins = np.where(self.peaked, pivots, self.walls) - self.base
        return origins, np.where(self.peaked, precisions, np.sqrt(precisions))

    def straightened(self, parameters: Parameters, values: Array, precisions: Array) -> Array:
        """Return pseudo-data in the form that is smoothest in θ: the log-precisions, and the slopes at the peaks.

        A presence, a zero or a limit has a wall and no peak. As a surface widens, its value recedes from the wall
        in step with its sd. So there the second row holds that distance in sds.
        """
        origins, gains = self._frame(self.pivots_at(parameters), precisions)
        return np.array([np.log(precisions), gains * (values - origins)])

    def at(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their values and precisions at this θ."""
        slopes, precisions = self._followed(parameters, pivots := self.pivots_at(parameters))
        values = pivots - self.base + slopes / precisions
        if self.drift is None:
            return values, precisions
        log_ratios, changes = self.drift.at(self.problem.space.features_of(parameters))
        (origins, before), moved = self._frame(pivots, precisions), precisions * np.exp(log_ratios)
        return origins + (before * (values - origins) + changes) / self._frame(pivots, moved)[1], moved
