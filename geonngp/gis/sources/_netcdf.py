"""A NetCDF file is opened as DataArrays, so that it reads the same by its path as when the caller opens it."""

import warnings

import numpy as np
import xarray as xr

from geonngp._types import Array
from geonngp.gis.sources._axes import find_axis

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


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
