"""Raster covariates: the value at the true place of each point, whatever the raster's grid and CRS."""

import numbers
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geonngp._errors import InputError, choice, find_name, listing, number
from geonngp._types import Array
from geonngp.io._crs import as_crs, crs_name, extent_text, move
from geonngp.io._nodata import undeclared_codes
from geonngp.io.rasters._arrays import ArraySource
from geonngp.io.rasters._opening import Opener, split_subdataset
from geonngp.io.rasters._source import Source, Span

_NUDGE = 1e-7  # of a pixel: a point on an edge belongs to the pixel east or south of it, however the file is flipped


@dataclass(frozen=True)
class Raster:
    """A raster covariate, and how to read it. What is left out is taken from the file.

    ``path`` may also be a DataArray, or a list, a folder or a zip of tiles. ``variable`` chooses in a file that holds
    several rasters. ``band`` is a number from 1, or a band's description or date. A value is stored · ``scale`` +
    ``offset``. ``nodata`` is a stored value, or a list of them and of (low, high) spans. ``resampling`` is
    ``"nearest"`` or ``"bilinear"``.
    """

    path: Any
    band: int | str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: Any = None
    resampling: str = "nearest"
    crs: Any = None
    variable: str | None = None

    def __post_init__(self) -> None:
        paths = self.path if isinstance(self.path, list | tuple) else [self.path]
        if not isinstance(self.path, xr.DataArray) and not (
            paths and all(isinstance(p, str | os.PathLike) for p in paths)
        ):
            raise InputError(
                f"A raster cannot be a {type(self.path).__name__}. Give a path, a list of tiles' paths, or a DataArray."
            )
        choice(self.resampling, ("nearest", "bilinear"), "resampling")
        for name in ("scale", "offset"):
            if getattr(self, name) is not None:
                number(getattr(self, name), name)
        _nodata_spans(self.nodata)


def _nodata_spans(nodata: Any) -> tuple[Span, ...]:
    marks = [] if nodata is None else nodata if isinstance(nodata, list | tuple) else [nodata]
    spans = [mark if isinstance(mark, list | tuple) else (mark, mark) for mark in marks]
    if not all(len(span) == 2 and all(isinstance(limit, numbers.Real) for limit in span) for span in spans):
        raise InputError(
            f"nodata={nodata!r} cannot be used. Give a number, or a list of numbers and (low, high) pairs."
        )
    return tuple((float(low), float(high)) for low, high in spans if low <= high)


class RecordedPath(str):
    """A path that came from a saved fit, and not from the caller. It must be a plain local file or folder."""


class PathBesideFit(RecordedPath):
    """One that was found from the fit's own folder, which may lie on a network drive."""


def paths_of(raster: Raster) -> list[Any]:
    return list(raster.path) if isinstance(raster.path, list | tuple) else [raster.path]


def as_raster(value: Any) -> Raster:
    """Return a `Raster` with its local paths made absolute, so that they outlive a change of folder."""
    raster = value if isinstance(value, Raster) else Raster(value)
    if isinstance(raster.path, xr.DataArray) or isinstance(paths_of(raster)[0], RecordedPath):
        return raster
    paths, variables = zip(*(split_subdataset(os.path.expanduser(os.fspath(path))) for path in paths_of(raster)))
    found = [os.path.abspath(path) if os.path.exists(path) else path for path in paths]
    return replace(raster, path=found if len(found) > 1 else found[0], variable=raster.variable or variables[0])


def _is_local(path: str) -> bool:
    remote = path.startswith(("/vsi", "//", "\\\\")) and not isinstance(path, PathBesideFit)
    return not remote and os.path.isabs(path) and os.path.exists(path)


