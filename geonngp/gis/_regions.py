"""Polygons in the model's plane."""

import threading

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.gis._projection import Projection
from geonngp.gis._vectors import mended

_PIECES = 200  # along a polygon's longer side, so that its edges bend with the projection


def project_polygons(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> Array:
    """``usual_crs`` is for polygons that carry none."""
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


class Region:
    """A mask that threads can share."""

    def __init__(self, shape: shapely.Geometry) -> None:
        self.shape, self._lock = shape, threading.Lock()
        shapely.prepare(shape)

    def __reduce__(self) -> tuple[type["Region"], tuple[shapely.Geometry]]:
        return Region, (self.shape,)

    def holds(self, points: Array) -> Array:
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


def points_within(shape: shapely.Geometry, step: float) -> Array:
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
