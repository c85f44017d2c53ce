"""Proposals for a θ whose posterior is cheap to evaluate: a mixture that is fitted to its own weighted draws.

Each round's draws are weighed against all the rounds' mixtures together (Cornuet and others, 2012).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from geonngp._types import Array, Rng
from geonngp.sampling._newton import Peak
from geonngp.sampling.proposals.mixtures._bent import BentMixture, fit_bent
from geonngp.sampling.proposals.mixtures._student_mixture import Mixture, around_each, blend, fit_mixture, moments

_POINTS_EACH = 60  # per parameter, in a round
_FEWEST_ROUNDS, _PER_ROUND, _MOST_ROUNDS = 4, 3, 16  # and one more for so many parameters
_ENOUGH_EACH = 40  # effective points per parameter, short of which it goes on
_CLIMB = 2.0  # and likewise after such a rise, which shows that the mode had not been found
_FIRST_SPREAD = 1.5  # in standard deviations at the modes
_STUCK_SPREAD = 0.3  # and around places where a chain has stuck
_EXPLORING_POWER = 0.55  # of the posterior, so that each round creeps further along its ridges
_FLATTENINGS, _FEWEST_EACH = 0.5 ** np.arange(12), 3  # of that power, until so many points per parameter count
_LIGHTEST = 1e-4  # of the heaviest weight: lighter points are left out, for speed
_FRONTIER_SHARES = (0.5, 0.3)  # of the draws, while exploring and at last


class AdaptedMixture:
    def __init__(self, density: Callable[[Array], Array], peaks: list[Peak], rng: Rng) -> None:
        self._density, self._rng, self._d = density, rng, len(peaks[0].point)
        self._points, self._values, self._log_drawn = np.empty((0, self._d)), np.empty(0), np.empty(0)
        self._used: list[Mixture | BentMixture] = []
        self.explore(peaks)

    def explore(self, peaks: list[Peak]) -> None:
        self._learn(around_each([(peak.point, _FIRST_SPREAD * peak.frame) for peak in peaks]))

    def peak(self) -> Peak:
        """The highest point that has been seen."""
        return Peak(self._points[self._values.argmax()], self.spread())

    def revisit(self, visited: Array) -> None:
        """Learn as much again, starting also from where the chains stayed longest."""
        (distinct, stays), width = np.unique(visited, axis=0, return_counts=True), _STUCK_SPREAD * self.spread()
        stuck = around_each([(point, width) for point in distinct[np.argsort(-stays)[: self._d]]])
        explorer = self._fitted(_EXPLORING_POWER, _FRONTIER_SHARES[0])
        self._learn(explorer._replace(plain=blend(explorer.plain, stuck, 0.5)))

    def _learn(self, explorer: Mixture | BentMixture) -> None:
        d = self._d
        for done in range(1, _MOST_ROUNDS + 1):
            best = self._values.max(initial=-np.inf)
            self._draw(explorer)
            enough = 1 / np.sum(self._weights() ** 2) > _ENOUGH_EACH * d
            if enough and self._values.max() < best + _CLIMB and done >= _FEWEST_ROUNDS + d // _PER_ROUND:
                break
            explorer = self._fitted(_EXPLORING_POWER, _FRONTIER_SHARES[0])
        self.mixture = self._fitted(1.0, _FRONTIER_SHARES[1])

    def _draw(self, mixture: Mixture | BentMixture) -> None:
        points = mixture.draw(_POINTS_EACH * self._d, self._rng)
        earlier = logsumexp([np.full(len(points), -np.inf), *(each.log_density(points) for each in self._used)], axis=0)
        self._used.append(mixture)
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, self._density(points))
        self._log_drawn = np.logaddexp(np.append(self._log_drawn, earlier), mixture.log_density(self._points))

    def _weights(self, power: float = 1.0) -> Array:
        return softmax(power * self._values - self._log_drawn)

    def _evened(self, power: float) -> Array:
        """Capped, and flattened further if a few points would take all, as while the mode is still far off."""
        for share in _FLATTENINGS:
            weights = np.minimum(self._weights(share * power), 1 / np.sqrt(len(self._points))) + 1e-12
            if weights.sum() ** 2 > _FEWEST_EACH * self._d * weights @ weights:
                break
        return weights

    def _fitted(self, power: float, frontier_share: float) -> BentMixture:
        weights = self._evened(power)
        counted = weights >= min(_LIGHTEST * weights.max(), np.sort(weights)[-4 * self._d])
        points, weights = self._points[counted], weights[counted]
        return fit_bent(fit_mixture(points, weights, self._rng), points, weights, frontier_share, self._rng)

    def spread(self) -> Array:
        """A root of the posterior's covariance, or of a little more."""
        return np.linalg.cholesky(moments(self._points, self._evened(1.0))[1])

    def autocorrelation_time(self) -> float:
        """Of independent steps, in the worst 5% tail: the mean of 2 / a - 1, for the chance a of moving on."""
        weights, log_total = self._weights(), logsumexp(self._values - self._log_drawn, b=1 / (_POINTS_EACH * self._d))
        counted = weights > _LIGHTEST * weights.max()
        weights, points = weights[counted], self._points[counted]
        ratios = np.exp(self.mixture.log_density(points) - self._values[counted] + log_total)
        order = np.argsort(ratios)
        weights, ratios, points = weights[order] / weights.sum(), ratios[order], points[order]
        times = 2 / (np.cumsum(weights * ratios) + ratios * (1 - np.cumsum(weights))) - 1
        low, high = np.quantile(points, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
        tails = weights[:, None] * np.hstack([points <= low, points >= high])
        return float((times @ tails / tails.sum(axis=0)).max())
