"""A raster of counts, such as people, cut by polygons. Each cell is shared out by area, so the sum is kept."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.rasters._raster import RasterReader

_TILE = 512


def counts_inside(reader: RasterReader, shape: shapely.Geometry) -> Iterator[tuple[Array, Array, Array]]:
    """Yield, tile by tile, the cells that a polygon in (column, row) coordinates touches.

    Each has a position inside the polygon, the share of its area that is inside, and its value, which may be NaN.
    """
    if reader.band is None:
        raise reader.band_error()
    grid = reader.source.grid
    low, high = np.clip([np.floor(shape.bounds[:2]), np.ceil(shape.bounds[2:])], 0, grid.shape[::-1]).astype(int)
    for rows, columns in replace(grid, shape=tuple((high - low)[::-1])).tiles(_TILE):
        (left, top), (right, bottom) = low + [columns.start, rows.start], low + [columns.stop, rows.stop]
        parts = shapely.get_parts(shape.intersection(shapely.box(left, top, right, bottom)))
        if not (piece := shapely.multipolygons(parts[shapely.area(parts) > 0])) or piece.is_empty:
            continue
        size, frame = (bottom - top, right - left), Affine.translation(left, top)
        edge = rasterize([piece.boundary], size, transform=frame, all_touched=True, dtype="uint8") > 0
        cells = np.nonzero(edge | rasterize([piece], size, transform=frame, dtype="uint8"))
        corners, cut = np.column_stack(cells[::-1]) + [left, top], edge[cells]
        pieces = shapely.intersection(shapely.box(*corners[cut].T, *(corners[cut] + 1).T), piece)
        positions, shares = corners + 0.5, np.ones(len(corners))
        shares[cut] = shapely.area(pieces)
        positions[cut & (shares > 0)] = shapely.get_coordinates(shapely.point_on_surface(pieces[shares[cut] > 0]))
        values = reader.source.window(reader.band, (slice(top, bottom), slice(left, right)), cells)
        if (negative := values < 0).any():  # a large count is a town, and no code
            values[negative] = reader.without_codes(values, reader.band, likely=False)[negative]
        if (values[shares > 0] < 0).any():
            raise InputError(
                f"The raster of weights has negative values, down to {np.nanmin(values):g}. If that means no data, "
                "say so with gn.Raster(path, nodata=). Weights must be counts, such as of people."
            )
        yield positions[shares > 0], shares[shares > 0], values[shares > 0]
