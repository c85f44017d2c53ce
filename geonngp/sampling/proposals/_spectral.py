"""Spectral features of θ, which show it as the data see it: the log of the covariance of the coefficients at each scale
of distance, noise included.

By Whittle's approximation the log-likelihood is a sum over such bands, and nearly quadratic in these logarithms. That
holds along the bent ridges on which factors trade variance, and as a range grows beyond the study area.
"""

import numpy as np

from geonngp._types import Array
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.process._search import unique_rows
from geonngp.sampling.proposals._logarithm import logarithm

_FINEST = 5.0  # in site spacings: all that is finer than cells of this side makes one band
_WIDENING = 4.0  # from each band to the next: few bands, each with enough waves for its log to be nearly normal
_ROWS_PER_UNIT = 8  # that pin any other feature down to about 1
_LEAST_POWER = 1e-30
_CELL = 3.5  # √(4π): an area holds as many waves below the wave number k as it holds cells of the side _CELL / k
_LINK_NOISE = 0.3  # stands in for the nugget of binary data and counts


class Bands:
    """Of the scales of distance. The first holds all that is finer than so many site spacings."""

    def __init__(self, problem: Problem, finest: float, widening: float) -> None:
        self._space, rows, scales = problem.space, problem.rows, problem.space.scales
        count = 1 + max(int(np.log(scales.extent / (finest * scales.spacing)) / np.log(widening) + 0.5), 0)
        self._sides = finest * scales.spacing * widening ** np.arange(count)
        self._places = problem.graph.coordinates[:, :-1] if scales.along else problem.graph.coordinates
        self.wave_numbers = _CELL / self._sides
        self.counts = np.array([self.cells(band).max() + 1 for band in range(count)])  # of cells that hold a site
        self.waves = np.maximum(-np.diff([len(self._places), *self.counts, 1]), 1)  # the last are beyond every band
        self._known_noise = np.bincount(rows.outcome, rows.error_variance) / np.bincount(rows.outcome)

    def cells(self, band: int) -> Array:
        """Of each site."""
        return unique_rows(np.floor((self._places - self._places.min(axis=0)) / self._sides[band]))[2]

    def noise(self, parameters: Parameters) -> Array:
        """Of each outcome, in units of its scale."""
        if "noise" not in parameters:
            return np.full((len(parameters["rate"]), len(self._known_noise)), _LINK_NOISE)
        return (parameters["noise"] + self._known_noise) / self._space.scales.noise**2

    def power(self, parameters: Parameters, wave_numbers: Array) -> Array:
        """The covariance of the coefficients between each wave number and the one before, as (θ, bands, q, q)."""
        squared = (parameters["rate"][:, None] / wave_numbers[:, None]) ** 2
        finer = (squared / (1 + squared)) ** self._space.kernel.smoothness(parameters["shape"][:, None])
        (count, bands, q), loading = finer.shape, parameters["loading"] / self._space.scales.surfaces[:, None]
        squares = np.einsum("trk,tck->tkrc", loading, loading, order="C").reshape(count, q, q * q)
        return (np.diff(finer, axis=1, prepend=0) @ squares).reshape(count, bands, q, q)


class SpectralFeatures:
    def __init__(self, problem: Problem) -> None:
        self._space, self._bands, rows = problem.space, Bands(problem, _FINEST, _WIDENING), problem.rows
        self._waves = self._bands.waves[:-1]
        self._owners = np.eye(rows.outcome.max() + 1)[rows.outcome[np.abs(rows.varying).argmax(axis=0)]]
        self._rows = np.bincount(rows.outcome)

    def __call__(self, parameters: Parameters) -> Array:
        """Those logarithms, and the parameters that they leave out, each roughly in units of its standard error."""
        space, count, noise = self._space, len(parameters["rate"]), self._bands.noise(parameters)
        power = self._bands.power(parameters, self._bands.wave_numbers)
        diagonal = np.einsum("...ii->...i", power)
        white = noise + diagonal[:, 0] @ self._owners
        diagonal += ((white / self._rows) @ self._owners.T)[:, None] * self._waves[:, None]
        logs = logarithm(np.nan_to_num(power, posinf=0, neginf=0), _LEAST_POWER)[..., *np.tril_indices(space.q)]
        logs *= np.sqrt(self._waves / 2)[:, None]
        others = [space.stretch, *space.trend, *(block for block in space.own if block.name != "noise")]
        rest = np.hstack([block.features(parameters) for block in others]) * np.sqrt(self._waves.sum() / _ROWS_PER_UNIT)
        return np.hstack([logs.reshape(count, -1), np.log(white) * np.sqrt(self._rows / 2), rest])
