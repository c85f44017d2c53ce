"""What is asked of one quantity, and those statistics from its mean and variance in each draw."""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.kriging._curved_mixture import summarise_curved
from geonngp.kriging._normal_mixture import summarise
from geonngp.kriging._pooling import pooled_moments
from geonngp.kriging._predictor import Linear
from geonngp.kriging._replicates import Replicates
from geonngp.model._power import Curves, Power
from geonngp.model._transforms import Floored, Transform, Way
from geonngp.model.moments._logistic import expected_chance
from geonngp.model.observations._predictive import Monotone, Predictive, WithZeros

STATISTICS = ("mean", "sd", "median", "lower", "upper", "ci_width")
PRESENT = "prob_present"  # a statistic of a hurdle
_LEAST_LEVEL = 1e-4  # among the amounts: the mixture's distribution function is good to about a hundredth of this


class Quantile(NamedTuple):
    level: float


Statistic = str | Quantile | float  # a number asks for the probability above it


class Request(NamedTuple):
    """What to report of a quantity, by layer name. Points at which it is not finite get NaN."""

    quantity: Linear
    layers: dict[str, Statistic]
    predictive: Predictive
    level: float
    chance: Array | None = None  # at each point, of this prediction and not zero; for quantiles alone

    @property
    def wanted(self) -> set[Statistic]:
        """With the statistics that those of the layers are made from."""
        wanted = set(self.layers.values())
        return wanted | {"lower", "upper"} if "ci_width" in wanted else wanted

    @property
    def levels(self) -> dict[Statistic, float]:
        levels: dict[Statistic, float] = {each: each.level for each in self.wanted if isinstance(each, Quantile)}
        levels |= {"median": 0.5, "lower": (1 - self.level) / 2, "upper": (1 + self.level) / 2}
        return {name: level for name, level in levels.items() if name in self.wanted}


def levels_among_amounts(levels: Array, chance: Array) -> Array:
    """(points, levels), for each point's chance of presence. NaN stands where the quantile is zero."""
    among = 1 - (1 - levels) / np.maximum(chance[:, None], np.finfo(float).tiny ** 0.5)
    return np.where(among > 0, np.maximum(among, _LEAST_LEVEL), np.nan)


class Summary:
    """Of the request's ``rows``, which are added a chunk at a time."""

    def __init__(self, request: Request, draws: int, rows: Array) -> None:
        self._request, self._wanted, self._levels = request, request.wanted, np.array([*request.levels.values()], float)
        self._limits = np.array([limit for limit in self._wanted if isinstance(limit, float)], float)
        self._table = np.full((len(rows), 2 + len(self._levels) + len(self._limits)), np.nan)
        self._chance = np.ones(len(rows)) if request.chance is None else request.chance[rows]
        simulated = not isinstance(request.predictive, Monotone | WithZeros) and self._wanted != {"mean"}
        self._replicates = Replicates(request.predictive, draws) if simulated else None

    def add(self, rows: slice, means: Array, variances: Array) -> None:
        table, chance, predictive = self._table[rows], self._chance[rows], self._request.predictive
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(predictive, WithZeros):
                chances = expected_chance(means[0], variances[0])
                chance[:] = chances.mean(axis=1)
                self._add_amounts(table, predictive.amounts.way, means[1], variances[1], chance)
                if self._wanted & {"mean", "sd"}:
                    table[:, :2] = pooled_moments(*predictive.amounts.way.moments(means[1], variances[1]), chances)
            elif isinstance(predictive, Monotone) and self._request.chance is not None:
                self._add_amounts(table, predictive.way, means, variances, chance)
            elif isinstance(predictive, Monotone):
                table[:] = self._rising(predictive.way, means, variances, self._levels)
                if predictive.way != Transform() and self._wanted & {"mean", "sd"}:
                    table[:, :2] = pooled_moments(*predictive.way.moments(means, variances), means[:0])
            else:
                if self._replicates is not None:
                    table[:] = self._replicates.summarise(means, variances, self._levels, self._limits)
                if "mean" in self._wanted:
                    table[:, 0] = predictive.mean(means, variances).mean(axis=1)

    def _rising(self, way: Way, means: Array, variances: Array, levels: Array) -> Array:
        """Rows of the table. Quantiles and limits pass straight through the way, but the first two columns do not."""
        if isinstance(way, Power):
            found = summarise_curved(Curves(way), means, variances, levels, self._limits)
            return np.pad(found, ((0, 0), (2, 0)), constant_values=np.nan)
        assert isinstance(way, Transform | Floored)
        found = summarise(means, variances, levels, np.tile(way.forward(self._limits), (len(means), 1)))
        found[:, 2 : 2 + len(self._levels)] = way.backward(found[:, 2 : 2 + len(self._levels)])
        return found

    def _add_amounts(self, table: Array, way: Way, means: Array, variances: Array, chance: Array) -> None:
        """A hurdle's two parts are independent, in the posterior too, so the chance of presence is mixed in exactly."""
        levels = levels_among_amounts(self._levels, chance)
        _, quantiles, above = np.hsplit(self._rising(way, means, variances, levels), [2, 2 + len(self._levels)])
        above = chance[:, None] * above + np.outer(1 - chance, self._limits < 0)
        table[:, 2:] = np.hstack([np.where(np.isnan(levels), 0, quantiles), above])

    def layers(self) -> dict[str, Array]:
        names: list[Statistic] = ["mean", "sd", *self._request.levels, *self._limits]
        values = dict(zip(names, self._table.T)) | {PRESENT: self._chance}
        if "ci_width" in self._wanted:
            with np.errstate(invalid="ignore"):
                values["ci_width"] = values["upper"] - values["lower"]
        return {name: values[statistic] for name, statistic in self._request.layers.items()}
