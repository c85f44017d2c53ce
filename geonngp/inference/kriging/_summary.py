"""Statistics of a quantity at points, from its mean and variance in each draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Quantile, Statistic
from geonngp.inference.kriging._curved_mixture import summarise_curved
from geonngp.inference.kriging._kriging import Kriging, Linear
from geonngp.inference.kriging._normal_mixture import summarise
from geonngp.inference.kriging._replicates import Replicates
from geonngp.model.families._predictive import Monotone, Predictive, WithZeros
from geonngp.model.transforms._fixed import Floored, Transform, Transformation
from geonngp.model.transforms._moments import expected_probability
from geonngp.model.transforms._power import Curves, Power
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import at, load_first, size, splat, total

_WIDTH = 16
_LANES = size(_WIDTH)
PRESENT = "prob_present"  # a statistic of a hurdle
_LEAST_LEVEL = 1e-4  # among the amounts: the mixture's distribution function is good to about a hundredth of this
# Threads hand the GIL over at every compiled call, and on a busy host each such wait costs more than a cache miss does.
# Scores keep the smaller default: they make many temporary copies of a chunk.
_LARGE_CHUNK_VALUES = 2_000_000


@compiled
def pooled_moments(means: Array, variances: Array, probabilities: Array) -> Array:
    """Return each point's mean and standard deviation over all draws.

    With any ``probabilities``, a draw is otherwise zero.
    """
    (n, draws), ones, out = means.shape, np.ones(_WIDTH), np.empty((len(means), 2))
    for i in range(n):
        first = second = splat(0.0, _LANES)
        origin = at(means, i * draws) * (at(probabilities, i * draws) if len(probabilities) else 1.0)
        for d in range(0, draws, _WIDTH):
            start, count = i * draws + d, min(draws - d, _WIDTH)
            mean, variance = load_first(means, start, count, _LANES), load_first(variances, start, count, _LANES)
            if len(probabilities):
                probability = load_first(probabilities, start, count, _LANES)
                mean, variance = probability * mean, probability * (variance + (1.0 - probability) * mean * mean)
            gap = (mean - origin) * load_first(ones, 0, count, _LANES)
            first, second = first + mean, second + gap * gap + variance
        center = total(first) / draws
        out[i, 0], out[i, 1] = center, np.sqrt(max(total(second) / draws - (center - origin) ** 2, 0.0))
    return out


class Request(NamedTuple):
    """What to report of a quantity, by layer name. Points at which it is not finite get NaN."""

    quantity: Linear
    layers: dict[str, Statistic]
    predictive: Predictive
    level: float

    @property
    def wanted(self) -> set[Statistic]:
        """Return the layers' statistics, and those that they are made from."""
        wanted = set(self.layers.values())
        return wanted | {"lower", "upper"} if "ci_width" in wanted else wanted

    @property
    def levels(self) -> dict[Statistic, float]:
        levels: dict[Statistic, float] = {each: each.level for each in self.wanted if isinstance(each, Quantile)}
        levels |= {"median": 0.5, "lower": (1 - self.level) / 2, "upper": (1 + self.level) / 2}
        return {name: level for name, level in levels.items() if name in self.wanted}


def _levels_among_amounts(levels: Array, probability: Array) -> Array:
    """Return the levels among the amounts, as (points, levels). NaN stands where the quantile is zero."""
    among = 1 - (1 - levels) / np.maximum(probability[:, None], np.finfo(float).tiny ** 0.5)
    return np.where(among > 0, np.maximum(among, _LEAST_LEVEL), np.nan)


