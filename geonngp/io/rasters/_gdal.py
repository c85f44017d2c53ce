"""A raster file that GDAL reads."""

import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import rasterio
import rasterio.windows
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io._crs import as_crs
from geonngp.io._grid import Grid, Window
from geonngp.io.rasters._source import CACHE_BYTES, Band, Source, numbers_in, single_values, valid_span

# Formats that hold their own pixels. Others, such as VRT, can send GDAL to a URL.
_SELF_CONTAINED = (
    "GTiff netCDF HFA AAIGrid EHdr ENVI JP2OpenJPEG SAGA RST GPKG RRASTER AIG PNG JPEG GRIB HDF5 HDF5Image GSAG GSBG "
    "GS7BG XYZ PCRaster DTED SRTMHGT USGSDEM GRASSASCIIGrid ILWIS"
).split()


_FEW_CLASSES, _COLOR_JUMP = 24, 30.0  # with more values, classes differ from a ramp by the steps between their colours


class SeveralRasters(InputError):
    """A file that holds several rasters. ``names`` gives GDAL's path for each."""

    def __init__(self, names: dict[str, str]) -> None:
        super().__init__("The file holds several rasters.")
        self.names = names


class GdalSource(Source):
    """Unless the caller gave the path in person (``trusted``), its format must be one that stays on this machine."""

    def __init__(self, path: str, trusted: bool) -> None:
        self.name, self._trusted, self._lock = path, trusted, threading.Lock()
        self._settings: dict[str, Any] = {"GDAL_CACHEMAX": CACHE_BYTES}
        if not trusted:
            self._settings["CPL_VSIL_CURL_ALLOWED_FILENAME"] = "none"
        self._dataset = dataset = self._open()
        if not dataset.count:
            raise SeveralRasters({name.rpartition(":")[2].strip('/"'): name for name in dataset.subdatasets})
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"The raster {path} does not say where its pixels lie. Georeference it, or warp it to a grid."
            )
        self.grid = Grid(dataset.shape, dataset.transform, as_crs(dataset.crs.to_wkt()) if dataset.crs else None)
        shared, columns = dataset.tags(), (dataset.descriptions, dataset.scales, dataset.offsets, dataset.nodatavals)
        self.bands = [
            Band(
                label=label or "",
                scale=scale,
                offset=offset,
                nodata=single_values(numbers_in(nodata)),
                valid=valid_span(shared | dataset.tags(number)),
                alpha=kind == ColorInterp.alpha and dataset.count > 1,
            )
            for number, (kind, label, scale, offset, nodata) in enumerate(zip(dataset.colorinterp, *columns), 1)
        ]
        self.has_mask = [MaskFlags.per_dataset in flags or not flags for flags in dataset.mask_flag_enums]
        self.drop_stale_range()

    @cached_property
    def holds_classes(self) -> bool:  # type: ignore[override]
        """Tell land cover from a quantity that also comes with a colour table, as tree cover does."""
        with self._open() as dataset:
            palette = dataset.colormap(1) if dataset.colorinterp[0] == ColorInterp.palette else None
            thematic = dataset.tags(1).get("LAYER_TYPE") == "thematic" or "flag_meanings" in dataset.tags(1)
        if palette is None and not thematic:
            return False
        stored = np.unique(self.glimpse(0))
        codes = stored[np.isfinite(self.bands[0].decode(stored))]
        if len(codes) <= _FEW_CLASSES or palette is None:
            return len(codes) <= _FEW_CLASSES
        colors = np.array([palette.get(int(code), (0, 0, 0))[:3] for code in codes], float)
        return bool(np.median(np.linalg.norm(np.diff(colors, axis=0), axis=1)) > _COLOR_JUMP)

    def _open(self) -> Any:
        try:
            with (
                rasterio.Env(**self._settings),
                warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            ):
                drivers = None if self._trusted else _SELF_CONTAINED
                return rasterio.DatasetReader(self.name, driver=drivers, sharing=False)
        except (RasterioError, OSError, ValueError) as error:
            remedy = (
                "Check the name and the format." if self._trusted else "To use it all the same, give it with rasters=."
            )
            raise InputError(f"The raster {self.name!r} cannot be opened: {error} {remedy}") from error

    def _call(self, method: str, band: int, window: Window) -> Array:
        try:
            with self._lock, rasterio.Env(**self._settings):
                if self._dataset.closed:
                    self._dataset = self._open()
                return getattr(self._dataset, method)(
                    int(band) + 1, window=rasterio.windows.Window.from_slices(*window)
                )
        except RasterioError as error:
            raise InputError(
                f"The raster {self.name} is damaged: {error.__cause__ or error} Get a whole copy."
            ) from error

    def read(self, band: int, window: Window) -> Array:
        return self._call("read", band, window)

    def masked(self, band: int, window: Window) -> Array | None:
        return self._call("read_masks", band, window) == 0 if self.has_mask[band] else None

    def close(self) -> None:
        with self._lock:
            self._dataset.close()
