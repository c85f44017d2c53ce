"""The stack's distributions, as rising functions of a standard normal score (a Gaussian anamorphosis)."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from geonngp._types import Array, Rng
from geonngp.inference.stack._members import MASSES, SCORES
from geonngp.model.data._training import Measurements
from geonngp.predict._distribution import Distribution, presence_scores

_STEP = SCORES[1] - SCORES[0]
_NOISE = ndtri((np.arange(24) + 0.5) / 24)  # scores over which a plot's own noise is averaged
_NOISE = _NOISE / _NOISE.std()


def _in_table(scores: Array) -> Array:
    return np.clip((scores - SCORES[0]) / _STEP, 0, len(SCORES) - 1 - 1e-9)


def columns_for(levels: Array) -> Array:
    """Return the columns of a table between which these quantiles are read."""
    left = _in_table(ndtri(levels)).astype(int)
    return np.union1d(left, left + 1)


class Support(NamedTuple):
    low: float
    high: float
    whole: bool


class Anamorphosis(Distribution):
    means: Array

    @abstractmethod
    def at_scores(self, scores: Array) -> Array:
        """Return the values at normal scores, which are (places, any number) or one row for all."""

    @abstractmethod
    def expected(self, signal: Array) -> "Anamorphosis":
        """Return the distribution of the expected value, if this proportion of the score's variance is not noise."""

    def mean(self) -> Array:
        return self.means

    def quantiles(self, levels: Array) -> Array:
        return self.at_scores(ndtri(levels)[None])


@dataclass(frozen=True)
class Tabulated(Anamorphosis):
    """Amounts or counts, with the values at `SCORES` in a table."""

    means: Array
    table: Array
    atoms: Array  # the probabilities of the support's two ends, (places, 2)
    support: Support

    def at_scores(self, scores: Array) -> Array:
        place = _in_table(scores)
        rows, left = np.arange(len(self.table))[:, None], place.astype(int)
        below, above = self.table[rows, left], self.table[rows, left + 1]
        (low, high, whole), ends = self.support, ndtri(np.clip(self.atoms, 0, 1))
        values = np.clip(below + (place - left) * (above - below), low, high)
        values = np.where(scores < ends[:, :1], low, np.where(scores > -ends[:, 1:], high, values))
        return np.round(values) if whole else values

    def probability_above(self, limit: float) -> Array:
        low, high, whole = self.support
        if not low <= limit < high:
            return np.full(len(self.table), float(limit < low))
        limit, rows = np.floor(limit) + 0.5 if whole else limit, np.arange(len(self.table))
        left = np.clip((self.table <= limit).sum(axis=1) - 1, 0, len(SCORES) - 2)
        below, above = self.table[rows, left], self.table[rows, left + 1]
        within = np.where(limit >= above, 1, np.maximum(limit - below, 0) / np.maximum(above - below, 1e-300))
        return np.minimum(np.maximum(ndtr(-SCORES[left] - _STEP * within), self.atoms[:, 1]), 1 - self.atoms[:, 0])

    def expected(self, signal: Array) -> "Tabulated":
        own, noise = np.sqrt(signal)[:, None] * SCORES, np.sqrt(1 - signal)[:, None]
        table = sum(self.at_scores(own + noise * each) for each in _NOISE) / len(_NOISE)
        found, (low, high, _) = np.einsum("ij,j->i", table, MASSES)[:, None], self.support
        if low > -np.inf:
            table = low + (table - low) * (self.means[:, None] - low) / np.maximum(found - low, 1e-300)
            found = np.where(found > low, self.means[:, None], low)
        return replace(
            self, table=table + self.means[:, None] - found, atoms=0 * self.atoms, support=Support(low, high, False)
        )


@dataclass(frozen=True)
class Probability(Anamorphosis):
    """The probability of a presence, whose probit is normal."""

    means: Array
    signal: Array

    def at_scores(self, scores: Array) -> Array:
        own = ndtri(self.means)[:, None] + np.sqrt(self.signal)[:, None] * scores
        return ndtr(own / np.sqrt(1 - self.signal)[:, None])

    def expected(self, signal: Array) -> "Probability":
        return replace(self, signal=signal)

    def scores(self, measured: Measurements, level: float, rng: Rng) -> dict[str, Array]:
        """Score presences and absences."""
        return presence_scores(measured.value, self.means, level, rng)
