"""How the independent proposals are learnt: where θ is evaluated, and how the mixture follows the surrogate."""

from collections import deque

import numpy as np
from scipy.special import logsumexp, softmax

from geonngp._resources import Pool, checkpoint
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling._newton import Peak
from geonngp.sampling.proposals._evaluations import Evaluations
from geonngp.sampling.proposals._independent import MOST_HOPE, TRUSTED_ERROR, SurrogateProposal, doubt
from geonngp.sampling.proposals.mixtures._bent import blend_into, fit_bent
from geonngp.sampling.proposals.mixtures._student_mixture import around_each, fit_each_mode, fit_mixture, moments

# A round takes as many evaluations as a quadratic has coefficients, and some to spare.
_SPARE_POINTS = 8
_ROUND_EACH, _CHEAP_ROUND_EACH = 3, 4  # Whittle's terms let it take just so many per parameter
_FIRST_SPREAD = 1.1  # in standard deviations: a little wider than the curvature at the mode suggests
_GOOD_ACCEPTANCE, _MOST_ROUNDS = 0.85, 6  # either ends it
_POOR_ACCEPTANCE, _MOST_REVISITS = 0.5, 4  # likewise, where chains have come upon a place that it had missed
_CLIMB, _CLIMBING_ROUND = 2.0, 0.25  # a rise this large shows that the mode had not been found: that round counts less
_PLAUSIBLE = 8.0  # a region this far below the best log-posterior, less d/2, may still be visited
# Points are tried at this power of their weight, times their error so clipped.
_TOWARD_TAILS, _INTEREST = 0.6, (0.05, 2.0)
_HEADROOM_EACH = 0.25  # per parameter, and 1 more: how far the surrogate may rise above the best evaluation
_POINTS_EACH = 4  # per parameter, the fewest to which a mixture is fitted

# Scouting for ridges.
_SCOUTINGS, _MANY = 4, 8  # in each round, or just one with this many parameters
_SCOUTS, _SCOUTS_EACH = 400, 60  # cheap guesses, and so many more per parameter
_ONE_AXIS, _STRIDES = 0.3, (0.1, 0.8)  # the share that move along few axes; lengths, in gaps between good points
_UNSURE, _WILD_ERROR = 0.7, 3.0  # an error counts as hope from the first, and against it beyond the second

# Fitting the mixture, g.
_POPULATION, _POPULATION_EACH = 1200, 80  # new draws for each fit of g, beside a round's worth to choose from
_FITS, _GOOD_EFFICIENCY = 3, 0.2  # g is fitted again until this share of its draws count
_PLAIN_EFFICIENCY = 0.4  # with less when the learning ends, the posterior's shape is awkward, and g is bent to it
_FRONTIER_SHARE, _LIGHTEST = 0.2, 1e-3  # of such a g; of the heaviest weight, below which a draw is left out of its fit
_HEAVIEST, _EVALUATED_SHARE = 30, 0.3  # times the mean weight of a draw; the share of g that starts at good evaluations
_LIKELY = 300  # values, enough to show a region that holds a hundredth of the mass
_EFFECTIVE_CAP, _CAPS = 5, (8, 32)  # over that share: so that few weights reach it


