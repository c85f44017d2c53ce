"""Columns that change what a row's coordinates mean: a UTM zone, a CRS code, or the letter of a hemisphere."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import UTMConversion

from geonngp._errors import InputError, Notes, listing
from geonngp._types import Array
from geonngp.io._crs import LON_LAT, as_crs, crs_name, move, same_crs
from geonngp.io.tables._cells import clean_text, is_text, name_key, row_name

_ZONE_WORDS = ("zone", "zona", "zon", "huso", "fuso", "fuseau")
_CODE_NAMES = ("epsg", "epsgcode", "srid", "crs", "srs")
_NEIGHBOURING = 2  # zones under a name that does not say UTM are taken as such only if they lie this close together
_SLACK = 0.5  # degrees by which a plot may lie beyond its zone


def _labels(column: pd.Series) -> pd.Series:
    return clean_text(column).str.upper().str.replace(r"\.0$", "", regex=True)


def _groups(labels: pd.Series) -> Iterator[tuple[str, Array]]:
    codes, found = pd.factorize(labels)
    return ((label, codes == k) for k, label in enumerate(found))


def _coded(table: pd.DataFrame) -> tuple[str, list[tuple[CRS | None, Array]]]:
    """Return the column of CRS codes, if there is one, and each CRS with its rows."""
    for name in (name for name in table if name_key(name) in _CODE_NAMES):
        try:
            return name, [(as_crs(label), rows) for label, rows in _groups(_labels(table[name]))]
        except InputError:
            continue
    return "", []


def crs_in_column(table: pd.DataFrame, degrees: bool, notes: Notes) -> CRS | None:
    """Return the CRS that most of a table's rows name."""
    name, groups = _coded(table)
    crs = max(groups, key=lambda group: group[1].sum())[0] if groups else None
    if crs is None or (degrees and not crs.is_geographic):
        return None
    notes.note(f"The CRS, {crs_name(crs)}, was taken from the column {name!r}.")
    return crs


def _zoned(table: pd.DataFrame, points: Array, crs: CRS | None, notes: Notes) -> tuple[str, list[tuple[CRS, Array]]]:
    """Return the column of UTM zones, and the rows that it puts in other zones than the CRS's, with each zone's CRS."""
    if crs is None or crs.utm_zone is None:
        return "", []
    own, hemisphere = int(crs.utm_zone[:-1]), crs.utm_zone[-1]
    for name in table:
        key = name_key(name)
        if key.replace("utm", "").replace("mga", "").removesuffix("number") not in (*_ZONE_WORDS, "") or not key:
            continue
        labels = _labels(table[name]).str.replace(r"^(UTM|ZONE|\s)+|\s", "", regex=True)
        if labels.isna().all() or not labels.dropna().str.fullmatch(r"0?([1-9]|[1-5][0-9]|60)[C-X]?").all():
            continue
        groups = [(int(label.rstrip("CDEFGHJKLMNPQRSTUVWX")), label[-1], rows) for label, rows in _groups(labels)]
        letters, zones = {letter for _, letter, _ in groups if letter.isalpha()}, [zone for zone, _, _ in groups]
        others = []
        for zone, letter, rows in groups:
            side = hemisphere  # S alone may be the south, or the band from 32 to 40 degrees north
            if letter.isalpha() and letters != {"S"}:
                side = letter if letters <= {"N", "S"} else "N" if letter >= "N" else "S"
            if (zone, side) != (own, hemisphere) and not _already_moved(points[rows], crs, zone, side):
                others.append(
                    (CRS(ProjectedCRS(UTMConversion(str(zone), side), geodetic_crs=crs.geodetic_crs).to_wkt()), rows)
                )
        gaps = np.abs((np.array(zones) - own + 30) % 60 - 30)
        if key not in _ZONE_WORDS or letters or (gaps.min() <= 1 and gaps.max() <= _NEIGHBOURING and min(zones) > 3):
            return name, others
        if others and own in zones:
            notes.note(f"The column {name!r} was not taken for UTM zones. If it holds them, name it utm_zone.")
    return "", []


def _already_moved(points: Array, crs: CRS, zone: int, side: str) -> bool:
    """Tell whether points that are read in this CRS lie in their own zone, as they do if they have been converted."""
    lon, lat = move(points[np.isfinite(points).all(axis=1)], crs, LON_LAT).T
    inside = (np.abs((lon - (6 * zone - 183) + 180) % 360 - 180) <= 3 + _SLACK) & ((lat >= 0) == (side == "N"))
    return bool(inside.all())


def _places(shapes: Array) -> Array:
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])


def into_one_crs(table: pd.DataFrame, shapes: Array, crs: CRS | None, notes: Notes) -> Array:
    """Return points from a table's own columns, with those that a column puts in another CRS moved into this one."""
    points, (name, groups) = _places(shapes), _coded(table)
    if crs is None:
        return shapes
    others = [(own, rows) for own, rows in groups if own is not None and not same_crs(own, crs)]
    if len(groups) == 1 or any(own.is_geographic != (np.abs(points[rows]) <= 360).all() for own, rows in others):
        if others and others[0][0].is_geographic == crs.is_geographic:
            raise InputError(
                f"The column {name!r} says {crs_name(others[0][0])}, but the points are taken to be in "
                f"{crs_name(crs)}. Give the column's as crs=, or if that is wrong, correct or drop the column."
            )
        others = []
    if not others:
        name, others = _zoned(table, points, crs, notes)
    shapes = shapes.copy()
    for own, rows in others:
        moved = move(points[rows], own, crs)
        shapes[rows] = np.where(np.isfinite(moved).all(axis=1), shapely.points(moved), None)
    if others:
        count, unknown = sum(rows.sum() for _, rows in others), _labels(table[name]).isna().to_numpy()
        if (lost := unknown & np.isfinite(points).all(axis=1)).any():
            where = row_name(table.index, int(lost.argmax()))
            raise InputError(
                f"The column {name!r} says where the coordinates belong, but is empty in {where}. Fill it in."
            )
        notes.note(
            f"The column {name!r} puts {count:,} points in other zones or CRSs. They were moved to {crs_name(crs)}."
        )
    return shapes


def require_one_zone(table: pd.DataFrame, shapes: Array, crs: CRS | None) -> None:
    """Refuse a layer that was made from a table of several zones, since a layer's own places are never changed."""
    name, others = _zoned(table, _places(shapes), crs, Notes()) if crs and crs.utm_zone else ("", [])
    if others:
        raise InputError(
            f"The column {name!r} puts {sum(rows.sum() for _, rows in others):,} points in other UTM zones, but they "
            f"lie as if they were in {crs_name(crs)}. Give the table itself, as a CSV file. Or if the places are "
            "right, rename that column."
        )


def with_hemispheres(table: pd.DataFrame, lon: Array, lat: Array, notes: Notes) -> tuple[Array, Array]:
    """Apply the signs that columns such as ``lat_dir`` and ``EW`` give. One of aspects, say, has no such name."""
    axes = {"EW": lon, "NS": lat}
    for name in table:
        key = name_key(name)
        if is_text(table[name]) and (key in ("ns", "ew", "we") or key.startswith(("lat", "lon", "hemi"))):
            labels = _labels(table[name])
            letters = set(labels.dropna().unique())
            for axis, values in axes.items():
                if axis[1] in letters and letters <= set(axis) and not (values < 0).any():
                    axes[axis] = np.where((labels == axis[1]).to_numpy(bool, na_value=False), -values, values)
                    notes.note(
                        f"The column {name!r} gave the coordinates their hemisphere: {listing(sorted(letters))}."
                    )
    return axes["EW"], axes["NS"]
