"""Quantile functions that are quick enough for every pixel of a map."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array

_NORMAL_RATE = 40.0  # from here on a corrected normal gives a Poisson's quantile to within a count in its far tails


class Lookup:
    """A dear function of a whole number and of fixed arrays of this ``shape``, such as a map's uniforms.

    Where many places share those arrays, its value for each number is worked out once.
    """

    def __init__(self, function: Callable[[Array], Array], shape: tuple[int, ...], keys: int) -> None:
        self._function, self._shape, self._keys = function, shape, keys
        self._table, self._known = np.empty((0, *shape)), np.zeros(keys, bool)

    def __call__(self, keys: Array) -> Array:
        if keys.shape == self._shape:
            return self._function(keys)
        if not len(self._table):
            self._table = np.empty((self._keys, *self._shape))
        for key in np.flatnonzero((np.bincount(keys.ravel(), minlength=self._keys) > 0) & ~self._known):
            self._table[key], self._known[key] = self._function(np.array(key)), True
        size = self._table[0].size
        return self._table.ravel()[keys * size + np.arange(size).reshape(self._shape)]


def poisson_quantile(uniforms: Array, scores: Array, rates: Array) -> Array:
    """``scores`` are the normal quantiles of the uniforms."""
    large = rates > _NORMAL_RATE
    counts, chances = np.zeros(rates.size), np.exp(-rates)
    left = (uniforms - chances).ravel()
    active = np.flatnonzero((left > 0) & ~large.ravel())
    left, chances, own, count = left[active], chances.ravel()[active], rates.ravel()[active], 0
    while len(active) and count < 4 * _NORMAL_RATE:
        count += 1
        counts[active], chances = count, chances * own / count
        left -= chances
        if not (going := left > 0).all():
            active, left, chances, own = active[going], left[going], chances[going], own[going]
    exact = counts.reshape(rates.shape)
    if not large.any():
        return exact
    return np.where(large, np.maximum(np.rint(rates + np.sqrt(rates) * scores + (scores**2 - 1) / 6), 0), exact)


def large_gamma_quantile(shapes: Array, scores: Array) -> Array:
    """Wilson and Hilferty's."""
    return shapes * np.maximum(1 - 1 / (9 * shapes) + scores / (3 * np.sqrt(shapes)), 0) ** 3
