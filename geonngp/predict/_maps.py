"""Maps, tile by tile: into memory, into lazy arrays, or into files."""

import math
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geonngp._errors import InputError, Notes, listing, whole
from geonngp._resources import Pool, progress_bar, require_memory, thread_count
from geonngp._types import Array
from geonngp._version import __version__
from geonngp.io._geotiff import BLOCK, Tile, write_layers
from geonngp.io._grid import Window
from geonngp.io._styles import CLASSES, Palette
from geonngp.model.data._covariates import Places, raster_specs
from geonngp.model.data._locations import with_along
from geonngp.predict._bands import band_layers
from geonngp.predict._cluster import Cluster, connected
from geonngp.predict._extent import choose_grid, choose_region
from geonngp.predict._inputs import Inputs
from geonngp.predict._predictor import Predictor, Targets
from geonngp.predict._query import Query, legend_of, ramp_of
from geonngp.predict._slices import Slices

_LARGEST_TILE = 2048
_LEAST_TILES = 32  # so that the threads end together
_EMPTY = "No pixel of the map has data. Check that its bounds, the mask and the rasters overlap."


class Mapper:
    def __init__(
        self, predictor: Predictor, query: Query, rasters: Any, slices: Slices, mask: Any, **grid: Any
    ) -> None:
        data = predictor.data
        self._data, self._predictor, self._query, self._rasters = data, predictor, query, raster_specs(rasters)
        self._slices, self._bands, self._region = slices, range(len(slices.bands)), choose_region(data, mask)
        self._palette = Palette(data.design.labels, data.design.ordered)
        self._needed = {0} if data.design.labels else query.outcomes_needed
        self._inputs = self._open_inputs()
        if self._inputs.per_unit and predictor.outcomes[0].kind != "amount":  # a rate, for which no plot is counted
            self._query = replace(query, estimand=query.estimand._replace(target="mean"))
        self.grid = choose_grid(data, self._inputs, self._region, **grid)
        for node in (node for band in self._bands for node in slices.nodes(band)):  # a missing raster or band shows now
            self._inputs.source.values(
                self._inputs.names, slices.places(self.grid.corners(), self.grid.crs, node), Notes()
            )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the rasters out: a lazy map may be computed in another process, which opens them for itself."""
        return {name: value for name, value in vars(self).items() if name != "_inputs"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._inputs = self._open_inputs()

    def _open_inputs(self) -> Inputs:
        return Inputs(self._predictor, self._rasters, self._needed, Places(np.empty((0, 2)), None))

    def _pixels(self, window: Window, band: int) -> tuple[Array, list[Targets]] | None:
        """Return the pixels inside the mask, by position and as each node's targets; or None, if none has data."""
        centers = self.grid.centers(window)
        points = self._data.projection.forward(centers, self.grid.crs)
        inside = np.flatnonzero(self._region.holds(points) if self._region else np.isfinite(points).all(axis=1))
        if not len(inside):
            return None
        places = (self._slices.places(centers[inside], self.grid.crs, node) for node in self._slices.nodes(band))
        targets = [self._inputs.at(each, with_along(points[inside], each.along)) for each in places]
        return (inside, targets) if np.any(targets[0].covered) else None

    def _require_data(self) -> None:
        """Look as far as the first tile that has any, so that a lazy map is refused as the others are."""
        tiles = (self._pixels(window, band) for band in self._bands for window in self.grid.tiles(BLOCK))
        needed = self._needed
        if not any(tile and all(tile[1][0].known(k).any() for k in needed) for tile in tiles):
            raise InputError(_EMPTY)
        self._inputs = self._open_inputs()  # so that nothing is counted twice

    def tile(self, window: Window, band: int, cluster: Cluster | None = None) -> dict[str, Array] | None:
        """Return the layers in a window, or None if it is all masked or without data."""
        if (pixels := self._pixels(window, band)) is None:
            return None
        (inside, targets), query, layers = pixels, self._query, {}
        job = partial(band_layers, targets, self._slices.nodes(band), query.predicted, query.estimand, query.level)
        found = query.measure(targets[0]) | (cluster.layers(self._predictor, job) if cluster else job(self._predictor))
        for name, values in found.items():
            layers[name] = np.full([part.stop - part.start for part in window], np.nan, np.float32)
            if query.layers[name].kind == CLASSES:
                values = np.interp(values, range(len(self._palette.names)), self._palette.codes)
            with np.errstate(over="ignore"):
                layers[name].ravel()[inside] = values
        return layers

    def _tiles(self, size: int, threads: int, scheduler: Any, progress: bool | None) -> Iterator[Tile]:
        tasks = ((window, band) for band in self._bands for window in self.grid.tiles(size))
        total, empty, seen = self.grid.tile_count(size) * len(self._bands), set(self._query.layers), False
        with (
            connected(scheduler) as cluster,
            Pool(cluster.slots if cluster else threads) as pool,
            progress_bar(progress, "mapping", total, "tile") as bar,
        ):
            for window, band, layers in pool.stream(lambda task: (*task, self.tile(*task, cluster)), tasks):
                bar.update()
                if layers is not None:
                    empty, seen = {name for name in empty if np.isnan(layers[name]).all()}, True
                    yield window, band, layers
        self._inputs.report()
        if empty and seen:
            reasons = " ".join(self._inputs.notes) or "Check that the rasters overlap, and their nodata."
            raise InputError(
                f"No pixel of the layers {listing(sorted(empty))} has a value, so there is no map. {reasons}"
            )
        if empty:
            raise InputError(_EMPTY)

    def _tile_size(self, size: int | None) -> int:
        if size is not None:
            return whole(size, "tile_size", 1, _LARGEST_TILE)
        enough = (each for each in (BLOCK, BLOCK // 2) if self.grid.tile_count(each) * len(self._bands) >= _LEAST_TILES)
        return next(enough, BLOCK // 4)

    def dataset(
        self, chunks: Any, size: int | None, threads: int | None, scheduler: Any, progress: bool | None
    ) -> xr.Dataset:
        shape = (len(self._query.layers), len(self._bands), *self.grid.shape)
        if chunks is None:
            remedy = "Use write_maps, chunks=, fewer layers or a coarser resolution."
            require_memory(4.0 * math.prod(shape), f"A map of {shape[2]:,} × {shape[3]:,} pixels", remedy)
            stack = np.full(shape, np.nan, np.float32)
            for window, band, layers in self._tiles(self._tile_size(size), thread_count(threads), scheduler, progress):
                stack[:, band, *window] = [layers[name] for name in self._query.layers]
        elif scheduler is not None:
            raise InputError(
                "chunks= gives a lazy map that is computed on this machine. For a cluster, leave chunks= out."
            )
        else:
            self._require_data()
            stack = self._lazy(shape, chunks)
        first, coordinate = self._slices.dimension, self._slices.coordinate
        dataset = xr.Dataset(
            {name: ((first, "y", "x"), stack[k]) for k, name in enumerate(self._query.layers)}, attrs=self._tags()
        )
        dataset = dataset.squeeze(first) if coordinate is None else dataset.assign_coords({first: coordinate})
        for name, variable in dataset.data_vars.items():
            variable.encoding["_FillValue"] = np.nan
            layer = self._query.layers[str(name)]
            variable.attrs["long_name"] = legend_of(
                self._predictor, layer, self._query.estimand.scale, self._slices.is_change
            )
            variable.attrs["ramp"] = ramp_of(layer)
            if layer.kind == CLASSES:
                meanings = " ".join("_".join(label.split()) for label in self._palette.names)
                variable.attrs |= {"flag_values": self._palette.codes, "flag_meanings": meanings}
                variable.attrs["classes"] = list(self._palette.names)
        return self.grid.georeference(dataset)

    def _lazy(self, shape: tuple[int, ...], chunks: Any) -> Any:
        try:
            import dask.array
        except ImportError as error:
            raise InputError("chunks= needs dask. Install geonngp with its extra [dask].") from error
        if isinstance(chunks, dict):
            chunks = [chunks.get(name, 2 * BLOCK) for name in "yx"]
        sizes = [2 * BLOCK] * 2 if chunks is True or chunks == "auto" else np.resize(chunks, 2).tolist()
        sizes = [length if size == -1 else whole(size, "chunks", 1, 10**6) for size, length in zip(sizes, shape[2:])]

        layout = dask.array.core.normalize_chunks((shape[0], 1, *sizes), shape)
        meta, name = np.empty((0,) * 4, np.float32), f"geonngp-{uuid.uuid4().hex}"
        shared = dask.delayed(self, name=f"{name}-fit", traverse=False)  # so that a cluster gets the draws once
        return dask.array.map_blocks(Mapper._block, shared, chunks=layout, dtype=np.float32, meta=meta, name=name)

    def _block(self, block_info: Any = None) -> Array:
        _, (band, _), (top, bottom), (left, right) = block_info[None]["array-location"]
        out = np.full((len(self._query.layers), 1, bottom - top, right - left), np.nan, np.float32)
        for rows, columns in replace(self.grid, shape=out.shape[2:]).tiles(BLOCK):
            window = slice(rows.start + top, rows.stop + top), slice(columns.start + left, columns.stop + left)
            if (layers := self.tile(window, band)) is not None:
                out[:, 0, rows, columns] = [layers[name] for name in self._query.layers]
        self._inputs.report()
        return out

    def write(
        self,
        folder: Path,
        overwrite: bool,
        size: int | None,
        threads: int | None,
        scheduler: Any,
        progress: bool | None,
    ) -> dict[str, Path]:
        bands, ramps = self._slices.labels, {name: ramp_of(layer) for name, layer in self._query.layers.items()}
        tiles = self._tiles(self._tile_size(size), thread_count(threads), scheduler, progress)
        with closing(tiles), Pool(thread_count(threads)) as pool:  # type: ignore[type-var]
            return write_layers(folder, self.grid, ramps, bands, self._tags(), tiles, pool, overwrite, self._palette)

    def _tags(self) -> dict[str, str]:
        formulas, query = "; ".join(self._data.design.text), self._query
        return (
            {
                "formula": formulas,
                "geonngp_version": __version__,
                "level": f"{query.level:g}",
                "scale": query.estimand.scale,
                "target": query.estimand.target,
            }
            | ({"offset": "0, so values are per unit of exposure"} if self._inputs.per_unit else {})
            | ({"change": self._slices.labels[0]} if self._slices.labels and self._slices.is_change else {})
            | self._predictor.marks
        )
