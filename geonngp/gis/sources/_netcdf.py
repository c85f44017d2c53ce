"""A NetCDF file is opened as DataArrays, so that it reads the same by its path as when the caller opens it."""

import warnings

import xarray as xr

from geonngp.gis.sources._axes import find_axis

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}


def netcdf_variables(path: str) -> dict[str, xr.DataArray]:
    """The gridded variables with their stored numbers, north up. None, if this is a file for GDAL to try."""
    try:
        with open(path, "rb") as handle:
            engine = _ENGINES[handle.read(4)]
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_dataset(path, engine=engine, decode_cf=False, cache=False)
            settings = {"mask_and_scale": False, "decode_coords": "all", "decode_timedelta": False}
            try:
                dataset = xr.decode_cf(dataset, **settings)  # type: ignore[arg-type]
            except ValueError:  # a unit such as "months since", whose steps have no fixed length
                dataset = _with_months(xr.decode_cf(dataset, decode_times=False, **settings))  # type: ignore[arg-type]
    except Exception:  # each library has errors of its own, and GDAL will name the fault if it fails too
        return {}
    found = {}
    for name, array in dataset.data_vars.items():
        x, y = find_axis(array, "X"), find_axis(array, "Y")
        if x in array.coords and y in array.coords and min(array.sizes[x], array.sizes[y]) > 1:
            found[str(name)] = array.isel({y: slice(None, None, -1)}) if array[y][0] < array[y][-1] else array
    return found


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
