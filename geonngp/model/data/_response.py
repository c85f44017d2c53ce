"""The response of each row: its value, whether that is only a detection limit, and whether the family can take it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, find_name, listing
from geonngp._types import Array
from geonngp.io._nodata import undeclared_codes
from geonngp.io.tables._cells import (
    BELOW_DETECTION,
    Cells,
    as_numbers_or_limits,
    clean_text,
    is_text,
    row_name,
)
from geonngp.model._observations import Observations
from geonngp.model.data._checks import RowNamer, refuse, strictly
from geonngp.model.families._family import LIMITS, TRANSFORMED, Family
from geonngp.model.formula._expression import Values
from geonngp.model.formula._formula import Formula
from geonngp.model.transforms._fixed import BOUNDED, Transform

_NUDGE = 1e-6
_FLAGS = {  # as laboratories write them: below a limit, above one, and measured
    -1: rf"<=?|≤|true|yes|[ty]|1(\.0)?|uj?|left|{BELOW_DETECTION}",
    1: ">=?|≥|right",
    0: r"==?|false|no|[fnj]|0(\.0)?|none|detect(ed)?|measured",
}
_LEAST_NEGATIVE_LIMITS, _UNDER_THE_LIMIT = 3, 0.25  # rows; measured values below the limit, for each of them
_REMEDIES = {
    "log": "If zeros are real, use family='hurdle' or family='tweedie', or sqrt; for negative values, yeojohnson",
    **dict.fromkeys(("log10", "log2"), "If zeros are real, use family='hurdle' or family='tweedie', or sqrt"),
    "boxcox": "If zeros are real, use family='hurdle' or family='tweedie'; for negative values, yeojohnson",
    "sqrt": "For negative values, use yeojohnson",
    "log1p": "For negative values, use yeojohnson",
    "logit": "For percentages write bounded(cover, 0, 100). For shares that may be 0 or 1, use that or family='beta'",
    BOUNDED: "Or widen the limits",
}


class Limits(NamedTuple):
    """For each row of a table: -1 if its value lies below the number given, 1 if above, and else 0."""

    column: str | None  # whose cells gave limits. Those of censored= are of the response itself.
    sides: Array
    flagged: Array  # likewise, by censored=

    def take(self, rows: Array) -> "Limits":
        return Limits(self.column, self.sides[rows], self.flagged[rows])


def split_limits(
    table: gpd.GeoDataFrame, formulas: Sequence[Formula], censored: str | None, notes: Notes
) -> tuple[gpd.GeoDataFrame, list[Limits]]:
    """Return the table with a number in place of each limit in a response, and each formula's limits."""
    covariates, found = {name for formula in formulas for name in formula.covariates}, []
    flagged = np.zeros(len(table), int) if censored is None else _flags(table[censored])
    for formula in formulas:
        limits = Limits(None, np.zeros(len(table)), flagged)
        texts = [name for name in formula.inputs if name not in covariates | formula.compared_with_text]
        for name in filter(None, (find_name(name, table.columns) for name in texts)):
            if limits.column is None and is_text(table[name]):
                values, sides = as_numbers_or_limits(table[name], Notes(), classes_allowed=False)
                _refuse_unknown_limits(table[name], notes)
                table = table.assign(**{name: values})
                limits = Limits(find_name(name, formula.inputs), sides, flagged) if sides.any() else limits
            if formula.is_of_a_column and formula.transform != "yeojohnson" and table[name].dtype.kind in "if":
                table = table.assign(**{name: _without_negative_limits(table[name], flagged < 0)})
            if limits.sides.any() or flagged.any():  # a limit such as >9999 is no code
                table.attrs = table.attrs | {"limits": [*table.attrs.get("limits", []), name]}
        found.append(limits)
    return table, found


