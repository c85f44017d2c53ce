"""Polar coordinates for standard deviations whose squares add up in the data.

A surface that is rough at the spacing of the sites looks like a nugget. The data then pin down the sum of the two
variances and not their shares, so the posterior is a thin arc. In the log of the radius and the probits of the angles,
it is straight, and ends in short tails.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from geonngp._types import Array
from geonngp.model._scalar import exponential_quantile

_RIGHT_ANGLE = np.pi / 2


class Polar(NamedTuple):
    """Each standard deviation is its size times the `exponential_quantile` of its block's coordinate."""

    places: list[int]  # among θ's coordinates: that of the radius, and then one for each angle
    sizes: Array

    def to_blocks(self, polar: Array) -> tuple[Array, Array]:
        """Return the blocks' coordinates for rows of these, and the log of the Jacobian."""
        probits = polar[:, 1:]
        sines, cosines = np.sin(_RIGHT_ANGLE * ndtr([probits, -probits]))
        left = np.exp(polar[:, :1]) * cosines.cumprod(axis=1)
        before = left / cosines
        sds = np.concatenate([left[:, -1:], before * sines], axis=1) / self.sizes
        x = -ndtri_exp(-sds)
        return x, polar[:, 0] + (np.log(before) - probits**2 / 2).sum(axis=1) - (sds - x**2 / 2).sum(axis=1)

    def from_blocks(self, x: Array) -> Array:
        sds = self.sizes * exponential_quantile(x)
        before = np.sqrt(sds[:, :1] ** 2 + (sds[:, :0:-1] ** 2).cumsum(axis=1)[:, ::-1])
        shares = np.clip(np.arcsin(np.minimum(sds[:, 1:] / before, 1)) / _RIGHT_ANGLE, 1e-12, 1 - 1e-12)
        return np.column_stack([np.log(before[:, 0]), ndtri(shares)])
