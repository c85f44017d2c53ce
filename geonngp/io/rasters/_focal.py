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
from geonngp.io._crs import move
from geonngp.io._grid import Grid
from geonngp.io.rasters._raster import RasterReader

_BLOCK, _CACHED = 256, 8
_MOST_DEGREES = 2.0  # of a block on a geographic grid, over which a cell's width is taken as constant
_REACH, _WIDEST = 4.0, 400  # in sds; the largest sd, in cells


class Focal:
    """Cells with no data, and all beyond the edge, are left out of a mean. They have none of their own."""

    def __init__(self, name: str, reader: RasterReader, band: int, metres: float) -> None:
        self._name, self._reader, self._source, self._band, self._metres = name, reader, reader.source, band, metres
        grid = reader.source.grid
        self._side = _BLOCK
        self._global = grid.turn is not None and abs(grid.transform.a) * (grid.shape[1] + 0.01) >= grid.turn
        if grid.crs is not None and grid.crs.is_geographic:
            self._side = int(np.clip(_MOST_DEGREES / np.sqrt(abs(grid.transform.determinant)), 8, _BLOCK))
        self._block = lru_cache(_CACHED)(self._smoothed)

    def _smoothed(self, top: int, left: int) -> Array:
        from scipy.signal import fftconvolve

        corner, shape = np.array([top, left]), np.array(self._source.grid.shape)
        end = np.minimum(corner + self._side, shape)
        sds = self._metres / np.maximum(cell_size(self._source.grid, *(corner + end) / 2), 1e-9)
        # Toward a pole any width spans many columns, but only in a few rows, so there the rows alone count.
        if not (np.minimum(sds, shape)[: 1 if self._source.grid.turn else 2] <= _WIDEST).all():
            raise InputError(
                f"{self._name} reaches over {_WIDEST} cells of its raster. Use fewer metres, or a coarser raster."
            )
        reach = np.minimum(np.ceil(_REACH * sds), shape).astype(int)
        first, last = np.maximum(corner - reach, 0), np.minimum(end + reach, shape)
        if self._global:
            reach[1] = min(reach[1], (shape[1] - 1) // 2)
            first[1], last[1] = left - reach[1], end[1] + reach[1]
        values = self._around(slice(int(first[0]), int(last[0])), np.arange(first[1], last[1]))
        values = self._reader.without_codes(values, self._band)
        known = np.isfinite(values)
        level = np.median(values[known]) if known.any() else 0.0
        sums = np.array([np.where(known, values - level, 0), known])
        for axis, (sd, half) in enumerate(zip(sds, reach)):
            weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sd) ** 2)
            sums = fftconvolve(sums, np.expand_dims(weights, (0, 2 - axis)), "same", axes=axis + 1)
        means = np.where(known, level + sums[0] / np.where(known, sums[1], 1), np.nan)
        return means[top - first[0] : end[0] - first[0], left - first[1] : end[1] - first[1]].copy()

    def _around(self, rows: slice, columns: Array) -> Array:
        """Read a window whose columns may go on past either edge of the globe."""
        period = round(self._source.grid.turn / abs(self._source.grid.transform.a)) if self._global else None  # type: ignore[operator]
        columns = columns % period if period else columns
        runs = np.split(columns, np.flatnonzero(np.diff(columns) < 0) + 1)
        return np.hstack(
            [self._source.window(self._band, (rows, slice(int(run[0]), int(run[-1]) + 1))) for run in runs]
        )

    def values(self, positions: Array) -> Array:
        """Return the focal mean at the cell that holds each fractional (column, row)."""
        cells, values = np.floor(positions[:, ::-1]), np.full(len(positions), np.nan)
        inside = np.flatnonzero(((cells >= 0) & (cells < self._source.grid.shape)).all(axis=1))
        blocks, within = np.divmod(cells[inside].astype(np.int64), self._side)
        for (row, column), own in pd.DataFrame(blocks).groupby([0, 1]).indices.items():
            checkpoint()
            values[inside[own]] = self._block(int(row) * self._side, int(column) * self._side)[*within[own].T]
        return values


def cell_size(grid: Grid, row: float, column: float) -> Array:
    """Measure from one row to the next, and from one column to the next."""
    row = float(np.clip(row, 1, max(grid.shape[0] - 1, 1))) if grid.turn else row  # so that no step passes a pole
    places = grid.places(np.array([column, column, column + 1]) - 0.5, np.array([row, row + 1, row]) - 0.5)
    if grid.crs is None or grid.crs.geodetic_crs is None:
        return np.linalg.norm(places[1:] - places[0], axis=1)
    places = move(places, grid.crs, CRS(4326))
    return np.array(Geod(ellps="WGS84").inv(*places[[0, 0]].T, *places[1:].T)[2])
