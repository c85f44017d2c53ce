"""The response of each row: its value, whether that is only a detection limit, and whether the family can take it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, find_name
from geonngp._types import Array
from geonngp.design._checks import RowNamer, refuse, strictly
from geonngp.design._expression import Values
from geonngp.design._formula import Formula
from geonngp.gis.tables._cells import as_numbers, as_numbers_or_limits, clean_text, is_text
from geonngp.model._data import Observations
from geonngp.model._transforms import Transform
from geonngp.model.observations._family import LIMITS, TRANSFORMED, Family

_NUDGE = 1e-6
_SIDES = {"<": "true", "≤": "true", "<=": "true"}
_OTHER_WAYS = {
    "log": "If zeros are real, use family='hurdle' or family='tweedie', or sqrt; for negative values, yeojohnson",
    "boxcox": "If zeros are real, use family='hurdle' or family='tweedie'; for negative values, yeojohnson",
    "sqrt": "For negative values, use yeojohnson",
    "log1p": "For negative values, use yeojohnson",
    "logit": "Divide percentages by 100. For shares that may be 0 or 1, use family='beta' with no transform",
}


class Limits(NamedTuple):
    """For each row of a table: -1 if its value lies below the number given, 1 if above, and else 0."""

    column: str | None  # whose cells gave limits. Those of censored= are of the response itself.
    sides: Array
    flagged: Array

    def take(self, rows: Array) -> "Limits":
        return Limits(self.column, self.sides[rows], self.flagged[rows])


def split_limits(
    table: gpd.GeoDataFrame, formulas: Sequence[Formula], censored: str | None, notes: Notes
) -> tuple[gpd.GeoDataFrame, list[Limits]]:
    """The table with a number in place of each limit in a response, and each formula's limits."""
    covariates, found = {name for formula in formulas for name in formula.covariates}, []
    flagged = np.zeros(len(table), bool) if censored is None else _flags(table[censored], notes)
    for formula in formulas:
        limits = Limits(None, np.zeros(len(table)), flagged)
        texts = [name for name in formula.inputs if name not in covariates | formula.compared_with_text]
        for name in filter(None, (find_name(name, table.columns) for name in texts)):
            if limits.column is None and is_text(table[name]):
                values, sides = as_numbers_or_limits(table[name], notes, classes_allowed=False)
                table = table.assign(**{name: values})
                limits = Limits(find_name(name, formula.inputs), sides, flagged) if sides.any() else limits
        found.append(limits)
    return table, found


def _flags(column: pd.Series, notes: Notes) -> Array:
    """An empty cell is a measured value, and a sign such as < is a limit, as laboratories write them."""
    if is_text(column):
        column = clean_text(column).replace(_SIDES)
    remedy = "Write true where the value is an upper bound, and false or nothing where it was measured."
    try:
        values = np.nan_to_num(as_numbers(column, notes, classes_allowed=False))
    except InputError as error:
        raise InputError(f"censored={column.name!r} must name a column of true and false. {remedy}") from error
    namer = RowNamer(column.index, np.arange(len(column)))
    refuse(~np.isin(values, (0, 1)), namer, f"censored={column.name!r} is neither true nor false", remedy)
    return values == 1


def read_response(
    formula: Formula,
    kind: type[Family],
    values: Values,
    limits: Limits,
    namer: RowNamer,
    within: Callable[[Array], Array] | None = None,
    **given: Array,
) -> Observations:
    """``given`` are further fields of the rows. ``within`` moves values that the model cannot take."""
    count, transform = len(limits.sides), formula.way_back
    if transform != Transform() and TRANSFORMED not in kind.takes:
        raise InputError(f"family={kind.name!r} does not go with {TRANSFORMED}. Drop one of the two.")
    amounts = strictly(partial(formula.in_units, values, count, strict=True), formula, namer)
    amounts = within(amounts) if within else amounts
    rows = Observations.of(
        amounts, censoring=_sides(formula, values, amounts, limits, namer), **{"fixed": amounts} | given
    )
    if LIMITS not in kind.takes:
        remedy = f"family={kind.name!r} takes none: use log({formula.outcome}) with no family, or family='student_t'."
        refuse(rows.censoring != 0, namer, f"{formula.outcome!r} is only a detection limit", remedy)
    for fault in kind.faults(formula.outcome, rows):
        refuse(fault.rows, namer, fault.problem, fault.remedy)
    if transform.name in _OTHER_WAYS:
        why = {"sqrt": "negative", "log1p": "-1 or less", "logit": "not between 0 and 1"}
        problem = f"{transform.name}() fails because a value is {why.get(transform.name, 'zero or negative')}"
        outside = kind.transformed(rows) & ~np.isfinite(transform.forward(amounts))
        remedy = f"Correct or drop those rows. {_OTHER_WAYS[transform.name]}."
        refuse(outside, namer, f"In {formula.text!r}, {problem}", remedy)
    if transform == Transform() or kind.holds_units(transform):
        return rows
    if within:
        return rows._replace(response=transform.forward(amounts))
    return rows._replace(response=strictly(partial(formula.evaluate, values, count, strict=True), formula, namer))


def _sides(formula: Formula, values: Values, amounts: Array, limits: Limits, namer: RowNamer) -> Array:
    """A limit on a column is one on the response, on the other side if the response falls as the column rises."""
    sides = limits.sides
    if limits.column is not None:
        column = values[limits.column]
        nudged = {**values, limits.column: column + _NUDGE * np.where(column == 0, 1, np.abs(column))}
        sides = sides * np.nan_to_num(np.sign(formula.in_units(nudged, len(sides)) - amounts))
        problem = f"{formula.outcome!r} does not follow from the detection limit in {limits.column!r}"
        refuse((sides == 0) & (limits.sides != 0), namer, problem, "Compute the response as a column first.")
    problem = f"{formula.outcome!r} is marked as below its value by censored=, but as above it in its cell,"
    refuse((sides > 0) & limits.flagged, namer, problem, "Correct one of the two.")
    return np.where(limits.flagged, -1, sides).astype(int)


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