class Summary:
    """Of the request's ``rows``, which are added a chunk at a time."""

    def __init__(self, request: Request, draws: int, rows: Array) -> None:
        self._request, self._wanted, self._levels = request, request.wanted, np.array([*request.levels.values()], float)
        self._limits = np.array([limit for limit in self._wanted if isinstance(limit, float)], float)
        self._table = np.full((len(rows), 2 + len(self._levels) + len(self._limits)), np.nan)
        self._probability = np.ones(len(rows))
        simulated = not isinstance(request.predictive, Monotone | WithZeros) and self._wanted != {"mean"}
        self._replicates = Replicates(request.predictive, draws) if simulated else None

    def add(self, rows: slice, means: Array, variances: Array) -> None:
        table, probability, predictive = self._table[rows], self._probability[rows], self._request.predictive
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(predictive, WithZeros):
                probabilities = expected_probability(means[0], variances[0])
                probability[:] = probabilities.mean(axis=1)
                self._add_amounts(table, predictive.amounts.transformation, means[1], variances[1], probability)
                if self._wanted & {"mean", "sd"}:
                    table[:, :2] = pooled_moments(
                        *predictive.amounts.transformation.moments(means[1], variances[1]), probabilities
                    )
            elif isinstance(predictive, Monotone):
                table[:] = self._rising(predictive.transformation, means, variances, self._levels)
                if predictive.transformation != Transform() and self._wanted & {"mean", "sd"}:
                    table[:, :2] = pooled_moments(*predictive.transformation.moments(means, variances), means[:0])
            else:
                if self._replicates is not None:
                    table[:] = self._replicates.summarise(
                        means, variances, self._levels, self._limits, "sd" in self._wanted
                    )
                if "mean" in self._wanted:
                    table[:, 0] = predictive.mean(means, variances).mean(axis=1)

    def _rising(self, transformation: Transformation, means: Array, variances: Array, levels: Array) -> Array:
        """Return rows of the table. Quantiles and limits pass through the transform, but the mean and sd do not."""
        if isinstance(transformation, Power):
            found = summarise_curved(Curves(transformation), means, variances, levels, self._limits)
            return np.pad(found, ((0, 0), (2, 0)), constant_values=np.nan)
        assert isinstance(transformation, Transform | Floored)
        found = summarise(means, variances, levels, np.tile(transformation.forward(self._limits), (len(means), 1)))
        found[:, 2 : 2 + len(self._levels)] = transformation.backward(found[:, 2 : 2 + len(self._levels)])
        return found

    def _add_amounts(
        self, table: Array, transformation: Transformation, means: Array, variances: Array, probability: Array
    ) -> None:
        """Mix a hurdle's probability of presence in.

        That is exact, as its parts are independent in the posterior too.
        """
        levels = _levels_among_amounts(self._levels, probability)
        _, quantiles, above = np.hsplit(
            self._rising(transformation, means, variances, levels), [2, 2 + len(self._levels)]
        )
        above = probability[:, None] * above + np.outer(1 - probability, self._limits < 0)
        table[:, 2:] = np.hstack([np.where(np.isnan(levels), 0, quantiles), above])

    def layers(self) -> dict[str, Array]:
        names: list[Statistic] = ["mean", "sd", *self._request.levels, *self._limits]
        values = dict(zip(names, self._table.T)) | {PRESENT: self._probability}
        if "ci_width" in self._wanted:
            with np.errstate(invalid="ignore"):
                values["ci_width"] = values["upper"] - values["lower"]
        return {name: values[statistic] for name, statistic in self._request.layers.items()}


def predict_layers(kriging: Kriging, points: Array, requests: Sequence[Request]) -> dict[str, Array]:
    finite = [np.isfinite(points).all(axis=1) & request.quantity.known() for request in requests]
    rows = np.flatnonzero(np.any(finite, axis=0))
    quantities = [request.quantity.under(request.predictive).take(rows).finite() for request in requests]
    summaries = [Summary(request, kriging.draws, rows) for request in requests]
    for chunk, number, means, variances in kriging.walk(points[rows], quantities, _LARGE_CHUNK_VALUES):
        summaries[number].add(chunk, means, variances)
    layers = {}
    for summary, known in zip(summaries, finite):
        for name, values in summary.layers().items():
            layers[name] = np.full(len(points), np.nan)
            layers[name][rows] = np.where(known[rows], values, np.nan)
    return layers
