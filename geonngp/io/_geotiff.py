"""Writing maps as Cloud Optimized GeoTIFFs, each with a QGIS style."""

import re
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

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
from geonngp.io.rasters._source import CACHE_BYTES

# matplotlib's names for the ramps, so that the report shows what QGIS will.
RAMPS = {"value": "viridis", "spread": "magma_r", "signed": "RdBu_r", "probability": "PuOr_r", "novelty": "BrBG_r"}
_STOPS = 9
BLOCK = 256
_STYLE_PIXELS = 500_000
_COG = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "resampling": "AVERAGE", "bigtiff": "IF_SAFER"}

Tile = tuple[Window, int, Mapping[str, Array]]  # a window, a band from 0, and each layer's values there


def color_limits(values: Array, ramp: str) -> tuple[float, float]:
    """Span nearly all the values, so that a few extremes do not wash the map out. A signed ramp is centred on zero."""
    values = values[np.isfinite(values)]
    if ramp == "probability" or not len(values):
        return 0.0, 1.0
    if ramp == "novelty":  # about 1, the limit of what validation covered
        return 0.0, 2.0
    low, high = (float(limit) for limit in np.quantile(values, [0.005, 0.995]))
    if ramp == "signed":
        high = max(abs(low), abs(high)) or 1.0
        return -high, high
    return low, high if high > low else low + max(abs(low) * 1e-3, 1e-6)


def qgis_style(ramp: str, limits: tuple[float, float]) -> bytes:
    from matplotlib import colormaps, colors

    low, high = (f"{limit:.9g}" for limit in limits)
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    settings = {"classificationMin": low, "classificationMax": high, "opacity": "1", "alphaBand": "-1"}
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", settings, type="singlebandpseudocolor", band="1")
    settings = {"colorRampType": "INTERPOLATED", "clip": "0", "minimumValue": low, "maximumValue": high}
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", settings)
    for fraction, value in zip(np.linspace(0, 1, _STOPS), np.linspace(*limits, _STOPS)):
        color = colors.to_hex(colormaps[RAMPS[ramp]](fraction))
        SubElement(shader, "item", value=f"{value:.9g}", label=f"{value:.4g}", color=color, alpha="255")
    indent(root)
    return tostring(root, encoding="utf-8")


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
) -> dict[str, Path]:
    """Write a GeoTIFF for each layer.

    Nothing in ``folder`` changes until every layer is whole. Windows that no tile covers are nodata.
    """
    stems = file_stems(ramps)
    names = [stem + suffix for stem in stems.values() for suffix in (".tif", ".qml")]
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
                    layer: stack.enter_context(_draft(scratch / f"{stem}.draft", grid, bands or [layer], tags))
                    for layer, stem in stems.items()
                }
                counts = _fill(drafts, tiles)
            pool.map(lambda layer: _finish(scratch / f"{stems[layer]}.draft", ramps[layer], counts[layer]), ramps)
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


def _draft(path: Path, grid: Grid, bands: Sequence[str], tags: Mapping[str, str]) -> Any:
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band", "sparse_ok": True}
    crs, (height, width) = grid.crs and grid.crs.to_wkt(), grid.shape
    dataset = rasterio.open(
        path, "w", "GTiff", width, height, len(bands), crs, grid.transform, "float32", np.nan, bigtiff="YES", **layout
    )
    dataset.descriptions = tuple(bands)
    dataset.update_tags(**tags)
    return dataset


def _fill(drafts: Mapping[str, Any], tiles: Iterable[Tile]) -> dict[str, int]:
    counts = dict.fromkeys(drafts, 0)
    for window, band, layers in tiles:
        for layer, values in layers.items():
            drafts[layer].write(values, band + 1, window=rasterio.windows.Window.from_slices(*window))
            counts[layer] += int(np.isfinite(values).sum())
    return counts


def _finish(draft: Path, ramp: str, count: int) -> None:
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES):
        with rasterio.open(draft, "r+") as dataset:
            statistics, sample = _scan(dataset, count)
            for band, tags in enumerate(statistics, 1):
                dataset.update_tags(band, **tags)
        rasterio.shutil.copy(draft, draft.with_suffix(".tif"), driver="COG", **_COG)
        for leftover in draft.parent.iterdir():
            if leftover.name.startswith(draft.name):
                leftover.unlink()
        with rasterio.open(draft.with_suffix(".tif")) as dataset:
            _scan(dataset, count)
    draft.with_suffix(".qml").write_bytes(qgis_style(ramp, color_limits(sample, ramp)))


def _scan(dataset: Any, count: int) -> tuple[list[dict[str, float]], Array]:
    """Return each band's statistics, and a sample of values.

    GDAL can be silent about a full disk, so the pixels are counted.
    """
    parts, sample, stride = [], [np.empty(0)], count // _STYLE_PIXELS + 1
    for _, window in dataset.block_windows(1):
        checkpoint()
        for band, block in enumerate(dataset.read(window=window)):
            values = block[np.isfinite(block)].astype(float)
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
