"""Coordinate reference systems: reading one, moving points between two, and checking points against one.

Everywhere, x comes first, whatever axis order an authority defines. None stands for plain planar coordinates.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.tables._cells import row_name, row_names

PLANAR = "planar"
LON_LAT = CRS(4326)
_AREA_MARGIN = 15.0  # degrees beyond a CRS's area of use, where a neighbouring zone's data may still lie
_LARGEST = 1e15


def as_crs(value: Any) -> CRS | None:
    if value is None or (isinstance(value, str) and value.strip().lower() == PLANAR):
        return None
    try:
        crs = CRS.from_user_input(int(value) if isinstance(value, str) and value.isdecimal() else value)
        crs = crs.to_2d() if len(crs.axis_info) > 2 and not crs.is_geocentric else crs
    except (ProjError, TypeError, ValueError) as error:
        raise InputError(
            f"{str(value)[:80]!r} is not a CRS. Give a code such as 'EPSG:32617', WKT, a PROJ string, or 'planar'."
        ) from error
    if len(crs.axis_info) != 2:
        raise InputError(f"{crs.name} is not a horizontal CRS. Give a geographic or a projected one.")
    return crs


def is_defined(crs: CRS | None) -> bool:
    """Tell whether this is a real CRS, since a GeoPackage has names for the lack of one."""
    return crs is not None and not crs.name.lower().startswith("undefined")


def same_crs(first: CRS, second: CRS | None) -> bool:
    """Tell whether two are the same, also where one is in ESRI's dialect, which has other names and no axis order."""
    if second is None or first.equals(second, ignore_axis_order=True):
        return second is not None
    if first.to_epsg() is not None and first.to_epsg() == second.to_epsg():
        return True
    try:
        one, other = (CRS(crs.to_wkt("WKT1_ESRI")) for crs in (first, second))
    except ProjError:
        return False
    return one.equals(other, ignore_axis_order=True)


def crs_text(crs: CRS | None) -> str:
    """Return the form in which a CRS is saved, which `as_crs` reads."""
    return PLANAR if crs is None else crs.to_wkt()


def crs_name(crs: CRS | None) -> str:
    if crs is None:
        return PLANAR
    code = crs.to_json_dict().get("id")
    name = crs.name if crs.name != "unknown" or not crs.coordinate_operation else crs.coordinate_operation.method_name
    return f"{code['authority']}:{code['code']} ({name})" if code else name


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer | None:
    if CRS(source).equals(CRS(target), ignore_axis_order=True):
        return None
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        names = f"{crs_name(CRS(source))} to {crs_name(CRS(target))}"
        raise InputError(f"There is no way from {names}. Give all data in CRSs that are tied to the Earth.") from error


def move(points: Array, source: CRS | None, target: CRS | None) -> Array:
    """Transform points exactly, one by one. A point that cannot be moved becomes NaN."""
    if source is None or target is None:
        if source is not target:
            raise InputError(
                f"Planar coordinates cannot be matched with data in {crs_name(source or target)}. "
                "Fit with the points' real CRS as crs=, or give everything without a CRS."
            )
        return points
    transformer = _transformer(source.srs, target.srs)
    if transformer is None:
        return points
    moved = np.column_stack(transformer.transform(points[:, 0], points[:, 1]))
    return np.where(np.isfinite(moved), moved, np.nan)


def extent_text(points: Array) -> str:
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return "nowhere"
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    return f"x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}"


def check_coordinates(points: Array, crs: CRS | None, index: pd.Index) -> None:
    """Refuse coordinates that cannot belong to their CRS."""
    x, y = np.abs(points).T
    if (huge := (x > _LARGEST) | (y > _LARGEST)).any():
        raise InputError(
            f"The coordinates in {row_name(index, int(huge.argmax()))} are impossibly large. Correct them."
        )
    if crs is not None and crs.is_geographic:
        quarter = np.pi / 2 / crs.axis_info[0].unit_conversion_factor * (1 + 1e-12)
        if (bad := (y > quarter) | (x > 4 * quarter)).any():
            row = int(bad.argmax())
            if np.nanmax(x) <= quarter and np.nanmax(y) <= 4 * quarter:
                cause = "Longitude and latitude look swapped: exchange them, or name the columns with x= and y=."
            elif bad.sum() < 0.5 * np.isfinite(x).sum():
                cause = "Correct or empty those coordinates."
            else:
                cause = "They look like metres or feet, so the CRS is wrong: set the projected CRS that they are in."
            raise InputError(
                f"{bad.sum():,} points are not valid degrees in {crs_name(crs)}: {row_name(index, row)} has longitude "
                f"{points[row, 0]:.8g} and latitude {points[row, 1]:.8g}. {cause}"
            )
    elif crs is not None and crs.geodetic_crs is not None and np.isfinite(x).any():
        _check_projected(points, crs, index)


def look_like_degrees(points: Array, crs: CRS) -> Array:
    """Mark the points that, in this projected CRS, are as small as degrees are. (0, 0) is a missing location."""
    small = (np.abs(points) <= [360, 90]).all(axis=1) & points.any(axis=1)
    return np.logical_and(small, crs.is_projected and crs.axis_info[0].unit_conversion_factor < 100)


def _check_projected(points: Array, crs: CRS, index: pd.Index) -> None:
    located = np.isfinite(points).all(axis=1) & points.any(axis=1)
    small, others = look_like_degrees(points, crs), points[located & ~look_like_degrees(points, crs)]

    def said(rows: Array) -> str:
        which = "The points" if rows.sum() == located.sum() else f"The points in {row_names(index, rows)}"
        return f"{which} ({extent_text(points[rows])}) are said to be in {crs_name(crs)}"

    # Some CRSs have their origin among the data, and there small numbers are metres like the rest.
    if small.any() and (not len(others) or np.hypot(*others.T).min() > max(np.ptp(others, axis=0).max(), 1e4)):
        raise InputError(
            f"{said(small)}, but they look like degrees. Give all in one CRS, which for degrees is crs='EPSG:4326'. "
            "For metres from a corner of your own, give crs='planar'."
        )
    (lon, lat), area = move(points, crs, LON_LAT).T, crs.area_of_use
    inside = np.isfinite(lon)
    if area is not None:
        width = (area.east - area.west) % 360 or 360
        inside = (lon - area.west + _AREA_MARGIN) % 360 <= width + 2 * _AREA_MARGIN
        inside &= (lat >= area.south - _AREA_MARGIN) & (lat <= area.north + _AREA_MARGIN)
    outside = located & ~inside
    if 0 < outside.sum() < located.sum() / 2:  # the edge of a wide survey may pass the margin, but a slip stands apart
        low, high = points[located & inside].min(axis=0), points[located & inside].max(axis=0)
        outside &= np.isnan(lon) | (np.maximum(low - points, points - high).max(axis=1) > (high - low).max())
    if outside.any():
        where = "off the Earth" if np.isnan(lon[outside]).all() else "far outside its area"
        raise InputError(
            f"{said(outside)}, where they lie {where}. Check them and the CRS, and that x and y are not swapped. If "
            "they are right, give them as longitude and latitude."
        )
