"""From new places to the linear predictor of each outcome there."""

import re
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._types import Array
from geonngp.design._classes import is_new
from geonngp.design._covariates import Axis, Covariates, Places, swapped
from geonngp.design._expression import Values
from geonngp.design._outcome import is_known
from geonngp.design._syntax import focal_parts
from geonngp.design.terms._group import listed_groups
from geonngp.fitting._fitted import Model
from geonngp.fitting._probes import require_fitted_raster, require_same_unit
from geonngp.fitting._sites import with_along
from geonngp.gis._crs import crs_text
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis.sources._source import Span
from geonngp.gis.tables._cells import NUMBERED
from geonngp.kriging._predictor import Linear

_FAR_AWAY = 3.0  # times the extent of the plots
# In spans of a covariate's fitted values: from where it counts as extrapolated, from where its effect stays level, and
# from where it is taken to be in another unit. On a log scale a straight line explodes, so there it is level at once.
_EXTRAPOLATED, _LEVEL, _OTHER_UNIT = 0.1, 1.0, 3.0
_FEW_PLACES, _LEAST_ROWS = 0.05, 10  # a share that needs no warning; rows that are enough to judge a column's unit


def too_far(model: Model, distances: Array) -> Array:
    return distances > _FAR_AWAY * np.ptp(model.places, axis=0).max()


