"""From a table of points to the rows that are fitted."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, find_name, listing, match_name
from geonngp._types import Array
from geonngp.io._points import coordinates
from geonngp.io.rasters._raster import Raster
from geonngp.io.tables._cells import holds_classes
from geonngp.io.tables._dates import holds_dates
from geonngp.model._observations import Observations, trend_residuals
from geonngp.model._options import Options
from geonngp.model.data._along import find_along
from geonngp.model.data._checks import RowNamer, check_design, evaluate_extras, strictly
from geonngp.model.data._covariates import Covariates, Places, RasterSpecs, raster_specs
from geonngp.model.data._dot import find_everything
from geonngp.model.data._outliers import refuse_slipped_places, usable_locations, warn_of_outliers
from geonngp.model.data._periods import find_periods
from geonngp.model.data._response import Limits, read_response, require_learnable, split_limits
from geonngp.model.families._counts import Counts
from geonngp.model.families._family import is_constant
from geonngp.model.formula._classes import spellings
from geonngp.model.formula._design import Design, find_penalties, varying_columns
from geonngp.model.formula._expression import Expression, Values, parse_extras
from geonngp.model.formula._formula import INTERCEPT, Formula, parse_formulas
from geonngp.model.formula._spread import SPREAD_SIDE, Spread, parse_spread
from geonngp.model.formula._syntax import focal_parts
from geonngp.model.formula._terms import TREES, LearningTarget
from geonngp.model.parameters._trend import unpenalised

_SAMPLE = 150  # rows, over which effects are averaged
_FEW_DROPPED = 0.05  # of the rows: blank cells here and there are usual, and need no warning


class Dataset(NamedTuple):
    design: Design
    rasters: RasterSpecs
    points: Array  # of each row, in the data's CRS
    rows: Observations  # without sites as yet
    positions: Array  # of each row in the table
    values: dict[str, Array]  # of each row's variables
    along: Array | None

    def take(self, kept: Array) -> "Dataset":
        return self._replace(
            points=self.points[kept],
            rows=self.rows.take(kept),
            positions=self.positions[kept],
            values={name: each[kept] for name, each in self.values.items()},
            along=None if self.along is None else self.along[kept],
        )


def read_dataset(table: gpd.GeoDataFrame, options: Options, notes: Notes, trees: int = TREES) -> Dataset:
    """Read the rows of a fit. With no ``trees``, the terms that learn from the response are left out."""
    formulas = parse_formulas(options.formula)
    extras, spread = parse_extras(list(table.columns), **options.extras), parse_spread(options.spread)
    widths = [spread.formula] if spread and spread.formula else []
    rasters, censored = _bind(table, formulas, [*extras.values()], widths, options, notes)
    covariates = [name for formula in formulas + widths for name in formula.covariates]
    columns = [name for name in covariates if name in table and name != options.along]
    classes = {name for name in columns if holds_classes(table[name]) and not holds_dates(table[name])}
    classes = classes.union(*(each.declared_classes | each.compared_with_text for each in formulas + widths))
    periods = None if options.time is None else find_periods(table[options.time])
    if periods is not None and periods.look_like_serial_dates:
        notes.note(
            f"{options.time!r} was read as plain numbers. If they are a spreadsheet's dates, write them as YYYY-MM-DD."
        )
    along = None if options.along is None else find_along(table[options.along])
    table, limits = split_limits(table, formulas, censored, notes)
    period, position = (
        axis.locate(table[name]) if axis else None for axis, name in ((periods, options.time), (along, options.along))
    )
    places = Places(coordinates(table), table.crs, table, period, position)

    names = covariates + [name for expression in [*formulas, *extras.values()] for name in expression.inputs]
    if unused := [name for name in rasters if name not in {focal_parts(each)[0] for each in names}]:
        notes.warn(f"The rasters {listing(unused)} are not in the formula, so they have no effect on the fit.")
    source = Covariates(rasters, classes, periods or along, {})
    classes |= (thematic := _class_rasters(formulas + widths, source, classes, notes))
    if options.project_to is None:  # a user who chose a projection vouches for places that are far apart
        refuse_slipped_places(places.points, table.crs, table.index)
    values = source.values(names, places, notes, compare=rasters)
    values |= {name: values[name].astype(object) for name in thematic}
    _note_spellings({name: values[name] for name in classes if name in values and values[name].dtype == object}, notes)
    usable = {"with no location": usable_locations(places.points, table.index, notes)}
    usable |= {} if position is None else {f"with no {options.along}": np.isfinite(position)}
    parts = [
        outcome_rows(
            formula, extras, values, own, source, places, usable, options, widths, notes, trees, len(formulas) > 1
        )
        for formula, own in zip(formulas, limits)
    ]
    used = np.concatenate([rows for rows, _ in parts])
    own = {name: column[used] for name, column in values.items()}
    design = Design(
        formulas=formulas,
        extras=extras,
        varying=varying_columns(formulas, options.varying),
        classes=sorted(classes),
        spans={name: _span(own[name]) for name in covariates if name not in classes},
        periods=periods,
        censored=censored,
        shrink=options.shrink,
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
    options: Options,
    notes: Notes,
) -> tuple[RasterSpecs, str | None]:
    """Tie each name to its column or raster. Returns the rasters, and the column that marks upper bounds."""
    rasters, columns = raster_specs(options.rasters), [name for name in table.columns if name != "geometry"]
    known = columns + [name for name in rasters if find_name(name, columns) is None]
    remedy = "Put a name that has spaces in `backticks`, and give a raster with rasters=."
    for expression in [*formulas, *extras, *widths]:
        expression.bind(
            lambda name: name if name == SPREAD_SIDE else match_name(name, known, "column or raster", remedy)
        )
    rasters = {find_name(name, known) or name: raster for name, raster in rasters.items()}
    censored = (
        None
        if options.censored is None
        else match_name(options.censored, columns, "column", "censored= names a column.")
    )
    if any(term.everything for formula in formulas for term in formula.special):
        taken = {name for each in [*formulas, *extras] for name in each.inputs} | {options.time or "", censored or ""}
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
    """Return the columns of the spread. Those of a local spread wait for the projection."""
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


def is_known(values: Array) -> Array:
    return pd.notna(values) if values.dtype == object else np.isfinite(values)


def outcome_rows(
    formula: Formula,
    extras: dict[str, Expression],
    values: dict[str, Array],
    limits: Limits,
    source: Covariates,
    places: Places,
    usable: dict[str, Array],
    options: Options,
    widths: list[Formula],
    notes: Notes,
    trees: int,
    several: bool,
) -> tuple[Array, Observations]:
    """Return the positions of one outcome's rows, in an order that does not depend on the table's, and those rows."""
    assert places.table is not None
    names = list(dict.fromkeys(formula.inputs + formula.covariates + [n for e in extras.values() for n in e.inputs]))
    names, kind = list(dict.fromkeys(names + [name for each in widths for name in each.covariates])), options.likelihood
    causes = usable | {why: fine for name in names for why, fine in source.causes(name, values[name], places).items()}
    period = np.zeros(len(places.points)) if places.period is None else places.period
    measured = np.all([usable["with no location"], *(is_known(values[name]) for name in formula.inputs)], axis=0)
    which = f" for {formula.outcome}" if several else ""
    kept = _count_dropped(causes | {"with no period": np.isfinite(period)}, measured, which, notes)
    keys = [pd.factorize(values[name][kept], sort=True)[0] for name in names]
    keys += [] if places.along is None else [places.along[kept]]
    kept = kept[np.lexsort([limits.sides[kept], limits.flagged[kept], *keys, period[kept], *places.points[kept].T])]
    own = {name: values[name][kept] for name in names}
    namer = RowNamer(places.table.index, kept)

    given = evaluate_extras(extras, own, len(kept), namer) | {"period": period[kept].astype(int)}
    rows = read_response(formula, kind, own, limits.take(kept), namer, **given)
    rows = rows._replace(fixed=strictly(lambda: formula.learn(own, len(kept)), formula, namer))
    rows = rows._replace(groups=formula.groups(own, len(kept)))
    plain = unpenalised(rows, penalties := find_penalties(formula, rows.fixed, options.shrink))
    require_learnable(formula, plain, kind, namer, notes)
    check_design(formula, rows, [k for each in penalties for k in each.columns], kind, notes)
    family = kind(formula.response_transform, plain)
    numeric = {name: own[name] for name in names if name not in formula.declared_classes}
    warn_of_outliers(formula, numeric, family, plain, namer, notes)
    if trees and any(term.needs_response for term in formula.special):
        place = np.unique(places.points[kept] @ [1, 1j], return_inverse=True)[1]
        learning = LearningTarget(
            trend_residuals(plain, family.rough_eta(plain) - rows.offset),
            place,
            np.random.default_rng([options.seed, 11]),
            trees,
        )
        learnt = strictly(lambda: formula.learn_special(own, len(kept), learning), formula, namer)
        rows = rows._replace(fixed=np.hstack([rows.fixed, learnt]))
        notes.note(
            "A forest enters as one column, from the trees that did not see each plot. Its own uncertainty is not in "
            "the intervals, so check their coverage with score() or the report."
        )
    if not issubclass(kind, Counts) and (unit := formula.unit_note()):
        notes.note(unit)
    return kept, rows


def _count_dropped(causes: dict[str, Array], measured: Array, which: str, notes: Notes) -> Array:
    """Return the rows that are kept. Of those that are ``measured``, with a place and a response, most must be."""
    kept, counts = np.ones(len(measured), bool), []
    for cause, fine in causes.items():
        if lost := (kept & ~fine).sum():
            counts.append(f"{lost:,} {cause}")
        kept &= fine
    message = f"{(~kept).sum():,} of {len(kept):,} rows were dropped{which}: {', '.join(counts)}."
    if kept.sum() < 3:
        raise InputError(
            f"{message if counts else ''} A fit needs at least 3 complete rows, and has {kept.sum()}.".strip()
        )
    if 2 * kept.sum() < measured.sum():
        raise InputError(
            f"{message} That is most of those with a response, so the map would rest on a part of the plots. Fill in "
            "or leave out that covariate. Or, to fit the rest all the same, remove those rows from the table."
        )
    expected = which and len(counts) == 1  # as co-kriging expects
    if (~kept).sum() > max(_FEW_DROPPED * len(kept), 2) and not expected:
        notes.warn(f"{message} Check that this is meant.")
    elif counts:
        notes.note(message)
    return np.flatnonzero(kept)
