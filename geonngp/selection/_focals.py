"""The means around each place that the user's rasters can give."""

import geopandas as gpd
import numpy as np

from geonngp._errors import Notes
from geonngp._types import Array
from geonngp.design._covariates import Covariates, Places
from geonngp.design._dataset import Dataset
from geonngp.design._syntax import focal_name, focal_parts
from geonngp.gis._focal import cell_size
from geonngp.gis._points import coordinates
from geonngp.gis._rasters import Raster

_CELLS = (2, 8, 32)  # their sds: from a plot's own surroundings to its landscape
_MOST_RASTERS, _MOST_PIXELS = 3, 25e6  # beyond these they cost more than the other candidates together
_WIDEST = 0.1  # of the extent: a wider mean is a trend, which the surface takes up


def focal_columns(table: gpd.GeoDataFrame, data: Dataset) -> dict[str, Array]:
    """At the table's rows, by the names of their terms. A raster that lacks a value at a fitted plot gives none."""
    design, source, found = data.design, Covariates(data.rasters, (), None, {}), dict[str, Array]()
    names = [name for name in design.spans if isinstance(data.rasters.get(name), Raster)]
    if len(names) > _MOST_RASTERS or any(focal_parts(name)[1] for name in design.covariates):
        return found
    for name in names:
        reader = source.reader(name)
        if reader.band is None or np.prod(reader.source.grid.shape, dtype=float) > _MOST_PIXELS:
            continue
        positions = reader.positions(data.points, table.crs)
        if np.isfinite(reader.sample(positions, reader.band, True)).all():
            side = cell_size(reader.source.grid, *np.median(positions, axis=0)[::-1]).max()
            terms = [
                focal_name(name, float(f"{cells * side:.2g}"))
                for cells in _CELLS
                if cells < _WIDEST * np.ptp(positions, axis=0).max()
            ]
            found |= source.values(terms, Places(coordinates(table), table.crs), Notes())
    return found
