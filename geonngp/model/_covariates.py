"""The values of a model's variables at some places: from columns, from rasters, or set to a constant."""

import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geonngp._errors import InputError, Notes, find_name, match_name, number
from geonngp._types import Array
from geonngp.gis._crs import move
from geonngp.gis._numbers import Cells, as_numbers, clean_text, is_text
from geonngp.gis._rasters import Raster, RasterReader, as_raster
from geonngp.model._periods import Periods

_DISAGREEMENT = 0.1  # of a column's standard deviation

RasterSpecs = dict[str, Raster | float]


class Places(NamedTuple):
    points: Array
    crs: CRS | None
    table: pd.DataFrame | None = None
    period: Array | None = None  # floats, NaN where missing


class Axis(NamedTuple):
    """A covariate that is one of the fitted points' own coordinates, and so is known everywhere."""

    number: int
    crs: CRS | None
    middle: float

    def at(self, places: Places) -> Array:
        values = move(places.points, places.crs, self.crs)[:, self.number]
        if self.number == 0 and self.crs is not None and self.crs.is_geographic:
            return values - 360 * np.round((values - self.middle) / 360)
        return values


def raster_specs(rasters: Any) -> RasterSpecs:
    if not isinstance(rasters, Mapping | None) or not all(isinstance(name, str) for name in rasters or {}):
        raise InputError("rasters= must be a dict from each covariate's name to its raster, as {'ndvi': 'ndvi.tif'}.")
    return {
        name: number(value, name) if isinstance(value, numbers.Real) else as_raster(value)
        for name, value in (rasters or {}).items()
    }


def swapped(fitted: RasterSpecs, rasters: Any, variables: Collection[str]) -> RasterSpecs:
    """The fit's rasters, with those that the caller gives in their place."""
    given = raster_specs(rasters)
    return fitted | {match_name(name, [*variables, *fitted], "covariate in the fit"): given[name] for name in given}


def holds_classes(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return is_text(column) and not (cells := Cells(column)).mostly_numbers() and cells.truth() is None


class Covariates:
    """``classes`` are never interpolated, and may be text. Rasters are opened when they are first needed."""

    def __init__(
        self, rasters: RasterSpecs, classes: Collection[str], periods: Periods | None, axes: Mapping[str, Axis]
    ) -> None:
        self._axes = axes
        self.rasters, self._classes, self._periods = rasters, classes, periods
        self._readers: dict[str, RasterReader] = {}

    def reader(self, name: str) -> RasterReader:
        raster = self.rasters[name]
        assert isinstance(raster, Raster)
        if name not in self._readers:
            self._readers[name] = RasterReader(name, raster)
        return self._readers[name]

    def as_read(self) -> RasterSpecs:
        """The rasters, each with the band that was used."""
        bands = {name: reader.band + 1 for name, reader in self._readers.items() if reader.band is not None}
        return {name: replace(r, band=bands[name]) if name in bands else r for name, r in self.rasters.items()}  # type: ignore[type-var]

    def column(self, name: str, places: Places) -> str | None:
        return None if places.table is None else find_name(name, places.table.columns)

    def has(self, name: str, places: Places) -> bool:
        return name in self.rasters or name in self._axes or self.column(name, places) is not None

    def values(
        self, names: Iterable[str], places: Places, notes: Notes, compare: Collection[str] = ()
    ) -> dict[str, Array]:
        """A column is preferred to a raster. For the names in ``compare``, their disagreement is a warning."""
        values = {}
        for name in dict.fromkeys(names):
            column = self.column(name, places)
            if column is None and name not in self.rasters and name in self._axes:
                values[name] = self._axes[name].at(places)
            elif places.table is not None and (column is not None or name not in self.rasters):
                remedy = "Add that column, or give a raster for it with rasters=."
                series = places.table[match_name(name, places.table.columns.drop("geometry"), "column", remedy)]
                values[name] = self._from_column(name, series)
                if name in compare and values[name].dtype != object:
                    self._compare(name, values[name], self._from_raster(name, places), notes)
            else:
                values[name] = self._from_raster(name, places)
                located = np.isfinite(places.points).all(axis=1)
                if places.table is not None and name in compare and located.any() and np.isnan(values[name]).all():
                    raise self.reader(name).miss_error(places.points[located], places.crs)
        return values

    def _from_column(self, name: str, column: pd.Series) -> Array:
        if name in self._classes and is_text(column):  # classes that are numbers match through their labels
            return clean_text(column).str.normalize("NFC").to_numpy(object, na_value=None)
        return as_numbers(column)

    def _from_raster(self, name: str, places: Places) -> Array:
        if isinstance(constant := self.rasters[name], float):
            return np.full(len(places.points), constant)
        reader = self.reader(name)
        positions, classes = reader.positions(places.points, places.crs), name in self._classes
        if reader.band is not None:
            return reader.sample(positions, reader.band, classes)
        if self._periods is None or places.period is None:
            raise reader.band_error()
        values = np.full(len(positions), np.nan)
        for period in np.unique(places.period[np.isfinite(places.period)]).astype(int):
            band, rows = self._periods.band(reader.source.labels, period), places.period == period
            if band is None:
                raise reader.band_error(f"has no band for the period {self._periods.label(period)}")
            values[rows] = reader.sample(positions[rows], band, classes)
        return values

    @staticmethod
    def _compare(name: str, column: Array, raster: Array, notes: Notes) -> None:
        both = np.isfinite(column) & np.isfinite(raster)
        gap = float(np.sqrt(np.mean((column - raster)[both] ** 2))) if both.any() else np.inf
        if not both.any() or gap > _DISAGREEMENT * column[both].std() + 1e-6 * np.abs(column[both]).max():
            notes.doubt(
                f"{name!r} is both a column and a raster, and they disagree (root mean square difference {gap:.3g}). "
                "Points use the column and maps the raster. Drop the column to use the raster for both."
            )
