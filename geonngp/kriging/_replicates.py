"""Summaries of a prediction that is not a mixture of normals, from evenly spread replicates of each draw.

Every place uses the same scores, so a map has no speckle and does not depend on how it is cut into tiles.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.model.observations._predictive import Predictive

_REPLICATES = 2000  # in all: a 95% limit is then within about a twentieth of a standard deviation
_CHUNK = 64  # points, whose replicates stay in cache
_STRIDES = ((np.sqrt(5) - 1) / 2, np.sqrt(2) - 1, np.sqrt(3) - 1)  # for η and the two uniforms: no two line up


@cache
def even_uniforms(draws: int) -> Array:
    """(3, replicates, draws). Each of the three is evenly spread, and each draw has some from every stretch."""
    each = -(-_REPLICATES // draws)
    places = np.argsort(np.argsort(np.outer(_STRIDES, np.arange(each * draws)) % 1))
    return (places.reshape(-1, draws, each).transpose(0, 2, 1) + 0.5) / (each * draws)


class Replicates:
    def __init__(self, predictive: Predictive, draws: int) -> None:
        uniforms = even_uniforms(draws)
        self._scores, self._value = ndtri(uniforms[0]), predictive.simulator(uniforms[1:])

    def summarise(self, means: Array, variances: Array, levels: Array, limits: Array) -> Array:
        """Columns: mean, sd, each quantile, and the chance above each limit."""
        out = np.empty((len(means), 2 + len(levels) + len(limits)))
        for start in range(0, len(means), _CHUNK):
            rows = slice(start, start + _CHUNK)
            values = self._value(means[rows, None] + np.sqrt(variances[rows, None]) * self._scores).reshape(
                -1, self._scores.size
            )
            values.sort(axis=1)
            quantiles = np.quantile(values, levels, axis=1, method="hazen").T
            above = [(values > limit).mean(axis=1) for limit in limits]
            out[rows] = np.column_stack([values.mean(axis=1), values.std(axis=1), quantiles, *above])
        return out
