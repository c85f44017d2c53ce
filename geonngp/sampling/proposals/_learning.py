"""How the proposal is learnt: where the log-posterior is evaluated, and how the mixture follows the surrogate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.model._problem import Problem
from geonngp.sampling._newton import Mode
from geonngp.sampling.proposals._mixture import around_each, blend, fit_each_mode, fit_mixture, moments
from geonngp.sampling.proposals._proposal import Candidates, Proposal, bounded, distrust
from geonngp.sampling.proposals._spectral import SpectralFeatures
from geonngp.sampling.proposals._surrogate import Settings, Surrogate

_SPARE_POINTS = 8  # a round takes as many evaluations as a quadratic has coefficients, and these
_FIRST_SPREAD = 1.1  # in standard deviations: a little wider than the curvature at the mode suggests
_GOOD_ACCEPTANCE, _MOST_ROUNDS = 0.85, 6  # either ends the learning
_POOR_ACCEPTANCE, _MOST_REVISITS = 0.5, 4  # likewise, where chains have come upon a place that it had missed
_CLIMB, _CLIMBING_ROUND = 2.0, 0.25  # a rise this large shows that the mode had not been found: that round counts less
_PLAUSIBLE = 8.0  # a region this far below the best log-posterior, less d/2, may still be visited
_TOWARD_TAILS, _INTEREST = (
    0.6,
    (0.05, 2.0),
)  # points are tried at this power of their weight, times their error so clipped
_HEADROOM_EACH = 0.25  # per parameter, and 1 more: how far the surrogate may rise above the best evaluation
_POINTS_EACH = 4  # per parameter, the fewest to which a mixture is fitted
_TRUSTED_ERROR = 1.0  # while it is learnt, the surrogate is lowered where it is less sure than this
_USELESS, _USELESS_EACH = 100, 10  # an evaluation this far down, and so much more per parameter, would distort the fit
_FEW_POINTS, _GROWTH = 100, 1.5  # beyond so many, the surrogate's settings are chosen anew only after such growth

# The search for ridges, by an upper confidence bound.
_SEARCHES, _MANY = 4, 8  # in each round, or just one with this many parameters
_GUESSES, _GUESSES_EACH = 400, 60  # of where one goes on, and so many more per parameter
_ONE_AXIS, _STRIDES = 0.3, (0.1, 0.8)  # the share that move along few axes; lengths, in gaps between good points
_UNSURE, _MOST_BONUS, _WILD_ERROR = 0.7, 2.0, 3.0  # errors: worth a look; the most that counts; counted against it

# Fitting the mixture, g.
_POPULATION, _POPULATION_EACH = 1200, 80  # new draws for each fit of g, beside a round's worth to choose from
_FITS, _GOOD_EFFICIENCY = 3, 0.2  # g is fitted again until this share of its draws count
_HEAVIEST, _EVALUATED_SHARE = 30, 0.3  # times the mean weight of a draw; the share of g that starts at good evaluations
_VISITED_SHARE = 0.3  # of g, that goes to where chains have been
_EFFECTIVE_CAP, _CAPS = 8, (12, 48)  # over the share of g's draws that count: so that few weights reach it


class ProposalLearner:
    """Evaluates the log-posterior where the surrogate has its mass, until it predicts those values well."""

    def __init__(
        self, problem: Problem, density: Callable[[Array], Array], power: float, modes: list[Mode], rng: Rng
    ) -> None:
        """``density`` has the likelihood to this ``power``: below 1, that widens the region which is learnt."""
        self._space, self._bands, d = problem.space, SpectralFeatures(problem), problem.space.dimension
        self._density, self._power, self._rng = density, power, rng
        self._modes = [Mode(mode.point, mode.frame / np.sqrt(power)) for mode in modes]
        self._mixture, self._per_round = around_each(self._modes), (d + 1) * (d + 2) // 2 + _SPARE_POINTS
        spread = np.vstack([np.zeros(d), _FIRST_SPREAD * rng.standard_normal((self._per_round + 2 * d, d))])
        first = np.vstack([mode.point + spread @ mode.frame.T for mode in self._modes])
        self._units, self._points, self._values = (
            self._space.feature_units(self._space.decode(first)),
            first[:0],
            np.empty(0),
        )
        self._settings: Settings | None = None
        self._chosen_from, rounds = 0, 0.0
        self._evaluate(first)
        self._fit_mixture()
        while rounds < _MOST_ROUNDS:
            best = self._values.max()
            acceptance, surprised = self._explore()
            climbing = self._values.max() > best + _CLIMB
            if acceptance > _GOOD_ACCEPTANCE and not (surprised or climbing):
                break
            rounds += _CLIMBING_ROUND if climbing else 1

    def proposal(self) -> Proposal:
        each, weights = self._population, np.exp(self._log_weights)
        ratios = each.fitted + each.untempered + distrust(each.error, _TRUSTED_ERROR) - each.log_mixture
        cap = np.clip(_EFFECTIVE_CAP * (weights**2).mean() / weights.mean() ** 2, *_CAPS)
        return replace(self._unscaled(), log_total=logsumexp(ratios) - np.log(len(ratios)), cap=float(cap))

    def spread(self) -> Mode:
        """Return the surrogate's mean, and a root of its covariance."""
        center, covariance = moments(self._population.point, np.exp(self._log_weights))
        return Mode(center, np.linalg.cholesky(covariance))

    def likely(self, count: int) -> Array:
        """Return points that are spread like the surrogate's mass."""
        shares = np.cumsum(softmax(self._log_weights))
        return self._population.point[np.searchsorted(shares, (np.arange(count) + 0.5) / count)]

    def higher_mode(self) -> Mode | None:
        """Return where the posterior lies, if that is well above the mode that was given."""
        if self._values.max() < self._values[0] + _CLIMB:
            return None
        (center, root), good = self.spread(), self._points[self._values > self._values.max() - len(self._units) / 2 - 1]
        return Mode(good[np.linalg.norm(np.linalg.solve(root, (good - center).T), axis=0).argmin()], root)

    def revisit(self, visited: Array) -> None:
        """Learn from where the chains have been, and give a share of the mixture to those places."""
        rng, (distinct, stays) = self._rng, np.unique(visited, axis=0, return_counts=True)
        if len(distinct) < _POINTS_EACH * self._space.dimension:
            return
        seen = fit_mixture(distinct, np.sqrt(stays), rng)
        self._mixture = blend(self._mixture, seen, 0.5)
        self._evaluate(distinct[np.argsort(rng.random(len(stays)) - stays)[: self._per_round]])
        self._fit_mixture()
        for _ in range(_MOST_REVISITS):
            if self._explore()[0] > _POOR_ACCEPTANCE:
                break
        self._mixture = blend(self._mixture, seen, _VISITED_SHARE)

    def _unscaled(self) -> Proposal:
        top = self._values.max() + 1 + _HEADROOM_EACH * self._space.dimension
        return Proposal(self._space, self._surrogate, self._mixture, self._power, top)

    def _evaluate(self, points: Array) -> Array:
        """Evaluate the log-posterior, and fit the surrogate of the log-likelihood again."""
        values, d = self._density(points), self._space.dimension
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        drops = self._values.max() - self._values
        usable = np.isfinite(drops) & (drops <= max(_USELESS + _USELESS_EACH * d, np.sort(drops)[d + 2]))
        if (count := usable.sum()) > _GROWTH * self._chosen_from or count < _FEW_POINTS:
            self._settings, self._chosen_from = None, count
        parameters = self._space.decode(self._points[usable])
        likelihoods = self._values[usable] - self._space.log_prior(self._points[usable], parameters)
        self._surrogate = Surrogate(
            self._space, self._bands, parameters, likelihoods, drops[usable], self._units, self._settings
        )
        self._settings = self._surrogate.settings
        return values

    def _explore(self) -> tuple[float, bool]:
        """Evaluate toward the tails and where the surrogate is unsure.

        Return the acceptance rate that it would have had, and whether there may be ridges left to find.
        """
        known, log_weights = self._population, self._log_weights
        interest = softmax(_TOWARD_TAILS * log_weights + np.log(np.clip(known.error, *_INTEREST)))
        chosen = self._rng.choice(len(interest), self._per_round, replace=False, p=interest)
        proposed = log_weights[chosen] - np.log(interest[chosen])
        values = np.maximum(self._evaluate(known.point[chosen]), -1e300)
        actual = values - known.log_mixture[chosen] - np.log(interest[chosen])
        surprised = all(self._find_ridges() for _ in range(_SEARCHES if self._space.dimension < _MANY else 1))
        self._fit_mixture()
        flows = np.outer(softmax(actual), softmax(proposed))
        return float(np.minimum(flows, flows.T).sum()), surprised

    def _good_points(self) -> tuple[Array, float]:
        d = self._space.dimension
        floor = self._values.max() - _PLAUSIBLE - d / 2
        return self._points[self._values > min(floor, np.sort(self._values)[-d - 2])], floor

    def _find_ridges(self) -> bool:
        """Push out from the best evaluations to wherever the posterior may go on unseen, and tell if it does.

        A chain that strays onto such a ridge, as toward a nugget of zero, would stick there.
        """
        rng, d, (good, floor) = self._rng, self._space.dimension, self._good_points()
        first, second, third = good[rng.integers(len(good), size=(3, _GUESSES + _GUESSES_EACH * d))]
        strides = np.where(rng.random((len(first), 1)) < 0.5, first - second, second - third)
        strides *= np.where(rng.random((len(first), 1)) < _ONE_AXIS, rng.random(first.shape) < 2 / d, 1)
        far = self._unscaled().candidates(first + strides * rng.uniform(*_STRIDES, (len(first), 1)))
        bounds = far.fitted + np.minimum(far.error, _MOST_BONUS) - np.maximum(far.error - _WILD_ERROR, 0)
        hopeful = np.flatnonzero((bounds > floor) & (far.error > _UNSURE))
        chosen = hopeful[np.argsort(-bounds[hopeful] - rng.gumbel(size=len(hopeful)))[: self._per_round // 3]]
        if not len(chosen):
            return False
        values = self._evaluate(far.point[chosen])
        return bool(((values > _heights(far)[chosen] + 1) & (values > floor + _CLIMB)).any())

    def _fit_mixture(self) -> None:
        """Fit g to a flattened surrogate, so that with each fit it creeps further along curved ridges.

        Each fit has the draws of all before it too, weighted as if they came from their mixtures together (adaptive
        multiple importance sampling; Cornuet and others, 2012).
        """
        d, good = self._space.dimension, self._good_points()[0]
        if len(good) > _POINTS_EACH * d:
            self._mixture = blend(self._mixture, fit_mixture(good, np.ones(len(good)), self._rng), _EVALUATED_SHARE)
        power, count = 1 - 1 / np.sqrt(d + 1), _POPULATION + _POPULATION_EACH * d + self._per_round
        points, heights, sources = np.empty((0, d)), np.empty(0), []
        for attempt in range(_FITS + 1):
            checkpoint()
            self._population = known = self._unscaled().candidates(self._mixture.draw(count, self._rng))
            ratios = _heights(known) - known.log_mixture
            self._log_weights = bounded(ratios - logsumexp(ratios) + np.log(count))
            weights = np.exp(self._log_weights)
            if attempt == _FITS or (attempt and weights.mean() ** 2 > _GOOD_EFFICIENCY * (weights**2).mean()):
                break
            sources.append(self._mixture)
            points, heights = np.vstack([points, known.point]), np.append(heights, _heights(known))
            drawn = np.logaddexp.reduce([each.log_density(points) for each in sources], axis=0)
            weights = np.minimum(softmax(power * heights - drawn), _HEAVIEST / len(points)) + 1e-12
            self._mixture = fit_each_mode(points, weights, self._modes, self._rng)


def _heights(each: Candidates) -> Array:
    return each.fitted + distrust(each.error, _TRUSTED_ERROR)