class NoRaster(InputError):
    """Covariates that a map of the outcome lacks."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(names)
        self.names = names

    def __str__(self) -> str:
        return (
            f"The terms {listing(self.names)} have no raster, so the outcome cannot be mapped. Give each a raster or a "
            "number with rasters=, or ask for coefficient layers only with layers=."
        )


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
    levels = model.design.class_levels
    labels = tuple(name for name in levels if any(re.fullmatch(NUMBERED, level) for level in levels[name]))
    usual = Reading(
        **reading, usual_crs=crs_text(model.data_crs), usual_columns=tuple(model.data_columns), labels=labels
    )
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

    def all_far(own: Array) -> bool:
        away = np.abs(own - model.places.mean(axis=0)).max(axis=1)
        return bool((too_far(model, away) | np.isnan(away)).all())

    if model.design.varying and np.isfinite(points).any() and all_far(points):
        if not all_far(model.projection.forward(places.points[:, ::-1], table.crs)):
            raise InputError("Every point lies far from the plots, but near them with x and y swapped. Exchange them.")
        Notes().doubt("Every point lies far from the fitted data. Check the points' CRS.")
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
            swapped(model.rasters, rasters, design.covariates),
            design.classes,
            design.periods or design.along,
            axes,
            _spans(model),
        )
        self._given = [name for name in self.source.rasters if self.source.rasters[name] is not model.rasters.get(name)]
        self._offset = design.extras.get("offset")
        lacking = [name for name in self._offset.inputs if not self.source.has(name, places)] if self._offset else []
        if lacking and needed and places.table is not None:
            raise InputError(
                f"The points have no column {lacking[0]!r}, which the offset needs. Add it, or give one value for all "
                f"with rasters={{{lacking[0]!r}: number}}. With 1, predictions are per unit."
            )
        self.per_unit, self._offset = bool(lacking), None if lacking else self._offset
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
            raise NoRaster(list(dict.fromkeys(absent)))
        self.names = [name for k, name in names if k in needed or self._usable(name, places)]
        self.names += [name for each in design.formulas for name in each.optional if self.source.has(name, places)]
        self.names += self._offset.inputs if self._offset else []
        self._needed, self._counts, self._lock = needed, Counter[str](), threading.Lock()
        for name in {focal_parts(each)[0] for each in self.names if self.source.column(each, places) is None}:
            if name in self._given:
                require_same_unit(model, self.source.rasters, name)
            elif name in model.rasters:
                require_fitted_raster(model, name)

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
        """Return each outcome's linear predictor and where its covariates have values, and those values."""
        design, count = self._model.design, len(places.points)
        found, doubts = self.source.values(self.names, places, self.notes, self._given), Counter({"": count})
        offset = self._offset.evaluate(found, count) if self._offset else np.zeros(count)
        new_classes, quantities, present, spread = self._new_classes(found, doubts), [], [], None
        if design.spread is not None:
            spread = design.spread.design(found, self._model.projection.forward(places.points, places.crs))
        for k, formula in enumerate(design.formulas):
            needs = [name for name in set(formula.covariates) - formula.optional if name in found]
            present.append(np.all([np.ones(count, bool), *(is_known(found[name]) for name in needs)], 0))
            fixed = np.zeros((count, len(formula.names)))
            if k in self._needed:
                fixed = formula.design(self._held(k, found, places, doubts), count)
                undefined = (
                    f"places have values on which a term of {formula.text!r} is not defined, and get no prediction."
                )
                doubts[undefined] += int((present[-1] & ~np.isfinite(fixed).all(axis=1)).sum())
            fixed, groups = design.widened(k, fixed), np.column_stack([formula.groups(found, count), *new_classes[k]])
            quantities.append(Linear(fixed, fixed[:, design.varying], offset, spread=spread, groups=groups))
        with self._lock:
            self._counts += doubts
        return quantities, present, found

    def _new_classes(self, values: Values, doubts: Counter[str]) -> list[list[Array]]:
        """For each outcome, the further columns of its groups that give a new class its effect, as in `Surfaces`."""
        design, columns = self._model.design, [list[Array]() for _ in self._model.design.formulas]
        zero = sum(listed_groups(state) for state in design.formulas[0].learnt)
        for number, (outcome, name, levels) in enumerate(design.class_terms, zero + 1):
            if name in values and (new := is_new(values[name], levels)).any():
                for k, own in enumerate(columns):
                    own.append(np.where(new & (k == outcome), number, zero))
                doubts[
                    f"places have a class of {name!r} that the fit did not see. They are predicted as a new class, "
                    "with wider intervals. Check its spelling or its codes."
                ] += int(new.sum())
        return columns

    def _held(self, outcome: int, values: Values, places: Places, doubts: Counter[str]) -> Values:
        """Hold each covariate near its fitted values. A date, a depth or one number for all places stays as given."""
        model, held = self._model, dict(values)
        margin = _EXTRAPOLATED if model.spec.families[outcome].transform.explodes else _LEVEL
        stated = {model.settings.time, model.settings.along}
        stated |= {name for name, each in self.source.rasters.items() if isinstance(each, float)}
        for name in set(model.design.formulas[outcome].covariates) & set(model.design.spans) - stated:
            (low, high), own = model.design.spans[name], values[name]
            beyond, fitted = _beyond(own, low, high), f"the fitted ones, {low:.4g} to {high:.4g}"
            in_column = self.source.column(name, places) is not None and len(np.unique(own)) >= _LEAST_ROWS
            if in_column and (beyond > _OTHER_UNIT).sum() > 0.9 * np.isfinite(own).sum():
                raise InputError(f"The values of {name!r} lie far outside {fitted}. Give them in the same unit.")
            if (far := beyond > margin).any():
                held[name] = np.where(far, np.clip(own, low - margin * (high - low), high + margin * (high - low)), own)
                doubts[
                    f"values of {name!r} lie far outside {fitted}, and there its effect is held level. Check its "
                    "unit, or map only where there are plots like these."
                ] += int(far.sum())
        return held

    def extrapolated(self, outcome: int, values: Values, count: int) -> Array:
        """Mark the places whose covariates lie beyond the fitted ones, or whose class is new."""
        design, found = self._model.design, np.zeros(count, bool)
        for name in set(design.formulas[outcome].covariates) & set(design.spans):
            found |= _beyond(values[name], *design.spans[name]) > _EXTRAPOLATED
        for k, name, levels in design.class_terms:
            found |= k == outcome and is_new(values[name], levels)
        return found

    def report(self) -> None:
        """Warn of what the user must look at. A few places a little beyond the fitted values are usual."""
        with self._lock:
            counts, self._counts = self._counts, Counter()
        places = counts.pop("", 0)
        for message, count in counts.items():
            if not message.startswith("values of") or count > _FEW_PLACES * places:
                self.notes.doubt(f"{count:,} {message}")


def _beyond(values: Array, low: float, high: float) -> Array:
    """Return how many spans each value lies outside this one, or zero where it is missing."""
    return np.where(np.isfinite(values), np.maximum(low - values, values - high), 0) / (high - low or np.inf)


def _spans(model: Model) -> dict[str, Span]:
    """Those of the covariates, and of classes whose labels are numbers."""
    spans = {name: (low, high) for name, (low, high) in model.design.spans.items()}
    for _, name, levels in model.design.class_terms:
        if all(level.lstrip("-").isdecimal() for level in levels):
            spans[name] = min(map(float, levels)), max(map(float, levels))
    return spans
