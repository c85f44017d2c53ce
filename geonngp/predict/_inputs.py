"""From new places to the covariates and the terms of each outcome there."""

import re
import threading
from collections import Counter
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._types import Array
from geonngp.io._crs import crs_text
from geonngp.io._points import Reading, coordinates, load_points
from geonngp.io.rasters._source import Span
from geonngp.io.tables._cells import NUMBERED
from geonngp.model.data._covariates import Axis, Covariates, Places, swapped
from geonngp.model.data._dataset import is_known
from geonngp.model.data._locations import with_along
from geonngp.model.data._probes import require_fitted_raster, require_same_unit
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._classes import is_new
from geonngp.model.formula._design import Design
from geonngp.model.formula._expression import Values
from geonngp.model.formula._syntax import focal_parts
from geonngp.model.formula._terms import listed_groups
from geonngp.predict._predictor import DesignRows, Predictor, Targets

_FAR_AWAY = 3.0  # times the extent of the plots
# In spans of a covariate's fitted values: from where it counts as extrapolated, from where its effect stays level, and
# from where it is taken to be in another unit. On a log scale a straight line explodes, so there it is level at once.
_EXTRAPOLATED, _LEVEL, _OTHER_UNIT = 0.1, 1.0, 3.0
_FEW_PLACES, _LEAST_ROWS = 0.05, 10  # a share that needs no warning; rows that are enough to judge a column's unit


def too_far(data: TrainingData, distances: Array) -> Array:
    return distances > _FAR_AWAY * np.ptp(data.places, axis=0).max()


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
    points: Array  # in the coordinates of the fitted sites


def like_the_plots(data: TrainingData, source: Any, reading: dict[str, Any]) -> gpd.GeoDataFrame:
    """Read points, which are taken to be like the fitted ones where they do not say otherwise."""
    if unknown := set(reading) - {"crs", "x", "y", "layer", "encoding", "decimal"}:
        raise TypeError(f"unexpected keyword arguments {listing(sorted(unknown))}")
    levels = data.design.class_levels | {data.design.outcomes[0]: data.design.labels}
    labels = tuple(name for name in levels if any(re.fullmatch(NUMBERED, level) for level in levels[name]))
    usual = Reading(**reading, usual_crs=crs_text(data.data_crs), usual_columns=tuple(data.data_columns), labels=labels)
    return load_points(source, usual, Notes())


def read_new_points(data: TrainingData, source: Any, reading: dict[str, Any]) -> NewPoints:
    table, period = like_the_plots(data, source, reading), None
    if data.design.periods is not None:
        column = match_name(str(data.time), table.columns, "column", "This fit needs each point's period.")
        period = data.design.periods.locate(table[column])
    along = data.design.along
    if along is not None:
        column = match_name(
            along.column, table.columns, "column", "This fit changes along it, so each point needs one."
        )
    places = Places(coordinates(table), table.crs, table, period, along.locate(table[column]) if along else None)
    points = data.projection.forward(places.points, table.crs)

    def all_far(own: Array) -> bool:
        away = np.abs(own - data.places.mean(axis=0)).max(axis=1)
        return bool((too_far(data, away) | np.isnan(away)).all())

    if data.design.varying and np.isfinite(points).any() and all_far(points):
        if not all_far(data.projection.forward(places.points[:, ::-1], table.crs)):
            raise InputError("Every point lies far from the plots, but near them with x and y swapped. Exchange them.")
        Notes().warn("Every point lies far from the fitted data. Check the points' CRS.")
    return NewPoints(table, places, with_along(points, places.along))


