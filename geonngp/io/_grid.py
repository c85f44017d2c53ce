"""A grid of pixels: one immutable value that can be cut into tiles. A pixel stands for the point at its centre."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array

MAX_PIXELS = 1e10
Window = tuple[slice, slice]
Bounds = tuple[float, float, float, float]


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, int]
    transform: Affine
    crs: CRS | None

    @classmethod
    def covering(cls, bounds: Bounds, resolution: float, crs: CRS | None, snap: bool) -> "Grid":
        """Return a north-up grid over the bounds. With ``snap``, pixel edges lie on multiples of the resolution."""
        west, south, east, north = bounds
        _refuse_huge((east - west) / resolution + 1, (north - south) / resolution + 1)
        if snap:
            west, north = math.floor(west / resolution) * resolution, math.ceil(north / resolution) * resolution
        rows, columns = (max(math.ceil(length / resolution - 1e-9), 1) for length in (north - south, east - west))
        return cls((rows, columns), Affine(resolution, 0, west, 0, -resolution, north), crs)

    def checked(self) -> "Grid":
        _refuse_huge(*self.shape)
        return self

    @property
    def turn(self) -> float | None:
        """Return the length of one turn around the globe, where x is a longitude."""
        if self.crs is None or not self.crs.is_geographic:
            return None
        return round(2 * np.pi / self.crs.axis_info[0].unit_conversion_factor, 6)

    def positions(self, points: Array) -> Array:
        """Return the fractional (column, row) of points in this grid's CRS.

        Longitudes wrap into the grid's own span.
        """
        x, y = points.T
        if (turn := self.turn) is not None:
            west = self.corners()[:, 0].mean() - turn / 2
            x = np.where((x < west) | (x >= west + turn), (x - west) % turn + west, x)
        return self._positions(x, y)

    def _positions(self, x: Array, y: Array) -> Array:
        t = self.transform
        x, y = x - t.c, y - t.f
        return np.column_stack([t.e * x - t.b * y, t.a * y - t.d * x]) / t.determinant

    def places(self, columns: Array, rows: Array) -> Array:
        """Return the points at fractional columns and rows."""
        t = self.transform
        return np.stack([t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows], axis=-1).reshape(-1, 2)

    def corners(self) -> Array:
        return self.places(*np.meshgrid([0, self.shape[1]], [0, self.shape[0]]))

    def centers(self, window: Window) -> Array:
        return self.places(*np.meshgrid(*(np.arange(part.start, part.stop) + 0.5 for part in window[::-1])))

    def around(self, points: Array, margin: float) -> "Grid":
        """Return the part of this grid that holds the points, with a margin in pixels.

        Their longitudes must run without a jump. Where they cross the seam of a global grid, it goes on past its edge.
        """
        (x, y), least, most = points.T, np.zeros(2), np.array(self.shape[::-1], float)
        if (turn := self.turn) is not None:
            (west, east), edges = (np.nanmin(x), np.nanmax(x)), self.corners()[:, 0]
            slack = abs(self.transform.a) * 1e-6
            shifts = [
                k * turn
                for k in (0, 1, -1, 2, -2)
                if edges.min() + slack - east < k * turn < edges.max() - slack - west
            ]
            x = x + [*shifts, 0][0]
            if len(shifts) > 1 and east - west < turn:
                least[0], most[0] = -np.inf, np.inf
            elif len(shifts) > 1:
                x = np.where(np.arange(len(x)) % 2, edges.min(), edges.max())
        positions = self._positions(x, y)
        low = np.maximum(np.floor(np.nanmin(positions, axis=0) - margin + 1e-6), least)
        high = np.minimum(np.ceil(np.nanmax(positions, axis=0) + margin - 1e-6), most)
        if not (high > low).all():
            raise InputError(
                "The area asked for lies outside the raster whose grid is used. Check bounds=, or give resolution=."
            )
        t, ((x, y),) = self.transform, self.places(*low)
        return Grid((int(high[1] - low[1]), int(high[0] - low[0])), Affine(t.a, t.b, x, t.d, t.e, y), self.crs)

    def tile_count(self, size: int) -> int:
        return math.prod(-(-length // size) for length in self.shape)

    def tiles(self, size: int) -> Iterator[Window]:
        rows, columns = self.shape
        for top in range(0, rows, size):
            for left in range(0, columns, size):
                yield slice(top, min(top + size, rows)), slice(left, min(left + size, columns))

    def georeference(self, dataset: xr.Dataset) -> xr.Dataset:
        """Add coordinates, CRS and transform as rioxarray writes them."""
        import rioxarray  # noqa: F401  (registers .rio)

        t = self.transform
        if t.b == 0 and t.d == 0:
            rows, columns = (np.arange(length) + 0.5 for length in self.shape)
            dataset = dataset.assign_coords(x=t.c + t.a * columns, y=t.f + t.e * rows)
        dataset = dataset if self.crs is None else dataset.rio.write_crs(self.crs.to_wkt(), inplace=True)
        return dataset.rio.write_transform(t, inplace=True)


def _refuse_huge(width: float, height: float) -> None:
    if not width * height <= MAX_PIXELS:
        raise InputError(
            f"The map would have {width * height:.3g} pixels, and the limit is {MAX_PIXELS:.0e}. The resolution is in "
            "the units of the map's CRS, usually metres: check it, or map a smaller area with bounds=."
        )