def open_source(raster: Raster, name: str = "") -> tuple[Source, Raster]:
    """Return the source, and the raster with the variable that was chosen: by ``band``, or else by the covariate's
    name.
    """
    crs = as_crs(raster.crs)
    if isinstance(raster.path, xr.DataArray):
        source: Source = ArraySource(raster.path, crs, as_stored=(raster.scale, raster.offset) != (None, None))
    else:
        paths, trusted = paths_of(raster), not isinstance(paths_of(raster)[0], RecordedPath)
        if absent := [path for path in paths if not trusted and not _is_local(path)]:
            raise InputError(
                f"The fit was made with the raster {absent[0]!r}, which is not a file here. Give it with rasters=."
            )
        opener = Opener(crs, trusted, raster.variable, [str(raster.band), name])
        source = opener.tiles(list(map(str, paths)), f"{paths[0]} and the other tiles")
        by_band = opener.variable is not None and find_name(str(raster.band), [opener.variable]) is not None
        raster = replace(raster, variable=opener.variable, band=None if by_band else raster.band)
    if raster.crs is not None:
        source.grid = replace(source.grid, crs=crs)
    source.change_bands(raster.scale, raster.offset, _nodata_spans(raster.nodata))
    return source, raster


class RasterReader:
    """``band`` is None if there are several and none is chosen or described by the covariate's name."""

    def __init__(self, name: str, raster: Raster) -> None:
        self.name, (self.source, self.raster) = name, open_source(raster, name)
        self.codes: set[float] = set()  # for no data, which were met though the file does not declare them
        labels, band = [each.label for each in self.source.bands], self.raster.band
        self.data_bands = [k for k, each in enumerate(self.source.bands) if not each.alpha]
        self.band: int | None = self.data_bands[0] if len(self.data_bands) == 1 and band is None else None
        wanted = name if band is None else str(band).removesuffix(".000000000").removesuffix("T00:00:00")
        if isinstance(band, int | np.integer) and 1 <= band <= len(labels):
            self.band = int(band) - 1
        elif (label := find_name(wanted, labels) or find_name(str(band), labels)) and labels.count(label) == 1:
            self.band = labels.index(label)
        elif band is not None:
            raise self.band_error(f"has no band {band!r}")

    def band_error(self, fault: str = "has several bands") -> InputError:
        bands = [f"{k + 1} {self.source.bands[k].label}".strip() for k in self.data_bands]
        return InputError(
            f"The raster for {self.name!r} {fault}. Choose one of {listing(bands)} by its number or description, "
            "with gn.Raster(path, band=)."
        )

    def positions(self, points: Array, crs: CRS | None) -> Array:
        grid = self.source.grid
        if grid.crs is None and crs is not None:
            raise InputError(
                f"The raster for {self.name!r} has no CRS. Set it in the file, or give it with gn.Raster(path, crs=)."
            )
        nudge = _NUDGE * np.sqrt(abs(grid.transform.determinant)) * np.array([1, -1])
        return grid.positions(move(points, crs, grid.crs) + nudge)

    def covers(self, positions: Array) -> Array:
        return np.asarray(((positions >= 0) & (positions < self.source.grid.shape[::-1])).all(axis=1))

    def without_codes(self, values: Array, band: int, span: Span | None = None, likely: bool = True) -> Array:
        """Put NaN in place of undeclared codes, which are stored numbers, and so are looked for before any scaling."""
        scale, offset = self.source.bands[band].scale or 1.0, self.source.bands[band].offset
        stored = (values - offset) / scale
        low, high = np.sort((np.array(span or (0, 0)) - offset) / scale)
        coded = undeclared_codes(stored, span and (low, high), raster=True, likely=likely)
        self.codes |= set(np.unique(stored[coded]).round(2).tolist())
        return np.where(coded, np.nan, values)

    def sample(self, positions: Array, band: int, classes: bool, span: Span | None = None) -> Array:
        """Return NaN outside the raster and where it has no data. ``span`` is that of the fitted values.

        Classes are never interpolated.
        """
        values = self.without_codes(self.source.values(band, positions), band, span, bool(span) or not classes)
        if classes or self.raster.resampling == "nearest":
            return values
        corner, fraction = np.divmod(positions - 0.5, 1)
        shifts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        around = self.source.values(band, (corner + shifts + 0.5).reshape(-1, 2)).reshape(4, -1)
        around = self.without_codes(around, band, span)
        weights = np.where(shifts, fraction, 1 - fraction).prod(axis=2) * np.isfinite(around)
        with np.errstate(invalid="ignore"):
            return np.where(
                np.isnan(values), np.nan, (weights * np.nan_to_num(around)).sum(axis=0) / weights.sum(axis=0)
            )

    def miss_error(self, points: Array, crs: CRS | None) -> InputError:
        """Explain why no point has a value."""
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
