"""The predictive distribution of an outcome at some places."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from scipy.special import entr

from geonngp._types import Array, Quantile, Rng, Statistic
from geonngp.model.data._training import Measurements
from geonngp.model.families._quantiles import sorted_quantiles

STATISTICS = ("mean", "sd", "median", "lower", "upper", "ci_width")
_LEVELS = (np.arange(400) + 0.5) / 400  # a probability that is read from these is within 0.00125
_DENSITY_SPAN = 4  # levels on each side of a value, over which its density is averaged


def quantile_levels(statistics: Iterable[Statistic], level: float) -> dict[Statistic, float]:
    """Return the probabilities of the median, of the interval's ends, and of any other quantiles among these."""
    levels: dict[Statistic, float] = {"median": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
    return levels | {each: each.level for each in statistics if isinstance(each, Quantile)}


class Distribution(ABC):
    """Write `mean` and `quantiles`, and the rest follows from a grid of quantiles. Each place is a row."""

    @abstractmethod
    def mean(self) -> Array:
        """Return the expected values."""

    @abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles at these probabilities, as (places, levels)."""

    @cached_property
    def _grid(self) -> Array:
        return self.quantiles(_LEVELS)

    def probability_above(self, limit: float) -> Array:
        return (self._grid > limit).mean(axis=1)

    def sd(self) -> Array:
        return self._grid.std(axis=1)

    def statistics(self, wanted: Mapping[str, Statistic], level: float) -> dict[str, Array]:
        """Return each named statistic. Intervals hold the probability ``level``."""
        levels = quantile_levels(wanted.values(), level)
        if set(wanted.values()) == {"mean"}:
            return dict.fromkeys(wanted, self.mean())
        found = dict(zip(levels, self.quantiles(np.array(list(levels.values()))).T))
        found["ci_width"] = found["upper"] - found["lower"]
        for each in set(wanted.values()) - set(found):
            if isinstance(each, float):
                found[each] = self.probability_above(each)
            else:
                found[each] = self.mean() if each == "mean" else self.sd()
        return {name: found[each] for name, each in wanted.items()}

    def scores(self, measured: Measurements, level: float, rng: Rng) -> dict[str, Array]:
        """Score one measurement at each place.

        The keys are observed, mean, lower, upper, crps, log_score, and pit, the randomised probability integral
        transform. Beyond a detection limit all values count alike, so there the distribution is cut off.
        """
        y, side = measured.value[:, None], measured.censoring[:, None]
        grid, bounds = (
            np.where(side * (each - y) > 0, y, each)
            for each in (self._grid, self.quantiles(np.array([1 - level, 1 + level]) / 2))
        )
        below, mass = (grid < y).mean(axis=1), (grid == y).mean(axis=1)
        return {
            "observed": measured.value,
            "mean": np.where(measured.censoring, grid.mean(axis=1), self.mean()),
            "lower": bounds[:, 0],
            "upper": bounds[:, 1],
            "crps": 2 * ((y - grid) * (_LEVELS - (y < grid))).mean(axis=1),  # twice the mean pinball loss
            "log_score": -np.log(np.where(mass > 0, mass, _density(grid, measured.value))),
            "pit": below + rng.random(len(y)) * mass,
        }


class Replicated(Distribution):
    """A distribution that is known by simulated values, as (places, replicates)."""

    def __init__(self, values: Array) -> None:
        self._values = values

    def mean(self) -> Array:
        return self._values.mean(axis=1)

    def quantiles(self, levels: Array) -> Array:
        return sorted_quantiles(np.sort(self._values, axis=1), levels)

    def probability_above(self, limit: float) -> Array:
        return (self._values > limit).mean(axis=1)

    def sd(self) -> Array:
        return self._values.std(axis=1)


class Classes(Distribution):
    """Probabilities of classes, as (places, classes). A value is a class's number, counted from 0.

    Its statistics are class, entropy, and each class's number as text. A class that is not among them has the
    probability ``unseen``.
    """

    def __init__(self, probabilities: Array, unseen: float = 0.0) -> None:
        self.probabilities, self._unseen = probabilities, unseen

    def mean(self) -> Array:
        return self.probabilities @ np.arange(self.probabilities.shape[1])

    def quantiles(self, levels: Array) -> Array:
        return (self.probabilities.cumsum(axis=1)[:, :-1, None] < levels).sum(axis=1)

    def statistics(self, wanted: Mapping[str, Statistic], level: float) -> dict[str, Array]:
        own = self.probabilities
        found: dict[Statistic, Array] = {str(k): each for k, each in enumerate(own.T)}
        found |= {"class": own.argmax(axis=1), "entropy": entr(own).sum(axis=1) / np.log(own.shape[1])}
        return {name: found[each] for name, each in wanted.items()}

    def scores(self, measured: Measurements, level: float, rng: Rng) -> dict[str, Array]:
        """Score each plot's class. As for a presence, the mean is the likeliest class's chance, and 1 is a hit."""
        own, found = self.probabilities, measured.value.astype(int)
        chance, likeliest = np.where(found >= 0, own[np.arange(len(own)), found], 0), own.argmax(axis=1)
        scores = presence_scores(1.0 * (likeliest == found), own.max(axis=1), level, rng)
        return scores | {
            "crps": (own**2).sum(axis=1) + 1 - 2 * chance,  # Brier's score
            "log_score": -np.log(np.where(found >= 0, np.maximum(chance, np.finfo(float).tiny), self._unseen)),
            "class": found,
            "likeliest": likeliest,
        }


def presence_scores(y: Array, p: Array, level: float, rng: Rng) -> dict[str, Array]:
    """Return the `Distribution.scores` of zeros and ones that have these probabilities."""
    uniform = rng.random(len(p))
    return {
        "observed": y,
        "mean": p,
        "lower": (p > (1 + level) / 2).astype(float),
        "upper": (p > (1 - level) / 2).astype(float),
        "crps": (y - p) ** 2,
        "log_score": -np.log(np.maximum(np.where(y > 0, p, 1 - p), np.finfo(float).tiny)),
        "pit": np.where(y > 0, 1 - p * uniform, (1 - p) * uniform),
    }


def _density(grid: Array, values: Array) -> Array:
    """Estimate the density from the spacing of the quantiles around each value, or out to it if it is beyond them."""
    rank, rows = (grid < values[:, None]).sum(axis=1), np.arange(len(grid))
    first, last = np.maximum(rank - _DENSITY_SPAN, 0), np.minimum(rank + _DENSITY_SPAN - 1, grid.shape[1] - 1)
    width = np.maximum(grid[rows, last], values) - np.minimum(grid[rows, first], values)
    return (last - first) / grid.shape[1] / np.maximum(width, np.finfo(float).tiny)
