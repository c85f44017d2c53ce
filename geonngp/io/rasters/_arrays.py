"""A DataArray, whether it was given as one or opened from a NetCDF file."""

import itertools
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io._grid import Window
from geonngp.io.rasters._cf import band_bounds, lay_on_grid
from geonngp.io.rasters._gdal import GdalSource
from geonngp.io.rasters._source import Band, Source, Span, numbers_in, single_values, valid_span

_NETCDF_FILL = 9.969209968386869e36  # what NetCDF leaves in floats that were never written, and below in integers
_INTEGER_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
_SINGLE = 3e-7  # the relative error of a few operations in single precision
_SHARP = 0.2  # where that error nears a whole step, every number looks packed


class ArraySource(Source):
    """With ``as_stored``, the numbers are known not to have been scaled since they were stored."""

    def __init__(self, array: xr.DataArray, crs: CRS | None, as_stored: bool, name: str | None = None) -> None:
        self.name = name or f"DataArray {array.name or ''}".strip()
        self._array, self.grid = lay_on_grid(array, crs, self.name)
        self._unsigned = str(array.attrs.get("_Unsigned", "")).lower() == "true" and array.dtype.kind == "i"
        self._origin, self._unscale = _origin(array), False
        self._indices = list(itertools.product(*map(range, self._array.shape[:-2])))
        self._numbers = self._band_numbers()
        self.bands = [self._band(k, label) for k, label in enumerate(_labels(self._array))]
        if bounds := band_bounds(self._array):
            self.bands = [replace(band, bounds=own) for band, own in zip(self.bands, bounds, strict=True)]
        if not as_stored and array.dtype.kind == "f" and not array.encoding.get("rasterio_dtype", "").startswith("f"):
            self._check_scaling()
        self.drop_stale_range()

    @property
    def holds_classes(self) -> bool:  # type: ignore[override]
        flagged = {"flag_values", "flag_meanings"} <= set(self._array.attrs)
        if (
            flagged
            and np.isin(
                self.glimpse(0), [*numbers_in(self._array.attrs["flag_values"]), *np.ravel(self.bands[0].nodata)]
            ).all()
        ):
            return True
        return self._origin is not None and self._origin.holds_classes

    def _band_numbers(self) -> list[int]:
        """Return each band's place in the file that it came from, which outlives a choice of bands."""
        numbers = self._array.coords.get("band")
        if numbers is not None and numbers.dtype.kind in "iu" and numbers.size in (1, len(self._indices)):
            return np.broadcast_to(numbers.to_numpy().ravel() - 1, len(self._indices)).tolist()
        return list(range(len(self._indices)))

    def _band(self, k: int, label: str) -> Band:
        attributes, number = self._array.attrs, self._numbers[k]

        def setting(shared: str, by_band: str, default: float, where: dict[Any, Any]) -> float:
            listed = numbers_in(where.get(by_band))
            return listed[number] if 0 <= number < len(listed) else [*numbers_in(where.get(shared)), default][0]

        (scale, offset), (applied_scale, applied_offset) = (
            (setting("scale_factor", "scales", 1.0, where), setting("add_offset", "offsets", 0.0, where))
            for where in (attributes, self._array.encoding)  # xarray moves them to the encoding once it applies them
        )
        marks = [mark for key in ("_FillValue", "missing_value", "nodata") for mark in numbers_in(attributes.get(key))]
        marks = [self._as_read(mark) for mark in marks] + [_NETCDF_FILL]
        band, encoding = Band(label, scale, offset, single_values(marks)), self._array.encoding
        stored = np.dtype(encoding.get("dtype", self._array.dtype))
        stated = "rasterio_dtype" in encoding or "_FillValue" in attributes or encoding.get("_FillValue") is not None
        if stored.name in _INTEGER_FILLS and not stated and not self._unsigned:
            unwritten = _scaled([_INTEGER_FILLS[stored.name]] * 2, applied_scale, applied_offset)
            band = replace(band, nodata=(*band.nodata, unwritten))
        if self._origin is not None and 0 <= number < len(self._origin.bands):
            own, applied = self._origin.bands[number], (applied_scale, applied_offset)
            nodata = tuple(_scaled(span, *applied) for span in own.nodata)
            if len({each.nodata for each in self._origin.bands}) > 1:  # rioxarray records the first band's for all
                band = replace(band, nodata=nodata)
            band = replace(band, alpha=own.alpha and len(self._indices) > 1)
        valid = tuple(map(self._as_read, valid_span(attributes)))
        limit = np.asarray(attributes.get("valid_range", attributes.get("valid_min", attributes.get("valid_max", 0))))
        if limit.dtype.kind == "f" and stored.kind in "iu" and "rasterio_dtype" not in self._array.encoding:
            return replace(band, valid=_scaled(valid, 1 / scale, -offset / scale))  # a range of values, as CF allows
        return replace(band, valid=_scaled(valid, applied_scale, applied_offset))

    def _as_read(self, number: float) -> float:
        wraps = self._unsigned and -np.inf < number < 0
        return number + 2.0 ** (8 * self._array.dtype.itemsize) if wraps else number

    def _check_scaling(self) -> None:
        """Refuse a stale scaling.

        Arithmetic keeps an array's attributes. Packed numbers are whole, so those that are not have been changed.
        """
        k = next((k for k, band in enumerate(self.bands) if (band.scale, band.offset) != (1, 0)), None)
        if k is None or not self.bands[k].scale:
            return
        band, seen = self.bands[k], self.glimpse(k).astype(float)
        steps, slack = (seen - band.offset) / band.scale, _SINGLE * (np.abs(seen) + abs(band.offset)) / abs(band.scale)
        whole = bool((seen % 1 == 0).all())
        on_steps = bool(seen.any() and (np.abs(steps - steps.round()) <= slack).all() and slack.max() < _SHARP)
        said = f"The {self.name} has the scale {band.scale:g} and the offset {band.offset:g} as attributes"
        if on_steps and (not whole or abs(band.scale) > 1):
            self._unscale = True
        elif not whole:
            raise InputError(
                f"{said}, but its numbers are not whole, so they may have been scaled already. If so, give "
                f"gn.Raster(array, scale=1, offset=0), and if not, scale={band.scale:g} and offset={band.offset:g}."
            )

    def read(self, band: int, window: Window) -> Array:
        stored = self._array.variable[(*self._indices[band], *window)].to_numpy()
        if self._unscale:  # back to the stored numbers, in which nodata and the valid range are stated
            return np.round((stored.astype(float) - self.bands[band].offset) / self.bands[band].scale)
        return stored.astype(f"u{stored.dtype.itemsize}") if self._unsigned else stored

    def masked(self, band: int, window: Window) -> Array | None:
        """Read the mask from the file, since an array carries neither that nor an alpha band that was left out."""
        origin, number = self._origin, self._numbers[band]
        if origin is None or not 0 <= number < len(origin.bands):
            return None
        if not (origin.has_mask[number] or any(each.alpha for each in origin.bands)):
            return None
        if not np.allclose(np.abs(origin.grid.transform.determinant / self.grid.transform.determinant), 1):
            return None
        positions = origin.grid.positions(self.grid.centers(window))
        inside = ((positions >= 0) & (positions < origin.grid.shape[::-1])).all(axis=1)
        return (inside & np.isnan(origin.values(number, positions))).reshape(window[0].stop - window[0].start, -1)


