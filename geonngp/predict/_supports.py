"""The weighted places that stand for each polygon: a lattice, the cells of a raster of counts, or a table's rows."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geonngp._errors import InputError, Notes, find_name, match_name, number, warn
from geonngp._resources import require_memory
from geonngp._types import Array
from geonngp.io._points import coordinates
from geonngp.io._projection import RADIUS
from geonngp.io._regions import Region, in_pixels, points_inside
from geonngp.io.rasters._counts import counts_inside
from geonngp.io.rasters._raster import RasterReader, as_raster
from geonngp.io.tables._cells import as_numbers, row_name, row_names
from geonngp.model.data._training import TrainingData
from geonngp.nngp._search import unique_rows
from geonngp.predict._extent import degrees
from geonngp.predict._inputs import like_the_plots

POINTS, _LEAST_POINTS = 3000, 100  # in a polygon, by default
_MOST_CELLS = 30_000  # of a raster of counts in one polygon: more are sampled in proportion to their counts
_SLIVER = 0.005  # of a polygon may lie off a raster of counts

Detail = Callable[[], float]


class Support(NamedTuple):
    points: Array  # in the model's coordinates
    weights: Array
    rows: Array  # of the table that holds their covariates

    def take(self, chosen: Array) -> "Support":
        return Support(*(part[chosen] for part in self))

    def thinned(self, count: int) -> "Support":
        """Keep at most so many places and the whole weight, by systematic sampling in proportion to size."""
        if len(self.weights) <= count:
            return self
        ends = np.cumsum(self.weights)
        chosen, times = np.unique(
            np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1]), return_counts=True
        )
        return self.take(chosen)._replace(weights=times * ends[-1] / count)


def joined(supports: list[Support]) -> Support:
    return Support(*map(np.concatenate, zip(*supports)))


def _column_of_weights(table: pd.DataFrame, name: str, what: str) -> Array:
    column = match_name(name, map(str, table.columns), f"column of the {what}", "With cells=, weights= names one.")
    values = as_numbers(table[column], Notes(), classes_allowed=False)
    for fault, rows in {"missing": ~np.isfinite(values), "negative": values < 0}.items():
        if rows.any():
            raise InputError(
                f"The weight {column!r} is {fault} in {row_names(table.index, rows)} of the {what}. Correct those "
                "rows, and write 0 where there is none."
            )
    return values


class Lattices:
    """Even points in each polygon. They have the polygon's own columns, and may share out one of them as weights.

    Nothing that is mapped changes within the distance ``detail``, so small polygons need fewer points.
    """

    _count = POINTS

    def __init__(
        self, data: TrainingData, polygons: gpd.GeoDataFrame, resolution: Any, detail: Detail, column: str | None = None
    ) -> None:
        self._data, self._polygons, self._resolution, self._detail = data, polygons, resolution, detail
        self._counts = None if column is None else _column_of_weights(polygons, column, "polygons")
        self.table: pd.DataFrame = polygons

    def rows_at(self, rows: Array, value: float) -> Array:
        """Return the rows of the table that serve these at a period, or at a position along the axis."""
        return rows

    def of(self, number: int, region: Region) -> Support:
        points = self._points(region)
        total = 1.0 if self._counts is None else self._counts[number]
        return Support(points, np.full(len(points), total / max(len(points), 1)), np.full(len(points), number))

    def finish(self) -> None:
        """Refuse, or warn of, what showed only when all the polygons had been seen."""
        return

    def _points(self, region: Region) -> Array:
        if region.shape is None or not region.shape.area > 0:
            return self._data.places[:0]
        if self._resolution is None:
            return region.lattice(
                max(region.step_for(self._count), min(self._detail(), region.step_for(_LEAST_POINTS)))
            )
        if self._data.projection.sphere:
            step = RADIUS * np.radians(degrees(self._resolution))
        else:
            step = number(self._resolution, "resolution", 0) * self._data.projection.metres
        require_memory(120 * region.box_area() / step**2, "This polygon", "Use a coarser resolution.")
        return region.lattice(step)


class CountedLattices(Lattices):
    """Each cell's count goes to the lattice's points in it, or if there are none to a point of its own."""

    _count = 8 * POINTS  # since most of the weight may lie in a few cells

    def __init__(
        self, data: TrainingData, polygons: gpd.GeoDataFrame, resolution: Any, detail: Detail, raster: Any
    ) -> None:
        super().__init__(data, polygons, resolution, detail)
        self._reader, self._seen = RasterReader("weights", as_raster(raster)), False
        self._reader.positions(np.empty((0, 2)), data.projection.crs)  # which refuses one without a CRS
        self._gaps = np.zeros(len(polygons), bool)

    def _cells(self, positions: Array) -> Array:
        return np.floor(positions).astype(np.int64) @ [1, self._reader.source.grid.shape[1]]

    def _parts(self, number: int, shape: shapely.Geometry, lattice: Array) -> Iterator[Support]:
        projection, grid, missing = self._data.projection, self._reader.source.grid, 0.0
        own = self._reader.positions(projection.flat(lattice), projection.crs)
        lattice, own = lattice[self._reader.covers(own)], self._cells(own[self._reader.covers(own)])
        for positions, shares, values in counts_inside(self._reader, shape):
            missing, filled = missing + shares[np.isnan(values)].sum(), values > 0
            positions, counts = positions[filled], (shares * values)[filled]
            cell = pd.Index(self._cells(positions)).get_indexer(own)
            sizes, taken = np.bincount(cell[cell >= 0], minlength=len(counts)), cell[cell >= 0]
            alone = projection.forward(grid.places(*positions[sizes == 0].T), grid.crs)
            weights = np.append(counts[taken] / sizes[taken], counts[sizes == 0])
            support = Support(np.vstack([lattice[cell >= 0], alone]), weights, np.full(len(weights), number))
            yield support.thinned(_MOST_CELLS)
        self._gaps[number] = missing > _SLIVER * shape.area

    def of(self, number: int, region: Region) -> Support:
        found, grid = super().of(number, region), self._reader.source.grid
        if not len(found.points):
            return found
        shape = in_pixels(self._polygons.iloc[[number]], self._data.data_crs, grid)
        if (
            shape is None
            or (shape - shapely.box(-1, -1, grid.shape[1] + 1, grid.shape[0] + 1)).area > _SLIVER * shape.area
        ):
            raise InputError(
                f"The raster of weights does not cover the polygon in {row_name(self._polygons.index, number)}. Check "
                "its CRS, or give one that covers all the polygons."
            )
        lattice, found = found.points, found.take(np.arange(0))
        for part in self._parts(number, shape, lattice):
            found = joined([found, part]).thinned(20 * _MOST_CELLS)
        self._seen |= bool(len(found.points))
        return found.thinned(_MOST_CELLS)

    def finish(self) -> None:
        if not self._seen:
            raise InputError("The raster of weights has only zeros or no data in the polygons. Check it, and its CRS.")
        if self._gaps.any():
            warn(
                f"The raster of weights has no data in parts of the polygons in "
                f"{row_names(self._polygons.index, self._gaps)}. Those count as empty. If they are not, fill them."
            )


class Cells(Lattices):
    """The places of a table. If it has the fit's column of dates, a place may have a row for each."""

    def __init__(self, data: TrainingData, polygons: gpd.GeoDataFrame, source: Any, column: str | None) -> None:
        self.table = table = like_the_plots(data, source, {})
        self._data, places = data, coordinates(table)
        self._weights = np.ones(len(table)) if column is None else _column_of_weights(table, column, "cells")
        self._points_of_rows = data.projection.forward(places, table.crs)
        if (lost := ~np.isfinite(self._points_of_rows.sum(axis=1))).any():
            raise InputError(f"The cells in {row_names(table.index, lost)} have no location. Correct or drop them.")
        axis, name = data.design.along or data.design.periods, data.design.along and data.design.along.column
        self._axis, self._dated, first = axis, None, np.arange(len(table))
        if axis is not None and (dates := find_name(str(name or data.time), table.columns)):
            _, first, self._place = unique_rows(places)
            self._dated = pd.MultiIndex.from_arrays([self._place, axis.locate(table[dates])])
            if self._dated.has_duplicates or (self._weights != self._weights[first][self._place]).any():
                raise InputError(
                    f"With a column {dates!r}, each place of the cells needs one row for each of its values, and the "
                    "same weight in all. Correct them, or drop that column."
                )
        self._members = [first[each] for each in points_inside(polygons, data.data_crs, places[first], table.crs)]
        if not any(self._weights[each].any() for each in self._members):
            raise InputError("No cell with a weight lies inside the polygons. Check the CRS of both.")

    def rows_at(self, rows: Array, value: float) -> Array:
        if self._dated is None or self._axis is None:
            return rows
        found = self._dated.get_indexer(pd.MultiIndex.from_arrays([self._place[rows], np.full(len(rows), value)]))
        if (found < 0).any():
            raise InputError(
                f"Some cells have no row for {self._axis.label(value)}. Add those rows, or if their covariates do not "  # type: ignore[arg-type]
                "change, drop the cells' column of dates or depths."
            )
        return found

    def of(self, number: int, region: Region) -> Support:
        rows = self._members[number][self._weights[self._members[number]] > 0]
        return Support(self._points_of_rows[rows], self._weights[rows], rows)

    def finish(self) -> None:
        if empty := sum(not len(each) for each in self._members):
            warn(f"{empty:,} of the {len(self._members):,} polygons hold no cell, and so have no mean.")


def choose_supports(
    data: TrainingData, polygons: gpd.GeoDataFrame, resolution: Any, weights: Any, cells: Any, detail: Detail
) -> Lattices:
    if cells is not None:
        if resolution is not None or not isinstance(weights, str | None):
            raise InputError("cells= gives the places itself. Leave resolution= out, and name its column as weights=.")
        return Cells(data, polygons, cells, weights)
    if weights is None or (
        isinstance(weights, str) and not os.path.exists(weights) and find_name(weights, map(str, polygons.columns))
    ):
        return Lattices(data, polygons, resolution, detail, weights)
    return CountedLattices(data, polygons, resolution, detail, weights)
