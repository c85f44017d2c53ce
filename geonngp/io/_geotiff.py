"""Writing maps as Cloud Optimized GeoTIFFs, each with a QGIS style."""

import re
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import rasterio.windows
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geonngp._errors import InputError
from geonngp._files import staged
from geonngp._resources import Pool, checkpoint
from geonngp._types import Array
from geonngp.io._grid import Grid, Window
from geonngp.io._styles import CLASSES, Palette, color_limits, qgis_style
from geonngp.io.rasters._source import CACHE_BYTES

BLOCK = 256
_STYLE_PIXELS = 500_000
_COG = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "resampling": "AVERAGE", "bigtiff": "IF_SAFER"}
_OF_CLASSES = {"predictor": "NO", "resampling": "MODE"}

Tile = tuple[Window, int, Mapping[str, Array]]  # a window, a band from 0, and each layer's values there


def file_stems(layers: Iterable[str]) -> dict[str, str]:
    """Return names that are safe on every system, distinct even ignoring case, and that cannot leave their folder."""
    stems: dict[str, str] = {}
    for layer in layers:
        stem = re.sub(r"\.{2,}|^\.|[^\w.+-]", "_", layer)
        stem = stem if len(stem.encode()) <= 150 else f"{stem[:20]}_{stem[-16:]}"
        while stem.casefold() in {other.casefold() for other in stems.values()}:
            stem += "_"
        stems[layer] = stem
    return stems


def write_layers(
    folder: Path,
    grid: Grid,
    ramps: Mapping[str, str],
    bands: Sequence[str] | None,
    tags: Mapping[str, str],
    tiles: Iterable[Tile],
    pool: Pool,
    overwrite: bool,
    palette: Palette,
) -> dict[str, Path]:
    """Write a GeoTIFF for each layer. One of classes has the ``palette``.

    Nothing in ``folder`` changes until every layer is whole. Windows that no tile covers are nodata.
    """
    stems = file_stems(ramps)
    names = [stem + suffix for stem in stems.values() for suffix in (".tif", ".qml")]
    palettes = {layer: palette if ramp == CLASSES else None for layer, ramp in ramps.items()}
    names += [f"{stems[layer]}.tif.aux.xml" for layer in ramps if palettes[layer]]
    with (
        staged(folder, names, overwrite) as scratch,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        _require_disk(scratch, grid, len(ramps) * len(bands or [0]))
        try:
            with ExitStack() as stack:
                drafts = {
                    layer: stack.enter_context(
                        _draft(scratch / f"{stem}.draft", grid, bands or [layer], tags, palettes[layer])
                    )
                    for layer, stem in stems.items()
                }
                counts = _fill(drafts, tiles)
            pool.map(
                lambda layer: _finish(scratch / f"{stems[layer]}.draft", ramps[layer], counts[layer], palettes[layer]),
                ramps,
            )
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(str(error.__cause__ or error)) from error
    return {layer: folder / f"{stem}.tif" for layer, stem in stems.items()}


def _require_disk(folder: Path, grid: Grid, bands: int) -> None:
    # Masks and compression may save most of it, so only a hopeless case is refused.
    full, free = 4.0 * bands * grid.shape[0] * grid.shape[1], shutil.disk_usage(folder).free
    if full > 20 * free:
        raise InputError(
            f"The maps need up to {full / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f}. "
            "Use a coarser resolution, fewer layers, or another disk."
        )


def _draft(path: Path, grid: Grid, bands: Sequence[str], tags: Mapping[str, str], palette: Palette | None) -> Any:
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "sparse_ok": True}
    crs, (height, width) = grid.crs and grid.crs.to_wkt(), grid.shape
    kind, nodata = (palette.dtype, np.iinfo(palette.dtype).max) if palette else ("float32", np.nan)
    dataset = rasterio.open(
        path, "w", "GTiff", width, height, len(bands), crs, grid.transform, kind, nodata, bigtiff="YES", **layout
    )
    if palette and len(bands) == 1:  # a GeoTIFF of several bands cannot have colours
        dataset.write_colormap(1, dict(zip(palette.codes.tolist(), map(tuple, palette.colors.tolist()))))
    if palette:
        dataset.update_tags(**{f"class_{code}": name for code, name in zip(palette.codes, palette.names)})
    dataset.descriptions = tuple(bands)
    dataset.update_tags(**tags)
    return dataset


def _fill(drafts: Mapping[str, Any], tiles: Iterable[Tile]) -> dict[str, int]:
    counts = dict.fromkeys(drafts, 0)
    for window, band, layers in tiles:
        for layer, values in layers.items():
            stored = np.where(np.isnan(values), drafts[layer].nodata, values).astype(drafts[layer].dtypes[0])
            drafts[layer].write(stored, band + 1, window=rasterio.windows.Window.from_slices(*window))
            counts[layer] += int(np.isfinite(values).sum())
    return counts


def _finish(draft: Path, ramp: str, count: int, palette: Palette | None) -> None:
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
        with rasterio.open(draft, "r+") as dataset:
            statistics, sample = _scan(dataset, count)
            for band, tags in enumerate(statistics, 1):
                dataset.update_tags(band, **tags)
        rasterio.shutil.copy(draft, draft.with_suffix(".tif"), driver="COG", **_COG | (_OF_CLASSES if palette else {}))
        for leftover in draft.parent.iterdir():
            if leftover.name.startswith(draft.name):
                leftover.unlink()
        with rasterio.open(draft.with_suffix(".tif")) as dataset:
            _scan(dataset, count)
    style = palette.qgis_style() if palette else qgis_style(ramp, color_limits(sample, ramp))
    draft.with_suffix(".qml").write_bytes(style)
    if palette:
        draft.with_suffix(".tif.aux.xml").write_bytes(palette.category_names())


def _scan(dataset: Any, count: int) -> tuple[list[dict[str, float]], Array]:
    """Return each band's statistics, and a sample of values.

    GDAL can be silent about a full disk, so the pixels are counted.
    """
    parts, sample, stride = [], [np.empty(0)], count // _STYLE_PIXELS + 1
    for _, window in dataset.block_windows(1):
        checkpoint()
        for band, block in enumerate(dataset.read(window=window)):
            values = block[np.isfinite(block) & (block != dataset.nodata)].astype(float)
            if len(values):
                parts.append((band, len(values), values.mean(), values.var(), values.min(), values.max()))
                sample.append(values[::stride].copy())
    table = np.array(parts).reshape(-1, 6)
    if table[:, 1].sum() != count:
        raise OSError("a map did not read back whole")
    statistics = []
    for band in range(dataset.count):
        _, sizes, means, variances, lows, highs = table[table[:, 0] == band].T
        tags = {"VALID_PERCENT": 100 * sizes.sum() / (dataset.width * dataset.height)}
        if len(sizes):
            mean = np.average(means, weights=sizes)
            spread = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
            tags |= {"MINIMUM": lows.min(), "MAXIMUM": highs.max(), "MEAN": mean, "STDDEV": spread}
        statistics.append({f"STATISTICS_{name}": float(value) for name, value in tags.items()})
    return statistics, np.concatenate(sample)