def _refuse_unknown_limits(column: pd.Series, notes: Notes) -> None:
    """Refuse cells that may mean a low value but have no number, since without them the map is too high."""
    cells = Cells(column)
    if cells.maybe_low.any():
        raise InputError(
            f"In the response {column.name!r}, {cells.maybe_low.sum():,} cells have no number: "
            f"{cells.first(cells.maybe_low)}. If that means not detected, write the detection limit, as <0.5. If it "
            "means that there was none, write 0. If it was not measured, empty those cells."
        )
    if cells.unit:
        notes.note(f"The column {column.name!r} was read as numbers, without their unit {cells.unit!r}.")


def _without_negative_limits(column: pd.Series, below: Array) -> pd.Series:
    """Deal with limits that are written as negative numbers.

    Surveys store "under 5" as -5. Such numbers are round and repeat, and measured values stop there.
    """
    values = column.to_numpy(float, na_value=np.nan)
    values = np.where(undeclared_codes(values), np.nan, values)
    limits, measured = -values[values < 0], values[values >= 0]
    distinct = np.unique(limits)
    repeated = len(limits) >= max(_LEAST_NEGATIVE_LIMITS, 2 * len(distinct)) and len(np.unique(measured)) > 2 * len(
        distinct
    )
    if not repeated or not all(np.isclose(float(f"{limit:.2g}"), limit, 1e-6, 0) for limit in distinct):
        return column
    if (measured < limits.min()).sum() >= _UNDER_THE_LIMIT * len(limits):
        return column
    if below[values < 0].all():
        return column.mask(values < 0, -column)
    first = row_name(column.index, int((values < 0).argmax()))
    raise InputError(
        f"{column.name!r} is positive but for {len(limits):,} rows that have just "
        f"{listing(f'{-limit:g}' for limit in distinct)}, first {first}. "
        f"If those are detection limits, write them as <{limits.min():g}. If they mean no data, empty them. If they "
        f"are real, write the response as I({column.name}) or yeojohnson({column.name})."
    )


def _flags(column: pd.Series) -> Array:
    """Return -1 where the value is an upper bound, and 1 where it is a lower one. An empty cell is a measured value."""
    text = clean_text(column).str.lower()
    marks = {side: text.str.fullmatch(words).to_numpy(bool, na_value=False) for side, words in _FLAGS.items()}
    unknown = text.notna().to_numpy() & ~np.any(list(marks.values()), axis=0)
    problem = f"censored={column.name!r} is neither true nor false, but {listing(column[unknown].unique(), 6)},"
    remedy = "Write true or < where the value is an upper bound, > for a lower one, and false or nothing elsewhere."
    refuse(unknown, RowNamer(column.index, np.arange(len(column))), problem, remedy)
    return np.select([marks[-1], marks[1]], [-1, 1])


def read_amounts(formula: Formula, values: Values, limits: Limits, namer: RowNamer, **given: Array) -> Observations:
    """Return rows whose response is in the user's units. ``given`` are their further fields."""
    amounts = strictly(partial(formula.in_units, values, len(limits.sides), strict=True), formula, namer)
    sides = _sides(formula, values, amounts, limits, namer)
    return Observations.of(amounts, censoring=sides, **{"fixed": amounts} | given)


def read_response(
    formula: Formula, kind: type[Family], values: Values, limits: Limits, namer: RowNamer, **given: Array
) -> Observations:
    """Return rows whose response is as the family holds it."""
    if formula.response_transform != Transform() and TRANSFORMED not in kind.takes:
        raise InputError(f"family={kind.name!r} does not go with {TRANSFORMED}. Drop one of the two.")
    rows = read_amounts(formula, values, limits, namer, **given)
    refuse_impossible(formula, kind, rows, namer)
    if formula.response_transform == Transform() or kind.holds_units(formula.response_transform):
        return rows
    if formula.transform == BOUNDED:
        return rows._replace(response=formula.response_transform.forward(rows.response))
    evaluate = partial(formula.evaluate, values, len(rows.site), strict=True)
    return rows._replace(response=strictly(evaluate, formula, namer))


def on_model_scale(family: Family, amounts: Array) -> Array:
    """Undo the family's `in_units`."""
    return family.transform.forward(amounts) if family.additive and not family.learnt else amounts