class Inputs:
    """``needed`` are the outcomes whose covariates must all be there. Doubts gather until `report` says each once.

    Places in ``areas`` are treated as pixels are, even if they have a table.
    """

    def __init__(
        self, predictor: Predictor, rasters: Any, needed: set[int], places: Places, areas: bool = False
    ) -> None:
        points = places.table is not None and not areas
        data, self._outcomes = predictor.data, predictor.outcomes
        design, self._data, self.notes = data.design, data, Notes()
        axes = {
            name: Axis(k, data.data_crs, sum(design.spans[name]) / 2)
            for k, name in enumerate(data.data_columns)
            if name in design.spans
        }
        self.source = Covariates(
            swapped(data.rasters, rasters, design.covariates),
            design.classes,
            design.periods or design.along,
            axes,
            _spans(data),
        )
        self._given = [name for name in self.source.rasters if self.source.rasters[name] is not data.rasters.get(name)]
        self._offset = design.extras.get("offset")
        lacking = [name for name in self._offset.inputs if not self.source.has(name, places)] if self._offset else []
        if lacking and needed and points:
            raise InputError(
                f"The points have no column {lacking[0]!r}, which the offset needs. Add it, or give one value for all "
                f"with rasters={{{lacking[0]!r}: number}}."
                + " With 1, predictions are per unit."
                * self._outcomes[0].has_rate
            )
        if lacking and needed and not self._outcomes[0].has_rate:
            raise NoRaster(lacking)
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
        if absent and not points:
            raise NoRaster(list(dict.fromkeys(absent)))
        self.names = [name for k, name in names if k in needed or self._usable(name, places)]
        self.names += [name for each in design.formulas for name in each.optional if self.source.has(name, places)]
        self.names += self._offset.inputs if self._offset else []
        self._needed, self._counts, self._lock = needed, Counter[str](), threading.Lock()
        for name in {focal_parts(each)[0] for each in self.names if self.source.column(each, places) is None}:
            if name in self._given:
                require_same_unit(data, self.source.rasters, name)
            elif name in data.rasters:
                require_fitted_raster(data, name)

    def _usable(self, name: str, places: Places) -> bool:
        """Tell whether a covariate can be read.

        Coefficient layers need no covariate, but where one is there, they share its gaps.
        """
        name = focal_parts(name)[0] if focal_parts(name)[0] in self.source.rasters else name
        if self.source.column(name, places) is None and name in self.source.rasters and name not in self._given:
            try:
                return isinstance(self.source.rasters[name], float) or bool(self.source.reader(name))
            except InputError:
                return False
        return self.source.has(name, places)

    def at(self, places: Places, points: Array) -> Targets:
        """Read the covariates and build the terms at places whose projected coordinates are ``points``."""
        design, count = self._data.design, len(places.points)
        found, warned = self.source.values(self.names, places, self.notes, self._given), Counter({"": count})
        offset = self._offset.evaluate(found, count) if self._offset else np.zeros(count)
        new_classes, terms, present, spread = self._new_classes(found, warned), [], [], np.empty((count, 0))
        if design.spread is not None:
            spread = design.spread.design(found, self._data.projection.forward(places.points, places.crs))
        for k, formula in enumerate(design.formulas):
            needs = [name for name in set(formula.covariates) - formula.optional if name in found]
            present.append(np.all([np.ones(count, bool), *(is_known(found[name]) for name in needs)], 0))
            fixed = np.zeros((count, len(formula.names)))
            if k in self._needed:
                fixed = formula.design(self._held(k, found, places, warned), count)
                undefined = (
                    f"places have values on which a term of {formula.text!r} is not defined, and get no prediction."
                )
                warned[undefined] += int((present[-1] & ~np.isfinite(fixed).all(axis=1)).sum())
            fixed, groups = design.widened(k, fixed), np.column_stack([formula.groups(found, count), *new_classes[k]])
            terms.append(DesignRows(fixed, offset, spread, groups))
        with self._lock:
            self._counts += warned
        return Targets(points, np.zeros(count) if places.period is None else places.period, found, terms, present)

    def _new_classes(self, values: Values, warned: Counter[str]) -> list[list[Array]]:
        """Return each outcome's further columns of groups, which give a new class an effect of its own."""
        design, columns = self._data.design, [list[Array]() for _ in self._data.design.formulas]
        zero = sum(listed_groups(state) for state in design.formulas[0].learnt)
        for number, (outcome, name, levels) in enumerate(design.class_terms, zero + 1):
            if name in values and (new := is_new(values[name], levels)).any():
                for k, own in enumerate(columns):
                    own.append(np.where(new & (k == outcome), number, zero))
                warned[
                    f"places have a class of {name!r} that the fit did not see. They are predicted as a new class, "
                    "with wider intervals. Check its spelling or its codes."
                ] += int(new.sum())
        return columns

    def _held(self, outcome: int, values: Values, places: Places, warned: Counter[str]) -> Values:
        """Hold each covariate near its fitted values. A date, a depth or one number for all places stays as given."""
        data, held = self._data, dict(values)
        margin = _EXTRAPOLATED if self._outcomes[outcome].explodes else _LEVEL
        stated = {data.time, data.design.along and data.design.along.column}
        stated |= {name for name, each in self.source.rasters.items() if isinstance(each, float)}
        for name in set(data.design.formulas[outcome].covariates) & set(data.design.spans) - stated:
            (low, high), own = data.design.spans[name], values[name]
            beyond, fitted = _beyond(own, low, high), f"the fitted ones, {low:.4g} to {high:.4g}"
            in_column = self.source.column(name, places) is not None and len(np.unique(own)) >= _LEAST_ROWS
            if in_column and (beyond > _OTHER_UNIT).sum() > 0.9 * np.isfinite(own).sum():
                raise InputError(f"The values of {name!r} lie far outside {fitted}. Give them in the same unit.")
            if (far := beyond > margin).any():
                held[name] = np.where(far, np.clip(own, low - margin * (high - low), high + margin * (high - low)), own)
                warned[
                    f"values of {name!r} lie far outside {fitted}, and there its effect is held level. Check its "
                    "unit, or map only where there are plots like these."
                ] += int(far.sum())
        return held

    def extrapolated(self, outcome: int, values: Values, count: int) -> Array:
        """Mark the places whose covariates lie beyond the fitted ones, or whose class is new."""
        design = self._data.design
        found = spans_beyond(design, outcome, values, count) > _EXTRAPOLATED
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
                self.notes.warn(f"{count:,} {message}")


def _beyond(values: Array, low: float, high: float) -> Array:
    """Return how many spans each value lies outside this one, or zero where it is missing."""
    return np.where(np.isfinite(values), np.maximum(low - values, values - high), 0) / (high - low or np.inf)


def spans_beyond(design: Design, outcome: int, values: Values, count: int) -> Array:
    """Return the most spans by which any covariate of each place lies outside its fitted values."""
    names = set(design.formulas[outcome].covariates) & set(design.spans)
    return np.max([np.zeros(count), *(_beyond(values[name], *design.spans[name]) for name in names)], axis=0)


def _spans(data: TrainingData) -> dict[str, Span]:
    """Return the spans of the covariates, and of classes whose labels are numbers."""
    spans = {name: (low, high) for name, (low, high) in data.design.spans.items()}
    for _, name, levels in data.design.class_terms:
        if all(level.lstrip("-").isdecimal() for level in levels):
            spans[name] = min(map(float, levels)), max(map(float, levels))
    return spans
