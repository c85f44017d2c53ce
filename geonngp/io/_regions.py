"""Polygons in a plane: the model's own, or for the sphere one that keeps areas."""

import threading
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
import shapely.affinity
from pyproj import CRS
from scipy.spatial import cKDTree

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io._crs import LON_LAT, crs_name, look_like_degrees, move
from geonngp.io._grid import Grid
from geonngp.io._projection import Projection, azimuthal_about
from geonngp.io._vectors import made_valid

_MOST_LATTICE, _ROUGH_CELLS = 4e6, 15
_PIECES = 200  # along a polygon's longer side, so that its edges bend with the projection
_NUDGE = 1e-10 * np.array([1, -0.618])  # of the coordinates' size, in a direction that no border takes
_LONGEST_EDGE = 270.0  # degrees of longitude: a longer edge goes the other way round, across the antimeridian
_WORLD_WIDE, _BELT_HEIGHT = 358.0, 10.0  # unless it is the side of a belt, as of a global raster's box


def _as_meant(polygons: gpd.GeoDataFrame, usual_crs: CRS | None) -> tuple[Array, CRS | None]:
    """Return valid shapes whose longitudes run without a jump, and their CRS."""
    shapes, crs = np.array(polygons.geometry.array), polygons.crs or usual_crs
    if crs is not None and crs.is_geographic:
        bounds = shapely.bounds(shapes)
        if (np.abs(bounds) > [720, 90.001, 720, 90.001]).any():
            raise InputError(f"The polygons are not in degrees, as {crs_name(crs)} is. Set the CRS that they are in.")
        for k in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > _LONGEST_EDGE):
            shapes[k] = shapely.GeometryCollection([_unwrapped(part) for part in shapely.get_parts(shapes[k])])
    elif (
        crs is not None
        and (corners := shapely.get_coordinates(shapes)).any()
        and look_like_degrees(corners, crs)[corners.any(1)].all()
    ):
        said = "are said to be in" if polygons.crs else "have no CRS, and so are taken to be in the plots',"
        raise InputError(f"The polygons {said} {crs_name(crs)}, but they look like degrees. Set the CRS of their file.")
    return made_valid(shapes), crs


def _unwrapped(part: shapely.Geometry) -> shapely.Geometry:
    if not isinstance(part, shapely.Polygon) or part.is_empty:
        return part
    west, south, east, north = part.bounds
    edges = np.abs(np.diff(shapely.get_coordinates(part.exterior)[:, 0]))
    jumps = edges[(edges > _LONGEST_EDGE) & (edges < 360)]
    belt = len(jumps) and jumps.min() >= _WORLD_WIDE and north - south > _BELT_HEIGHT
    if belt or not len(jumps) or len(jumps) % 2:  # a ring with one jump goes round a pole
        return part
    return shapely.transform(part, lambda points: points + np.outer(points[:, 0] < (west + east) / 2, [360, 0]))


def _projected(shapes: Array, crs: CRS | None, projection: Projection) -> Array:
    bounds = shapely.bounds(shapes)
    sides = np.nan_to_num((bounds[:, 2:] - bounds[:, :2]).max(axis=1))
    shapes = shapely.segmentize(shapes, np.where(sides > 0, sides / _PIECES, 1))
    shapes = shapely.transform(shapes, lambda points: np.nan_to_num(projection.forward(points, crs), nan=1e30))
    if np.abs(shapely.get_coordinates(shapes)).max(initial=0) >= 1e30:
        raise InputError(
            "The polygons cannot be projected to the model's CRS. Check their CRS, or cut them to the area."
        )
    return made_valid(shapes)


