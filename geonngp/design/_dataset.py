"""From points to the rows that are fitted: finding the variables, and putting the outcomes together."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, find_name, listing, match_name
from geonngp._types import Array
from geonngp.design._checks import RowNamer, strictly
from geonngp.design._classes import spellings
from geonngp.design._covariates import Covariates, Places, RasterSpecs, raster_specs
from geonngp.design._design import Design
from geonngp.design._everything import find_everything
from geonngp.design._expression import Expression, Values, parse_extras
from geonngp.design._formula import INTERCEPT, Formula
from geonngp.design._outcome import Wishes, is_known, outcome_rows
from geonngp.design._outliers import refuse_slipped_places, usable_locations
from geonngp.design._response import split_limits
from geonngp.design._spread import SPREAD_SIDE, Spread, parse_spread
from geonngp.design._syntax import focal_parts
from geonngp.design._varying import varying_columns
from geonngp.design.axes._along import find_along
from geonngp.design.axes._periods import find_periods
from geonngp.gis._points import coordinates
from geonngp.gis._rasters import Raster
from geonngp.gis.tables._cells import holds_classes
from geonngp.gis.tables._dates import holds_dates
from geonngp.model._data import Observations
from geonngp.model.observations._family import is_constant

_SAMPLE = 150  # rows, over which effects are averaged


class Dataset(NamedTuple):
    design: Design
    rasters: RasterSpecs
    points: Array  # of each row, in the data's CRS
    rows: Observations  # without sites as yet
    positions: Array  # of each row in the table
    values: dict[str, Array]  # of each row's variables
    along: Array | None


def read_dataset(table: gpd.GeoDataFrame, formulas: list[Formula], wishes: Wishes, notes: Notes) -> Dataset:
    extras, spread = parse_extras(list(table.columns), **wishes.extras), parse_spread(wishes.spread)
    widths = [spread.formula] if spread and spread.formula else []
    rasters, censored = _bind(table, formulas, [*extras.values()], widths, wishes, notes)
    covariates = [name for formula in formulas + widths for name in formula.covariates]
    columns = [name for name in covariates if name in table and name != wishes.along]
    classes = {name for name in columns if holds_classes(table[name]) and not holds_dates(table[name])}
    classes = classes.union(*(each.declared_classes | each.compared_with_text for each in formulas + widths))
    periods = None if wishes.time is None else find_periods(table[wishes.time])
    if periods is not None and periods.look_like_serial_dates:
        notes.note(
            f"{wishes.time!r} was read as plain numbers. If they are a spreadsheet's dates, write them as YYYY-MM-DD."
        )
    along = None if wishes.along is None else find_along(table[wishes.along])
    table, limits = split_limits(table, formulas, censored, notes)
    period, position = (
        axis.locate(table[name]) if axis else None for axis, name in ((periods, wishes.time), (along, wishes.along))
    )
    places = Places(coordinates(table), table.crs, table, period, position)

    names = covariates + [name for expression in [*formulas, *extras.values()] for name in expression.inputs]
    if unused := [name for name in rasters if name not in {focal_parts(each)[0] for each in names}]:
        notes.doubt(f"The rasters {listing(unused)} are not in the formula, so they have no effect on the fit.")
    source = Covariates(rasters, classes, periods or along, {})
    classes |= (thematic := _class_rasters(formulas + widths, source, classes, notes))
    if not wishes.projected:
        refuse_slipped_places(places.points, table.crs, table.index)
    values = source.values(names, places, notes, compare=rasters)
    values |= {name: values[name].astype(object) for name in thematic}
    _note_spellings({name: values[name] for name in classes if name in values and values[name].dtype == object}, notes)
    usable = {"with no location": usable_locations(places.points, table.index, notes)}
    usable |= {} if position is None else {f"with no {wishes.along}": np.isfinite(position)}
    parts = [
        outcome_rows(
            formula, extras, values, own, source, places, usable, wishes, widths, notes, several=len(formulas) > 1
        )
        for formula, own in zip(formulas, limits)
    ]
    used = np.concatenate([rows for rows, _ in parts])
    own = {name: column[used] for name, column in values.items()}
    design = Design(
        formulas=formulas,
        extras=extras,
        varying=varying_columns(formulas, wishes.varying),
        classes=sorted(classes),
        spans={name: _span(own[name]) for name in covariates if name not in classes},
        periods=periods,
        censored=censored,
        shrink=wishes.shrink,
        spread=spread,
        sample=_sample(covariates, values, used),
        along=along,
    )
    rows = _stacked(design, [rows for _, rows in parts])
    if spread:
        rows = rows._replace(spread=_spread_columns(spread, formulas[0], own, RowNamer(table.index, used)))
    return Dataset(
        design, source.as_read(), places.points[used], rows, used, own, None if position is None else position[used]
    )


def _class_rasters(formulas: list[Formula], source: Covariates, declared: set[str], notes: Notes) -> set[str]:
    """Find the rasters that say that they hold classes, and on which no formula does arithmetic."""
    plain = {name for each in formulas for name in each.covariates} - {n for each in formulas for n in each.computed_on}
    found = {
        name
        for name in plain - declared
        if isinstance(source.rasters.get(name), Raster) and source.reader(name).source.holds_classes
    }
    for name in sorted(found):
        notes.note(
            f"The raster for {name!r} has a table of classes, so it is fitted as such. For a number, write I({name})."
        )
    return found


def _note_spellings(classes: Values, notes: Notes) -> None:
    for name, values in sorted(classes.items()):
        pairs = spellings(values).items()
        if merged := [
            value for value, label in pairs if str(value).casefold() == label.casefold() and str(value) != label
        ]:
            notes.note(f"In {name!r}, {listing(merged)} count as the classes that differ from them only in case.")


def _bind(
    table: gpd.GeoDataFrame,
    formulas: list[Formula],
    extras: list[Expression],
    widths: list[Formula],
    wishes: Wishes,
    notes: Notes,
) -> tuple[RasterSpecs, str | None]:
    """Tie each name to its column or raster. Returns the rasters, and the column that marks upper bounds."""
    rasters, columns = raster_specs(wishes.rasters), [name for name in table.columns if name != "geometry"]
    known = columns + [name for name in rasters if find_name(name, columns) is None]
    remedy = "Put a name that has spaces in `backticks`, and give a raster with rasters=."
    for expression in [*formulas, *extras, *widths]:
        expression.bind(
            lambda name: name if name == SPREAD_SIDE else match_name(name, known, "column or raster", remedy)
        )
    rasters = {find_name(name, known) or name: raster for name, raster in rasters.items()}
    censored = (
        None if wishes.censored is None else match_name(wishes.censored, columns, "column", "censored= names a column.")
    )
    if any(term.everything for formula in formulas for term in formula.special):
        taken = {name for each in [*formulas, *extras] for name in each.inputs} | {wishes.time or "", censored or ""}
        source = Covariates(rasters, (), None, {})
        numeric = [n for n in rasters if isinstance(rasters[n], float) or not source.reader(n).source.holds_classes]
        everything = find_everything(table, rasters, numeric, taken, notes)
        for formula in formulas:
            formula.everything = everything
    return rasters, censored


def _span(values: Array) -> list[float]:
    return [float(end(values[np.isfinite(values)])) for end in (np.min, np.max)]


def _stacked(design: Design, parts: list[Observations]) -> Observations:
    if len(set(design.outcomes)) < len(parts):
        raise InputError(f"Two formulas have the same outcome: {listing(design.outcomes)}. Give each its own.")
    widened = [
        rows._replace(fixed=design.widened(k, rows.fixed), outcome=rows.outcome + k) for k, rows in enumerate(parts)
    ]
    rows = Observations(*map(np.concatenate, zip(*widened)))
    return rows._replace(varying=rows.fixed[:, design.varying])


def _sample(covariates: list[str], values: dict[str, Array], used: Array) -> dict[str, list[Any]]:
    known = used[np.all([np.ones(len(used), bool), *(is_known(values[name][used]) for name in covariates)], axis=0)]
    some = np.random.default_rng(0).permutation(known)[:_SAMPLE]
    return {name: values[name][some].tolist() for name in covariates} if len(some) else {}


def _spread_columns(spread: Spread, formula: Formula, values: Values, namer: RowNamer) -> Array:
    """Those of a local spread wait for the projection."""
    count, widths = len(namer.positions), spread.formula
    if widths is None:
        spread.local = [name for name in formula.covariates if name not in formula.optional]
        return np.empty((count, 0))
    matrix = strictly(lambda: widths.learn(values, count), widths, namer)[:, np.array(widths.names) != INTERCEPT]
    if not matrix.size or is_constant(matrix).any():
        raise InputError(
            f"spread= needs terms that vary among the fitted rows, and has {listing(widths.names)}. Change them."
        )
    return spread.centered(matrix)
