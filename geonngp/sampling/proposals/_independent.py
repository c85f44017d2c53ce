"""Nearly independent proposals for θ, drawn from a surrogate of its posterior.

Call the surrogate s, and the mixture fitted to it g. A draw from g is kept with a chance in proportion to w = s/g, up
to a cap c. What is kept has the density g · min(w, c), which is nearly s, and Metropolis-Hastings corrects the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from geonngp._resources import Pool
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.sampling.proposals._evaluations import Evaluations
from geonngp.sampling.proposals._surrogate import Surrogate
from geonngp.sampling.proposals.mixtures._bent import BentMixture
from geonngp.sampling.proposals.mixtures._student_mixture import Mixture

_FLOOR = 0.015  # s is never below this share of g, so it has heavy tails and the chain cannot stick in them
_CEILING = 100.0  # nor above this multiple of it
TRUSTED_ERROR = 1.0  # where the surrogate is less sure than this, it is lowered: a trust region of its own shape
_HOPED_ERRORS = (0.5, 2.5)  # for the chains it is instead raised by as much as its error lies within these
_HOPED_WHITTLE = (0.0, 2.5)  # with Whittle's terms, errors below that already mark the tails in which chains stick
MOST_HOPE = 2.0  # the most by which an error raises it
_UNTEMPERED = (-1e3, 5.0)  # limits on the part of the log-likelihood that a power below 1 leaves out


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
    log_ratio: Array  # of the surrogate, with the whole likelihood, to the mixture

    def take(self, index: int | slice | Array) -> "Candidates":
        return Candidates(*(self.parameters.one(index) if part is self.parameters else part[index] for part in self))  # type: ignore[arg-type,index]


class SurrogateProposal:
    """What the chains draw from. `LearntProposal` finds its surrogate and its mixture."""

    _surrogate: Surrogate
    _top: float  # the most that the surrogate is believed

    def __init__(self, known: Evaluations, mixture: Mixture | BentMixture, power: float, pool: Pool) -> None:
        self._space, self._known, self._mixture, self._power, self._pool = known.space, known, mixture, power, pool
        self._log_total, self._log_whole_total = 0.0, 0.0

    def weigh(self, points: Array) -> Candidates:
        """For the chains, which stick where the surrogate is too low, and lose just one step where it is too high."""
        return self._weigh(points, learning=False)

    def _weigh(self, points: Array, learning: bool, normalise: bool = False) -> Candidates:
        pool, hoped = self._pool if learning else None, _HOPED_WHITTLE if self._known.whittle else _HOPED_ERRORS
        with np.errstate(all="ignore"):
            parameters = self._space.decode(points)
            log_prior, features = self._space.log_prior(points, parameters), self._space.features(parameters)
            likelihood, error = self._surrogate(parameters, features, pool, rough=learning)
            plain = self._plain(log_prior, likelihood)
            rest = (1 / self._power - 1) * (likelihood - self._surrogate.level)
            rest = np.clip(np.nan_to_num(rest, nan=_UNTEMPERED[0]), *_UNTEMPERED)
        log_mixture = self._mixture.log_density(points)
        ratios = plain + (doubt(error) if learning else _hope(error, self._known.understated, *hoped)) - log_mixture
        if normalise:
            self._log_total = logsumexp(ratios) - np.log(len(points))
            self._log_whole_total = logsumexp(ratios + rest) - np.log(len(points))
        log_weight, whole = bounded(ratios - self._log_total), ratios + rest - self._log_whole_total
        return Candidates(
            points, parameters, features, log_prior, log_weight, log_weight + log_mixture, plain, error, whole
        )

    def candidates(self, count: int, rng: Rng) -> Candidates:
        return self.weigh(self._mixture.draw(count, rng))

    def heavier(self, bars: Array, rng: Rng) -> Candidates:
        """Of one candidate for each bar, those whose log-weights are above it. Most fail whatever their error is."""
        points = self._mixture.draw(len(bars), rng)
        with np.errstate(all="ignore"):
            parameters = self._space.decode(points)
            likelihood = self._surrogate.mean(parameters, self._space.features(parameters))
            most = self._plain(self._space.log_prior(points, parameters), likelihood) + MOST_HOPE
        hopeful = bounded(most - self._mixture.log_density(points) - self._log_total) > bars
        hopeful[0] = True  # so that there is one to weigh
        found = self.weigh(points[hopeful])
        return found.take(np.flatnonzero(found.log_weight > bars[hopeful]))

    def _plain(self, log_prior: Array, likelihood: Array) -> Array:
        return np.minimum(np.nan_to_num(log_prior + likelihood, nan=-1e300, neginf=-1e300), self._top)


def bounded(log_ratio: Array) -> Array:
    return np.log(np.exp(np.minimum(log_ratio, np.log(_CEILING))) + _FLOOR)


def doubt(error: Array, trusted: float = TRUSTED_ERROR) -> Array:
    return -2 * np.maximum(np.nan_to_num(error, nan=1e30, posinf=1e30) - trusted, 0)


def _hope(error: Array, understated: float, least: float, most: float) -> Array:
    return np.clip(understated * np.fmin(error, most) - least, 0, MOST_HOPE) + doubt(error, most)
