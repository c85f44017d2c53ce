"""Shares. Between 0 and 1 they are beta, with the mean μ = 1/(1 + exp(-η)) and the precision 1/dispersion.

If the data have zeros, their odds are odds_zero · exp(-η). If they have ones, the odds of a one among the rest are
odds_one · exp(η). So one η makes both ends, and all between, more or less likely.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import betaincinv, digamma, expit, gammaln, logit, zeta

from geonngp._types import Array, Rng
from geonngp.model._observations import Observations
from geonngp.model.families._family import Family, Fault, Theta, negative_amounts
from geonngp.model.families._predictive import Simulator
from geonngp.model.parameters._blocks import ScalarBlock, Scales, VarianceBlock
from geonngp.model.parameters._priors import LogNormal, Priors
from geonngp.model.parameters._scalar import scalar
from geonngp.model.transforms._fixed import LARGEST_LOG_MEAN, Transform, normal_average

_LEAST_DISPERSION = 1e-7  # below it the density is a small difference of large numbers
_FARTHEST = 16.0  # of η, for quantiles
_NEAREST = 1e-12  # to 0 or 1, of a share that is neither
_ODDS = LogNormal(-2.0, 2.5)
_ENDS = {"odds_zero": 0, "odds_one": 1}


class Beta(Family):
    name, link = "beta", Transform("logit")

    def __init__(self, transform: Transform, rows: Observations) -> None:
        super().__init__(transform, rows)
        self._ends = [name for name, end in _ENDS.items() if (rows.response == end).any()]
        self._rough = np.quantile(rows.response[self._inside(rows)], [0.02, 0.98])

    @classmethod
    def faults(cls, name: str, rows: Observations) -> Iterator[Fault]:
        yield negative_amounts(name, rows)
        remedy = f"Write percentages as I({name} / 100). For amounts, use family='gamma' or family='tweedie'."
        yield Fault(rows.response > 1, f"The share {name!r} is above 1", remedy)

    @classmethod
    def unsuited(cls, name: str, rows: Observations) -> str:
        if len(np.unique(rows.response[cls._inside(rows)])) < 2:
            return f"{name!r} has under two different values between 0 and 1. For presences, use family='binomial'."
        return ""

    @staticmethod
    def _inside(rows: Observations) -> Array:
        return (rows.response > 0) & (rows.response < 1)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        ends = [ScalarBlock(name, [scalar(name, _ODDS, 0.1)]) for name in self._ends]
        return [VarianceBlock("dispersion", "dispersion", priors, [""], np.ones(1)), *ends]

    def rough_eta(self, rows: Observations) -> Array:
        return logit(np.clip(rows.response, *self._rough))

    def peaks(self, rows: Observations, theta: Theta) -> Array:
        return np.where(self._inside(rows), logit(rows.response), np.nan)

    def _end_logits(self, eta: Array, theta: Theta) -> Iterator[tuple[int, Array]]:
        return ((_ENDS[name], np.log(theta[name]) + (2 * _ENDS[name] - 1) * eta) for name in self._ends)

    def _end_probabilities(self, eta: Array, theta: Theta) -> tuple[Array, Array]:
        given = {end: expit(odds) for end, odds in self._end_logits(eta, theta)}
        zero = given.get(0, np.zeros(1))
        return zero, (1 - zero) * given.get(1, 0.0)

    @staticmethod
    def _shapes(eta: Array, theta: Theta) -> tuple[Array, Array]:
        eta, dispersion = np.clip(eta, -LARGEST_LOG_MEAN, LARGEST_LOG_MEAN), theta["dispersion"] + _LEAST_DISPERSION
        return expit(eta) / dispersion, expit(-eta) / dispersion

    def log_kernel(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        (a, b), inside = self._shapes(eta, theta), self._inside(rows)
        y = np.where(inside, rows.response, 0.5)
        whole = gammaln(1 / (theta["dispersion"] + _LEAST_DISPERSION))
        total = inside * ((a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - gammaln(a) - gammaln(b) + whole)
        for end, odds in self._end_logits(eta, theta):
            total = total + (rows.response == end) * odds - (inside | (rows.response >= end)) * np.logaddexp(0, odds)
        return total

    def log_constant(self, rows: Observations) -> Array:
        """Return the terms that depend on neither η nor θ. An end that was never seen has no probability."""
        unseen = [end for name, end in _ENDS.items() if name not in self._ends]
        return np.where(np.isin(rows.response, unseen), np.log(np.finfo(float).tiny), 0.0)

    def score(self, rows: Observations, eta: Array, theta: Theta) -> Array:
        (a, b), inside = self._shapes(eta, theta), self._inside(rows)
        score = inside * a * b / (a + b) * (logit(np.where(inside, rows.response, 0.5)) - digamma(a) + digamma(b))
        for end, odds in self._end_logits(eta, theta):
            score = score + (2 * end - 1) * ((rows.response == end) - (inside | (rows.response >= end)) * expit(odds))
        return score

    def working(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        """Use Fisher's curvature, as the true one may be negative."""
        (a, b), inside = self._shapes(eta, theta), self._inside(rows)
        slope = a * b / (a + b)
        curvature = inside * ((slope / a) ** 2 + (slope / b) ** 2 + slope**2 * (zeta(2, a + 1) + zeta(2, b + 1)))
        for end, odds in self._end_logits(eta, theta):
            curvature = curvature + (inside | (rows.response >= end)) * expit(odds) * expit(-odds)
        return self.score(rows, eta, theta), curvature

    def derivatives(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        (a, b), inside, (score, curvature) = (
            self._shapes(eta, theta),
            self._inside(rows),
            self.working(rows, eta, theta),
        )
        gap = inside * (logit(np.where(inside, rows.response, 0.5)) - digamma(a) + digamma(b))
        return score, curvature + a * b * (a - b) / (a + b) ** 2 * gap

    def reweighted(self, rows: Observations, curvature: Array, before: Theta, theta: Theta) -> Array:
        ratio = (before["dispersion"] + _LEAST_DISPERSION) / (theta["dispersion"] + _LEAST_DISPERSION)
        return curvature * np.where(
            self._inside(rows), ratio * (1 + 2 * theta["dispersion"]) / (1 + 2 * before["dispersion"]), 1
        )

    def _expected(self, eta: Array, theta: Theta) -> Array:
        zero, one = self._end_probabilities(eta, theta)
        return one + (1 - zero - one) * expit(eta)

    def moments(self, rows: Observations, eta: Array, theta: Theta) -> tuple[Array, Array]:
        (zero, one), fraction, mean = self._end_probabilities(eta, theta), expit(eta), self._expected(eta, theta)
        square = fraction**2 + fraction * (1 - fraction) * theta["dispersion"] / (1 + theta["dispersion"])
        return mean, one + (1 - zero - one) * square - mean**2

    def mean(self, means: Array, variances: Array, theta: Theta) -> Array:
        return normal_average(partial(self._expected, theta=theta), means, variances)

    def _with_ends(self, fractions: Array, uniforms: Array, eta: Array, theta: Theta) -> Array:
        zero, one = self._end_probabilities(eta, theta)
        return np.where(
            uniforms < zero, 0.0, np.where(uniforms > 1 - one, 1.0, np.clip(fractions, _NEAREST, 1 - _NEAREST))
        )

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        return self._with_ends(rng.beta(*self._shapes(eta, theta)), rng.random(eta.shape), eta, theta)

    def simulator(self, uniforms: Array, theta: Theta) -> Simulator:
        def value(eta: Array) -> Array:
            fractions = betaincinv(*self._shapes(np.clip(eta, -_FARTHEST, _FARTHEST), theta), uniforms[0])
            return self._with_ends(fractions, uniforms[1], eta, theta)

        return value
