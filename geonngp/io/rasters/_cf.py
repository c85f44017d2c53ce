"""The CF conventions: a NetCDF file's variables, where an array's pixels lie, and the bounds of its bands."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from geonngp._errors import InputError, listing
from geonngp._types import Array
from geonngp.io._crs import LON_LAT, as_crs
from geonngp.io._grid import Grid

_NAMES = {"X": ("x", "lon", "longitude", "easting"), "Y": ("y", "lat", "latitude", "northing")}
_STANDARD_NAMES = {
    "X": ("longitude", "projection_x_coordinate", "grid_longitude"),
    "Y": ("latitude", "projection_y_coordinate", "grid_latitude"),
}
_DEGREES = {"X": ("degrees_east", "degree_east", "degrees_e"), "Y": ("degrees_north", "degree_north", "degrees_n")}
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
_FURTHEST_ORIGIN = 1e5  # km: a larger false easting is in metres, whatever the unit of x
_UNEVEN = 0.05  # of a pixel: coordinates in single precision are off by less
_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


def _attribute(coordinate: xr.DataArray, name: str) -> str:
    return str(coordinate.attrs.get(name, "")).strip().lower()


def find_axis(array: xr.DataArray, axis: str) -> Any:
    """Return the dimension for ``"X"`` or ``"Y"``: by its name, or else by its CF attributes."""
    named = [dim for dim in array.dims if str(dim).lower() in _NAMES[axis]]
    marked = [
        dim
        for dim in array.dims
        if _attribute(array[dim], "axis") == axis.lower()
        or _attribute(array[dim], "standard_name") in _STANDARD_NAMES[axis]
        or _attribute(array[dim], "units") in _DEGREES[axis]
    ]
    return next(iter(named + marked), None)


def lay_on_grid(array: xr.DataArray, stated: CRS | None, name: str) -> tuple[xr.DataArray, Grid]:
    """Return the array with y and x as its last dimensions, and their grid. ``stated`` replaces its own CRS."""
    import rioxarray  # noqa: F401  (registers .rio)

    x, y = find_axis(array, "X"), find_axis(array, "Y")
    if x is None or y is None:
        raise InputError(
            f"The raster {name} has the dimensions {listing(array.dims)}. It needs x and y, or lon and lat."
        )
    crs = stated or _own_crs(array, _attribute(array[x], "units") in _KILOMETRES)
    if crs is None and (str(x).lower().startswith("lon") or _attribute(array[x], "units") in _DEGREES["X"]):
        crs = LON_LAT
    array = array.transpose(..., y, x)
    if x not in array.coords or y not in array.coords or min(array.sizes[x], array.sizes[y]) < 2:
        return array, Grid((array.sizes[y], array.sizes[x]), _recorded_transform(array, x, y, name), crs)
    xs, ys = array[x].to_numpy().astype(float), array[y].to_numpy().astype(float)
    if crs is not None and crs.is_geographic and not _even(xs):
        order, xs = _across_the_seam(xs)
        array = array.isel({x: order}) if (np.diff(order) != 1).any() else array
    if crs is not None and crs.is_projected and _attribute(array[x], "units") in _KILOMETRES:
        xs, ys = (axis * 1000 / crs.axis_info[0].unit_conversion_factor for axis in (xs, ys))
    if not _even(xs) or not _even(ys):
        raise InputError(f"The coordinates of the raster {name} are not evenly spaced. Sort it, or regrid it.")
    across, down = _step(xs), _step(ys)
    return array, Grid((len(ys), len(xs)), Affine(across, 0, xs[0] - across / 2, 0, down, ys[0] - down / 2), crs)


def _own_crs(array: xr.DataArray, in_kilometres: bool) -> CRS | None:
    """Return the array's CRS in metres. CF gives a false easting in the unit of x, and PROJ takes it in metres."""
    mapping = dict(array.coords[array.rio.grid_mapping].attrs) if array.rio.grid_mapping in array.coords else {}
    origin = {
        name: float(np.ravel(mapping[name])[0]) for name in ("false_easting", "false_northing") if name in mapping
    }
    size = max(map(abs, origin.values()), default=0)
    if in_kilometres and 0 < size < _FURTHEST_ORIGIN and not {"crs_wkt", "spatial_ref"} & set(mapping):
        return as_crs(CRS.from_cf(mapping | {name: 1000 * value for name, value in origin.items()}))
    return as_crs(array.rio.crs.to_wkt()) if array.rio.crs else None


def _step(axis: Array) -> float:
    return float((axis[-1] - axis[0]) / (len(axis) - 1))


def _even(axis: Array) -> bool:
    step = _step(axis)
    return bool(step and np.abs(axis - axis[0] - step * np.arange(len(axis))).max() <= _UNEVEN * abs(step))


def _across_the_seam(longitudes: Array) -> tuple[Array, Array]:
    """Return the order in which longitudes run east from their widest gap, and their values without a jump."""
    order = np.argsort(longitudes % 360, kind="stable")
    gaps = np.diff(longitudes[order] % 360, append=longitudes[order[0]] % 360 + 360)
    order = np.roll(order, -int(gaps.argmax()) - 1)
    return order, np.unwrap(longitudes[order], period=360)


