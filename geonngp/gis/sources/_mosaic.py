"""Tiles as one raster. They need not share a grid or a CRS: each point is looked up in the tile that holds it."""

from collections.abc import Sequence

import numpy as np
import shapely
from affine import Affine

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.gis._crs import move
from geonngp.gis._grid import Grid, Window
from geonngp.gis.sources._source import Source, Span

OPEN_TILES = 100  # of more than this, each is closed after use: a process may often open only 256 files
_SAME_PLACE = 0.9  # of two tiles' joint area: scenes overlap at their edges, but these are other layers or dates
_EDGE_POINTS = 9  # along each side of a tile, which bends in another CRS


class Mosaic(Source):
    """Its grid is the first tile's, grown to hold the others. Where tiles overlap, the first with a value counts."""

    def __init__(self, tiles: Sequence[Source], name: str) -> None:
        first = tiles[0]
        self.name, self.bands, self._tiles = name, first.bands, tiles
        self.doubts = [doubt for tile in tiles for doubt in tile.doubts]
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
