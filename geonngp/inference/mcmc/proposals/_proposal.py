"""Independence proposals from the surrogate, and the test that accepts them.

Call the surrogate s, and the mixture fitted to it g. A draw from g is kept with a chance in proportion to w = s/g, up
to a cap c. What is kept has the density g · min(w, c), which is nearly s, and Metropolis-Hastings corrects the rest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc.proposals._mixture import Mixture
from geonngp.inference.mcmc.proposals._surrogate import Surrogate
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._space import ParameterSpace

_STEP = 3 - math.sqrt(5)  # around a circle of length 2
_FLOOR = 0.015  # s is never below this share of g, so it has heavy tails and the chain cannot stick in them
_CEILING = 100.0  # nor above this multiple of it
_RAISING_ERRORS = (0.5, 2.5)  # s is raised by as much as its error lies within these, and lowered beyond them
UNSURE = 1.0  # an error of s from which it may be several times too low
_UNTEMPERED = (-1e3, 5.0)  # limits on the part of the log-likelihood that a power below 1 leaves out
_BATCH = 1024  # candidates weighed in one call


class AcceptanceVariable:
    """The test's uniform number. It moves by the golden ratio, so a high value is soon followed by a low one."""

    def __init__(self, rng: Rng) -> None:
        self._place = rng.uniform(-1, 1)

    def passes(self, log_ratio: float) -> bool:
        """Make one test. A move keeps the variable times the density as it is, which leaves the chain exact."""
        self._place = (self._place + _STEP + 1) % 2 - 1
        if passed := math.log(abs(self._place) or 1.0) < log_ratio:
            self._place *= math.exp(-log_ratio)
        return passed


class Candidates(NamedTuple):
    """Rows of θ, as the surrogate sees them."""

    point: Array
    parameters: Parameters
    features: Array
    log_prior: Array
    raised: Array  # log s, with the likelihood to the surrogate's power
    error: Array  # the surrogate's standard error
    untempered: Array  # what the rest of the likelihood would add


class Tilt(NamedTuple):
    """A term that is linear in θ's features, to be added to the log of the surrogate."""

    slopes: Array
    constant: float


def bounded(log_ratio: Array) -> Array:
    return np.log(np.exp(np.minimum(log_ratio, np.log(_CEILING))) + _FLOOR)


@dataclass(frozen=True)
class Proposal:
    space: ParameterSpace
    surrogate: Surrogate
    mixture: Mixture
    power: float  # of the likelihood that the surrogate has learnt
    top: float  # the most that the surrogate is believed
    log_total: float = 0.0  # of s, with the whole likelihood
    cap: float = 1.0  # also the number of candidates that a proposal costs

    def candidates(self, points: Array) -> Candidates:
        """Weigh candidates by the surrogate s.

        A chain sticks where s is too low, and loses just one step where it is too high. So errors raise s.
        """
        least, most = _RAISING_ERRORS
        with np.errstate(all="ignore"):
            parameters, log_prior = self.space.with_prior(points)
            features = self.space.features(parameters)
            likelihood, error = self.surrogate(parameters, features)
            fitted, error = np.fmin(np.fmax(log_prior + likelihood, -1e300), self.top), np.fmin(error, 1e30)
            rest = np.fmax((1 / self.power - 1) * (likelihood - self.surrogate.level), _UNTEMPERED[0])
        raised = fitted + np.maximum(np.minimum(error, most) - least, 0) - 2 * np.maximum(error - most, 0)
        return Candidates(points, parameters, features, log_prior, raised, error, np.minimum(rest, _UNTEMPERED[1]))

    def log_ratios(self, each: Candidates) -> tuple[Array, Array]:
        """Return log g and log w."""
        log_mixture = self.mixture.log_density(each.point)
        return log_mixture, each.raised + each.untempered - log_mixture - self.log_total


class Choice(NamedTuple):
    """One value of θ, with what its proposal density needs."""

    point: Array
    parameters: Parameters
    log_prior: float
    log_mixture: float
    log_ratio: float
    covered: bool  # the surrogate is sure of it, and neither the cap nor the floor binds


class RejectionSampler:
    """One chain's draws from a proposal. A tilt may change from draw to draw, if it ignores the chain's θ."""

    def __init__(self, proposal: Proposal, rng: Rng) -> None:
        self.proposal, self._rng, self._next = proposal, rng, _BATCH

    def _log_weights(self, log_ratios: Array | float, features: Array, tilt: Tilt | None) -> Array:
        if tilt is not None:
            log_ratios = np.fmax(log_ratios + features @ tilt.slopes + tilt.constant, -np.inf)
        return np.minimum(bounded(np.asarray(log_ratios)), np.log(self.proposal.cap))

    def log_density(self, choice: Choice, tilt: Tilt | None) -> float:
        """Return the log-density of proposing this value, less a constant."""
        features = self.proposal.space.features_of(choice.parameters)
        return choice.log_mixture + float(self._log_weights(choice.log_ratio, features, tilt))

    def at(self, point: Array) -> Choice:
        found = self.proposal.candidates(point[None])
        return self._chosen(found, *self.proposal.log_ratios(found), 0)

    def draw(self, tilt: Tilt | None) -> Choice:
        proposal = self.proposal
        while True:
            if self._next >= _BATCH:
                self._waiting, self._next = proposal.candidates(proposal.mixture.draw(_BATCH, self._rng)), 0
                self._log_mixture, self._log_ratios = proposal.log_ratios(self._waiting)
                self._bars = np.log(proposal.cap) - self._rng.standard_exponential(_BATCH)
            window = slice(self._next, self._next + int(4 * proposal.cap))  # it seldom holds none that passes
            weights = self._log_weights(self._log_ratios[window], self._waiting.features[window], tilt)
            passing = np.flatnonzero(weights > self._bars[window])
            self._next = window.start + passing[0] + 1 if len(passing) else window.stop
            if len(passing):
                return self._chosen(self._waiting, self._log_mixture, self._log_ratios, self._next - 1)

    def _chosen(self, found: Candidates, log_mixture: Array, log_ratios: Array, k: int) -> Choice:
        parameters, covered = found.parameters.one(k), np.log(_FLOOR) < log_ratios[k] < np.log(self.proposal.cap)
        covered &= found.error[k] < UNSURE
        parameters.features = found.features[k]
        return Choice(found.point[k], parameters, found.log_prior[k], log_mixture[k], log_ratios[k], covered)
