"""The path of β over the periods, whose precision is banded."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from geonngp._types import Array, Rng


class Quadratic(NamedTuple):
    """The energy β'Pβ - 2β'pull + constant, with P's blocks on and below the diagonal."""

    diagonal: Array  # (periods, p, p)
    below: Array  # (periods - 1, p, p), each symmetric
    pull: Array  # (periods, p)
    constant: float

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(*(a + b for a, b in zip(self, other)))  # type: ignore[operator,arg-type]


def steps_energy(grams: Array, pulls: Array, constant: float, rho: float, first: float) -> Quadratic:
    """Expand an energy Σ d'Gd - 2d'pull + constant in the steps d_t = β_t - ρβ_(t-1), with d_0 = first · β_0."""
    diagonal, pull = grams.copy(), pulls.copy()
    diagonal[0] *= first**2
    pull[0] *= first
    diagonal[:-1] += rho**2 * grams[1:]
    pull[:-1] -= rho * pulls[1:]
    return Quadratic(diagonal, -rho * grams[1:], pull, constant)


def drift_energy(variances: Array, periods: int) -> Quadratic:
    grams = np.tile(np.diag(1 / variances), (periods, 1, 1))
    return steps_energy(grams, np.zeros(grams.shape[:2]), (periods - 1) * np.log(variances).sum(), 1.0, 0.0)


@cache
def _band_places(p: int) -> tuple[Array, Array, Array]:
    rows, columns = np.nonzero(np.arange(2 * p)[:, None] >= np.arange(p))
    return rows, columns, rows - columns


class Path:
    def __init__(self, energy: Quadratic) -> None:
        periods, p = self._shape = energy.pull.shape
        blocks, band = np.zeros((periods, 2 * p, p)), np.zeros((periods, p, 2 * p))
        blocks[:, :p], blocks[:-1, p:] = energy.diagonal, energy.below
        rows, columns, depths = _band_places(p)
        band[:, columns, depths] = blocks[:, rows, columns]
        self._root, failed = dpbtrf(band.reshape(-1, 2 * p).T, lower=1)
        self.log_integral = -np.inf
        if not failed:
            self._white = dtbtrs(self._root, energy.pull.ravel(), uplo="L")[0]
            self.log_integral = -0.5 * (energy.constant - self._white @ self._white) - np.log(self._root[0]).sum()

    def draw(self, rng: Rng) -> Array:
        white = self._white + rng.standard_normal(len(self._white))
        return dtbtrs(self._root, white, uplo="L", trans="T")[0].reshape(self._shape)
