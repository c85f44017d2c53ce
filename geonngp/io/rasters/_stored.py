"""A saved fit's rasters: the paths of files, and the values of DataArrays."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from geonngp._errors import warn
from geonngp._types import Array
from geonngp.io._crs import as_crs, crs_text
from geonngp.io.rasters._opening import split_subdataset
from geonngp.io.rasters._raster import PathBesideFit, Raster, RasterReader, RecordedPath, paths_of

_LARGEST_EMBEDDED = 50_000_000  # cells of a DataArray, which has no path to record


def raster_entry(name: str, raster: Raster | float, folder: Path, groups: dict[str, xr.Dataset]) -> Any:
    """Describe a raster in JSON's types. A DataArray's values are added to ``groups``."""
    if not isinstance(raster, Raster):
        return raster
    entry = {field.name: getattr(raster, field.name) for field in fields(raster)}
    entry["crs"] = None if raster.crs is None else crs_text(as_crs(raster.crs))
    if isinstance(raster.path, xr.DataArray):
        embedded = _embedded(name, raster, groups)
        return embedded and entry | embedded
    paths = list(map(str, paths_of(raster)))
    relative = [_relative(path, folder) for path in paths]
    return entry | ({"path": paths, "relative": relative} if paths[1:] else {"path": paths[0], "relative": relative[0]})


def _relative(path: str, folder: Path) -> str | None:
    try:
        return (
            Path(os.path.relpath(os.path.realpath(path), folder.resolve())).as_posix() if os.path.isabs(path) else None
        )
    except ValueError:  # on another drive
        return None


def _embedded(name: str, raster: Raster, groups: dict[str, xr.Dataset]) -> dict[str, Any] | None:
    """Store the values as they were read, so that nothing is left to interpret on loading."""
    reader = RasterReader(name, raster)
    source, bands = reader.source, reader.data_bands if reader.band is None else [reader.band]
    rows, columns = source.grid.shape
    if len(bands) * rows * columns > _LARGEST_EMBEDDED:
        warn(
            f"The DataArray for {name!r} is too large to save with the fit. After loading, give it again with rasters=."
        )
        return None
    values = np.array([source.window(band, (slice(0, rows), slice(0, columns))) for band in bands])
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    group, labels = f"raster_{len(groups)}", [source.bands[band].label for band in bands]
    groups[group] = xr.Dataset(
        {"values": (("band", "y", "x"), narrow if np.array_equal(narrow, values, True) else values)}
    )
    stored: dict[str, Any] = {
        "group": group,
        "transform": source.grid.transform[:6],
        "attributes": {"long_name": labels},
    }
    if len(bands) > 1 and source.bands[0].bounds:
        stored["attributes"]["band_bounds"] = [source.bands[band].bounds for band in bands]
    plain = dict.fromkeys(("path", "band", "scale", "offset", "nodata"))
    return plain | {"crs": source.grid.crs and crs_text(source.grid.crs), "array": stored}


def restored_raster(entry: Any, folder: Path, arrays: dict[str, Array]) -> Raster | float:
    if not isinstance(entry, dict):
        return float(entry)
    relative, stored = entry.pop("relative", None), entry.pop("array", None)
    if stored is not None:
        import rioxarray  # noqa: F401  (registers .rio)

        array = xr.DataArray(arrays[f"{stored['group']}/values"], dims=("band", "y", "x"), attrs=stored["attributes"])
        if entry["scale"] is None:  # a stated scale is applied as it was in the fit, and never doubted
            entry["scale"] = stored["attributes"].get("scale_factor", 1.0)
        return Raster(**entry | {"path": array.rio.write_transform(Affine(*stored["transform"]))})
    if isinstance(entry["path"], list):
        entry["path"] = [_found(path, beside, folder) for path, beside in zip(entry["path"], relative)]
        return Raster(**entry)
    remote = any(mark in entry["path"] for mark in ("//", "\\\\"))  # even to look for such a file would call a server
    path, variable = (entry["path"], None) if remote else split_subdataset(entry["path"])
    entry |= {"path": _found(path, relative, folder), "variable": entry.get("variable", variable)}
    return Raster(**entry)


def _found(path: str, relative: str | None, folder: Path) -> RecordedPath:
    if relative is not None and not os.path.isabs(relative) and os.path.exists(folder / relative):
        return PathBesideFit(os.path.normpath(folder / relative))
    return RecordedPath(path)
