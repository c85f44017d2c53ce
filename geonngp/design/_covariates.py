"""The values of a model's variables at some places: from columns, from rasters, or set to a constant."""

import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geonngp._errors import InputError, Notes, find_name, listing, match_name, number
from geonngp._types import Array
from geonngp.design._classes import class_labels
from geonngp.design._syntax import focal_parts
from geonngp.design.axes._along import Along
from geonngp.design.axes._periods import Periods
from geonngp.gis._crs import move
from geonngp.gis._focal import Focal
from geonngp.gis._rasters import Raster, RasterReader, as_raster
from geonngp.gis.tables._cells import as_numbers, clean_text, is_text

_DISAGREEMENT = 0.1  # of a column's standard deviation

RasterSpecs = dict[str, Raster | float]


class Places(NamedTuple):
    points: Array
    crs: CRS | None
    table: pd.DataFrame | None = None
    period: Array | None = None  # floats, NaN where missing
    along: Array | None = None  # likewise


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
    return fitted | {
        match_name(name, [*(focal_parts(each)[0] for each in variables), *fitted], "covariate in the fit"): given[name]
        for name in given
    }


class Covariates:
    """``classes`` are never interpolated, and may be text. Rasters are opened when they are first needed."""

    def __init__(
        self, rasters: RasterSpecs, classes: Collection[str], periods: Periods | Along | None, axes: Mapping[str, Axis]
    ) -> None:
        self._axes = axes
        self.rasters, self._classes, self._periods = rasters, classes, periods
        self._readers: dict[str, RasterReader] = {}
        self._focals: dict[str, Focal] = {}
        self._bands: dict[tuple[str, float], int | None] = {}

    def reader(self, name: str) -> RasterReader:
        raster = self.rasters[name]
        assert isinstance(raster, Raster)
        if name not in self._readers:
            self._readers[name] = RasterReader(name, raster)
        return self._readers[name]

    def as_read(self) -> RasterSpecs:
        """The rasters, each with the variable and the band that were used."""
        used = {
            name: replace(r.raster, band=None if r.band is None else r.band + 1) for name, r in self._readers.items()
        }
        return self.rasters | used

    def column(self, name: str, places: Places) -> str | None:
        return None if places.table is None else find_name(name, places.table.columns)

    def _is_along(self, name: str) -> bool:
        return isinstance(self._periods, Along) and name == self._periods.column

    def has(self, name: str, places: Places) -> bool:
        if focal_parts(name)[1]:
            return focal_parts(name)[0] in self.rasters or self.column(name, places) is not None
        return (
            self._is_along(name) or name in self.rasters or name in self._axes or self.column(name, places) is not None
        )

    def values(
        self, names: Iterable[str], places: Places, notes: Notes, compare: Collection[str] = ()
    ) -> dict[str, Array]:
        """A column is preferred to a raster. For the names in ``compare``, their disagreement is a warning."""
        values = {}
        for name in dict.fromkeys(names):
            column = self.column(name, places)
            if self._is_along(name) and places.along is not None:
                values[name] = places.along
            elif focal_parts(name)[1] and column is None:
                values[name] = self._from_focal(name, places)
            elif column is None and name not in self.rasters and name in self._axes:
                values[name] = self._axes[name].at(places)
            elif places.table is not None and (column is not None or name not in self.rasters):
                remedy = "Add that column, or give a raster for it with rasters=."
                series = places.table[match_name(name, places.table.columns.drop("geometry"), "column", remedy)]
                values[name] = self._from_column(name, series, notes)
                if name in compare:
                    check = _compare_classes if values[name].dtype == object else _compare_numbers
                    check(name, values[name], self._from_raster(name, places), notes)
            else:
                values[name] = self._from_raster(name, places)
                located = np.isfinite(places.points).all(axis=1)
                if places.table is not None and name in compare and located.any() and np.isnan(values[name]).all():
                    raise self.reader(name).miss_error(places.points[located], places.crs)
            for doubt in self._readers[name].source.doubts if name in self._readers and name in compare else ():
                notes.doubt(doubt)
        return values

    def _from_column(self, name: str, column: pd.Series, notes: Notes) -> Array:
        if name in self._classes and is_text(column):  # classes that are numbers match through their labels
            return clean_text(column).str.normalize("NFC").to_numpy(object, na_value=None)
        return as_numbers(column, notes)

    def _from_focal(self, name: str, places: Places) -> Array:
        raster, metres = focal_parts(name)
        if raster not in self.rasters:
            raise InputError(
                f"{name} needs the values all around each place, so {raster!r} must be a raster. Give it with rasters=."
            )
        if isinstance(self.rasters[raster], float):
            return self._from_raster(raster, places)
        reader = self.reader(raster)
        if reader.band is None:
            raise reader.band_error()
        if name not in self._focals:
            self._focals[name] = Focal(name, reader.source, reader.band, metres)
        return self._focals[name].values(reader.positions(places.points, places.crs))

    def _from_raster(self, name: str, places: Places) -> Array:
        if isinstance(constant := self.rasters[name], float):
            return np.full(len(places.points), constant)
        reader = self.reader(name)
        positions, classes = reader.positions(places.points, places.crs), name in self._classes
        if reader.band is not None:
            return reader.sample(positions, reader.band, classes)
        times = places.period if places.along is None else places.along
        if self._periods is None or times is None:
            raise reader.band_error()
        values, labels = np.full(len(positions), np.nan), [reader.source.bands[k].label for k in reader.data_bands]
        for when, rows in pd.Series(times).groupby(times).indices.items():
            key: Any = when if places.period is None else int(when)  # type: ignore[call-overload]
            if (name, key) not in self._bands:
                self._bands[name, key] = self._periods.band(labels, key)
            if (band := self._bands[name, key]) is None:
                labelled = f"labelled {listing(labels)}" if any(labels) else "unlabelled"
                what, remedy = self._periods.no_band(key)
                raise InputError(
                    f"The raster for {name!r} has no band for {what}, or has several. Its {len(labels)} bands are "
                    f"{labelled}. {remedy} To use one throughout, give gn.Raster(path, band=)."
                )
            values[rows] = reader.sample(positions[rows], reader.data_bands[band], classes)
        return values


def _compare_numbers(name: str, column: Array, raster: Array, notes: Notes) -> None:
    both = np.isfinite(column) & np.isfinite(raster)
    gap = float(np.sqrt(np.mean((column - raster)[both] ** 2))) if both.any() else np.inf
    if not both.any() or gap > _DISAGREEMENT * column[both].std() + 1e-6 * np.abs(column[both]).max():
        notes.doubt(
            f"{name!r} is both a column and a raster, and they disagree (root mean square difference {gap:.3g}). "
            "Points use the column and maps the raster. Drop the column to use the raster for both."
        )


def _compare_classes(name: str, column: Array, raster: Array, notes: Notes) -> None:
    names, codes = (class_labels(pd.Series(values).dropna().unique()) for values in (column, raster))
    if set(codes) - set(names):
        notes.doubt(
            f"The column {name!r} has the classes {listing(names, 6)}, but its raster has the codes "
            f"{listing(codes, 6)}, so a map would have no value where those differ. Write the raster's codes in the "
            f"column, or drop the column and write C({name})."
        )
    elif not pd.isna(column).all():
        _compare_numbers(name, pd.to_numeric(column, errors="coerce"), raster, notes)
