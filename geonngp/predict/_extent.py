"""Which pixels and bands a map has: its grid, its mask, and its periods or depths."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS
from scipy.spatial import cKDTree

from geonngp._errors import InputError, number
from geonngp._types import Array
from geonngp.io._crs import as_crs, move
from geonngp.io._grid import Grid
from geonngp.io._regions import Region, hull_of, region_of
from geonngp.io._vectors import read_polygons
from geonngp.io.rasters._raster import Raster, as_raster, open_source
from geonngp.model.data._covariates import Places
from geonngp.model.data._periods import as_column
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._syntax import focal_parts
from geonngp.predict._inputs import Inputs, too_far

_DEFAULT_PIXELS = 500
_ALL_AROUND = 300.0  # degrees of longitude, beyond which a map of the sphere goes all the way


def choose_region(data: TrainingData, mask: Any) -> Region | None:
    if mask is None:
        return None
    if isinstance(mask, str) and mask == "hull":
        region = hull_of(_observed(data), data.projection)
        if not region.shape.area > 0:
            raise InputError("The sites lie on a line, so their hull has no area. Give polygons as the mask.")
        return region
    if isinstance(mask, Region):
        return mask
    region = region_of(read_polygons(mask), data.data_crs, data.projection)
    if data.design.varying and too_far(
        data, np.array(region.distance_to(cKDTree(_observed(data), balanced_tree=False)))
    ):
        raise InputError("The mask lies far from every plot, where the fit knows nothing. Check its CRS.")
    return region


def degrees(resolution: Any) -> float:
    if (size := number(resolution, "resolution", 0)) > 90:
        raise InputError(
            f"resolution={size:g} is in degrees, as this fit is on the sphere. Give one such as 0.5, or for a map in "
            "metres a projected crs=."
        )
    return size


def _observed(data: TrainingData) -> Array:
    return data.observed_places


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
    outline = _observed(data) if region is None else region.outline()
    names = [
        name
        for name, raster in inputs.source.rasters.items()
        if isinstance(raster, Raster) and name in {focal_parts(each)[0] for each in inputs.names}
    ]
    if resolution is None and crs is None and names:
        grid = min((inputs.source.reader(name).source.grid for name in names), key=partial(_pixel_side, data))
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


class Slices(NamedTuple):
    name: str | None  # of the column, or None where there is no such axis
    periods: list[int]
    values: list[float] | None  # along the axis
    labels: list[str] | None
    coordinate: Array | None  # for xarray

    @property
    def dimension(self) -> str:
        return "time" if self.values is None else str(self.name)

    def cell(self, band: int) -> Any:
        """Return a band's value for a table."""
        assert self.labels is not None and self.coordinate is not None
        return self.labels[band] if self.values is None else self.coordinate[band]

    def places(self, points: Array, crs: CRS | None, band: int) -> Places:
        if self.values is None:
            return Places(points, crs, None, np.full(len(points), self.periods[band]))
        return Places(points, crs, along=np.full(len(points), self.values[band]))


def choose_slices(data: TrainingData, times: Any, at: Any) -> Slices:
    periods, along = data.design.periods, data.design.along
    if periods is None and times is not None:
        raise InputError(
            f"times= needs a fit with time=. {'For one with along=, write at=.' if along else 'Leave it out.'}"
        )
    if along is None and at is not None:
        raise InputError(
            f"at= needs a fit with along=. {'For one with time=, write times=.' if periods else 'Leave it out.'}"
        )
    if along is not None:
        values = np.empty(0) if at is None else along.locate(as_column(at, "at"))
        if not len(values) or np.isnan(values).any():
            ends = [along.label(each) for each in (along.low, along.high)]
            example = f"'{ends[0]}'" if along.dates else ends[0]
            raise InputError(
                f"This fit changes along {along.column!r}, so say where with at={example}, or with a list. The data "
                f"run from {ends[0]} to {ends[1]}."
            )
        chosen = list(dict.fromkeys(values.tolist()))
        return Slices(along.column, [0] * len(chosen), chosen, list(map(along.label, chosen)), along.coordinate(chosen))
    if periods is None:
        return Slices(None, [0], None, None, None)
    found = np.arange(periods.count) if times is None else periods.locate(as_column(times))
    if not len(found) or np.isnan(found).any():
        raise InputError(f"times= is empty or has a missing value. Name periods, such as {periods.label(0)!r}.")
    own = list(dict.fromkeys(found.astype(int).tolist()))
    return Slices(data.time, own, None, list(map(periods.label, own)), periods.coordinate(own))


def typical_along(data: TrainingData) -> float:
    """Return a value in the middle of the data, which some rows have."""
    return float(np.quantile(data.sites[data.rows.site, -1], 0.5, method="lower"))
