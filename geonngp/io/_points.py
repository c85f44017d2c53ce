"""Points from any table or layer, with their coordinates found and checked."""

import os
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geonngp._docstrings import documented
from geonngp._errors import InputError, Notes, choice, find_name, listing, match_name
from geonngp._files import existing_path
from geonngp._types import Array
from geonngp.io._crs import PLANAR, as_crs, check_coordinates, crs_name, is_defined, same_crs
from geonngp.io._vectors import read_layer
from geonngp.io._zones import crs_in_column, into_one_crs, require_one_zone, with_hemispheres
from geonngp.io.tables._angles import as_degrees, looks_like_angles
from geonngp.io.tables._assembly import tidy_name
from geonngp.io.tables._cells import as_numbers, clean_text, convert_table, is_text, name_key, row_name
from geonngp.io.tables._sheets import is_workbook, read_sheet
from geonngp.io.tables._text import is_text_table, read_text_table

_DEGREES = [({"lon", "long", "longitude", "lng", "decimallongitude"}, {"lat", "latitude", "decimallatitude"})]
_PLANE = [({"x", "xcoord", "pointx"}, {"y", "ycoord", "pointy"}), ({"easting", "east"}, {"northing", "north"})]
_GEOMETRY = {"wkt", "geometry", "geom", "thegeom", "wktgeom"}


@dataclass(frozen=True)
class Reading:
    """How to read points. ``usual_crs`` and ``usual_columns`` are those of a fit, for data that do not say."""

    crs: Any = None
    x: str | None = None
    y: str | None = None
    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    usual_crs: Any = None
    usual_columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # columns that stay text, though they look like numbers


@documented
def read_points(
    data: Any,
    *,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> gpd.GeoDataFrame:
    """Read points as `fit` does.

    Returns
    -------
    geopandas.GeoDataFrame
        Every row, and no geometry for one without a location. What was assumed is in attrs["notes"].

    Examples
    --------
    >>> gn.read_points(pd.DataFrame({"lon": [15.0], "lat": [48.0]})).crs.to_epsg()
    4326
    """
    notes = Notes()
    points = load_points(data, Reading(crs, x, y, layer, encoding, decimal), notes)
    points.attrs["notes"] = list(notes)
    return points


def load_points(data: Any, reading: Reading, notes: Notes) -> gpd.GeoDataFrame:
    table = _table(data, reading, notes)
    for message in table.attrs.get("notes", []):
        notes.note(str(message))
    if (reading.x is None) != (reading.y is None):
        raise InputError("Only one of x= and y= is given. Give both, or neither.")
    layer = isinstance(table, gpd.GeoDataFrame) and bool(table.active_geometry_name) and reading.x is None
    if layer:
        geometry, own, degrees = table.geometry.array, table.crs, False
        table = table.drop(columns=table.active_geometry_name)
    else:
        table, geometry, degrees = _locate(pd.DataFrame(table).__finalize__(table), reading, notes)
        own = crs_in_column(table, degrees, notes) if reading.crs is None else None
    crs = _choose_crs(own, reading, degrees, table.attrs, notes)
    if "geometry" in table:
        table = table.rename(columns={"geometry": "geometry (column)"})
    shapes = _as_points(np.asarray(geometry), table.index, notes)
    if layer:
        require_one_zone(table, shapes, crs)
    else:
        shapes = into_one_crs(table, shapes, crs, notes)
    points = gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes, crs=crs))
    points.attrs = {**table.attrs, "planar": crs is None}
    check_coordinates(coordinates(points), crs, points.index)
    return points


def coordinates(points: gpd.GeoDataFrame) -> Array:
    """Return the coordinates as (rows, 2), with NaN where there is no location."""
    shapes = np.asarray(points.geometry.array)
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])


