"""Named statistics of quantities at points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.kriging._mixture_quantiles import has_mixture_quantiles, mixture_quantiles
from geonngp.kriging._normal_mixture import summarise
from geonngp.kriging._predictor import Linear, Predictor
from geonngp.kriging._replicates import Replicates
from geonngp.model._transforms import Transform
from geonngp.model.observations._predictive import Predictive

STATISTICS = ("mean", "sd", "median", "lower", "upper", "ci_width")
# Threads hand the GIL over at every compiled call, and on a busy host each such wait costs more than a cache miss does.
# Scores keep the smaller default: they make many temporary copies of a chunk.
_LARGE_CHUNK_VALUES = 2_000_000


class Quantile(NamedTuple):
    level: float


Statistic = str | Quantile | float  # a number asks for the probability above it


class Request(NamedTuple):
    """What to report of a quantity, by layer name. Points at which it is not finite get NaN."""

    quantity: Linear
    layers: dict[str, Statistic]
    predictive: Predictive
    level: float


def predict_layers(predictor: Predictor, points: Array, requests: Sequence[Request]) -> dict[str, Array]:
    finite = [np.isfinite(points).all(axis=1) & request.quantity.known() for request in requests]
    rows = np.flatnonzero(np.any(finite, axis=0))
    quantities = [request.quantity._replace(noise=request.predictive.noise).take(rows).finite() for request in requests]
    summaries = [_Summary(request, predictor.draws, len(rows)) for request in requests]
    for chunk, number, means, variances in predictor.walk(points[rows], quantities, _LARGE_CHUNK_VALUES):
        summaries[number].add(chunk, means, variances)
    layers = {}
    for summary, known in zip(summaries, finite):
        for name, values in summary.layers().items():
            layers[name] = np.full(len(points), np.nan)
            layers[name][rows] = np.where(known[rows], values, np.nan)
    return layers


class _Summary:
    def __init__(self, request: Request, draws: int, count: int) -> None:
        self._request, self._through, wanted = request, request.predictive.through, set(request.layers.values())
        wanted |= {"lower", "upper"} if "ci_width" in wanted else set()
        levels: dict[Statistic, float] = {each: each.level for each in wanted if isinstance(each, Quantile)}
        levels |= {"median": 0.5, "lower": (1 - request.level) / 2, "upper": (1 + request.level) / 2}
        self._levels = {name: level for name, level in levels.items() if name in wanted}
        self._limits, self._wanted = [limit for limit in wanted if isinstance(limit, float)], wanted
        self._table = np.empty((count, 2 + len(self._levels) + len(self._limits)))
        self._by_mixture = has_mixture_quantiles(request.predictive)
        exact = {"mean", *(["ci_width", *self._levels] if self._by_mixture else [])}
        self._replicates = Replicates(request.predictive, draws) if self._through is None and wanted - exact else None

    def add(self, rows: slice, means: Array, variances: Array) -> None:
        table, select = self._table[rows], self._request.predictive.select
        means, variances = select(means), select(variances)
        levels = np.array([*self._levels.values()], float)
        limits = np.array(self._limits, float)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._through is None:
                if self._replicates is not None:
                    table[:] = self._replicates.summarise(means, variances, levels, limits)
                if self._by_mixture and len(levels):
                    table[:, 2 : 2 + len(levels)] = mixture_quantiles(
                        self._request.predictive, means, variances, levels
                    )
                if "mean" in self._wanted:
                    table[:, 0] = self._request.predictive.mean(means, variances).mean(axis=1)
                return
            table[:] = summarise(means, variances, levels, np.tile(self._through.forward(limits), (len(means), 1)))
            table[:, 2 : 2 + len(levels)] = self._through.backward(table[:, 2 : 2 + len(levels)])
            if self._through != Transform() and self._wanted & {"mean", "sd"}:
                means, variances = self._through.moments(means, variances)
                table[:, 0], table[:, 1] = means.mean(axis=1), np.sqrt(means.var(axis=1) + variances.mean(axis=1))

    def layers(self) -> dict[str, Array]:
        names: list[Statistic] = ["mean", "sd", *self._levels, *self._limits]
        values = dict(zip(names, self._table.T))
        if "ci_width" in self._wanted:
            with np.errstate(invalid="ignore"):
                values["ci_width"] = values["upper"] - values["lower"]
        return {name: values[statistic] for name, statistic in self._request.layers.items()}
