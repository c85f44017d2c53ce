"""Summaries of a prediction that is not a mixture of normals, from evenly spread replicates of each draw.

Every place uses the same scores, so a map has no speckle and does not depend on how it is cut into tiles.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.model.observations._predictive import Predictive, Simulated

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
        self._scores = ndtri(uniforms[:2, None])  # the second serves a second part, where no chance is added to η
        self._value = predictive.simulator(uniforms[1:])
        self._whole = isinstance(predictive, Simulated) and predictive.whole

    def summarise(self, means: Array, variances: Array, levels: Array, limits: Array) -> Array:
        """Columns: mean, sd, each quantile, and the chance above each limit."""
        out = np.empty((means.shape[-2], 2 + len(levels) + len(limits)))
        scores = self._scores if means.ndim == 3 else self._scores[0]
        for start in range(0, len(out), _CHUNK):
            rows = slice(start, start + _CHUNK)
            values = self._value(means[..., rows, None, :] + np.sqrt(variances[..., rows, None, :]) * scores)
            values = values.reshape(len(out[rows]), -1)
            values.sort(axis=1)
            above = [(values > limit).mean(axis=1) for limit in limits]
            quantiles = np.floor(_quantiles(values, levels)) if self._whole else _quantiles(values, levels)
            out[rows] = np.column_stack([values.mean(axis=1), values.std(axis=1), quantiles, *above])
        return out


def _quantiles(ordered: Array, levels: Array) -> Array:
    place = np.clip(levels * ordered.shape[1] - 0.5, 0, ordered.shape[1] - 1)
    low, high = (ordered[:, index(place).astype(int)] for index in (np.floor, np.ceil))
    return low + place % 1 * (high - low)
