"""y = η + τ t, where t has Student's distribution: a few wild values then move the fit very little."""

from functools import partial

import numpy as np
from scipy.special import betaln, gammaincinv, stdtr, stdtrit

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._family import LIMITS, TRANSFORMED, Theta
from geonngp.model.families._gaussian import Additive
from geonngp.model.families._predictive import Monotone, Predictive, Simulated, Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales
from geonngp.model.parameters._priors import Gamma, Priors, per_name
from geonngp.model.parameters._scalar import scalar
from geonngp.model.transforms._fixed import Transform, Transformation

_DF_LIMITS, _TYPICAL_DF = (1.0, 200.0), 5.0
_NORMAL_MAD = 0.6745
_ROBUST_ROUNDS, _HUBER, _ROUGH_LIMIT = 25, 1.5, 4.0  # the last two in robust sds of the residuals
# Under a logarithm t has no mean. Means are those of its usual errors: normal ones, of up to this many times τ².
_STRATA, _LARGEST_SPREAD = 8, 9.0


def _inverse(df: Array) -> Array:
    return 4 / df


class StudentT(Additive):
    name, takes, uneven, needs_nugget = "student_t", {TRANSFORMED, LIMITS}, True, True

    def __init__(self, transform: Transform, rows: Observations) -> None:
        self._trend: Array | None = None
        super().__init__(transform, rows)
        units = np.where(
            rows.fixed.any(axis=0), np.abs(rows.fixed).max(axis=0), np.inf
        )  # a curve's columns may be zero
        response, design = super().rough_eta(rows), rows.fixed / units
        weights, least = np.ones(len(response)), 1e-3 * np.abs(response - np.median(response)).mean()
        for _ in range(_ROBUST_ROUNDS):
            trend = np.linalg.lstsq((design.T * weights) @ design, (design.T * weights) @ response)[0]
            sizes = np.abs(response - design @ trend)
            # With over half of the values alike, as at a limit, the median says nothing of the spread.
            self._sd = max(np.median(sizes) / _NORMAL_MAD, np.quantile(sizes, 0.9) / 2, least)
            weights = 1 / np.maximum(sizes / (_HUBER * self._sd), 1)
        self._trend, self._largest = trend / units, max(sizes.max(), _ROUGH_LIMIT * self._sd)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        prior = per_name(priors, "df", [""])[0] or Gamma(2, 0.1)
        return [
            *super().blocks(scales, priors),
            ScalarBlock("df", [scalar("df", prior, _TYPICAL_DF, _DF_LIMITS)], _inverse),
        ]

    def rough_eta(self, rows: Observations) -> Array:
        response = super().rough_eta(rows)
        if self._trend is None:
            return response
        trend = (rows.fixed @ self._trend).reshape(rows.site.shape)
        return np.clip(response, trend - _ROUGH_LIMIT * self._sd, trend + _ROUGH_LIMIT * self._sd)

    def _errors(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        return (self.warp(rows, theta) - eta) / np.sqrt(theta["noise"])

    @staticmethod
    def _log_height(errors: Array, df: Array) -> Array:
        return -betaln(df / 2, 0.5) - 0.5 * np.log(df) - (df + 1) / 2 * np.log1p(errors**2 / df)

    @staticmethod
    def _log_beyond(rows: Observations, errors: Array, df: Array) -> Array:
        """Return the log-probability of lying past a limit.

        It is expensive, so it is left at zero for measured rows.
        """
        limited, probabilities = np.broadcast_to(rows.censoring != 0, errors.shape), np.ones(errors.shape)
        # Not by where=, with which some of scipy's functions write outside their array.
        probabilities[limited] = stdtr(np.broadcast_to(df, errors.shape)[limited], (-rows.censoring * errors)[limited])
        return np.log(np.maximum(probabilities, np.finfo(float).tiny))

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        errors = self._errors(rows, eta, theta)
        measured = self._log_height(errors, theta["df"]) - 0.5 * np.log(theta["noise"])
        if not rows.censoring.any():
            return measured
        return np.where(rows.censoring, self._log_beyond(rows, errors, theta["df"]), measured)

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        errors, df = self._errors(rows, eta, theta), theta["df"]
        weight = (df + 1) / (df + errors**2)
        score, curvature = weight * errors, weight * (df - errors**2) / (df + errors**2)
        if rows.censoring.any():
            pull = rows.censoring * np.exp(self._log_height(errors, df) - self._log_beyond(rows, errors, df))
            score, curvature = (
                np.where(rows.censoring, pull, score),
                np.where(rows.censoring, pull * (pull - score), curvature),
            )
        return score / np.sqrt(theta["noise"]), curvature / theta["noise"]

    def working(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Use the weight of a robust regression, up to Fisher's, since the true curvature is negative in the tails."""
        (score, curvature), df = self.derivatives(rows, eta, theta), theta["df"]
        weight = (df + 1) / (df + np.maximum(self._errors(rows, eta, theta) ** 2, 3)) / theta["noise"]
        return score, np.where(
            rows.censoring, np.clip(curvature, np.minimum(score**2 / (df + 1), weight), weight), weight
        )

    def information(self, theta: Theta) -> Array:
        return (theta["df"] + 1) / (theta["df"] + 3) / theta["noise"]

    @staticmethod
    def _spreads(theta: Theta) -> list[Array]:
        df = theta["df"]
        precisions = (2 * gammaincinv(df / 2, (k + 0.5) / _STRATA) / df for k in range(_STRATA))
        return [theta["noise"] * np.minimum(1 / each, _LARGEST_SPREAD) for each in precisions]

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        spread = theta["df"] / np.maximum(theta["df"] - 2, theta["df"] / _LARGEST_SPREAD)
        return eta, np.broadcast_to(theta["noise"] * spread, eta.shape)

    def _bounded(self, errors: Array) -> Array:
        """Bound errors that come back through a transform by the largest in the data."""
        return errors if self.transform == Transform() else np.clip(errors, -self._largest, self._largest)

    def errors(self, rows: Observations, shape: tuple[int, ...], theta: Theta, rng: Rng) -> Array:
        return self._bounded(np.sqrt(theta["noise"]) * rng.standard_t(theta["df"], shape))

    def simulator(self, uniforms: Array, theta: Theta, curve: Transformation | None = None) -> Simulator:
        errors, back = np.sqrt(theta["noise"]) * stdtrit(theta["df"], uniforms[0]), curve or self.curve(theta)
        errors = errors if curve else self._bounded(errors)
        return lambda eta: back.backward(eta + errors)

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        if (curve := self.curve(theta)) == Transform():
            return means
        return sum((curve.moments(means, variances + each)[0] for each in self._spreads(theta)), np.zeros(1)) / _STRATA

    def predictive(self, theta: Theta, scale: str, target: str) -> Predictive:
        if scale == "model" and target == "observation":
            return Simulated(Monotone(Transform()).mean, partial(self.simulator, theta=theta, curve=Transform()))
        plain = target == "mean" and self.transform == Transform()
        return super().predictive(theta, "model" if plain else scale, target)
