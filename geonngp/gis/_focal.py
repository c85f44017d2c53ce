"""A raster's Gaussian-weighted mean around each of its cells.

It is worked out in blocks that are fixed to the raster, so a place has one value however it is asked for.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from pyproj import CRS, Geod

from geonngp._errors import InputError
from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.gis._crs import move
from geonngp.gis._grid import Grid
from geonngp.gis.sources._source import Source

_BLOCK, _CACHED = 256, 8
_MOST_DEGREES = 2.0  # of a block on a geographic grid, over which a cell's width is taken as constant
_REACH, _WIDEST = 4.0, 400  # in sds; the largest sd, in cells


class Focal:
    """Cells with no data, and all beyond the edge, are left out of a mean. They have none of their own."""

    def __init__(self, name: str, source: Source, band: int, metres: float) -> None:
        self._name, self._source, self._band, self._metres, grid = name, source, band, metres, source.grid
        self._side = _BLOCK
        if grid.crs is not None and grid.crs.is_geographic:
            self._side = int(np.clip(_MOST_DEGREES / np.sqrt(abs(grid.transform.determinant)), 8, _BLOCK))
        self._block = lru_cache(_CACHED)(self._smoothed)

    def _smoothed(self, top: int, left: int) -> Array:
        from scipy.signal import fftconvolve

        corner, shape = np.array([top, left]), np.array(self._source.grid.shape)
        end = np.minimum(corner + self._side, shape)
        sds = self._metres / cell_size(self._source.grid, *(corner + end) / 2)
        if not (np.minimum(sds, shape) <= _WIDEST).all():
            raise InputError(
                f"{self._name} reaches over {_WIDEST} cells of its raster. Use fewer metres, or a coarser raster."
            )
        reach = np.minimum(np.ceil(_REACH * sds), shape).astype(int)
        first, last = np.maximum(corner - reach, 0), np.minimum(end + reach, shape)
        values = self._source.window(
            self._band, (slice(int(first[0]), int(last[0])), slice(int(first[1]), int(last[1])))
        )
        known = np.isfinite(values)
        level = np.median(values[known]) if known.any() else 0.0
        sums = np.array([np.where(known, values - level, 0), known])
        for axis, (sd, half) in enumerate(zip(sds, reach)):
            weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sd) ** 2)
            sums = fftconvolve(sums, np.expand_dims(weights, (0, 2 - axis)), "same", axes=axis + 1)
        means = np.where(known, level + sums[0] / np.where(known, sums[1], 1), np.nan)
        return means[top - first[0] : end[0] - first[0], left - first[1] : end[1] - first[1]].copy()

    def values(self, positions: Array) -> Array:
        """At the cell that holds each fractional (column, row)."""
        cells, values = np.floor(positions[:, ::-1]), np.full(len(positions), np.nan)
        inside = np.flatnonzero(((cells >= 0) & (cells < self._source.grid.shape)).all(axis=1))
        blocks, within = np.divmod(cells[inside].astype(np.int64), self._side)
        for (row, column), own in pd.DataFrame(blocks).groupby([0, 1]).indices.items():
            checkpoint()
            values[inside[own]] = self._block(int(row) * self._side, int(column) * self._side)[*within[own].T]
        return values


def cell_size(grid: Grid, row: float, column: float) -> Array:
    """From one row to the next, and from one column to the next."""
    places = grid.places(np.array([column, column, column + 1]) - 0.5, np.array([row, row + 1, row]) - 0.5)
    if grid.crs is None or grid.crs.geodetic_crs is None:
        return np.linalg.norm(places[1:] - places[0], axis=1)
    places = move(places, grid.crs, CRS(4326))
    return np.array(Geod(ellps="WGS84").inv(*places[[0, 0]].T, *places[1:].T)[2])
