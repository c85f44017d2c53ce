"""Nearly independent proposals for θ, drawn from a surrogate of its posterior.

Call the surrogate s, and the mixture fitted to it g. A leap picks one of a pool of draws from g, in proportion to
w = s/g. Accepting it with min(1, Σw / (Σw - w_new + w_old)) is reversible for s (Liu's multiple-try sampler), and a
second test of (π/s)_new / (π/s)_old makes it exact for the posterior π. The pool does not depend on the chain's state.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.sampling._mixture import around, blend, fit_mixture, moments
from geonngp.sampling._mode import Peak
from geonngp.sampling._parameters import Parameters, ParameterSpace
from geonngp.sampling._surrogate import Surrogate

_GOOD_ACCEPTANCE = 0.85
_MOST_ROUNDS = 6
_FLOOR = 0.015  # s is never below this share of g, so it has heavy tails and the chain cannot stick in them
_CEILING = 100.0  # nor above this multiple of it
_TRUSTED_ERROR = 1.0  # where the surrogate is less sure than this, it is lowered: a trust region of its own shape
_PLAUSIBLE = 8.0  # a region this far below the best log-posterior may still be visited
_SCOUTS = 40
_BATCH = 2048


class Candidates(NamedTuple):
    """Values of θ. Without the leading axis, one value."""

    point: Array
    parameters: Parameters
    features: Array
    log_prior: Array
    log_weight: Array
    log_surrogate: Array
    fitted: Array  # the log-posterior as the surrogate has it, without its doubt
    error: Array

    def take(self, index: int | slice) -> "Candidates":
        return Candidates(*(self.parameters.one(index) if part is self.parameters else part[index] for part in self))  # type: ignore[arg-type,index]


class Leaps:
    """Learnt by evaluating the log-posterior where the surrogate has its mass, until it predicts those values well."""

    def __init__(self, space: ParameterSpace, density: Callable[[Array], Array], peak: Peak, rng: Rng) -> None:
        self._space, self._density, self._rng, d = space, density, rng, space.dimension
        self._per_round = (d + 1) * (d + 2) // 2 + 8
        self._mixture, self._log_total, self._surprised = around(peak.point, peak.frame), 0.0, False
        spread = np.vstack([np.zeros(d), 1.1 * rng.standard_normal((self._per_round + 2 * d, d))])
        self._points = peak.point + spread @ peak.frame.T
        self._values, self._units = density(self._points), space.feature_units(space.decode(self._points))
        self._refit()
        for _ in range(_MOST_ROUNDS):
            if self._explore() > _GOOD_ACCEPTANCE and not self._surprised:
                break

    def revisit(self, visited: Array, share: float) -> None:
        """Learn from where the chains have been, and give that much of the mixture to those places."""
        rng, distinct = self._rng, np.unique(visited, axis=0)
        if len(distinct) < 4 * self._space.dimension:
            return
        seen = fit_mixture(distinct, np.ones(len(distinct)), rng)
        self._mixture = blend(self._mixture, seen, 0.5)
        self._evaluate(rng.permutation(distinct)[: self._per_round])
        self._refit()
        self._explore()
        self._mixture = blend(self._mixture, seen, share)

    def _explore(self) -> float:
        """Evaluate toward the tails and where the surrogate is unsure. Returns the acceptance that it would have had."""
        known = self._population
        interest = softmax(0.6 * known.log_weight + np.log(np.clip(np.nan_to_num(known.error), 0.05, 2)))
        chosen = self._rng.choice(len(interest), self._per_round, replace=False, p=interest)
        proposed = known.log_weight[chosen] - np.log(interest[chosen])
        actual = proposed + np.maximum(self._evaluate(known.point[chosen]), -1e300) - known.log_surrogate[chosen]
        self._refit()
        self._scout()
        flows = np.outer(softmax(actual), softmax(proposed))
        return float(np.minimum(flows, flows.T).sum())

    def _scout(self) -> None:
        """Look far out along each axis wherever a tail may lie unseen, as toward a nugget of zero. A chain that
        strays into such a tail sticks there."""
        known, d, found = self._population, self._space.dimension, []
        weights = softmax(known.log_weight)
        mean, covariance = moments(known.point, weights)
        for k, reach in itertools.product(range(d), (-6, -3.5, 3.5, 6)):
            points = known.point[self._rng.choice(len(weights), _SCOUTS, p=weights)]
            shift = mean[k] + reach * np.sqrt(covariance[k, k]) - points[:, k]
            points += shift[:, None] * covariance[k] / covariance[k, k] * self._rng.random((_SCOUTS, 1))
            points[:, k] = mean[k] + reach * np.sqrt(covariance[k, k])
            far = self.weigh(points)
            hopes = far.fitted + np.minimum(np.nan_to_num(far.error), 3)
            best = int(hopes.argmax())
            if hopes[best] > self._values.max() - _PLAUSIBLE - d / 4 and far.error[best] > _TRUSTED_ERROR / 2:
                found.append(points[best])
        self._surprised = False
        if found:
            expected = self.weigh(np.array(found)).log_surrogate + self._log_total
            values = self._evaluate(np.array(found))
            self._surprised = bool(((values > expected + 2) & (values > self._values.max() - _PLAUSIBLE)).any())
            self._refit()

    def _evaluate(self, points: Array) -> Array:
        values = self._density(points)
        self._points, self._values = np.vstack([self._points, points]), np.concatenate([self._values, values])
        return values

    def _refit(self) -> None:
        space, drops, d = self._space, self._values.max() - self._values, self._space.dimension
        usable = np.isfinite(drops) & (drops <= max(100 + 10 * d, np.sort(drops)[d + 2]))
        parameters = space.decode(self._points[usable])
        likelihoods = self._values[usable] - space.log_prior(self._points[usable], parameters)
        self._surrogate = Surrogate(space.features(parameters), likelihoods, drops[usable], self._units)
        self._top = self._values.max() + 1 + 0.25 * d
        for attempt in range(4):
            checkpoint()
            self._population = self.weigh(self._mixture.draw(800 + 400 * d, self._rng), normalise=True)
            weights = np.exp(self._population.log_weight)
            if _efficiency(weights) > (0.25 if attempt else 0.6) or attempt == 3:
                break
            self._mixture = fit_mixture(self._population.point, weights - 0.9 * _FLOOR, self._rng)

    def weigh(self, points: Array, normalise: bool = False) -> Candidates:
        with np.errstate(all="ignore"):
            parameters = self._space.decode(points)
            log_prior, features = self._space.log_prior(points, parameters), self._space.features(parameters)
            likelihood, error = self._surrogate(features)
            plain = np.minimum(np.nan_to_num(log_prior + likelihood, nan=-np.inf), self._top)
            fitted = plain - 2 * np.maximum(error - _TRUSTED_ERROR, 0)
        log_mixture = self._mixture.log_density(points)
        ratios = np.where(np.isnan(fitted), -np.inf, fitted) - log_mixture
        if normalise:
            self._log_total = logsumexp(ratios) - np.log(len(points))
        log_weight = np.log(np.exp(np.minimum(ratios - self._log_total, np.log(_CEILING))) + _FLOOR)
        return Candidates(points, parameters, features, log_prior, log_weight, log_weight + log_mixture, plain, error)

    def pools(self, rng: Rng, enlarge: int) -> Iterator[Candidates]:
        size = enlarge * int(np.clip(8 / _efficiency(np.exp(self._population.log_weight)), 16, 64))
        while True:
            batch = self.weigh(self._mixture.draw(_BATCH // size * size, rng))
            yield from (batch.take(slice(start, start + size)) for start in range(0, len(batch.point), size))

    def spread(self) -> Array:
        """A root of the surrogate's covariance."""
        return np.linalg.cholesky(moments(self._population.point, np.exp(self._population.log_weight))[1])


def _efficiency(weights: Array) -> float:
    return float(weights.mean() ** 2 / (weights**2).mean())
