"""From points to the rows that are fitted: finding the variables, dropping and counting what is missing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, find_name, listing, match_name
from geonngp._types import Array
from geonngp.design._checks import RowNamer, check_design, evaluate_extras, strictly
from geonngp.design._covariates import Covariates, Places, RasterSpecs, raster_specs
from geonngp.design._design import Design
from geonngp.design._formula import INTERCEPT, Expression, Formula, parse_extras
from geonngp.design._outliers import doubt_nodata, doubt_outliers
from geonngp.design._periods import find_periods
from geonngp.design._response import Limits, read_response, require_learnable, split_limits
from geonngp.gis._points import coordinates
from geonngp.gis.tables._cells import holds_classes, row_name
from geonngp.model._data import Observations
from geonngp.model.observations import Family
from geonngp.model.observations._counts import Counts

_FAR = 5.0  # times the spread of the other points
MAX_VARYING = 8


class Dataset(NamedTuple):
    design: Design
    rasters: RasterSpecs
    points: Array  # of each row, in the data's CRS
    rows: Observations  # without sites as yet
    positions: Array  # of each row in the table


def read_dataset(
    table: gpd.GeoDataFrame,
    formulas: list[Formula],
    given: dict[str, Any],
    censored: Any,
    covariate_rasters: Any,
    varying: Any,
    time: str | None,
    kind: type[Family],
    notes: Notes,
) -> Dataset:
    """``given`` holds the arguments trials, offset and error_sd."""
    extras, rasters = parse_extras(list(table.columns), **given), raster_specs(covariate_rasters)
    columns = [name for name in table.columns if name != "geometry"]
    known = columns + [name for name in rasters if find_name(name, columns) is None]
    remedy = "Put a name that has spaces in `backticks`, and give a raster with rasters=."
    for expression in [*formulas, *extras.values()]:
        expression.bind(lambda name: match_name(name, known, "column or raster", remedy))
    rasters = {find_name(name, known) or name: raster for name, raster in rasters.items()}
    covariates = [name for formula in formulas for name in formula.covariates]
    classes = {name for name in covariates if name in columns and holds_classes(table[name])}
    classes = classes.union(*(formula.declared_classes | formula.compared_with_text for formula in formulas))
    periods = None if time is None else find_periods(table[time])
    if periods is not None and periods.look_like_serial_dates:
        notes.note(f"{time!r} was read as plain numbers. If they are a spreadsheet's dates, write them as YYYY-MM-DD.")
    censored = None if censored is None else match_name(censored, columns, "column", "censored= names a column.")
    table, limits = split_limits(table, formulas, censored, notes)
    places = Places(coordinates(table), table.crs, table, periods.locate(table[time]) if periods else None)
    names = covariates + [name for expression in [*formulas, *extras.values()] for name in expression.inputs]
    if unused := [name for name in rasters if name not in names]:
        notes.doubt(f"The rasters {listing(unused)} are not in the formula, so they have no effect on the fit.")

    source = Covariates(rasters, classes, periods, {})
    values = source.values(names, places, notes, compare=rasters)
    located = _usable_locations(places.points, table.index, notes)
    parts = [
        _outcome_rows(formula, extras, values, own, places, located, kind, notes, several=len(formulas) > 1)
        for formula, own in zip(formulas, limits)
    ]
    used = np.concatenate([rows for rows, _ in parts])
    numeric = [name for name in covariates if name not in classes]
    spans = {
        name: [float(f(values[name][used][np.isfinite(values[name][used])])) for f in (np.min, np.max)]
        for name in numeric
    }
    design = Design(formulas, extras, _varying_columns(formulas, varying), sorted(classes), spans, periods, censored)
    if len(set(design.outcomes)) < len(formulas):
        raise InputError(f"Two formulas have the same outcome: {listing(design.outcomes)}. Give each its own.")
    widened = [
        rows._replace(fixed=design.widened(k, rows.fixed), outcome=rows.outcome + k)
        for k, (_, rows) in enumerate(parts)
    ]
    rows = Observations(*map(np.concatenate, zip(*widened)))
    rows = rows._replace(varying=rows.fixed[:, design.varying])
    return Dataset(design, source.as_read(), places.points[used], rows, used)


def _usable_locations(points: Array, index: pd.Index, notes: Notes) -> Array:
    """A lone point at (0, 0) is a missing location. Any other that is far off is kept, with a warning."""
    located = np.isfinite(points.sum(axis=1))
    zero = (points == 0).all(axis=1)
    others = points[located & ~zero]
    if len(others) < 5:
        return located
    low, high = np.quantile(others, [0.02, 0.98], axis=0, method="nearest")
    beyond = np.maximum(low - points, points - high).max(axis=1) / max((high - low).max(), 1e-300)
    if (lost := zero & (beyond > 1)).any():
        where = row_name(index, int(lost.argmax()))
        notes.doubt(f"{lost.sum():,} points at (0, 0), far from the rest, count as having no location: first {where}.")
        located &= ~lost
    if (far := located & (beyond > _FAR)).any():
        where = row_name(index, int(far.argmax()))
        notes.doubt(f"{far.sum():,} points lie far from the rest, first {where}. Check their coordinates.")
    return located


def is_known(values: Array) -> Array:
    return pd.notna(values) if values.dtype == object else np.isfinite(values)


def _outcome_rows(
    formula: Formula,
    extras: dict[str, Expression],
    values: dict[str, Array],
    limits: Limits,
    places: Places,
    located: Array,
    kind: type[Family],
    notes: Notes,
    several: bool,
) -> tuple[Array, Observations]:
    """The positions of one outcome's rows, in an order that does not depend on the table's, and those rows."""
    assert places.table is not None
    names = list(dict.fromkeys(formula.inputs + formula.covariates + [n for e in extras.values() for n in e.inputs]))
    causes = {"no location": located} | {f"no finite {name}": is_known(values[name]) for name in names}
    period = np.zeros(len(located)) if places.period is None else places.period
    kept = _count_dropped(causes | {"no period": np.isfinite(period)}, f" for {formula.outcome}" * several, notes)
    keys = [pd.factorize(values[name][kept], sort=True)[0] for name in names]
    kept = kept[np.lexsort([limits.sides[kept], limits.flagged[kept], *keys, period[kept], *places.points[kept].T])]
    own = {name: values[name][kept] for name in names}
    namer = RowNamer(places.table.index, kept)

    coded = [name for name in names if doubt_nodata(name, own[name], namer, notes)]
    given = evaluate_extras(extras, own, len(kept), namer) | {"period": period[kept].astype(int)}
    rows = read_response(formula, kind, own, limits.take(kept), namer, **given)
    rows = rows._replace(fixed=strictly(lambda: formula.learn(own, len(kept)), formula, namer))
    require_learnable(formula, rows, kind, namer, notes)
    check_design(formula, rows, kind, notes)
    if not coded:
        numeric = {name: own[name] for name in names if name not in formula.declared_classes}
        doubt_outliers(formula, numeric, kind(formula.way_back, rows), rows, namer, notes)
    if not issubclass(kind, Counts) and (unit := formula.unit_note()):
        notes.note(unit)
    return kept, rows


def _count_dropped(causes: dict[str, Array], which: str, notes: Notes) -> Array:
    kept, counts = np.ones(len(causes["no location"]), bool), []
    for cause, fine in causes.items():
        if lost := (kept & ~fine).sum():
            counts.append(f"{lost:,} with {cause}")
        kept &= fine
    message = f"{(~kept).sum():,} of {len(kept):,} rows were dropped{which}: {', '.join(counts)}."
    if kept.sum() < 3:
        raise InputError(
            f"{message if counts else ''} A fit needs at least 3 complete rows, and has {kept.sum()}.".strip()
        )
    if counts:
        say: Callable[[str], None] = notes.note if which and len(counts) == 1 else notes.doubt  # as co-kriging expects
        say(message)
    return np.flatnonzero(kept)


def _varying_columns(formulas: Sequence[Formula], varying: Any) -> list[int]:
    """A term's name means that term of every outcome that has it, and a column's name all the terms made from it."""
    wanted = [varying] if isinstance(varying, str) else varying
    if not pd.api.types.is_list_like(wanted) or not all(isinstance(name, str) for name in wanted):
        raise InputError("varying= must list terms by name, as ['Intercept', 'ndvi'], or be [] for none.")
    meanings: dict[str, list[int]] = {}
    start = 0
    for formula in formulas:
        groups = {column: formula.terms_of(column) for column in formula.covariates} | {n: [n] for n in formula.names}
        for name, terms in groups.items():
            for key in [name, f"{formula.outcome}:{name}"][: len(formulas)] if terms else []:
                meanings.setdefault(key, []).extend(start + formula.names.index(term) for term in terms)
        start += len(formula.names)
    names = [INTERCEPT if name in ("1", "(Intercept)") else name.replace("`", "") for name in wanted]
    remedy = "Only terms of the formula can vary."
    columns = sorted({column for name in names for column in meanings[match_name(name, meanings, "term", remedy)]})
    if len(columns) > MAX_VARYING:
        raise InputError(
            f"{len(columns)} terms would vary in space, and the limit is {MAX_VARYING}. Name fewer in varying=."
        )
    return columns