def _recorded_transform(array: xr.DataArray, x: Any, y: Any, name: str) -> Affine:
    """Recover a rotated grid's transform from its pixels' coordinates, since its own is stale once it is sliced."""
    rows, columns = array.shape[-2:]
    if {"xc", "yc"} <= set(array.coords) and min(rows, columns) > 1:
        centers = np.stack([array[name].transpose(y, x).to_numpy() for name in ("xc", "yc")], axis=-1)
        across, down = (centers[0, -1] - centers[0, 0]) / (columns - 1), (centers[-1, 0] - centers[0, 0]) / (rows - 1)
        expected = centers[0, 0] + np.arange(rows)[:, None, None] * down + np.arange(columns)[:, None] * across
        if not np.abs(centers - expected).max() <= _UNEVEN * min(np.hypot(*across), np.hypot(*down)):
            raise InputError(f"The pixels of the raster {name} do not lie on an even grid. Regrid it.")
        corner = centers[0, 0] - (across + down) / 2
        return Affine(across[0], down[0], corner[0], across[1], down[1], corner[1])
    transform = array.rio.set_spatial_dims(x, y, inplace=False).rio.transform()
    if transform.is_identity:
        raise InputError(f"The raster {name} does not say where its pixels lie. Give it x and y coordinates.")
    return transform


def _opened(path: str) -> xr.Dataset:
    """Open a file with its stored numbers. It is empty if this is one for GDAL to try."""
    try:
        with open(path, "rb") as handle:
            engine = _ENGINES[handle.read(4)]
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_dataset(path, engine=engine, decode_cf=False, cache=False)
            settings = {"mask_and_scale": False, "decode_coords": "all", "decode_timedelta": False}
            try:
                return xr.decode_cf(dataset, **settings)  # type: ignore[arg-type]
            except ValueError:  # a unit such as "months since", whose steps have no fixed length
                return _with_months(xr.decode_cf(dataset, decode_times=False, **settings))  # type: ignore[arg-type]
    except Exception:  # each library has errors of its own, and GDAL will name the fault if it fails too
        return xr.Dataset()


def netcdf_variables(path: str) -> dict[str, xr.DataArray]:
    """Return the gridded variables, north up."""
    found = {}
    for name, array in _opened(path).data_vars.items():
        array.encoding["source"] = path
        x, y = find_axis(array, "X"), find_axis(array, "Y")
        if x in array.coords and y in array.coords and min(array.sizes[x], array.sizes[y]) > 1:
            found[str(name)] = array.isel({y: slice(None, None, -1)}) if array[y][0] < array[y][-1] else array
    return found


def band_bounds(array: xr.DataArray) -> list[tuple[float, float]]:
    """Return the CF bounds of each band, if they have any. An array cannot hold them, so they come from its file."""
    if "band_bounds" in array.attrs:  # as a saved fit keeps them
        return list(map(tuple, array.attrs["band_bounds"]))
    axes = [array[dim] for dim in array.dims[:-2] if array.sizes[dim] > 1]
    name = len(axes) == 1 and axes[0].attrs.get("bounds", axes[0].encoding.get("bounds"))
    path = name and array.encoding.get("source", axes[0].encoding.get("source"))
    if not isinstance(path, str) or name not in (dataset := _opened(path)).variables:
        return []
    bounds = dataset[name]
    if bounds.shape[1:] != (2,) or not (stamps := bounds[bounds.dims[0]].to_index()).is_unique:
        return []
    rows = stamps.get_indexer(axes[0].to_index())
    dated = bounds.dtype.kind in "MO"
    if (rows < 0).any() or dated != (axes[0].dtype.kind in "MO"):
        return []
    return list(map(tuple, np.sort(_days(bounds) if dated else bounds.to_numpy().astype(float))[rows].tolist()))


def _days(times: xr.DataArray) -> Array:
    """Count days since 1970 by the real calendar, in which a model's 30 February is the end of that month."""
    year, month, day, hour, minute = (
        getattr(times.dt, part).to_numpy() for part in ("year", "month", "day", "hour", "minute")
    )
    start, end = ((12 * (year - 1970) + month + k).astype("M8[M]").astype("M8[D]").astype(float) for k in (-1, 0))
    return np.minimum(start + day - 1 + (hour + minute / 60) / 24, end)


def _with_months(dataset: xr.Dataset) -> xr.Dataset:
    for name, axis in dataset.coords.items():
        unit, since, origin = str(axis.attrs.get("units", "")).lower().partition(" since ")
        if since and unit in ("months", "years"):
            year, month = (int(part) for part in [*origin.split()[0].split("-"), "1"][:2])
            months = 12 * (year - 1970) + month - 1 + axis.to_numpy() * (12 if unit == "years" else 1)
            dataset = dataset.assign_coords(
                {name: (axis.dims, (months // 1).astype(int).astype("M8[M]").astype("M8[s]"))}
            )
    return dataset
