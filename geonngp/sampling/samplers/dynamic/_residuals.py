"""Compiled passes over the rows of a dynamic model."""

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled


@compiled
def residuals_of(
    site: Array, period: Array, y: Array, fixed: Array, beta: Array, lasting: Array, surface: Array
) -> Array:
    out = np.empty(len(y))
    for row in range(len(y)):
        value = y[row] - lasting[site[row]] - surface[site[row], period[row]]
        for j in range(fixed.shape[1]):
            value -= fixed[row, j] * beta[period[row], j]
        out[row] = value
    return out


@compiled
def add_normal_equations(period: Array, fixed: Array, precisions: Array, y: Array, grams: Array, pulls: Array) -> None:
    """Each period's X'HX and X'Hy."""
    for row in range(len(y)):
        for j in range(fixed.shape[1]):
            weighted = precisions[row] * fixed[row, j]
            pulls[period[row], j] += weighted * y[row]
            for k in range(fixed.shape[1]):
                grams[period[row], j, k] += weighted * fixed[row, k]
