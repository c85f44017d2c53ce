"""The choice of the plane in which distances are measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS, Geod
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.gis._crs import LON_LAT, as_crs, crs_name, move

_KEEP_BELOW, _WARN_ABOVE = 0.01, 0.02
_DECIMALS = 4  # of a metre: the same plots give the same fit, whatever last digits a format gave them
_PROBES = 2000


@dataclass(frozen=True)
class Projection:
    """The model's CRS. The model's own coordinates are that CRS's, in metres."""

    crs: CRS | None

    @property
    def metres(self) -> float:
        return 1.0 if self.crs is None else self.crs.axis_info[0].unit_conversion_factor

    def forward(self, points: Array, crs: CRS | None) -> Array:
        moved = move(points, crs, self.crs)
        return moved if self.crs is None else np.round(moved * self.metres, _DECIMALS)

    def backward(self, points: Array, crs: CRS | None) -> Array:
        return move(points / self.metres, self.crs, crs)


def choose_projection(points: Array, crs: CRS | None, project_to: Any, notes: Notes) -> Projection:
    wanted = None if project_to is None else as_crs(project_to)
    if project_to is not None and (crs is None or wanted is None or not wanted.is_projected):
        raise InputError(
            "project_to= needs points with a CRS, and must itself be a projected CRS. Leave it out to get one."
        )
    if crs is None or crs.geodetic_crs is None:
        return Projection(crs)
    degrees = move(points, crs, LON_LAT)
    if np.isnan(degrees).any():
        raise InputError(f"Some points lie off the Earth in {crs_name(crs)}. Correct them, or their CRS.")
    probes = _outline(degrees)
    local = _local_crs(probes)
    chosen = wanted or local
    if wanted is None and crs.is_projected and Projection(crs).metres == 1 and not _is_web_mercator(crs):
        chosen = crs if _distance_error(crs, probes) <= max(_KEEP_BELOW, _distance_error(local, probes)) else local
    error = _distance_error(chosen, probes)
    if not np.isfinite(error):
        raise InputError(f"Some points cannot be projected to {crs_name(chosen)}. Leave project_to= out.")
    message = f"Distances are measured in {crs_name(chosen)}, and are off by at most {error:.2%}."
    if error > _WARN_ABOVE:
        notes.doubt(f"{message} Choose a better project_to=, or fit smaller regions apart.")
    else:
        notes.note(message)
    return Projection(chosen)


def _is_web_mercator(crs: CRS) -> bool:
    return crs.coordinate_operation is not None and "Pseudo Mercator" in crs.coordinate_operation.method_name


def _unit_vectors(degrees: Array) -> Array:
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _outline(degrees: Array) -> Array:
    """The outermost points and a spread of the others, whatever their order."""
    degrees = degrees[np.lexsort(degrees.T)]
    vectors = _unit_vectors(degrees)
    extremes = [np.argmax(vectors @ direction) for direction in np.random.default_rng(0).normal(size=(64, 3))]
    extremes += [*degrees.argmin(axis=0), *degrees.argmax(axis=0)]
    return degrees[np.union1d(extremes, np.arange(0, len(degrees), len(degrees) // _PROBES + 1))]


def _local_crs(degrees: Array) -> CRS:
    """The UTM zone if the points fit in one, and else an equal-area projection about their middle."""
    zones, lat = ((degrees[:, 0] + 180) % 360 // 6).astype(int) + 1, degrees[:, 1]
    if np.ptp(zones) == 0 and lat.min() >= -80 and lat.max() <= 84:
        return CRS((32600 if lat.max() + lat.min() >= 0 else 32700) + int(zones[0]))
    vectors = _unit_vectors(degrees)
    center = vectors.mean(axis=0)
    for step in range(1, 1000):  # toward the centre of the smallest ball around them (Bădoiu and Clarkson)
        center += (vectors[np.argmin(vectors @ center)] - center) / (step + 1)
    if (vectors @ center).min() <= 0:
        raise InputError(
            "The points cover more than a hemisphere, so no projection keeps their distances. "
            "Check for wrong coordinates, or fit each region apart."
        )
    lon, lat = np.degrees([np.arctan2(center[1], center[0]), np.arctan2(center[2], np.hypot(*center[:2]))]).round(1)
    name = f"Lambert azimuthal equal area about longitude {lon:g}, latitude {lat:g}"
    return CRS(ProjectedCRS(LambertAzimuthalEqualAreaConversion(lat, lon), name, geodetic_crs=LON_LAT).to_wkt())


def _distance_error(crs: CRS, degrees: Array) -> float:
    """The worst relative error of a short step, in any direction, from any of these places.

    Steps are taken on the CRS's own datum: the shift to another jumps where one country's formula gives way to the
    next.
    """
    step, metres, errors = 100.0, Projection(crs).metres, []
    start = move(degrees, LON_LAT, crs)
    plane = crs.source_crs if crs.is_bound and crs.source_crs else crs
    datum = plane.geodetic_crs or LON_LAT
    per_unit = np.degrees(datum.axis_info[0].unit_conversion_factor)
    own = move(start, plane, datum)
    origin = move(own, datum, plane)
    for azimuth in range(0, 180, 30):
        lon, lat, _ = Geod(ellps="WGS84").fwd(
            own[:, 0] * per_unit, own[:, 1] * per_unit, np.full(len(own), azimuth), np.full(len(own), step)
        )
        moved = move(np.column_stack([lon, lat]) / per_unit, datum, plane)
        errors.append(np.linalg.norm(moved - origin, axis=1) * metres / step - 1)
    wrapped = np.ptp(start, axis=0).max() * metres > 1.3 * np.pi * 6.4e6 * np.ptp(_unit_vectors(degrees), axis=0).max()
    return 1.0 if wrapped else float(np.nan_to_num(np.abs(errors).max(), nan=np.inf))
