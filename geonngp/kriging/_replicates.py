"""Summaries of a prediction that is not a mixture of normals, from evenly spread replicates of each draw.

Every place uses the same scores, so a map has no speckle and does not depend on how it is cut into tiles.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array

_REPLICATES = 2000  # in all: a 95% limit is then within about a twentieth of a standard deviation
_CHUNK = 64  # points, whose replicates stay in cache
_GOLDEN = (np.sqrt(5) - 1) / 2


@cache
def normal_scores(draws: int) -> Array:
    """(replicates, draws). Together they are the normal's quantiles, and each draw has some from every stretch."""
    each = -(-_REPLICATES // draws)
    places = np.argsort(np.argsort(np.arange(each * draws) * _GOLDEN % 1)).reshape(draws, each).T
    return ndtri((places + 0.5) / (each * draws))


def summarise_replicates(
    value: Callable[[Array], Array], means: Array, variances: Array, levels: Array, limits: Array
) -> Array:
    """Of value(η) for a normal η in each draw. Columns: mean, sd, each quantile, and the chance above each limit."""
    out, scores = np.empty((len(means), 2 + len(levels) + len(limits))), normal_scores(means.shape[1])
    for start in range(0, len(means), _CHUNK):
        rows = slice(start, start + _CHUNK)
        values = value(means[rows, None] + np.sqrt(variances[rows, None]) * scores).reshape(-1, scores.size)
        values.sort(axis=1)
        quantiles = np.quantile(values, levels, axis=1, method="hazen").T
        above = [(values > limit).mean(axis=1) for limit in limits]
        out[rows] = np.column_stack([values.mean(axis=1), values.std(axis=1), quantiles, *above])
    return out
