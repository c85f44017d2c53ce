"""From a path to its source: a file, a variable of one, or a mosaic of the tiles in a zip or a folder."""

import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS

from geonngp._errors import InputError, find_name, listing
from geonngp._types import Array
from geonngp.io._crs import move
from geonngp.io._grid import Grid, Window
from geonngp.io.rasters._arrays import ArraySource
from geonngp.io.rasters._cf import netcdf_variables
from geonngp.io.rasters._gdal import GdalSource, SeveralRasters
from geonngp.io.rasters._source import Source, Span

OPEN_TILES = 100  # of more than this, each is closed after use: a process may often open only 256 files
_SAME_PLACE = 0.9  # of two tiles' joint area: scenes overlap at their edges, but these are other layers or dates
_EDGE_POINTS = 9  # along each side of a tile, which bends in another CRS
_SUFFIXES = (".tif", ".tiff", ".img", ".asc", ".bil", ".flt", ".grd", ".sdat", ".rst", ".jp2", ".nc", ".hgt", ".dem")
_SUBDATASET = re.compile(r'(?:netcdf|gpkg|hdf5):"?(.+?)"?:/*([^:\\"]+)', re.IGNORECASE)


class Mosaic(Source):
    """Its grid is the first tile's, grown to hold the others. Where tiles overlap, the first with a value counts."""

    def __init__(self, tiles: Sequence[Source], name: str) -> None:
        first = tiles[0]
        self.name, self.bands, self._tiles = name, first.bands, tiles
        self.warned = [warning for tile in tiles for warning in tile.warned]
        outlines = [first.grid.positions(move(_outline(tile.grid), tile.grid.crs, first.grid.crs)) for tile in tiles]
        boxes = np.array([[*np.nanmin(each, axis=0), *np.nanmax(each, axis=0)] for each in outlines])
        self._refuse_strangers(shapely.box(*boxes.T))
        low, high = np.floor(boxes[:, :2].min(axis=0) + 1e-6), np.ceil(boxes[:, 2:].max(axis=0) - 1e-6)
        (width, height), t, (corner,) = (high - low).astype(int).tolist(), first.grid.transform, first.grid.places(*low)
        self.grid = Grid((height, width), Affine(t.a, t.b, corner[0], t.d, t.e, corner[1]), first.grid.crs)
        self._boxes = boxes - np.tile(low, 2) + [-1, -1, 1, 1]

    @property
    def holds_classes(self) -> bool:  # type: ignore[override]
        return all(tile.holds_classes for tile in self._tiles)

    def _refuse_strangers(self, footprints: Array) -> None:
        for tile in self._tiles:
            if len(tile.bands) != len(self.bands):
                raise InputError(
                    f"The tiles {self._tiles[0].name} and {tile.name} have different bands. Give tiles of one raster."
                )
        for a, b in shapely.STRtree(footprints).query(footprints).T:
            one, other = footprints[a], footprints[b]
            if a < b and one.intersection(other).area > _SAME_PLACE * one.union(other).area:
                raise InputError(
                    f"{self._tiles[a].name} and {self._tiles[b].name} cover the same area, so they are not tiles of "
                    "one raster. Give the one that you mean, or stack them as the bands of one file."
                )

    def change_bands(self, scale: float | None, offset: float | None, nodata: tuple[Span, ...]) -> None:
        for tile in self._tiles:
            tile.change_bands(scale, offset, nodata)

    def window(self, band: int, window: Window, at: object = ...) -> Array:
        values = self.values(band, self.grid.positions(self.grid.centers(window)))
        return values.reshape(window[0].stop - window[0].start, -1)[at]  # type: ignore[call-overload]

    def values(self, band: int, positions: Array) -> Array:
        values = np.full(len(positions), np.nan)
        for tile, box in zip(self._tiles, self._boxes):
            rows = np.flatnonzero(np.isnan(values) & ((positions >= box[:2]) & (positions <= box[2:])).all(axis=1))
            if len(rows):
                points = move(self.grid.places(*positions[rows].T), self.grid.crs, tile.grid.crs)
                values[rows] = tile.values(band, tile.grid.positions(points))
                if len(self._tiles) > OPEN_TILES:
                    tile.close()
        return values


def _outline(grid: Grid) -> Array:
    return grid.places(*np.meshgrid(*(np.linspace(0, length, _EDGE_POINTS) for length in grid.shape[::-1])))


def split_subdataset(path: str) -> tuple[str, str | None]:
    """Split GDAL's name for a variable of a local file, such as ``netcdf:climate.nc:rain``, into file and variable."""
    match = None if os.path.exists(path) else _SUBDATASET.fullmatch(path)
    return (match[1], match[2]) if match and os.path.isfile(match[1]) else (path, None)


@dataclass
class Opener:
    """``variable`` must be in a file that has several, and is set to the one used. ``hints`` are names to try."""

    crs: CRS | None
    trusted: bool
    variable: str | None
    hints: list[str]

    def tiles(self, paths: list[str], name: str) -> Source:
        tiles = []
        for path in paths:
            tiles.append(self.open(path))
            if len(paths) > OPEN_TILES:
                tiles[-1].close()
        return tiles[0] if len(tiles) == 1 else Mosaic(tiles, name)

    def open(self, path: str) -> Source:
        if os.path.isfile(path) and path.lower().endswith(".zip") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return self._folder(path, [f"/vsizip/{{{path}}}/{member}" for member in archive.namelist()])
        if variables := netcdf_variables(path) if os.path.isfile(path) else {}:
            chosen = self._choose(path, list(variables))
            return ArraySource(variables[chosen], self.crs, as_stored=True, name=path)
        try:
            source = GdalSource(path, self.trusted)
        except SeveralRasters as several:
            source = GdalSource(several.names[self._choose(path, list(several.names))], self.trusted)
        except InputError:
            if not os.path.isdir(path):  # some formats are folders themselves
                raise
            return self._folder(path, [os.path.join(top, file) for top, _, files in os.walk(path) for file in files])
        source.grid = replace(source.grid, crs=self.crs or source.grid.crs)
        return source

    def _choose(self, path: str, names: list[str]) -> str:
        if len(names) == 1 and self.variable is None:
            return names[0]
        wanted = self.hints if self.variable is None else [self.variable]
        found = next((name for hint in wanted if (name := find_name(hint, names))), None)
        if found is None:
            raise InputError(
                f"{path} holds the rasters {listing(names) or 'none'}. Choose one by its name, with gn.Raster(path, "
                "variable=)."
            )
        self.variable = found
        return found

    def _folder(self, path: str, files: list[str]) -> Source:
        files = sorted(f for f in files if f.lower().endswith(_SUFFIXES) and not os.path.basename(f).startswith("."))
        if not files:
            raise InputError(f"{path} holds no raster. Give a raster, or a folder or a zip of tiles.")
        stems = {os.path.splitext(os.path.basename(file))[0]: file for file in files}
        named = next((name for hint in [self.variable, *self.hints] if hint and (name := find_name(hint, stems))), None)
        if named is not None and len(stems) == len(files):
            source = replace(self, variable=None).open(stems[named])
            self.variable = named
            return source
        return self.tiles(files, path)
