"""Raster files and DataArrays behind one interface: a grid, named bands, and raw values by window."""

import os
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import rasterio
import rasterio.windows
import xarray as xr
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geonngp._errors import InputError, listing
from geonngp._types import Array
from geonngp.gis._crs import LON_LAT, as_crs
from geonngp.gis._grid import Grid, Window

# Formats that hold their own pixels. Others, such as VRT, can send GDAL to a URL.
_SELF_CONTAINED = ["GTiff", "netCDF", "HFA", "AAIGrid", "EHdr", "ENVI", "JP2OpenJPEG", "SAGA", "RST"]
CACHE_BYTES = 64 * 2**20  # GDAL's default, a share of all memory, would let the peak grow with the map
_X_NAMES, _Y_NAMES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")


class Source:
    name: str
    grid: Grid
    labels: Sequence[str]  # of the bands
    scales: Sequence[float]
    offsets: Sequence[float]
    nodata: float | None

    def read(self, band: int, window: Window) -> tuple[Array, Array | None]:
        """Stored values, and where a mask says that they are valid. Bands count from 0."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class FileSource(Source):
    """Unless the caller gave the path in person (``trusted``), it must be a plain local file."""

    def __init__(self, path: str, trusted: bool) -> None:
        self.name, self._lock = path, threading.Lock()
        self._settings = {"GDAL_CACHEMAX": CACHE_BYTES} | (
            {} if trusted else {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
        )
        if not trusted and (
            path.startswith(("/vsi", "//", "\\\\")) or not os.path.isabs(path) or not os.path.isfile(path)
        ):
            raise InputError(
                f"The fit was made with the raster {path!r}, which is not a file here. "
                "Give it with rasters= (--raster)."
            )
        try:
            with (
                rasterio.Env(**self._settings),
                warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            ):
                drivers = None if trusted else _SELF_CONTAINED
                self._dataset = dataset = rasterio.DatasetReader(path, driver=drivers, sharing=False)
        except (RasterioError, OSError, ValueError) as error:
            remedy = "Check the name and the format." if trusted else "To use it all the same, give it with rasters=."
            raise InputError(f"The raster {path!r} cannot be opened: {error} {remedy}") from error
        bands = [k for k, kind in enumerate(dataset.colorinterp) if kind != ColorInterp.alpha]
        if not bands:
            raise InputError(
                f"{path} holds several rasters: {listing(dataset.subdatasets)}. Give one of these as the path."
            )
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"The raster {path} does not say where its pixels lie. Georeference it, or warp it to a grid."
            )
        self.grid = Grid(dataset.shape, dataset.transform, as_crs(dataset.crs.to_wkt()) if dataset.crs else None)
        self.labels = [dataset.descriptions[k] or "" for k in bands]
        self.scales, self.offsets, self.nodata = dataset.scales, dataset.offsets, dataset.nodata
        self._masked = [MaskFlags.per_dataset in flags or not flags for flags in dataset.mask_flag_enums]

    def read(self, band: int, window: Window) -> tuple[Array, Array | None]:
        ranges = rasterio.windows.Window.from_slices(*window)
        try:
            with self._lock, rasterio.Env(**self._settings):
                valid = self._dataset.read_masks(band + 1, window=ranges) > 0 if self._masked[band] else None
                return self._dataset.read(band + 1, window=ranges), valid
        except RasterioError as error:
            raise InputError(
                f"The raster {self.name} is damaged: {error.__cause__ or error} Get a whole copy."
            ) from error

    def close(self) -> None:
        self._dataset.close()


class ArraySource(Source):
    def __init__(self, array: xr.DataArray) -> None:
        import rioxarray  # noqa: F401  (registers .rio)

        self.name = f"DataArray {array.name or ''}".strip()
        x, y = (next((dim for dim in array.dims if str(dim).lower() in names), None) for names in (_X_NAMES, _Y_NAMES))
        others = [dim for dim in array.dims if dim not in (x, y)]
        array = array.squeeze([dim for dim in others if array.sizes[dim] == 1])
        others = [dim for dim in others if dim in array.dims]
        if x is None or y is None or len(others) > 1:
            raise InputError(
                f"The {self.name} has the dimensions {listing(array.dims)}. It needs x and y, or lon and lat, "
                "and at most one more, for bands or time."
            )
        array = array.rio.set_spatial_dims(x, y, inplace=False) if array.rio.crs is not None else array
        crs = as_crs(array.rio.crs.to_wkt()) if array.rio.crs else LON_LAT if str(x).lower().startswith("lon") else None
        self.grid = Grid((array.sizes[y], array.sizes[x]), self._transform(array, x, y), crs)
        self.array = array.transpose(*others, y, x) if others else array.transpose(y, x).expand_dims("band_")
        self.labels = _labels(array, others[0]) if others else [""]
        # xarray moves these to the encoding once it has applied them.
        self.scales = [float(array.attrs.get("scale_factor", 1))] * len(self.labels)
        self.offsets = [float(array.attrs.get("add_offset", 0))] * len(self.labels)
        marks = [
            array.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if array.attrs.get(key) is not None
        ]
        self.nodata = float(marks[0]) if marks else None

    def _transform(self, array: xr.DataArray, x: Any, y: Any) -> Affine:
        if x not in array.coords or y not in array.coords or min(array.sizes[x], array.sizes[y]) < 2:
            transform = array.rio.set_spatial_dims(x, y, inplace=False).rio.transform()
            if transform.is_identity:
                raise InputError(f"The {self.name} does not say where its pixels lie. Give it x and y coordinates.")
            return transform
        xs, ys = array[x].to_numpy().astype(float), array[y].to_numpy().astype(float)
        steps = [(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (xs, ys)]
        for axis, step in zip((xs, ys), steps):
            if not step or not np.abs(axis - axis[0] - step * np.arange(len(axis))).max() <= 0.05 * abs(step):
                raise InputError(f"The coordinates of the {self.name} are not evenly spaced. Sort it, or regrid it.")
        return Affine(steps[0], 0, xs[0] - steps[0] / 2, 0, steps[1], ys[0] - steps[1] / 2)

    def read(self, band: int, window: Window) -> tuple[Array, None]:
        return self.array[(band, *window)].to_numpy(), None


def _labels(array: xr.DataArray, dimension: Any) -> list[str]:
    described = array.attrs.get("long_name")
    if isinstance(described, tuple | list) and len(described) == array.sizes[dimension]:
        return [str(label or "") for label in described]
    if dimension == "band" and array[dimension].dtype.kind in "iu" or dimension not in array.coords:
        return [""] * array.sizes[dimension]
    return [str(label) for label in array[dimension].to_numpy()]
