"""Summaries of a prediction that is not a mixture of normals, from evenly spread replicates of each draw.

Every place uses the same scores, so a map has no speckle and does not depend on how it is cut into tiles.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.kriging._mixture_quantiles import levels_among_amounts
from geonngp.model.observations._predictive import Predictive, WithZeros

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
        uniforms, self._zeros = even_uniforms(draws), predictive if isinstance(predictive, WithZeros) else None
        self._scores = ndtri(uniforms[:2, None])  # the second serves a second part, where no chance is added to η
        self._value = (self._zeros.amounts if self._zeros else predictive).simulator(uniforms[1:])

    def summarise(self, means: Array, variances: Array, levels: Array, limits: Array) -> Array:
        """Columns: mean, sd, each quantile, and the chance above each limit."""
        out = np.empty((means.shape[-2], 2 + len(levels) + len(limits)))
        for start in range(0, len(out), _CHUNK):
            rows = slice(start, start + _CHUNK)
            mean, variance, chance = means[..., rows, :], variances[..., rows, :], np.ones(len(out[rows]))
            if self._zeros:  # the amounts are independent of presence, so its chance is mixed in exactly
                chance, mean, variance = self._zeros.chance(mean, variance), mean[1], variance[1]
            scores = self._scores if mean.ndim == 3 else self._scores[0]
            values = self._value(mean[..., None, :] + np.sqrt(variance[..., None, :]) * scores).reshape(len(chance), -1)
            values.sort(axis=1)
            among = levels_among_amounts(levels, chance)
            above = [chance * (values > limit).mean(axis=1) + (1 - chance if limit < 0 else 0) for limit in limits]
            typical = values.mean(axis=1)
            sd = np.sqrt(chance * (values.var(axis=1) + (1 - chance) * typical**2))
            out[rows] = np.column_stack(
                [chance * typical, sd, np.where(among > 0, _quantiles(values, among), 0), *above]
            )
        return out


def _quantiles(ordered: Array, levels: Array) -> Array:
    """Each row has levels of its own."""
    place = np.clip(levels * ordered.shape[1] - 0.5, 0, ordered.shape[1] - 1)
    low, high = (np.take_along_axis(ordered, index(place).astype(int), axis=1) for index in (np.floor, np.ceil))
    return low + place % 1 * (high - low)