def _scaled(span: Any, scale: float, offset: float) -> Span:
    if (scale, offset) == (1, 0):
        return span[0], span[1]
    low, high = sorted(limit * scale + offset for limit in span)
    return low - _SINGLE * (abs(low) + abs(offset)), high + _SINGLE * (abs(high) + abs(offset))


def _origin(array: xr.DataArray) -> GdalSource | None:
    """Return the file of which the array is an unchanged part. Arithmetic drops that record, and slicing keeps it."""
    path = array.encoding.get("source")
    if "rasterio_dtype" in array.encoding and "band" in array.coords and isinstance(path, str) and os.path.isfile(path):
        with suppress(InputError):
            return GdalSource(path, trusted=False)
    return None


def _labels(array: xr.DataArray) -> list[str]:
    dimensions = [dim for dim in array.dims[:-2] if array.sizes[dim] > 1]
    count, described = int(np.prod(array.shape[:-2])), array.attrs.get("long_name")
    if isinstance(described, tuple | list):
        numbers = array["band"].to_numpy().ravel() if "band" in array.coords else np.empty(0)
        if numbers.dtype.kind in "iu" and len(numbers) == count and set(numbers) <= set(range(1, len(described) + 1)):
            return [str(described[number - 1] or "") for number in map(int, numbers)]
        if len(described) == count and not any(_is_dated(array[dim]) for dim in dimensions):
            return [str(label or "") for label in described]
    return [" ".join(parts).strip() for parts in itertools.product(*(_along(array, dim) for dim in dimensions))]


def _is_dated(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "M" or hasattr(coordinate.to_numpy().flat[0], "calendar")


def _along(array: xr.DataArray, dimension: Any) -> list[str]:
    beside = (each for each in array.coords.values() if each.dims == (dimension,))
    coordinate = next((each for each in beside if _is_dated(each)), array[dimension])
    if _is_dated(coordinate):
        return [text.removesuffix("T00:00:00") for text in coordinate.dt.strftime("%Y-%m-%dT%H:%M:%S").to_numpy()]
    if dimension not in array.coords or (dimension == "band" and coordinate.dtype.kind in "iu"):
        return [""] * array.sizes[dimension]
    return [str(label) for label in coordinate.to_numpy()]
