"""Maps, tile by tile: into memory, into lazy arrays, or into files."""

import math
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geonngp._errors import InputError, Notes, listing, whole
from geonngp._resources import Pool, progress_bar, require_memory, thread_count
from geonngp._types import Array
from geonngp._version import __version__
from geonngp.design._covariates import Places, raster_specs
from geonngp.design._periods import as_column
from geonngp.fitting._fitted import Model
from geonngp.gis._geotiff import BLOCK, Tile, write_layers
from geonngp.gis._grid import Window
from geonngp.kriging._layers import predict_layers
from geonngp.prediction._cluster import Cluster, connected
from geonngp.prediction._extent import choose_grid, choose_region
from geonngp.prediction._inputs import Inputs
from geonngp.prediction._query import Query
from geonngp.prediction._surfaces import Surfaces

_LARGEST_TILE = 2048


def chosen_periods(model: Model, times: Any) -> list[int]:
    periods = model.design.periods
    if periods is None:
        if times is not None:
            raise InputError("times= needs a fit with time=. Leave it out.")
        return [0]
    found = np.arange(periods.count) if times is None else periods.locate(as_column(times))
    if not len(found) or np.isnan(found).any():
        raise InputError(f"times= is empty or has a missing value. Name periods, such as {periods.label(0)!r}.")
    return list(dict.fromkeys(found.astype(int).tolist()))


class Mapper:
    def __init__(self, surfaces: Surfaces, query: Query, rasters: Any, times: Any, mask: Any, **grid: Any) -> None:
        model = surfaces.model
        self._model, self._surfaces, self._query, self._rasters = model, surfaces, query, raster_specs(rasters)
        self._periods, self._region = chosen_periods(model, times), choose_region(model, mask)
        self._inputs = self._open_inputs()
        self.grid = choose_grid(model, self._inputs, self._region, **grid)
        for period in self._periods:  # so that a missing raster or band is found before any work is done
            self._inputs.source.values(
                self._inputs.names, Places(self.grid.corners(), self.grid.crs, None, np.full(4, period)), Notes()
            )

    def __getstate__(self) -> dict[str, Any]:
        """A lazy map may be computed in another process, which opens the rasters for itself."""
        return {name: value for name, value in vars(self).items() if name != "_inputs"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._inputs = self._open_inputs()

    def _open_inputs(self) -> Inputs:
        return Inputs(self._model, self._rasters, self._query.outcomes_needed, Places(np.empty((0, 2)), None))

    def tile(self, window: Window, band: int, cluster: Cluster | None = None) -> dict[str, Array] | None:
        """The layers in a window, or None if it is all masked or without data."""
        model, period, centers = self._model, self._periods[band], self.grid.centers(window)
        points = model.projection.forward(centers, self.grid.crs)
        inside = np.flatnonzero(self._region.holds(points) if self._region else np.isfinite(points).all(axis=1))
        if not len(inside):
            return None
        quantities, present = self._inputs.at(
            Places(centers[inside], self.grid.crs, None, np.full(len(inside), period))
        )
        if not np.any(present):
            return None
        job = self._surfaces.at(period), points[inside], self._query.requests(model, period, quantities, present)
        layers = {}
        for name, values in (cluster.predict(period, *job) if cluster else predict_layers(*job)).items():
            layers[name] = np.full([part.stop - part.start for part in window], np.nan, np.float32)
            with np.errstate(over="ignore"):
                layers[name].ravel()[inside] = values
        return layers

    def _tiles(self, size: int, threads: int, scheduler: Any, progress: bool | None) -> Iterator[Tile]:
        tasks = ((window, band) for band in range(len(self._periods)) for window in self.grid.tiles(size))
        total, empty, seen = self.grid.tile_count(size) * len(self._periods), set(self._query.layers), False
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
            raise InputError("No pixel of the map has data. Check that its bounds, the mask and the rasters overlap.")

    def _tile_size(self, size: int | None) -> int:
        if size is not None:
            return whole(size, "tile_size", 1, _LARGEST_TILE)
        return BLOCK if self.grid.tile_count(BLOCK) * len(self._periods) >= 32 else BLOCK // 4

    def dataset(
        self, chunks: Any, size: int | None, threads: int | None, scheduler: Any, progress: bool | None
    ) -> xr.Dataset:
        shape = (len(self._query.layers), len(self._periods), *self.grid.shape)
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
            stack = self._lazy(shape, chunks)
        variables = {name: (("time", "y", "x"), stack[k]) for k, name in enumerate(self._query.layers)}
        dataset, periods = xr.Dataset(variables, attrs=self._tags()), self._model.design.periods
        dataset = dataset.assign_coords(time=periods.coordinate(self._periods)) if periods else dataset.squeeze("time")
        for variable in dataset.data_vars.values():
            variable.encoding["_FillValue"] = np.nan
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
        periods, ramps = self._model.design.periods, {name: layer.ramp for name, layer in self._query.layers.items()}
        bands = [periods.label(period) for period in self._periods] if periods else None
        tiles = self._tiles(self._tile_size(size), thread_count(threads), scheduler, progress)
        with closing(tiles), Pool(thread_count(threads)) as pool:  # type: ignore[type-var]
            return write_layers(folder, self.grid, ramps, bands, self._tags(), tiles, pool, overwrite)

    def _tags(self) -> dict[str, str]:
        formulas, query = "; ".join(formula.text for formula in self._model.design.formulas), self._query
        return {
            "formula": formulas,
            "geonngp_version": __version__,
            "level": f"{query.level:g}",
            "scale": query.scale,
            "target": query.target,
        }
