"""Named statistics of quantities at points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.kriging._mixture import summarise
from geonngp.kriging._predictor import Linear, Predictor
from geonngp.kriging._replicates import summarise_replicates
from geonngp.kriging._transforms import Transform

STATISTICS = ("mean", "sd", "median", "lower", "upper", "ci_width")
Statistic = str | float  # a number asks for the probability above it
# Threads hand the GIL over at every compiled call, and on a busy host each such wait costs more than a cache miss does.
# Scores keep the smaller default: they make many temporary copies of a chunk.
_LARGE_CHUNK_VALUES = 2_000_000


class Request(NamedTuple):
    """What to report of a quantity, by layer name. Points at which it is not finite get NaN."""

    quantity: Linear
    layers: dict[str, Statistic]
    transform: Transform
    level: float
    averaged: int = -1  # if not negative, report the expected value of an observation, over this outcome's noise


def predict_layers(predictor: Predictor, points: Array, requests: Sequence[Request]) -> dict[str, Array]:
    finite = [np.isfinite(np.column_stack([points, *request.quantity[:3]])).all(axis=1) for request in requests]
    rows = np.flatnonzero(np.any(finite, axis=0))
    quantities = [request.quantity.take(rows).finite() for request in requests]
    summaries = [_Summary(request, predictor.noise, len(rows)) for request in requests]
    for chunk, number, means, variances in predictor.walk(points[rows], quantities, _LARGE_CHUNK_VALUES):
        summaries[number].add(chunk, means, variances)
    layers = {}
    for summary, known in zip(summaries, finite):
        for name, values in summary.layers().items():
            layers[name] = np.full(len(points), np.nan)
            layers[name][rows] = np.where(known[rows], values, np.nan)
    return layers


class _Summary:
    def __init__(self, request: Request, noise: Array, count: int) -> None:
        self._noise = noise[request.averaged] if request.averaged >= 0 else None
        self._request, self._transform, wanted = request, request.transform, set(request.layers.values())
        wanted |= {"lower", "upper"} if "ci_width" in wanted else set()
        levels = {"median": 0.5, "lower": (1 - request.level) / 2, "upper": (1 + request.level) / 2}
        self._quantiles = [name for name in levels if name in wanted]
        self._levels = np.array([levels[name] for name in self._quantiles], float)
        self._limits = [limit for limit in wanted if not isinstance(limit, str)]
        self._curved = request.transform.name != "identity" and bool(wanted & {"mean", "sd"})
        self._replicated = self._noise is not None and wanted != {"mean"}
        self._table = np.empty((count, 2 + len(self._levels) + len(self._limits)))

    def add(self, rows: slice, means: Array, variances: Array) -> None:
        limits, noise = np.array(self._limits, float), self._noise
        with np.errstate(over="ignore", invalid="ignore"):
            if noise is None:
                thresholds = np.tile(self._transform.forward(limits), (len(means), 1))
                self._table[rows] = summarise(means, variances, self._levels, thresholds)
            elif self._replicated:
                self._table[rows] = summarise_replicates(
                    lambda eta: self._transform.moments(eta, noise)[0], means, variances, self._levels, limits
                )
            if self._curved:
                means, variances = self._transform.moments(means, variances if noise is None else variances + noise)
                self._table[rows, 0] = means.mean(axis=1)
                if noise is None:
                    self._table[rows, 1] = np.sqrt(means.var(axis=1) + variances.mean(axis=1))

    def layers(self) -> dict[str, Array]:
        names: list[Statistic] = ["mean", "sd", *self._quantiles, *self._limits]
        values = dict(zip(names, self._table.T))
        with np.errstate(over="ignore", invalid="ignore"):
            if self._noise is None:
                values |= {name: self._transform.backward(values[name]) for name in self._quantiles}
            if "lower" in values and "upper" in values:
                values["ci_width"] = values["upper"] - values["lower"]
        return {name: values[statistic] for name, statistic in self._request.layers.items()}
