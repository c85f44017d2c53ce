"""The evaluations of the log-posterior from which a surrogate is learnt."""

import math
from collections.abc import Callable

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._problem import Problem
from geonngp.sampling.proposals._spectral import SpectralFeatures
from geonngp.sampling.proposals._surrogate import Choice, Surrogate, laxity
from geonngp.sampling.proposals._whittle import Whittle

_WHITTLE_SITES = 2000  # the fewest for which its terms help
# An evaluation this far down, and so much more per parameter, would only distort the fit.
_USELESS, _USELESS_EACH = 100, 10
_FEW_POINTS, _GROWTH = 200, 1.5  # beyond so many, the surrogate's settings are chosen anew only after such growth
# With a sketch, so many of the first points per parameter are evaluated exactly, and this share of the later ones.
_FIRST_EACH, _EXACT_SHARE = 3, 0.2
_CLAIM = 1.0  # so is any whose estimate lies this far above the best exact value

LogDensity = Callable[[Array], Array]


class Evaluations:
    cheap = False
    understated = 1.0  # the true error of their surrogate, over the one that it gives

    def __init__(self, problem: Problem, density: LogDensity, rng: Rng) -> None:
        self.space, self._density, self._bands = problem.space, density, SpectralFeatures(problem)
        self.whittle = Whittle(problem, rng) if problem.space.q > 1 and len(problem.graph) >= _WHITTLE_SITES else None
        self.points, self.values = np.empty((0, problem.space.dimension)), np.empty(0)
        self._choice: Choice | None = None
        self._chosen_from = 0

    def add(self, points: Array, exactly: bool = False) -> Array:
        """Returns their values. Some may be estimates, unless they are wanted ``exactly``."""
        self._append(points, self._density(points))
        return self.values[-len(points) :]

    def _append(self, points: Array, values: Array) -> None:
        if not len(self.points):
            self._units = self.space.feature_units(self.space.decode(points))
        self.points, self.values = np.vstack([self.points, points]), np.concatenate([self.values, values])

    def surrogate(self) -> Surrogate:
        """Of the log-likelihood."""
        space, drops = self.space, self.values.max() - self.values
        if (count := self._usable(drops).sum()) > _GROWTH * self._chosen_from or count < _FEW_POINTS:
            self._choice, self._chosen_from = None, count
        with np.errstate(invalid="ignore"):
            likelihoods = self.values - space.log_prior(self.points, space.decode(self.points))
        surrogate = self._fitted(self.points, likelihoods, drops, self._choice)
        self._choice = surrogate.choice
        return surrogate

    def _usable(self, drops: Array) -> Array:
        d = self.space.dimension
        return np.isfinite(drops) & (drops <= max(_USELESS + _USELESS_EACH * d, np.sort(drops)[d + 2]))

    def _fitted(self, points: Array, values: Array, drops: Array, choice: Choice | None) -> Surrogate:
        space, usable = self.space, self._usable(drops)
        parameters = space.decode(points[usable])
        return Surrogate(
            space, self._bands, parameters, values[usable], drops[usable], self._units, choice, self.whittle
        )


class SketchedEvaluations(Evaluations):
    """Most values are a cheap ``sketch`` plus its gap to the exact density, which has a surrogate of its own.

    The gap is far simpler than either, so few points need the exact density: those at which it is least sure.
    """

    cheap = True
    understated = 2.0  # it takes the estimates for exact, and they add about as much error again

    def __init__(self, problem: Problem, density: LogDensity, sketch: LogDensity, rng: Rng) -> None:
        super().__init__(problem, density, rng)
        self._sketch, self._sketched, self._exact = sketch, np.empty(0), np.empty(0, bool)
        self._gap: Surrogate | None = None

    def add(self, points: Array, exactly: bool = False) -> Array:
        new, d = len(self.points) + np.arange(len(points)), self.space.dimension
        sketched = self._sketch(points)
        self._append(points, sketched)
        self._sketched, self._exact = np.append(self._sketched, sketched), np.append(self._exact, np.isinf(sketched))
        if exactly or self._gap is None:
            self._settle(new if exactly else new[np.unique(np.linspace(0, len(new) - 1, _FIRST_EACH * d).astype(int))])
        else:
            self._settle(self._fill_in()[: math.ceil(_EXACT_SHARE * len(new))])
        self._fill_in()
        while len(claims := np.flatnonzero(self.values > self.values[self._exact].max() + _CLAIM)):
            self._settle(claims[np.argsort(-self.values[claims])[:d]])
            self._fill_in()
        return self.values[new]

    def _settle(self, chosen: Array) -> None:
        self.values[chosen], self._exact[chosen] = self._density(self.points[chosen]), True
        known = self._exact & np.isfinite(self._sketched)
        values = self.values[known]
        self._gap = self._fitted(self.points[known], values - self._sketched[known], values.max() - values, None)

    def _fill_in(self) -> Array:
        """Estimate the values that are not exact. Returns which they are, the least sure first."""
        assert self._gap is not None
        space, rest = self.space, np.flatnonzero(~self._exact)
        parameters = space.decode(self.points[rest])
        gaps, errors = self._gap(parameters, space.features(parameters))
        self.values[rest] = np.nan_to_num(self._sketched[rest] + gaps, nan=-np.inf)
        drops = self.values[self._exact].max() - self.values[rest] - errors
        return rest[np.argsort(-errors / laxity(drops, space.dimension))]
