"""The values of a model's variables at some places: from columns, from rasters, or set to a constant."""

import datetime
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geonngp._errors import InputError, Notes, find_name, match_name, number
from geonngp._types import Array
from geonngp.io._crs import move
from geonngp.io._nodata import is_sure_code, undeclared_codes
from geonngp.io.rasters._focal import Focal
from geonngp.io.rasters._raster import Raster, RasterReader, as_raster
from geonngp.io.rasters._source import Span
from geonngp.io.tables._cells import as_numbers, clean_text, is_text, row_names
from geonngp.io.tables._dates import holds_dates
from geonngp.model.data._agreement import disagreement
from geonngp.model.data._along import Along, band_for
from geonngp.model.data._periods import Periods, as_days, parse_times
from geonngp.model.formula._syntax import focal_parts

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
    return {name: _raster_spec(name, value) for name, value in (rasters or {}).items()}


def _raster_spec(name: str, value: Any) -> Raster | float:
    """Read what is given for a covariate. A number or a date holds everywhere."""
    if isinstance(value, numbers.Real):
        return number(value, name)
    plain = value.path if isinstance(value, Raster) else value
    if isinstance(plain, datetime.date | np.datetime64) or (isinstance(plain, str) and not os.path.exists(plain)):  # noqa: SIM102
        if holds_dates(column := pd.Series([plain], name=name)):
            return float(as_days(parse_times(column, True))[0])
    return as_raster(value)


def swapped(fitted: RasterSpecs, rasters: Any, variables: Collection[str]) -> RasterSpecs:
    """Return the fit's rasters, with those that the caller gives in their place."""
    given = raster_specs(rasters)
    return fitted | {
        match_name(name, [*(focal_parts(each)[0] for each in variables), *fitted], "covariate in the fit"): given[name]
        for name in given
    }


