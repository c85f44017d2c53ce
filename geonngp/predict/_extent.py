"""Which pixels and bands a map has: its grid, its mask, and its periods or depths."""

from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr
from pyproj import CRS
from scipy.spatial import cKDTree

from geonngp._errors import InputError, number
from geonngp._types import Array
from geonngp.io._crs import as_crs, move
from geonngp.io._grid import Grid
from geonngp.io._regions import Region, hull_of, region_of, rough_hull_of
from geonngp.io._vectors import read_polygons
from geonngp.io.rasters._raster import Raster, as_raster, open_source
from geonngp.model.data._covariates import Places
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._syntax import focal_parts
from geonngp.predict._inputs import Inputs, too_far

_DEFAULT_PIXELS, _EDGE_POINTS = 500, 20
_ALL_AROUND = 300.0  # degrees of longitude, beyond which a map of the sphere goes all the way


def choose_region(data: TrainingData, mask: Any) -> Region | None:
    if mask is None:
        return None
    if isinstance(mask, str) and mask == "hull":
        region = hull_of(data.observed_places, data.projection)
        if not region.shape.area > 0:
            raise InputError("The sites lie on a line, so their hull has no area. Give polygons as the mask.")
        return region
    if isinstance(mask, Region):
        return mask
    region = region_of(read_polygons(mask), data.data_crs, data.projection)
    if data.design.varying and too_far(
        data, np.array(region.distance_to(cKDTree(data.observed_places, balanced_tree=False)))
    ):
        raise InputError("The mask lies far from every plot, where the fit knows nothing. Check its CRS.")
    return region


def study_area(data: TrainingData, grids: list[Grid]) -> Region:
    """Return the area that the rasters share, unless they reach far beyond the plots; and else a box around the plots.

    The box lies on a coarse lattice, so that it gives no plot's place away.
    """
    rough, shapes = rough_hull_of(data.observed_places, data.projection), []
    for grid in grids if not data.projection.sphere else ():
        corners = shapely.segmentize(shapely.box(0, 0, *grid.shape[::-1]), max(grid.shape) / _EDGE_POINTS)
        outline = data.projection.forward(grid.places(*shapely.get_coordinates(corners).T), grid.crs)
        shapes += [shapely.make_valid(shapely.Polygon(outline))] if np.isfinite(outline).all() else []
    shared = shapely.intersection_all(shapes) if shapes else shapely.Polygon()
    away = np.abs(shapely.get_coordinates(shared) - data.places[:, :2].mean(axis=0)).max(initial=0)
    near = shared.area > 0 and not too_far(data, away)
    return Region(
        shared if near else rough.shape if data.projection.sphere else rough.shape.envelope,
        rough.plane,
        data.projection,
    )


def degrees(resolution: Any) -> float:
    if (size := number(resolution, "resolution", 0)) > 90:
        raise InputError(
            f"resolution={size:g} is in degrees, as this fit is on the sphere. Give one such as 0.5, or for a map in "
            "metres a projected crs=."
        )
    return size


def choose_grid(
    data: TrainingData,
    inputs: Inputs,
    region: Region | None,
    like: Any = None,
    resolution: Any = None,
    bounds: Any = None,
    crs: Any = None,
) -> Grid:
    """Choose the grid: ``like``, else by ``resolution``, else the finest raster's, else about 500 pixels across.

    ``bounds`` and ``resolution`` are in the map's CRS. Without bounds the map covers the mask, or else the sites.
    """
    corners = None if bounds is None else _corners(bounds)
    if like is not None:
        if resolution is not None or crs is not None:
            raise InputError("like= sets the resolution and the CRS. Leave those out, or leave like= out.")
        like = next(iter(like.data_vars.values())) if isinstance(like, xr.Dataset) else like
        grid = open_source(as_raster(like))[0].grid
        move(np.empty((0, 2)), grid.crs, data.projection.crs)
        return (grid if corners is None else grid.around(corners, 0)).checked()

    target: CRS | None = data.projection.crs if crs is None else as_crs(crs)
    outline = data.observed_places if region is None else region.outline()
    if resolution is None and crs is None and (grids := raster_grids(inputs)):
        grid = min(grids, key=partial(_pixel_side, data))
        if corners is None:
            return grid.around(_unwrapped(data.projection.backward(outline, grid.crs), grid.crs), 1e-3).checked()
        lattice = np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], 21).T), axis=-1).reshape(-1, 2)
        return grid.around(_unwrapped(move(lattice, target, grid.crs), grid.crs), 0).checked()

    points = _unwrapped(data.projection.backward(outline, target), target) if corners is None else corners
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    globe = data.projection.sphere and target is not None and target.is_geographic
    if globe and corners is None and high[0] - low[0] > _ALL_AROUND:
        low[0], high[0] = -180, 180
    if resolution is None:
        resolution = float(f"{(high - low).max() / _DEFAULT_PIXELS:.2g}") or 1.0
    size = degrees(resolution) if globe else number(resolution, "resolution", 0)
    margin = 1e-6 * size * (corners is None and not globe)
    return Grid.covering((*(low - margin), *(high + margin)), size, target, snap=corners is None)


def raster_grids(inputs: Inputs, places: Places | None = None) -> list[Grid]:
    """Return the grids of the rasters that a prediction reads."""
    source = inputs.source
    used = {focal_parts(each)[0] for each in inputs.names if places is None or source.column(each, places) is None}
    names = [name for name, raster in source.rasters.items() if isinstance(raster, Raster) and name in used]
    return [source.reader(name).source.grid for name in names]


def finest_pixel(data: TrainingData, grids: list[Grid]) -> float:
    return min((_pixel_side(data, grid) for grid in grids), default=np.inf)


def _pixel_side(data: TrainingData, grid: Grid) -> float:
    """Measure it at the first site, to two digits, so that grids that are about alike go by their order."""
    ((column, row),) = grid.positions(data.projection.backward(data.sites[:1], grid.crs))
    corner, *ends = data.projection.forward(
        grid.places(column + np.array([0, 1, 0]), row + np.array([0, 0, 1])), grid.crs
    )
    sides = np.array(ends) - corner
    return float(f"{np.nan_to_num(abs(np.linalg.det(sides @ sides.T)) ** 0.25, nan=np.inf):.2g}")


def _unwrapped(points: Array, crs: CRS | None) -> Array:
    """Let longitudes that straddle the antimeridian run on past 180."""
    if crs is not None and crs.is_geographic and np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 180:
        return np.column_stack([points[:, 0] % 360, points[:, 1]])
    return points


def _corners(bounds: Any) -> Array:
    values = np.ravel(bounds).tolist()
    corners = np.array([number(value, "bounds") for value in values])
    if len(values) != 4 or not (corners[2:] > corners[:2]).all():
        raise InputError(f"bounds={bounds!r} cannot be used. Give (west, south, east, north), in the map's CRS.")
    return corners.reshape(2, 2)
