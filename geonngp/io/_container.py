"""The NetCDF4 file of a saved fit: written with a checksum, and read without following any link out of it."""

import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from geonngp._errors import InputError
from geonngp._resources import require_memory
from geonngp._types import Array

# HDF5 ignores bytes past its own end, and drops them if another program edits the file. The checksum spares the
# library from parsing a damaged file, on which it can hang.
_MARK = b"\ngeonngp-crc32:"
_TRAILER = len(_MARK) + 8
_PIECE = 1 << 22
_GROUP = "terms"


def _checksum(path: Path, length: int) -> bytes:
    value = 0
    with path.open("rb") as handle:
        for start in range(0, length, _PIECE):
            value = zlib.crc32(handle.read(min(_PIECE, length - start)), value)
    return _MARK + b"%08x" % value


def write_container(path: Path, attributes: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    encoding = {
        f"/{group}": {name: {"_FillValue": None} for name in dataset.data_vars} for group, dataset in groups.items()
    }
    try:
        tree.to_netcdf(path, engine="h5netcdf", encoding=encoding)
    except RuntimeError as error:  # how HDF5 reports a full disk when it closes the file
        raise OSError(str(error)) from error
    trailer = _checksum(path, path.stat().st_size)
    with path.open("ab") as handle:
        handle.write(trailer)


def read_container(path: Path, newest: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the root's attributes, and every numeric variable as ``group/name``."""
    try:
        size = path.stat().st_size
        with path.open("rb") as handle:
            handle.seek(max(size - _TRAILER, 0))
            trailer = handle.read()
        if trailer.startswith(_MARK) and trailer != _checksum(path, size - _TRAILER):
            raise OSError("its checksum is wrong")
        # Through a handle, because HDF5 refuses a path that this process has open with other settings.
        with path.open("rb") as handle, h5py.File(handle, "r") as file:
            attributes = {name: _plain(value) for name, value in file.attrs.items()}
            _check_version(path, attributes, newest)
            datasets = {
                f"{g}/{name}": each for g, group in _members(file).items() for name, each in _members(group).items()
            }
            datasets = {name: each for name, each in datasets.items() if each.dtype.kind in "iuf"}
            if any(each.is_virtual or each.external for each in datasets.values()):
                raise OSError("it points to other files")
            require_memory(
                sum(each.nbytes for each in datasets.values()), f"The fit in {path.name}", "Use a larger machine."
            )
            return attributes, {name: each[()] for name, each in datasets.items()}
    except InputError:
        raise
    except Exception as error:  # h5py raises whatever type is nearest to HDF5's complaint
        raise InputError(
            f"{path.name} is not a saved fit, or is truncated or damaged ({str(error)[:150]}). "
            "Give a whole file from `geonngp fit` or Fit.save."
        ) from error


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    return value.decode() if isinstance(value, bytes) else value


def _members(group: Any) -> dict[str, Any]:
    if not all(isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
        raise OSError("it points to other files")
    return dict(group)


def _check_version(path: Path, attributes: dict[str, Any], newest: int) -> None:
    version = attributes.get("format_version")
    if attributes.get("format") != "geonngp fit" or not str(version).isdecimal():
        raise InputError(f"{path.name} is not a saved fit. Give a file from `geonngp fit` or Fit.save.")
    if int(str(version)) > newest:
        raise InputError(
            f"{path.name} has format version {version}, from geonngp {attributes.get('geonngp_version')}. "
            f"This geonngp reads up to version {newest}. Upgrade it."
        )


def without_arrays(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"stored_as": name}
    if isinstance(value, dict):
        return {key: without_arrays(item, arrays) for key, item in value.items()}
    return [without_arrays(item, arrays) for item in value] if isinstance(value, list) else value


def as_group(arrays: dict[str, Array]) -> dict[str, xr.Dataset]:
    return {_GROUP: xr.Dataset({name: (f"{name}_index", each) for name, each in arrays.items()})} if arrays else {}


def with_arrays(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get("stored_as"), str) and len(value) == 1:
            return arrays[f"{_GROUP}/{value['stored_as']}"]
        return {key: with_arrays(item, arrays) for key, item in value.items()}
    return [with_arrays(item, arrays) for item in value] if isinstance(value, list) else value


def coded(values: Array) -> dict[str, Any]:
    """Encode a covariate, whose classes may be text."""
    codes, levels = pd.factorize(values) if values.dtype == object else (values, None)
    return {"values": codes, "levels": None if levels is None else list(map(str, levels))}


def decoded(entry: dict[str, Any]) -> Array:
    return (
        entry["values"].astype(float)
        if entry["levels"] is None
        else np.array([*entry["levels"], None], object)[entry["values"]]
    )
