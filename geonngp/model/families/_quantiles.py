"""Quantile functions that are quick enough for every pixel of a map."""

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled

_NORMAL_RATE = 40.0  # from here on Giles's (2016) expansion gives a Poisson's quantile, or rarely the count beside it


def poisson_quantile(uniforms: Array, scores: Array, rates: Array) -> Array:
    """Invert the Poisson distribution function.

    ``scores`` are the normal quantiles of the uniforms. Both have the shape of the rates' last axes.
    """
    counts, rates = np.empty(rates.shape), np.ascontiguousarray(rates, float)
    _poisson_quantiles(np.ravel(uniforms), np.ravel(scores), rates.ravel(), np.exp(-rates).ravel(), counts.ravel())
    return counts


@compiled
def _poisson_quantiles(uniforms: Array, scores: Array, rates: Array, zeros: Array, out: Array) -> None:
    inverses = 1 / np.arange(1.0, 4 * _NORMAL_RATE)
    for start in range(0, len(rates), len(uniforms)):
        for j in range(len(uniforms)):
            rate, probability, count = rates[start + j], zeros[start + j], 0
            if rate > _NORMAL_RATE:
                w, sd = scores[j], np.sqrt(rate)
                out[start + j] = max(np.floor(rate + sd * w + (2 + w * w) / 6 - w * (2 + w * w) / (72 * sd)), 0.0)
                continue
            left = uniforms[j] - probability
            while left > 0 and count < len(inverses):
                probability *= rate * inverses[count]
                left, count = left - probability, count + 1
            out[start + j] = count


def sorted_quantiles(ordered: Array, levels: Array) -> Array:
    """Return Hazen's quantiles of rows that are sorted, as (rows, levels)."""
    place = np.clip(levels * ordered.shape[1] - 0.5, 0, ordered.shape[1] - 1)
    low, high = (ordered[:, index(place).astype(int)] for index in (np.floor, np.ceil))
    return low + place % 1 * (high - low)