class Covariates:
    """``classes`` are never interpolated, and may be text. Rasters are opened when they are first needed.

    ``spans`` are those of the fitted values, once there are any. Codes for no data lie far outside them.
    """

    def __init__(
        self,
        rasters: RasterSpecs,
        classes: Collection[str],
        periods: Periods | Along | None,
        axes: Mapping[str, Axis],
        spans: Mapping[str, Span] | None = None,
    ) -> None:
        self._axes, self._spans = axes, spans or {}
        self.rasters, self._classes, self._periods = rasters, classes, periods
        self._readers: dict[str, RasterReader] = {}
        self._focals: dict[str, Focal] = {}
        self._bands: dict[tuple[str, float], int] = {}

    def reader(self, name: str) -> RasterReader:
        raster = self.rasters[name]
        assert isinstance(raster, Raster)
        if name not in self._readers:
            self._readers[name] = RasterReader(name, raster)
        return self._readers[name]

    def as_read(self) -> RasterSpecs:
        """Return the rasters, each with the variable and the band that were used."""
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
        """Read each name. A column is preferred to a raster, with which it must agree if it is one to ``compare``."""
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
                    self._require_agreement(name, values[name], places, notes)
            else:
                values[name] = self.from_raster(name, places)
                located = np.isfinite(places.points).all(axis=1)
                if places.table is not None and name in compare and located.any() and np.isnan(values[name]).all():
                    raise self.reader(name).miss_error(places.points[located], places.crs)
            if (raster := focal_parts(name)[0]) in self._readers:
                for warning in self._readers[raster].source.warned if raster in compare else ():
                    notes.warn(warning)
                for code in sorted(self._readers[raster].codes):
                    remedy = "If it is real, add a fraction to it in the raster."
                    _say_code(code, f"The raster for {raster!r} has {code:g}, which was", remedy, notes)
        return values

    def causes(self, name: str, values: Array, places: Places) -> dict[str, Array]:
        """Map each reason for which a row may lack this value to the rows that are free of it."""
        known, raster = pd.notna(values) if values.dtype == object else np.isfinite(values), focal_parts(name)[0]
        if self.column(name, places) is not None or raster not in self._readers:
            return {f"with no finite {name}": known}
        reader = self._readers[raster]
        ranged = ", or lies beyond its valid_range" * bool(np.isfinite(reader.source.bands[0].valid).any())
        return {
            f"outside the raster {raster!r}": known | reader.covers(reader.positions(places.points, places.crs)),
            f"where the raster {raster!r} has no data{ranged}": known,
        }

    def _require_agreement(self, name: str, column: Array, places: Places, notes: Notes) -> None:
        raster, classes = self.from_raster(name, places), name in self._classes
        if problem := disagreement(column, raster, classes):
            raise InputError(
                f"{name!r} is both a column and a raster, and they disagree: {problem}. Check their units or codes. "
                "To use the raster alone, drop the column, or give the raster another name, in the formula too."
            )
        if not classes and not np.allclose(column, raster, 1e-4, equal_nan=True):
            notes.note(f"{name!r} is both a column and a raster, which differ a little. Maps use the raster.")

    def _from_column(self, name: str, column: pd.Series, notes: Notes) -> Array:
        # Classes that are numbers match through their labels, and so need not become text.
        if name in self._classes and (is_text(column) or column.dtype.kind == "M"):
            return clean_text(column).str.normalize("NFC").to_numpy(object, na_value=None)
        if holds_dates(column):
            notes.note(f"The dates in {name!r} count as a number of days. For classes, write C({name}).")
            return as_days(parse_times(column, True))
        values, span = as_numbers(column, notes), self._spans.get(name)
        if name in self._classes and column.dtype.kind in "iu" and np.nanmax(np.abs(values), initial=0) >= 1e15:
            return column.to_numpy(object, na_value=None)  # a float would lose the last digits of such identifiers
        coded = undeclared_codes(values, span, likely=name not in self._classes) & (name not in self._axes)
        coded &= (name not in self._classes or values < 0) & (name not in column.attrs.get("limits", ()) or values < 0)
        for code in np.unique(values[coded]):
            where = f"{name!r} is {code:g} in {row_names(column.index, values == code, 3)}, which was"
            _say_code(code, where, f"If it is real, write it as {code + 0.001:.10g}.", notes)
        return np.where(coded, np.nan, values)

    def _from_focal(self, name: str, places: Places) -> Array:
        raster, metres = focal_parts(name)
        if raster not in self.rasters:
            raise InputError(
                f"{name} needs the values all around each place, so {raster!r} must be a raster. Give it with rasters=."
            )
        if isinstance(self.rasters[raster], float):
            return self.from_raster(raster, places)
        reader = self.reader(raster)
        if reader.band is None:
            raise reader.band_error()
        if name not in self._focals:
            self._focals[name] = Focal(name, reader, reader.band, metres)
        return self._focals[name].values(reader.positions(places.points, places.crs))

    def from_raster(self, name: str, places: Places) -> Array:
        if isinstance(constant := self.rasters[name], float):
            return np.full(len(places.points), constant)
        reader = self.reader(name)
        positions, classes = reader.positions(places.points, places.crs), name in self._classes
        if reader.band is not None:
            return reader.sample(positions, reader.band, classes, self._spans.get(name))
        times = places.period if places.along is None else places.along
        if self._periods is None or times is None:
            raise reader.band_error()
        values = np.full(len(positions), np.nan)
        for when, rows in pd.Series(times).groupby(times).indices.items():
            key: Any = when if places.period is None else int(when)  # type: ignore[call-overload]
            if (name, key) not in self._bands:
                self._bands[name, key] = band_for(reader, self._periods, key)
            values[rows] = reader.sample(positions[rows], self._bands[name, key], classes, self._spans.get(name))
        return values


def _say_code(code: float, where: str, remedy: str, notes: Notes) -> None:
    message = f"{where} taken as a nodata code, being far from every other value."
    if is_sure_code(np.array(code)):
        notes.note(message)
    else:
        notes.warn(f"{message} {remedy}")