class LearntProposal(SurrogateProposal):
    """Learnt by evaluating the log-posterior where the surrogate has its mass, until it predicts those values well."""

    def __init__(self, known: Evaluations, peaks: list[Peak], rng: Rng, power: float, pool: Pool) -> None:
        """What is ``known`` has the likelihood to this ``power``: below 1, that widens the region which is learnt."""
        peaks = [Peak(peak.point, peak.frame / np.sqrt(power)) for peak in peaks]
        super().__init__(known, around_each(peaks), power, pool)
        self._rng, self._surprised, d = rng, False, known.space.dimension
        whole_round = (d + 1) * (d + 2) // 2 + _SPARE_POINTS
        each = _CHEAP_ROUND_EACH if known.cheap else _ROUND_EACH
        self._per_round, self._peaks = min(each * d, whole_round) if known.whittle else whole_round, peaks
        spread = np.vstack([np.zeros(d), _FIRST_SPREAD * rng.standard_normal((self._per_round + 2 * d, d))])
        self._evaluate(np.vstack([peak.point + spread @ peak.frame.T for peak in peaks]))
        self._fit_mixture()
        self._learn(whole_round / self._per_round)
        self._cover_tails()

    def _learn(self, parts: float) -> None:
        """Rounds come in so many ``parts``. One part alone could pass by luck, so the last two are judged."""
        rounds, acceptances = 0.0, deque([0.0], 2 if parts > 1 else 1)
        while rounds < _MOST_ROUNDS * parts:
            best = self._known.values.max()
            acceptances.append(self._explore())
            climbing = self._known.values.max() > best + _CLIMB
            if np.mean(acceptances) > _GOOD_ACCEPTANCE and not (self._surprised or climbing):
                break
            rounds += _CLIMBING_ROUND if climbing else 1

    def higher_peak(self) -> Peak | None:
        """Where the posterior lies, if that is well above the peak that was given."""
        if self._known.values.max() < self._known.values[0] + _CLIMB:
            return None
        center, covariance = moments(self._population.point, np.exp(self._population.log_weight))
        good = self._known.points[self._known.values > self._known.values.max() - self._space.dimension / 2 - 1]
        root = np.linalg.cholesky(covariance)
        return Peak(good[np.linalg.norm(np.linalg.solve(root, (good - center).T), axis=0).argmin()], root)

    def revisit(self, visited: Array, share: float) -> None:
        """Learn from where the chains have been, and give that much of the mixture to those places."""
        rng, (distinct, stays) = self._rng, np.unique(visited, axis=0, return_counts=True)
        if len(distinct) < _POINTS_EACH * self._space.dimension:
            return
        seen = fit_mixture(distinct, np.sqrt(stays), rng)
        self._mixture = blend_into(self._mixture, seen, 0.5)
        stuck = np.argsort(rng.random(len(stays)) - stays)[: self._per_round]
        self._evaluate(distinct[stuck], exactly=True)
        self._fit_mixture()
        for _ in range(_MOST_REVISITS):
            if self._explore() > _POOR_ACCEPTANCE:
                break
        self._cover_tails()
        self._mixture = blend_into(self._mixture, seen, share)

    def _explore(self) -> float:
        """Evaluate toward the tails and where the surrogate is unsure.

        Returns the acceptance that it would have had.
        """
        known = self._population
        interest = softmax(_TOWARD_TAILS * known.log_weight + np.log(np.clip(np.nan_to_num(known.error), *_INTEREST)))
        chosen = self._rng.choice(len(interest), self._per_round, replace=False, p=interest)
        proposed = known.log_weight[chosen] - np.log(interest[chosen])
        actual = proposed + np.maximum(self._evaluate(known.point[chosen]), -1e300) - known.log_surrogate[chosen]
        self._surprised = all(self._scout() for _ in range(_SCOUTINGS if self._space.dimension < _MANY else 1))
        self._fit_mixture()
        flows = np.outer(softmax(actual), softmax(proposed))
        return float(np.minimum(flows, flows.T).sum())

    def _scout(self) -> bool:
        """Push out from the best evaluations to wherever the posterior may go on unseen, as along a bent ridge toward
        a nugget of zero. A chain that strays into such a place sticks there. Returns whether anything was found."""
        rng, d = self._rng, self._space.dimension
        floor = self._known.values.max() - _PLAUSIBLE - d / 2
        good = self._known.points[self._known.values > min(floor, np.sort(self._known.values)[-d - 2])]
        first, second, third = good[rng.integers(len(good), size=(3, _SCOUTS + _SCOUTS_EACH * d))]
        strides = np.where(rng.random((len(first), 1)) < 0.5, first - second, second - third)
        strides *= np.where(rng.random((len(first), 1)) < _ONE_AXIS, rng.random(first.shape) < 2 / d, 1)
        far = self._weigh(first + strides * rng.uniform(*_STRIDES, (len(first), 1)), learning=True)
        error = np.nan_to_num(far.error, posinf=0)
        hopes = far.fitted + np.minimum(error, MOST_HOPE) - np.maximum(error - _WILD_ERROR, 0)
        hopeful = np.flatnonzero((hopes > floor) & (error > _UNSURE * TRUSTED_ERROR))
        chosen = hopeful[np.argsort(-hopes[hopeful] - rng.gumbel(size=len(hopeful)))[: self._per_round // 3]]
        if not len(chosen):
            return False
        values = self._evaluate(far.point[chosen])
        return bool(((values > far.fitted[chosen] + doubt(error[chosen]) + 1) & (values > floor + _CLIMB)).any())

    def _evaluate(self, points: Array, exactly: bool = False) -> Array:
        values = self._known.add(points, exactly)
        self._surrogate = self._known.surrogate()
        self._top = self._known.values.max() + 1 + _HEADROOM_EACH * self._space.dimension
        return values

    def _cover_tails(self) -> None:
        """Where g is so low that the cap binds, a chain sticks however good the surrogate is."""
        if self._efficiency() < _PLAIN_EFFICIENCY:
            self._fit_mixture(bent=True)

    def _fit_mixture(self, bent: bool = False) -> None:
        """To a flattened surrogate, so that with each fit it creeps further along bent ridges.

        Each fit has the draws of all before it too, weighted as if they came from their mixtures together.
        """
        d = self._space.dimension
        good = self._known.points[self._known.values > self._known.values.max() - _PLAUSIBLE - d / 2]
        if len(good) > _POINTS_EACH * d:
            evaluated = fit_mixture(good, np.ones(len(good)), self._rng)
            self._mixture = blend_into(self._mixture, evaluated, _EVALUATED_SHARE)
        power, count = 1 - 1 / np.sqrt(d + 1), _POPULATION + _POPULATION_EACH * d + self._per_round
        points, heights, sources = np.empty((0, d)), np.empty(0), []
        for attempt in range(_FITS + 1):
            checkpoint()
            self._population = known = self._weigh(self._mixture.draw(count, self._rng), learning=True, normalise=True)
            if attempt == _FITS or (attempt and not bent and self._efficiency() > _GOOD_EFFICIENCY):
                break
            sources.append(self._mixture)
            points, heights = np.vstack([points, known.point]), np.append(heights, known.fitted + doubt(known.error))
            drawn = logsumexp([each.log_density(points) for each in sources], axis=0)
            weights = np.minimum(softmax(power * heights - drawn), _HEAVIEST / len(points)) + 1e-12
            self._mixture = plain = fit_each_mode(points, weights, self._peaks, self._rng)
            if bent:
                counted = weights >= min(_LIGHTEST * weights.max(), np.sort(weights)[-_POINTS_EACH * d])
                self._mixture = fit_bent(plain, points[counted], weights[counted], _FRONTIER_SHARE, self._rng)

    def _efficiency(self) -> float:
        weights = np.exp(self._population.log_weight)
        return float(weights.mean() ** 2 / (weights**2).mean())

    def cap(self) -> float:
        """It is also the number of candidates that a proposal costs."""
        return float(np.clip(_EFFECTIVE_CAP / self._efficiency(), *_CAPS))

    def likely(self) -> Parameters:
        """Some values of θ that are spread like the surrogate's mass."""
        shares = np.cumsum(softmax(self._population.log_weight))
        return self._population.parameters.one(np.searchsorted(shares, (np.arange(_LIKELY) + 0.5) / _LIKELY))

    def spread(self) -> Array:
        """A root of the surrogate's covariance."""
        return np.linalg.cholesky(moments(self._population.point, np.exp(self._population.log_weight))[1])