def _table(data: Any, reading: Reading, notes: Notes) -> pd.DataFrame:
    if reading.decimal is not None:
        choice(reading.decimal, ".,", "decimal")
    if isinstance(data, str | os.PathLike):
        path = existing_path(data)

        def is_header(names: list[str]) -> bool:
            return bool(_coordinate_columns(names, reading) or _GEOMETRY & set(map(name_key, names)))

        try:
            if is_workbook(path):
                return convert_table(read_sheet(path, is_header, reading.layer, notes), reading.decimal, reading.labels)
            if is_text_table(path):
                cells = read_text_table(path, is_header, reading.encoding, notes)
                return convert_table(cells, reading.decimal, reading.labels)
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"{path} cannot be opened: {reason}. Give a whole file that you may read.") from error
        data = read_layer(path, reading.layer, "Point", reading.encoding)
    elif isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] == 2:
        data = pd.DataFrame(data, columns=["x", "y"])
    elif isinstance(data, gpd.GeoSeries):
        data = gpd.GeoDataFrame(geometry=data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The points are a {type(data).__name__}. Give a GeoDataFrame, a DataFrame or a file's path.")
    table = data.rename(columns=tidy_name)
    if isinstance(table, gpd.GeoDataFrame) and data.active_geometry_name is not None:
        table = table.set_geometry(tidy_name(data.active_geometry_name))
    if table.columns.has_duplicates or table.columns.nlevels > 1:
        raise InputError(f"The columns {listing(table.columns)} do not each have one name of their own. Rename them.")
    if reading.decimal is not None:
        table = convert_table(table, reading.decimal, reading.labels)
    return table


def _coordinate_columns(names: list[str], reading: Reading) -> tuple[list[str], list[str], bool] | None:
    """Return the candidates for x and for y, and whether their names say degrees."""
    given = (reading.x, reading.y) if reading.x and reading.y else reading.usual_columns
    found = [name for each in given if (name := find_name(str(each), names))]
    if len(found) == 2:
        return found[:1], found[1:], name_key(found[0]) in _DEGREES[0][0] or name_key(found[0]) in _DEGREES[0][1]
    if reading.x:
        return None
    stated = None if reading.crs is None else as_crs(reading.crs)
    plane_first = reading.crs is not None and (stated is None or not stated.is_geographic)
    for pair in _PLANE + _DEGREES if plane_first else _DEGREES + _PLANE:
        xs, ys = ([name for name in names if name_key(name) in keys] for keys in pair)
        if xs and ys:
            return xs, ys, pair in _DEGREES
    return None


def _locate(table: pd.DataFrame, reading: Reading, notes: Notes) -> tuple[pd.DataFrame, Array, bool]:
    names = list(table.columns)
    found = _coordinate_columns(names, reading)
    if found is None and reading.x:
        for name in (reading.x, reading.y):
            match_name(str(name), names, "column")
    if found is not None:
        xs, ys, degrees = found
        if len(xs) > 1 or len(ys) > 1:
            raise InputError(f"The coordinates may be any of {listing(xs + ys)}. Choose them with x= and y=.")
        table.attrs["columns"] = [xs[0], ys[0]]
        (x, x_angles), (y, y_angles) = _coordinate(table[xs[0]], "EW"), _coordinate(table[ys[0]], "NS")
        degrees = degrees or (x_angles and y_angles)
        return table, shapely.points(*(with_hemispheres(table, x, y, notes) if degrees else (x, y))), degrees
    for name in names:
        if name_key(name) in _GEOMETRY and (is_text(table[name]) or table[name].dtype.name == "geometry"):
            text = clean_text(table[name])
            with np.errstate(all="ignore"):
                shapes = shapely.from_wkt(text.to_numpy(object, na_value=None), on_invalid="ignore")
            if (bad := text.notna().to_numpy() & shapely.is_missing(shapes)).any():
                where = row_name(table.index, int(bad.argmax()))
                raise InputError(f"The column {name!r} is not WKT in {where}. Write it as POINT (x y).")
            return table.drop(columns=name), shapes, False
    raise InputError(
        f"No coordinates were found among the columns {listing(names)}. Name them lon and lat, or x and y, "
        "or say which they are with x= and y=."
    )


def _coordinate(column: pd.Series, letters: str) -> tuple[Array, bool]:
    """Read a column of coordinates, and tell whether it was written as angles."""
    if is_text(column) and looks_like_angles(column):
        return as_degrees(column, letters), True
    return as_numbers(column, classes_allowed=False), False


def _choose_crs(own: CRS | None, reading: Reading, degrees: bool, hints: dict[Any, Any], notes: Notes) -> CRS | None:
    if is_defined(own):
        own = as_crs(own)
        stated = own if reading.crs is None else as_crs(reading.crs)
        if stated is None or not same_crs(stated, own):
            raise InputError(
                f"The points carry the CRS {crs_name(own)}, but crs= says {crs_name(stated)}. Leave crs= out, or "
                "correct the data's own CRS. To choose where distances are measured, use project_to=."
            )
        return own if stated.equals(own, ignore_axis_order=True) else stated
    if reading.crs is not None or hints.get("planar"):
        return as_crs(PLANAR if reading.crs is None else reading.crs)
    if reading.usual_crs is not None:
        usual = as_crs(reading.usual_crs)
        if usual is None or usual.is_geographic or not degrees:
            return usual
    if not degrees:
        raise InputError(
            f"The points have no CRS{', and look like metres or feet' if 'not degrees' in hints else ''}. "
            "Give it with crs=, such as crs='EPSG:32617', or crs='planar' if these are "
            "plain x and y. With a column of UTM zones, give the CRS of any one of them."
        )
    notes.note("The longitudes and latitudes have no CRS, so EPSG:4326 (WGS 84) was assumed.")
    return CRS(4326)


def _as_points(shapes: Array, index: pd.Index, notes: Notes) -> Array:
    kinds = shapely.get_type_id(shapes)
    shapes = shapes.copy()
    shapes[shapely.is_empty(shapes)] = None
    areas = np.isin(kinds, [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
    single = (kinds == shapely.GeometryType.MULTIPOINT) & (shapely.get_num_geometries(shapes) == 1)
    if (other := (kinds > 0) & ~areas & ~single & ~shapely.is_missing(shapes)).any():
        row = int(other.argmax())
        raise InputError(
            f"{other.sum():,} geometries are not single points, first the {shapes[row].geom_type} in "
            f"{row_name(index, row)}. Give one point or polygon per row."
        )
    if areas.any():
        notes.note(f"{areas.sum():,} polygons are represented by their centroids.")
    shapes[areas | single] = shapely.centroid(shapes[areas | single])
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    return shapes
