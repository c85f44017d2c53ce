"""From new places to the linear predictor of each outcome there."""

import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._types import Array
from geonngp.design._covariates import Axis, Covariates, Places, swapped
from geonngp.design._expression import Values
from geonngp.design._outcome import is_known
from geonngp.design._syntax import focal_parts
from geonngp.fitting._fitted import Model
from geonngp.fitting._sites import with_along
from geonngp.gis._crs import crs_text
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.kriging._predictor import Linear

_FAR_OUTSIDE = 3.0  # times the span of the fitted values


class NewPoints(NamedTuple):
    table: gpd.GeoDataFrame
    places: Places
    points: Array  # in the model's coordinates

    def by_period(self) -> Iterator[tuple[int, Array]]:
        period = np.zeros(len(self.points)) if self.places.period is None else self.places.period
        return ((int(each), np.flatnonzero(period == each)) for each in np.unique(period[np.isfinite(period)]))


def read_new_points(model: Model, data: Any, reading: dict[str, Any]) -> NewPoints:
    """Points that do not say otherwise are taken to be like the fitted ones."""
    if unknown := set(reading) - {"crs", "x", "y", "layer", "encoding", "decimal"}:
        raise TypeError(f"unexpected keyword arguments {listing(sorted(unknown))}")
    usual = Reading(**reading, usual_crs=crs_text(model.data_crs), usual_columns=tuple(model.data_columns))
    table, period = load_points(data, usual, Notes()), None
    if model.design.periods is not None:
        column = match_name(str(model.settings.time), table.columns, "column", "This fit needs each point's period.")
        period = model.design.periods.locate(table[column])
    along = model.design.along
    if along is not None:
        column = match_name(
            along.column, table.columns, "column", "This fit changes along it, so each point needs one."
        )
    places = Places(coordinates(table), table.crs, table, period, along.locate(table[column]) if along else None)
    points = model.projection.forward(places.points, table.crs)
    reach = np.ptp(model.places, axis=0).max()
    away = np.abs(points - model.places.mean(axis=0)).max(axis=1)
    if model.design.varying and np.isfinite(away).any() and np.nanmin(away) > 5 * reach:
        Notes().doubt(
            "Every point lies far from the fitted data. Check the points' CRS, and that x and y are not swapped."
        )
    return NewPoints(table, places, with_along(points, places.along))


class Inputs:
    """``needed`` are the outcomes whose covariates must all be there. Doubts gather until `report` says each once."""

    def __init__(self, model: Model, rasters: Any, needed: set[int], places: Places) -> None:
        design, self._model, self.notes = model.design, model, Notes()
        axes = {
            name: Axis(k, model.data_crs, sum(design.spans[name]) / 2)
            for k, name in enumerate(model.data_columns)
            if name in design.spans
        }
        self.source = Covariates(
            swapped(model.rasters, rasters, design.covariates), design.classes, design.periods or design.along, axes
        )
        self._given = [name for name in self.source.rasters if self.source.rasters[name] is not model.rasters.get(name)]
        self._offset = design.extras.get("offset")
        if self._offset and not all(self.source.has(name, places) for name in self._offset.inputs):
            if needed:
                self.notes.doubt(
                    f"There is no value for the offset {self._offset.text!r}, so it is taken as 0: predictions are per "
                    f"unit of exposure. To set one, give rasters={{{self._offset.inputs[0]!r}: number}}."
                )
            self._offset = None
        names = [
            (k, name)
            for k, formula in enumerate(design.formulas)
            for name in formula.covariates
            if name not in formula.optional
        ]
        names += [(-1, name) for name in design.spread.covariates] if design.spread else []
        needed = needed | {-1}  # the spread scales the coefficients' surfaces too
        absent = [name for k, name in names if k in needed and not self.source.has(name, places)]
        if absent and places.table is None:
            raise InputError(
                f"The terms {listing(dict.fromkeys(absent))} have no raster, "
                "so the outcome cannot be mapped. Give each a "
                "raster or a number with rasters=, or ask for coefficient layers only with "
                "layers=."
            )
        self.names = [name for k, name in names if k in needed or self._usable(name, places)]
        self.names += [name for each in design.formulas for name in each.optional if self.source.has(name, places)]
        self.names += self._offset.inputs if self._offset else []
        self._needed, self._counts, self._lock = needed, Counter[str](), threading.Lock()

    def _usable(self, name: str, places: Places) -> bool:
        """Coefficient layers need no covariate, but where one is there, they share its gaps."""
        name = focal_parts(name)[0] if focal_parts(name)[0] in self.source.rasters else name
        if self.source.column(name, places) is None and name in self.source.rasters and name not in self._given:
            try:
                return isinstance(self.source.rasters[name], float) or bool(self.source.reader(name))
            except InputError:
                return False
        return self.source.has(name, places)

    def at(self, places: Places) -> tuple[list[Linear], list[Array], Values]:
        """Each outcome's linear predictor and where its covariates have values; and those values."""
        design, count, doubts = self._model.design, len(places.points), Counter[str]()
        values = self.source.values(self.names, places, self.notes, self._given)
        for name, (low, high) in design.spans.items():
            if name in values:
                margin = _FAR_OUTSIDE * (high - low)
                doubts[
                    f"values of {name!r} lie far outside the fitted ones, {low:.4g} to {high:.4g}. "
                    "Check its unit, scale and nodata."
                ] += int(
                    (np.isfinite(values[name]) & ((values[name] < low - margin) | (values[name] > high + margin))).sum()
                )
        offset = self._offset.evaluate(values, count) if self._offset else np.zeros(count)
        quantities, present = [], []
        spread = None
        if design.spread is not None:
            spread = design.spread.design(values, self._model.projection.forward(places.points, places.crs))
        for k, formula in enumerate(design.formulas):
            present.append(
                np.all(
                    [
                        np.ones(count, bool),
                        *(is_known(values[n]) for n in set(formula.covariates) - formula.optional if n in values),
                    ],
                    0,
                )
            )
            fixed = np.zeros((count, len(formula.names)))
            if k in self._needed:
                fixed, unseen = formula.design(values, count)
                for name, number in unseen.items():
                    doubts[f"places have a class of {name!r} that the fit did not see, and get no prediction."] += (
                        number
                    )
                undefined = int((present[-1] & ~np.isfinite(fixed).all(axis=1)).sum()) - sum(unseen.values())
                doubts[
                    f"places have values on which a term of {formula.text!r} is not defined, and get no prediction."
                ] += undefined
            fixed = design.widened(k, fixed)
            quantities.append(
                Linear(fixed, fixed[:, design.varying], offset, spread=spread, groups=formula.groups(values, count))
            )
        with self._lock:
            self._counts += doubts
        return quantities, present, values

    def report(self) -> None:
        with self._lock:
            counts, self._counts = self._counts, Counter()
        for message, count in counts.items():
            self.notes.doubt(f"{count:,} {message}")
