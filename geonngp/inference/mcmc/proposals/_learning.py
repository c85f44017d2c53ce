"""How the proposal is learnt: particles roam the surrogate, and the log-posterior is evaluated where it is unsure.

The particles follow a flattened surrogate that is raised by its error (an upper confidence bound). So they creep along
curved ridges and into funnels, where a chain would stick if its proposals had missed them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.mcmc._newton import Mode
from geonngp.inference.mcmc.proposals._mixture import around_each, blend, fit_each_mode, fit_mixture, moments
from geonngp.inference.mcmc.proposals._proposal import UNSURE, Proposal, bounded
from geonngp.inference.mcmc.proposals._spectral import SpectralFeatures
from geonngp.inference.mcmc.proposals._surrogate import Settings, Surrogate
from geonngp.model._problem import Problem

_SPARE_POINTS = 8  # a round takes as many evaluations as a quadratic has coefficients, and these
_FIRST_SPREAD = 1.1  # in standard deviations: a little wider than the curvature at the mode suggests
_FIRST_ROUNDS, _FURTHER_ROUNDS = 2, 7  # enough to show roughly where the posterior lies; the most that follow
_GOOD_ACCEPTANCE = 0.85  # a round ends the learning if it would have had this rate, and left no more than...
_UNSURE_FRACTION = 0.02  # ...this share of the mass where the surrogate is unsure
_CLIMB, _CLIMBING_ROUND = 2.0, 0.25  # a rise this large shows that the mode had not been found: that round counts less
_INTEREST = (0.05, 3.0)  # a particle is evaluated with a chance in proportion to its error, so clipped
_HEADROOM_EACH = 0.25  # per parameter, and 1 more: how far the surrogate may rise above the best evaluation
_USELESS, _USELESS_EACH = 100, 10  # an evaluation this far down, and so much more per parameter, would distort the fit
_FEW_POINTS, _GROWTH = 100, 1.5  # beyond so many, the surrogate's settings are chosen anew only after such growth

_PARTICLES, _PARTICLES_EACH, _MOVES = 200, 50, 10  # and so many more per parameter; their Metropolis steps in a round
_STRIDES = (0.1, 1.5)  # of a step, as a multiple of the gap between two particles
_NEAREST, _FEW_AXES = 20, 0.3  # half of those gaps are among so many neighbours; the share of steps along few axes
_RESEEDED = 0.1  # the share of the particles that start afresh at the modes, so that no light one is lost
_POINTS_EACH, _VISITED_FRACTION = (
    4,
    0.25,
)  # per parameter, the fewest places of a pilot that get this share of the mixture
_EFFECTIVE_CAP, _CAPS = 8, (12, 48)  # over the share of the mixture's draws that count: so that few weights reach it


class ProposalLearner:
    def __init__(
        self, problem: Problem, density: Callable[[Array], Array], power: float, modes: list[Mode], rng: Rng
    ) -> None:
        """Start from the modes.

        ``density`` has the likelihood to this ``power``: below 1, that widens the region which is learnt.
        """
        self._space, self._bands, d = problem.space, SpectralFeatures(problem), problem.space.dimension
        self._density, self._power, self._rng, self._flattening = density, power, rng, 1 - 1 / np.sqrt(d + 1)
        self._modes = [Mode(mode.point, mode.frame / np.sqrt(power)) for mode in modes]
        self._seeds, self._per_round = around_each(self._modes), (d + 1) * (d + 2) // 2 + _SPARE_POINTS
        spread = np.vstack([np.zeros(d), _FIRST_SPREAD * rng.standard_normal((self._per_round + 2 * d, d))])
        first = np.vstack([mode.point + spread @ mode.frame.T for mode in self._modes])
        self._units, self._points = self._space.feature_units(self._space.decode(first)), first[:0]
        self._values, self._chosen_from, self._visited = np.empty(0), 0, first[:0]
        self._settings: Settings | None = None
        self._done: bool = False
        self._evaluate(first)
        self._particles = self._seeds.draw(_PARTICLES + _PARTICLES_EACH * d, rng)
        self._move()
        self._learn(_FIRST_ROUNDS)

    def refine(self) -> None:
        """Continue learning, once the target will change no more."""
        self._learn(0 if self._done else _FURTHER_ROUNDS)
        self._done = True

    def _learn(self, rounds: float) -> None:
        while rounds > 0:
            best, acceptance = self._values.max(), self._explore()
            self._move()
            climbing = self._values.max() > best + _CLIMB
            unsure = self._weights() @ (self._errors > UNSURE)
            self._done = bool(acceptance > _GOOD_ACCEPTANCE and unsure < _UNSURE_FRACTION and not climbing)
            if self._done:
                break
            rounds -= _CLIMBING_ROUND if climbing else 1

    def revisit(self, visited: Array) -> None:
        """Learn from where the chains have been, and most from where they stayed."""
        self._visited, stays = np.unique(visited, axis=0, return_counts=True)
        self._evaluate(self._visited[np.argsort(self._rng.random(len(stays)) - stays)[: self._per_round]])
        half = len(self._particles) // 2
        self._particles[:half] = visited[self._rng.integers(len(visited), size=half)]
        self._move()
        self._learn(_FURTHER_ROUNDS)

    def proposal(self) -> Proposal:
        rng, path = self._rng, self._path
        mixture = fit_each_mode(path, np.ones(len(path)), self._modes, rng)
        if len(self._visited) > _POINTS_EACH * self._space.dimension:
            mixture = blend(mixture, fit_mixture(self._visited, np.ones(len(self._visited)), rng), _VISITED_FRACTION)
        plain = replace(self._unscaled, mixture=mixture)
        ratios = plain.log_ratios(plain.candidates(mixture.draw(len(path), rng)))[1]
        log_total = logsumexp(ratios) - np.log(len(ratios))
        weights = np.exp(bounded(ratios - log_total))
        cap = np.clip(_EFFECTIVE_CAP * (weights**2).mean() / weights.mean() ** 2, *_CAPS)
        return replace(plain, log_total=log_total, cap=float(cap))

    def _weights(self) -> Array:
        """Return the weights that undo the particles' flattening."""
        return softmax((1 - self._flattening) * self._heights)

    def spread(self) -> Mode:
        """Return the surrogate's mean, and a root of its covariance."""
        center, covariance = moments(self._particles, self._weights())
        return Mode(center, np.linalg.cholesky(covariance))

    def likely(self, count: int) -> Array:
        """Return points that are spread like the surrogate's mass."""
        return self._particles[np.searchsorted(np.cumsum(self._weights()), (np.arange(count) + 0.5) / count)]

    def higher_mode(self) -> Mode | None:
        """Return where the posterior lies, if that is well above the mode that was given."""
        if self._values.max() < self._values[0] + _CLIMB:
            return None
        (center, root), good = self.spread(), self._points[self._values > self._values.max() - len(self._units) / 2 - 1]
        return Mode(good[np.linalg.norm(np.linalg.solve(root, (good - center).T), axis=0).argmin()], root)

    def _evaluate(self, points: Array) -> Array:
        """Evaluate the log-posterior, and fit the surrogate of the log-likelihood again."""
        values, space, d = self._density(points), self._space, self._space.dimension
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        drops = self._values.max() - self._values
        usable = np.isfinite(drops) & (drops <= max(_USELESS + _USELESS_EACH * d, np.sort(drops)[d + 2]))
        if (count := usable.sum()) > _GROWTH * self._chosen_from or count < _FEW_POINTS:
            self._settings, self._chosen_from = None, count
        parameters, log_priors = space.with_prior(self._points[usable])
        likelihoods = self._values[usable] - log_priors
        surrogate = Surrogate(space, self._bands, parameters, likelihoods, drops[usable], self._units, self._settings)
        top = self._values.max() + 1 + _HEADROOM_EACH * d
        self._settings, self._unscaled = surrogate.settings, Proposal(space, surrogate, self._seeds, self._power, top)
        return values

    def _explore(self) -> float:
        """Evaluate some particles. Return the acceptance rate that the surrogate would have had among them."""
        interest = np.clip(self._errors, *_INTEREST)
        chosen = self._rng.choice(len(interest), self._per_round, replace=False, p=interest / interest.sum())
        probabilities = self._flattening * self._heights[chosen] + np.log(interest[chosen])
        values = np.maximum(self._evaluate(self._particles[chosen]), -1e300)
        flows = np.outer(softmax(values - probabilities), softmax(self._heights[chosen] - probabilities))
        return float(np.minimum(flows, flows.T).sum())

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        found = self._unscaled.candidates(points)
        return found.raised, found.error

    def _move(self) -> None:
        """Take Metropolis steps of differential evolution (ter Braak, 2006), all particles at once."""
        rng, (count, d), points = self._rng, self._particles.shape, self._particles
        fresh = rng.random(len(points)) < _RESEEDED
        points[fresh] = self._seeds.draw(fresh.sum(), rng)
        heights, errors = self._bounds(points)
        # Those that the new surrogate finds far down, where it is no guide, join others.
        lost = heights < heights.max() - (d + 3 * np.sqrt(2 * d)) / self._flattening
        others = rng.choice(count, lost.sum(), p=softmax(self._flattening**2 * heights))
        points[lost], heights[lost], errors[lost] = points[others], heights[others], errors[others]
        white = points / points.std(axis=0).clip(1e-12)
        near = np.argpartition((white**2).sum(axis=1) - 2 * white @ white.T, _NEAREST, axis=1)[:, :_NEAREST]
        path = []
        for _ in range(_MOVES):
            checkpoint()
            pairs = near[np.arange(count), rng.integers(_NEAREST, size=(2, count))]
            pairs = np.where(rng.random(count) < 0.5, pairs, rng.integers(count, size=(2, count)))
            steps = np.subtract(*points[pairs]) * np.exp(
                rng.uniform(np.log(_STRIDES[0]), np.log(_STRIDES[1]), (count, 1))
            )
            steps *= (rng.random((count, 1)) > _FEW_AXES) | (rng.random((count, d)) < 2 / (d + 1))
            steps += _STRIDES[0] ** 2 * rng.standard_normal((count, d)) @ self._modes[0].frame.T
            new_heights, new_errors = self._bounds(points + steps)
            moved = self._flattening * (new_heights - heights) > -rng.standard_exponential(count)
            points = points + moved[:, None] * steps
            heights, errors = np.where(moved, new_heights, heights), np.where(moved, new_errors, errors)
            path.append(points)
        self._particles, self._heights, self._errors, self._path = points, heights, errors, np.vstack(path[::-3])
