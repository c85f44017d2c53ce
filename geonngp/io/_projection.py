"""The choice of the plane, or the sphere, in which distances are measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyproj import CRS, Geod
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.io._crs import LON_LAT, as_crs, crs_name, move

_KEEP_BELOW, _MOST_ERROR = 0.01, 0.02  # of distances: in the data's own CRS, and in any plane
_DECIMALS = 4  # of a metre: the same plots give the same fit, whatever last digits a format gave them
_PROBES = 2000
SPHERE, RADIUS = "sphere", 6_371_008.8  # the Earth's mean, in metres


@dataclass(frozen=True)
class Projection:
    """The model's CRS. The model's own coordinates are that CRS's, in metres.

    On the ``sphere`` they are three, from the Earth's centre, and its CRS is that of longitude and latitude.
    """

    crs: CRS | None
    sphere: bool = False

    @property
    def axes(self) -> int:
        return 3 if self.sphere else 2

    def flat(self, points: Array) -> Array:
        """Return the points in the projection's CRS, for drawing."""
        return self.backward(points, self.crs)

    @property
    def metres(self) -> float:
        return 1.0 if self.crs is None or self.sphere else self.crs.axis_info[0].unit_conversion_factor

    def forward(self, points: Array, crs: CRS | None) -> Array:
        moved = move(points, crs, self.crs)
        if self.sphere:
            moved = np.where(np.abs(moved[:, 1:]) <= 90, RADIUS * unit_vectors(moved), np.nan)
        return moved if self.crs is None else np.round(moved * self.metres, _DECIMALS)

    def backward(self, points: Array, crs: CRS | None) -> Array:
        """Return the points in another CRS, without any further axis."""
        return move(degrees_of(points[:, :3]) if self.sphere else points[:, :2] / self.metres, self.crs, crs)


def choose_projection(points: Array, crs: CRS | None, project_to: Any, notes: Notes) -> Projection:
    if isinstance(project_to, str) and project_to.strip().lower() == SPHERE:
        if crs is None or crs.geodetic_crs is None:
            raise InputError("project_to='sphere' needs points with a CRS that is tied to the Earth. Give it as crs=.")
        return _sphere(points, crs, notes, "")
    wanted = None if project_to is None else as_crs(project_to)
    if project_to is not None and (crs is None or wanted is None or not wanted.is_projected):
        raise InputError(
            "project_to= needs points with a CRS, and must itself be a projected CRS. Leave it out to get one."
        )
    if crs is None or crs.geodetic_crs is None:
        return Projection(crs)
    probes = _outline(_degrees(points, crs))
    if (local := _local_crs(probes)) is None:
        too_wide = "The points cover more than a hemisphere, so no projection keeps their distances. "
        if wanted is not None:
            raise InputError(f"{too_wide}Check for wrong coordinates, or give project_to='sphere'.")
        return _sphere(points, crs, notes, too_wide)
    chosen = wanted or local
    if wanted is None and crs.is_projected and Projection(crs).metres == 1 and not _is_web_mercator(crs):
        chosen = crs if _distance_error(crs, probes) <= max(_KEEP_BELOW, _distance_error(local, probes)) else local
    error = _distance_error(chosen, probes)
    if wanted is None and not error <= _MOST_ERROR:
        return _sphere(points, crs, notes, "The points lie too far apart for a projection to keep their distances. ")
    if not np.isfinite(error):
        raise InputError(f"Some points cannot be projected to {crs_name(chosen)}. Leave project_to= out.")
    message = f"Distances are measured in {crs_name(chosen)}, and are off by at most {error:.2%}."
    if error > max(_MOST_ERROR, 2 * _distance_error(local, probes)):
        notes.warn(f"{message} Give project_to='sphere', or a better projection.")
    else:
        notes.note(message)
    return Projection(chosen)


def _degrees(points: Array, crs: CRS) -> Array:
    degrees = move(points, crs, LON_LAT)
    if np.isnan(degrees).any():
        raise InputError(f"Some points lie off the Earth in {crs_name(crs)}. Correct them, or their CRS.")
    return degrees


def _sphere(points: Array, crs: CRS, notes: Notes, reason: str) -> Projection:
    _degrees(points, crs)
    notes.note(f"{reason}Distances are measured on the sphere, as straight lines through it, in metres.")
    return Projection(LON_LAT, sphere=True)


def _is_web_mercator(crs: CRS) -> bool:
    return crs.coordinate_operation is not None and "Pseudo Mercator" in crs.coordinate_operation.method_name


def unit_vectors(degrees: Array) -> Array:
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def degrees_of(vectors: Array) -> Array:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _outline(degrees: Array) -> Array:
    """Return the outermost points and a spread of the others, whatever their order."""
    degrees = degrees[np.lexsort(degrees.T)]
    vectors = unit_vectors(degrees)
    extremes = [np.argmax(vectors @ direction) for direction in np.random.default_rng(0).normal(size=(64, 3))]
    extremes += [*degrees.argmin(axis=0), *degrees.argmax(axis=0)]
    return degrees[np.union1d(extremes, np.arange(0, len(degrees), len(degrees) // _PROBES + 1))]


def _local_crs(degrees: Array) -> CRS | None:
    """Return the UTM zone if the points fit in one, and else an equal-area projection about their middle."""
    zones, lat = ((degrees[:, 0] + 180) % 360 // 6).astype(int) + 1, degrees[:, 1]
    if np.ptp(zones) == 0 and lat.min() >= -80 and lat.max() <= 84:
        return CRS((32600 if lat.max() + lat.min() >= 0 else 32700) + int(zones[0]))
    return azimuthal_about(degrees)


def azimuthal_about(degrees: Array) -> CRS | None:
    """Return an azimuthal projection about the points, or None if they cover more than a hemisphere."""
    vectors = unit_vectors(degrees)
    center = vectors.mean(axis=0)
    for step in range(1, 1000):  # toward the centre of the smallest ball around them (Bădoiu and Clarkson)
        center += (vectors[np.argmin(vectors @ center)] - center) / (step + 1)
    if (vectors @ center).min() <= 0:
        return None
    ((lon, lat),) = degrees_of(center[None]).round(1)
    name = f"Lambert azimuthal equal area about longitude {lon:g}, latitude {lat:g}"
    return CRS(ProjectedCRS(LambertAzimuthalEqualAreaConversion(lat, lon), name, geodetic_crs=LON_LAT).to_wkt())


def _distance_error(crs: CRS, degrees: Array) -> float:
    """Return the worst relative error of a short step, in any direction, from any of these places.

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
    wrapped = np.ptp(start, axis=0).max() * metres > 1.3 * np.pi * 6.4e6 * np.ptp(unit_vectors(degrees), axis=0).max()
    return 1.0 if wrapped else float(np.nan_to_num(np.abs(errors).max(), nan=np.inf))
