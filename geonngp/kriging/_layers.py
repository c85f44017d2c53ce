"""Named statistics of quantities at points."""

from collections.abc import Sequence

import numpy as np

from geonngp._types import Array
from geonngp.kriging._predictor import Predictor
from geonngp.kriging._summary import PRESENT, Request, Summary, levels_among_amounts
from geonngp.model.observations._predictive import Chance, Predictive, WithZeros

# Threads hand the GIL over at every compiled call, and on a busy host each such wait costs more than a cache miss does.
# Scores keep the smaller default: they make many temporary copies of a chunk.
_LARGE_CHUNK_VALUES = 2_000_000


def predict_layers(predictor: Predictor, points: Array, requests: Sequence[Request]) -> dict[str, Array]:
    first = requests[0]
    if len(requests) == 1 and isinstance(first.predictive, WithZeros) and first.wanted <= {"ci_width", *first.levels}:
        return _sparse_quantiles(predictor, points, first, first.predictive.amounts)
    return _layers(predictor, points, requests)


def _sparse_quantiles(predictor: Predictor, points: Array, request: Request, amounts: Predictive) -> dict[str, Array]:
    """A hurdle's presence goes first. Where that makes every quantile zero, the amounts need no kriging."""
    chance = _layers(predictor, points, [request._replace(layers={PRESENT: "mean"}, predictive=Chance())])[PRESENT]
    highest = levels_among_amounts(np.array(max(request.levels.values())), chance)[:, 0]
    zero = np.isfinite(chance) & np.isnan(highest)
    quantity = request.quantity._replace(offset=np.where(zero, np.nan, request.quantity.offset))
    layers = _layers(predictor, points, [request._replace(quantity=quantity, predictive=amounts, chance=chance)])
    return {name: np.where(zero, 0, values) for name, values in layers.items()}


def _layers(predictor: Predictor, points: Array, requests: Sequence[Request]) -> dict[str, Array]:
    finite = [np.isfinite(points).all(axis=1) & request.quantity.known() for request in requests]
    rows = np.flatnonzero(np.any(finite, axis=0))
    quantities = [request.quantity.under(request.predictive).take(rows).finite() for request in requests]
    summaries = [Summary(request, predictor.draws, rows) for request in requests]
    for chunk, number, means, variances in predictor.walk(points[rows], quantities, _LARGE_CHUNK_VALUES):
        summaries[number].add(chunk, means, variances)
    layers = {}
    for summary, known in zip(summaries, finite):
        for name, values in summary.layers().items():
            layers[name] = np.full(len(points), np.nan)
            layers[name][rows] = np.where(known[rows], values, np.nan)
    return layers
