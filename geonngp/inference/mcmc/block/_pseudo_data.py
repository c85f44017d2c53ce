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
    """How the log-curvature and the slope of each row's pseudo-likelihood change with θ."""

    center: Array  # in θ's features
    per_feature: Array  # takes a change in them to steps along the axes
    most_steps: Array
    anchors: Array  # in steps
    mean: Array  # of η at the centre, where the slopes are taken: unlike a value, a slope is never huge
    weights: Array  # (anchors, 2 · rows)

    @classmethod
    def fitted(cls, problem: Problem, center: Array, anchors: Parameters, mean: Array, changes: Array) -> "Drift":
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
        return cls(center, per_feature, most, steps, mean, weights)

    def moved(self, values: Array, precisions: Array, features: Array) -> tuple[Array, Array]:
        steps = np.minimum(np.maximum((features - self.center) @ self.per_feature, -self.most_steps), self.most_steps)
        log_ratios, slopes = (_covariances(steps, self.anchors) @ self.weights).reshape(2, -1)
        moved = precisions * np.exp(np.minimum(np.maximum(log_ratios, -_MOST_LOG_RATIO), _MOST_LOG_RATIO))
        return self.mean + (precisions * (values - self.mean) + slopes) / moved, moved


def _covariances(steps: Array, anchors: Array) -> Array:
    squares = ((anchors - steps) ** 2).sum(axis=1)
    return _TREND * (1 + anchors @ steps) + np.exp(squares / (-2 * _SQUARED_RANGE_EACH * len(steps)))


class PseudoData(NamedTuple):
    problem: Problem
    values: Array
    precisions: Array
    theta: Theta  # at which they were matched
    warped: Array | None = None  # the response there, under a learnt power
    moments: tuple[Array, Array, Array] | None = None  # η's mean and sd, and the derivatives, of an uneven family
    drift: Drift | None = None

    @classmethod
    def matched(
        cls, problem: Problem, values: Array, precisions: Array, theta: Theta, mean: Array, sd: Array
    ) -> "PseudoData":
        """Make them from a match at this θ, where η has this mean and sd."""
        family = problem.family
        warped = family.warp(problem.rows, theta) if family.learnt else None
        moments = (mean, sd, _averaged_derivatives(problem, theta, mean, sd)) if family.uneven else None
        return cls(problem, values, precisions, theta, warped, moments)

    def at(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their values and precisions at this θ."""
        problem, values = self.problem, self.values
        if self.moments is None:
            precisions = problem.family.reweighted(problem.rows, self.precisions, self.theta, parameters)
            if self.warped is not None:
                values = values + problem.family.warp(problem.rows, parameters) - self.warped
        else:  # each row responds to θ in its own way, so they move as their averaged derivatives do
            mean, sd, (old_score, old_curvature) = self.moments
            score, curvature = _averaged_derivatives(problem, parameters, mean, sd)
            ratio = (curvature + least_curvature(problem)) / (old_curvature + least_curvature(problem))
            values, precisions = values + (score / ratio - old_score) / self.precisions, self.precisions * ratio
        if self.drift is None:
            return values, precisions
        return self.drift.moved(values, precisions, problem.space.features_of(parameters))
