"""Polygons in a plane: the model's own, or for the sphere one that keeps areas."""

import threading

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.gis._crs import LON_LAT, move
from geonngp.gis._projection import Projection, azimuthal_about
from geonngp.gis._vectors import mended

_MOST_LATTICE = 4e6
_PIECES = 200  # along a polygon's longer side, so that its edges bend with the projection


def _projected(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> Array:
    shapes, crs = np.asarray(polygons.geometry.array), polygons.crs or usual_crs
    bounds = shapely.bounds(shapes)
    sides = np.nan_to_num((bounds[:, 2:] - bounds[:, :2]).max(axis=1))
    shapes = shapely.segmentize(shapes, np.where(sides > 0, sides / _PIECES, 1))
    shapes = shapely.transform(shapes, lambda points: np.nan_to_num(projection.forward(points, crs), nan=1e30))
    if np.abs(shapely.get_coordinates(shapes)).max() >= 1e30:
        raise InputError(
            "The polygons cannot be projected to the model's CRS. Check their CRS, or cut them to the area."
        )
    return mended(shapes)


def _equal_area_plane(polygons: gpd.GeoDataFrame, crs: CRS | None) -> Projection:
    """A polygon in degrees cannot go around a pole, and one that is projected may."""
    west, south, east, north = np.nan_to_num(polygons.total_bounds)
    lattice = np.stack(np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9)), axis=-1).reshape(-1, 2)
    degrees = move(lattice, crs, LON_LAT)
    if crs is not None and crs.is_projected and np.isfinite(degrees).all() and (local := azimuthal_about(degrees)):
        return Projection(local)
    return _cylinder(float(np.nan_to_num(degrees[len(degrees) // 2, 0])))


def _cylinder(longitude: float) -> Projection:
    return Projection(CRS(f"+proj=cea +lon_0={longitude!r} +datum=WGS84"))


def region_of(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> "Region":
    """All of them as one. ``usual_crs`` is for polygons that carry none."""
    plane = _equal_area_plane(polygons, polygons.crs or usual_crs) if projection.sphere else projection
    return Region(shapely.union_all(_projected(polygons, usual_crs, plane)), plane, projection)


def regions_of(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> list["Region"]:
    """One for each."""
    if not projection.sphere:
        return [Region(shape, projection, projection) for shape in _projected(polygons, usual_crs, projection)]
    absent, nowhere = polygons.geometry.isna() | polygons.geometry.is_empty, Region(None, _cylinder(0.0), projection)
    return [nowhere if lost else region_of(polygons.iloc[[k]], usual_crs, projection) for k, lost in enumerate(absent)]


def hull_of(points: Array, projection: Projection) -> "Region":
    """Where points cover more than a hemisphere, that is the belt of their latitudes."""
    plane = projection
    if projection.sphere:
        degrees = projection.flat(points)
        local = azimuthal_about(degrees[:: len(degrees) // 2000 + 1])
        plane = Projection(local) if local else _cylinder(0.0)
        if local is None:
            corners = np.array([[-180, degrees[:, 1].min()], [180, degrees[:, 1].max()]])
            return Region(shapely.box(*plane.forward(corners, LON_LAT).ravel()), plane, projection)
        points = plane.forward(degrees, LON_LAT)
    return Region(shapely.convex_hull(shapely.linestrings(np.repeat(points, 2, axis=0))), plane, projection)


class Region:
    """A ``shape`` in a ``plane``, which threads can share. It takes and gives points in the model's coordinates."""

    def __init__(self, shape: shapely.Geometry, plane: Projection, projection: Projection) -> None:
        self.shape, self.plane, self._projection, self._lock = shape, plane, projection, threading.Lock()
        shapely.prepare(shape)

    def __reduce__(self) -> tuple[type["Region"], tuple[shapely.Geometry, Projection, Projection]]:
        return Region, (self.shape, self.plane, self._projection)

    def _lifted(self, flat: Array) -> Array:
        return self._projection.forward(flat, self.plane.crs) if self._projection.sphere else flat

    def outline(self) -> Array:
        """With any pole that it holds."""
        points = self._lifted(shapely.get_coordinates(shapely.segmentize(self.shape, self.shape.length / 200)))
        if not self._projection.sphere:
            return points
        rings = self._projection.forward(
            np.column_stack([np.tile([-179.9, -90, 0, 90, 179.9], 2), np.repeat([-89.99, 89.99], 5)]), LON_LAT
        )
        return np.vstack([points, rings[self.holds(rings)]])

    def step_for(self, count: int) -> float:
        """That of a lattice with about so many points inside."""
        return float(np.sqrt(max(self.shape.area / count, self.box_area() / _MOST_LATTICE)))

    def box_area(self) -> float:
        return float(
            np.prod(np.ptp(shapely.bounds(shapely.get_parts(self.shape)).reshape(-1, 2, 2), axis=1), axis=1).sum()
        )

    def lattice(self, step: float) -> Array:
        return self._lifted(_points_within(self.shape, step))

    def holds(self, points: Array) -> Array:
        if self._projection.sphere:
            points = self._projection.backward(points, self.plane.crs)
        points = points[:, :2]
        finite = np.isfinite(points.sum(axis=1))
        if not finite.any():
            return finite
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        with self._lock:  # a prepared geometry builds its index as it goes
            if (high > low).all():
                box = shapely.box(*low, *high)
                if not self.shape.intersects(box):
                    return np.zeros(len(points), bool)
                if self.shape.contains(box):
                    return finite
            return shapely.intersects_xy(self.shape, *points.T)


def _points_within(shape: shapely.Geometry, step: float) -> Array:
    """The centres of a lattice that fall in a polygon, or one point of it if none does."""
    found = [np.empty((0, 2))]
    for part in shapely.get_parts(shape):
        axes = (
            np.arange(np.floor(low / step), high / step) + 0.5 for low, high in zip(part.bounds[:2], part.bounds[2:])
        )
        lattice = step * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        found.append(lattice[shapely.contains_xy(part, *lattice.T)])
    points = np.vstack(found)
    return points if len(points) else shapely.get_coordinates(shapely.point_on_surface(shape))