def nearest_possible(formula: Formula, kind: type[Family], amounts: Array, fitted: Array) -> Array:
    """Move each value that the model cannot take to halfway between the ``fitted`` values and their bound."""
    rows = Observations.of(amounts, amounts)
    outside = [kind.transformed(rows) & ~np.isfinite(formula.response_transform.forward(amounts))]
    outside += [each.rows for each in kind.faults("", rows)]
    highest = min(formula.response_transform.highest, max(fitted.max(), 1) if formula.transform != BOUNDED else np.inf)
    nearest = np.where(amounts > fitted.max(), (fitted.max() + highest) / 2, fitted.min() / 2)
    return np.where(np.any(outside, axis=0), nearest, amounts)


def refuse_impossible(formula: Formula, kind: type[Family], rows: Observations, namer: RowNamer) -> None:
    """Refuse values, in the user's units, that the family or the transform cannot take."""
    amounts, transform = rows.response, formula.response_transform
    if LIMITS not in kind.takes:
        remedy = f"family={kind.name!r} takes none: use log({formula.outcome}) with no family, or family='student_t'."
        refuse(rows.censoring != 0, namer, f"{formula.outcome!r} is only a detection limit", remedy)
    for fault in kind.faults(formula.outcome, rows):
        refuse(fault.rows, namer, fault.problem, fault.remedy)
    if transform.name in _REMEDIES:
        why = {"sqrt": "negative", "log1p": "-1 or less", "logit": "not between 0 and 1", BOUNDED: "beyond a limit"}
        problem = f"{transform.name}() fails because a value is {why.get(transform.name, 'zero or negative')}"
        outside = kind.transformed(rows) & ~np.isfinite(transform.forward(amounts))
        remedy = f"Correct or drop those rows. {_REMEDIES[transform.name]}."
        refuse(outside, namer, f"In {formula.text!r}, {problem}", remedy)


def _sides(formula: Formula, values: Values, amounts: Array, limits: Limits, namer: RowNamer) -> Array:
    """Return the side on which each row is censored.

    A limit on a column is one on the response, on the other side if the response falls as the column rises.
    """
    sides = limits.sides
    if limits.column is not None:
        column = values[limits.column]
        nudged = {**values, limits.column: column + _NUDGE * np.where(column == 0, 1, np.abs(column))}
        sides = sides * np.nan_to_num(np.sign(formula.in_units(nudged, len(sides)) - amounts))
        problem = f"{formula.outcome!r} does not follow from the detection limit in {limits.column!r}"
        refuse((sides == 0) & (limits.sides != 0), namer, problem, "Compute the response as a column first.")
    problem = f"{formula.outcome!r} is marked as on one side of its value by censored=, but on the other in its cell,"
    refuse(sides * limits.flagged < 0, namer, problem, "Correct one of the two.")
    return np.where(limits.flagged, limits.flagged, sides).astype(int)


def require_learnable(formula: Formula, rows: Observations, kind: type[Family], namer: RowNamer, notes: Notes) -> None:
    name, count = formula.outcome, len(rows.response)
    if what := kind.unlearnable(rows):
        remedy = "There is nothing to learn from it: check the column."
        refuse(np.ones(count, bool), namer, f"The response {name!r} is {what}", remedy)
    if problem := kind.unsuited(name, rows):
        raise InputError(problem)
    if (used := kind.transformed(rows).sum()) < min(count, rows.fixed.any(axis=0).sum() + 3):
        raise InputError(
            f"{name!r} is above zero in only {used} rows, too few for the amounts in {formula.text!r}. Use fewer "
            "terms, or map presence alone with family='binomial'."
        )
    if rows.censoring.any():
        counts = [
            f"{(rows.censoring == s).sum():,} {word}"
            for s, word in ((-1, "below"), (1, "above"))
            if s in rows.censoring
        ]
        notes.note(
            f"Of {count:,} values of {name!r}, {' and '.join(counts)} a detection limit count as lying anywhere "
            "beyond it. Predictions are of the true value, and may lie beyond the limit too."
        )