def _equal_area_plane(shapes: Array, crs: CRS | None) -> Projection:
    """Choose a plane for the polygons. One in degrees cannot go around a pole, and one that is projected may."""
    west, south, east, north = np.nan_to_num(shapely.total_bounds(shapes))
    lattice = np.stack(np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9)), axis=-1).reshape(-1, 2)
    degrees = move(lattice, crs, LON_LAT)
    if crs is not None and crs.is_projected and np.isfinite(degrees).all() and (local := azimuthal_about(degrees)):
        return Projection(local)
    return _cylinder(float(np.nan_to_num(degrees[len(degrees) // 2, 0])))


def _cylinder(longitude: float) -> Projection:
    return Projection(CRS(f"+proj=cea +lon_0={longitude!r} +datum=WGS84"))


def region_of(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> "Region":
    """Join all the polygons into one region. ``usual_crs`` is for those that carry none."""
    return _united(*_as_meant(polygons, usual_crs), projection)


def _united(shapes: Array, crs: CRS | None, projection: Projection) -> "Region":
    plane = _equal_area_plane(shapes, crs) if projection.sphere else projection
    if projection.sphere and crs is not None and crs.is_geographic:
        # A cylinder is cut opposite its middle, and a projection may put a point on the cut at either end.
        middle = shapely.total_bounds(shapes)[::2].mean()
        turns = [shapely.transform(shapes, partial(np.add, [turn, 0])) for turn in (-360, 0, 360)]
        shapes = shapely.intersection(
            np.concatenate(turns), shapely.box(middle - 179.999999, -90, middle + 179.999999, 90)
        )
        shapes = shapes[shapely.area(shapes) > 0]
    return Region(shapely.union_all(_projected(shapes, crs, plane)), plane, projection)


def regions_of(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, projection: Projection) -> list["Region"]:
    """Return a region for each polygon."""
    shapes, crs = _as_meant(polygons, usual_crs)
    if not projection.sphere:
        return [Region(shape, projection, projection) for shape in _projected(shapes, crs, projection)]
    nowhere = Region(None, _cylinder(0.0), projection)
    return [
        _united(shapes[[k]], crs, projection) if area > 0 else nowhere for k, area in enumerate(shapely.area(shapes))
    ]


def points_inside(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, points: Array, crs: CRS | None) -> list[Array]:
    """Return the positions of the points in each polygon. A point on a border goes to one side of it."""
    shapes, own = _as_meant(polygons, usual_crs)
    points, turns = move(points, crs, own), (0, 360, -360) if own is not None and own.is_geographic else (0,)
    points = np.vstack([points + [turn, 0] for turn in turns])
    polygon, point = shapely.STRtree(shapely.points(points)).query(shapes, "intersects")
    nudged = points[point] + _NUDGE * np.nanmax(np.abs(points[: len(points) // len(turns)]), initial=0)
    inside = shapely.contains_xy(shapes[polygon], *nudged.T)
    kept = np.flatnonzero(inside | ~np.isin(point, point[inside]))
    kept = kept[np.lexsort([point[kept], polygon[kept]])]
    return np.split(point[kept] % (len(points) // len(turns)), np.searchsorted(polygon[kept], range(1, len(shapes))))


def in_pixels(polygons: gpd.GeoDataFrame, usual_crs: CRS | None, grid: Grid) -> shapely.Geometry | None:
    """Return a polygon in a grid's columns and rows, or None if it has no place in the grid's CRS."""
    (shape,), crs = _as_meant(polygons, usual_crs)
    if crs != grid.crs:
        shape = shapely.segmentize(shape, np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max() / _PIECES)
        shape = shapely.transform(shape, lambda points: move(points, crs, grid.crs))
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return None
    if grid.turn:  # each part goes to the grid's own turn of the globe
        whole = shapely.union_all(made_valid(np.array(list(map(_unwrapped, shapely.get_parts(shape))))))
        middle, turns = grid.corners()[:, 0].mean(), (-grid.turn, 0, grid.turn)
        copies = [shapely.transform(whole, partial(np.add, [turn, 0])) for turn in turns]
        shape = shapely.union_all(shapely.intersection(copies, shapely.box(middle - 180, -91, middle + 180, 91)))
    return made_valid(np.array([shapely.affinity.affine_transform(shape, (~grid.transform).to_shapely())]))[0]


def rough_hull_of(points: Array, projection: Projection) -> "Region":
    """Return a hull whose corners lie on a coarse lattice, since those of the true one are plots."""
    hull = hull_of(points, projection)
    corners = shapely.get_coordinates(hull.shape)
    if projection.sphere and hull.plane == _cylinder(0.0):  # a belt, which has no plot at a corner
        return hull
    step = float(f"{np.ptp(corners, axis=0).max() / _ROUGH_CELLS or 1.0:.1g}")
    cells = np.floor(corners / step)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
    return Region(shapely.convex_hull(shapely.multipoints(step * cells.reshape(-1, 2))), hull.plane, projection)


def hull_of(points: Array, projection: Projection) -> "Region":
    """Return the points' hull, or where they cover more than a hemisphere, the belt of their latitudes."""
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
        """Return the outline's points, with any pole that it holds."""
        points = self._lifted(shapely.get_coordinates(shapely.segmentize(self.shape, self.shape.length / 200)))
        if not self._projection.sphere:
            return points
        rings = self._projection.forward(
            np.column_stack([np.tile([-179.9, -90, 0, 90, 179.9], 2), np.repeat([-89.99, 89.99], 5)]), LON_LAT
        )
        return np.vstack([points, rings[self.holds(rings)]])

    def distance_to(self, sites: cKDTree) -> float:
        """Return about how far the nearest of these sites is, which is zero if one is inside."""
        if self.shape is None or not self.shape.area > 0 or self.holds(sites.data[:: sites.n // 1000 + 1]).any():
            return 0.0
        return float(sites.query(self.outline())[0].min())

    def step_for(self, count: int) -> float:
        """Return the step of a lattice with about so many points inside."""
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
    """Return the centres of a lattice that fall in a polygon, or one point of it if none does."""
    found = [np.empty((0, 2))]
    for part in shapely.get_parts(shape):
        axes = (
            np.arange(np.floor(low / step), high / step) + 0.5 for low, high in zip(part.bounds[:2], part.bounds[2:])
        )
        lattice = step * np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        found.append(lattice[shapely.contains_xy(part, *lattice.T)])
    points = np.vstack(found)
    return points if len(points) else shapely.get_coordinates(shapely.point_on_surface(shape))
