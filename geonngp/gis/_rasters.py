"""Raster covariates: the value at the true place of each point, whatever the raster's grid and CRS."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geonngp._errors import InputError, choice, find_name, listing, number
from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.gis._crs import as_crs, crs_name, extent_text, move
from geonngp.gis._sources import ArraySource, FileSource, Source

_WINDOW = 1024  # the most pixels read at once, along a side
_NUDGE = 1e-7  # of a pixel: a point on an edge belongs to the pixel east or south of it, however the file is flipped


@dataclass(frozen=True)
class Raster:
    """A raster covariate, and how to read it. What is left out is taken from the file.

    ``path`` may also be a DataArray. ``band`` is a number from 1, or a band's description. A value is
    stored · ``scale`` + ``offset``, and ``nodata`` is a stored value. ``resampling`` is
    ``"nearest"`` or ``"bilinear"``.
    """

    path: Any
    band: int | str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None
    resampling: str = "nearest"
    crs: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike | xr.DataArray):
            raise InputError(f"A raster cannot be a {type(self.path).__name__}. Give a path or a DataArray.")
        choice(self.resampling, ("nearest", "bilinear"), "resampling")
        for name in ("scale", "offset", "nodata"):
            value = getattr(self, name)
            if value is not None and not (name == "nodata" and value != value):
                number(value, name)


class _RecordedPath(str):
    """A path that came from a saved fit, and not from the caller."""


def recorded(raster: Raster) -> Raster:
    return replace(raster, path=_RecordedPath(raster.path)) if isinstance(raster.path, str) else raster


def as_raster(value: Any) -> Raster:
    """With a local path made absolute, so that it outlives a change of folder."""
    raster = value if isinstance(value, Raster) else Raster(value)
    if isinstance(raster.path, xr.DataArray | _RecordedPath):
        return raster
    path = os.path.expanduser(os.fspath(raster.path))
    return replace(raster, path=os.path.abspath(path) if os.path.exists(path) else path)


def open_source(raster: Raster) -> Source:
    path = raster.path
    source = (
        ArraySource(path) if isinstance(path, xr.DataArray) else FileSource(path, not isinstance(path, _RecordedPath))
    )
    if raster.crs is not None:
        source.grid = replace(source.grid, crs=as_crs(raster.crs))
    return source


class RasterReader:
    """``band`` is None if there are several and none is chosen or described by the covariate's name."""

    def __init__(self, name: str, raster: Raster) -> None:
        self.name, self.raster, self.source = name, raster, open_source(raster)
        labels, band = list(self.source.labels), raster.band
        self.band: int | None = 0 if len(labels) == 1 and band is None else None
        if isinstance(band, int | np.integer) and 1 <= band <= len(labels):
            self.band = int(band) - 1
        elif (label := find_name(name if band is None else str(band), labels)) and labels.count(label) == 1:
            self.band = labels.index(label)
        elif band is not None:
            raise self.band_error(f"has no band {band!r}")

    def band_error(self, fault: str = "has several bands") -> InputError:
        bands = [f"{k + 1} {label}".strip() for k, label in enumerate(self.source.labels)]
        return InputError(
            f"The raster for {self.name!r} {fault}. Choose one of {listing(bands)} by its number or description, "
            "with gn.Raster(path, band=) or --raster NAME=PATH:BAND."
        )

    def positions(self, points: Array, crs: CRS | None) -> Array:
        grid = self.source.grid
        if grid.crs is None and crs is not None:
            raise InputError(
                f"The raster for {self.name!r} has no CRS. Set it in the file, or with gn.Raster(path, crs=)."
            )
        nudge = _NUDGE * np.sqrt(abs(grid.transform.determinant)) * np.array([1, -1])
        return grid.positions(move(points, crs, grid.crs) + nudge)

    def sample(self, positions: Array, band: int, classes: bool) -> Array:
        """NaN outside the raster and where it has no data. Classes are never interpolated."""
        values = self._pixels(np.floor(positions), band)
        if classes or self.raster.resampling == "nearest":
            return values
        corner, fraction = np.divmod(positions - 0.5, 1)
        shifts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        around = self._pixels((corner + shifts).reshape(-1, 2), band).reshape(4, -1)
        weights = np.where(shifts, fraction, 1 - fraction).prod(axis=2) * np.isfinite(around)
        with np.errstate(invalid="ignore"):
            return np.where(
                np.isnan(values), np.nan, (weights * np.nan_to_num(around)).sum(axis=0) / weights.sum(axis=0)
            )

    def _pixels(self, cells: Array, band: int) -> Array:
        source, raster, values = self.source, self.raster, np.full(len(cells), np.nan)
        inside = np.flatnonzero(((cells >= 0) & (cells < source.grid.shape[::-1])).all(axis=1))
        columns, rows = cells[inside].astype(np.int64).T
        blocks = rows // _WINDOW * (source.grid.shape[1] // _WINDOW + 1) + columns // _WINDOW
        order = np.argsort(blocks, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else []:
            checkpoint()
            row, column = rows[group], columns[group]
            window = slice(int(row.min()), int(row.max()) + 1), slice(int(column.min()), int(column.max()) + 1)
            stored, valid = source.read(band, window)
            if stored.dtype.kind not in "biuf":
                raise InputError(f"The raster for {self.name!r} holds {stored.dtype}. Give one of real numbers.")
            at = row - row.min(), column - column.min()
            picked = stored[at]
            good = np.isfinite(picked) & (True if valid is None else valid[at])
            for mark in {source.nodata, raster.nodata} - {None}:
                with np.errstate(over="ignore"):  # a float32 nodata value is often recorded with too few digits
                    rounded = picked.dtype == np.float32 and abs(mark) > 1e30  # type: ignore[arg-type]
                    good &= ~np.isclose(picked, np.float64(mark), 1e-5, 0) if rounded else picked != float(mark)  # type: ignore[arg-type]
            values[inside[group]] = np.where(good, picked, np.nan)
        scale = source.scales[band] if raster.scale is None else raster.scale
        return values * scale + (source.offsets[band] if raster.offset is None else raster.offset)

    def miss_error(self, points: Array, crs: CRS | None) -> InputError:
        """For when no point has a value."""
        grid = self.source.grid
        swapped = self.positions(points[:, ::-1], crs)
        hint = (
            " With x and y swapped they would fall on it."
            if ((swapped >= 0) & (swapped < grid.shape[::-1])).all()
            else ""
        )
        return InputError(
            f"No point has a value in the raster for {self.name!r}. In its CRS, {crs_name(grid.crs)}, "
            "the raster covers "
            f"{extent_text(grid.corners())}, and the points {extent_text(move(points, crs, grid.crs))}.{hint} "
            "Check both CRSs, and the raster's nodata."
        )
