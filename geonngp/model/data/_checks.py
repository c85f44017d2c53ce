"""Checks of the response and the design, with messages that name the row or the terms at fault."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, listing
from geonngp._types import Array
from geonngp.io.tables._cells import row_name
from geonngp.model._observations import Observations
from geonngp.model.families import Family
from geonngp.model.families._counts import Counts
from geonngp.model.families._family import LARGEST, is_constant
from geonngp.model.formula._expression import DomainError, Expression, Values
from geonngp.model.formula._formula import INTERCEPT, Formula
from geonngp.model.transforms._fixed import Transform

_COLLINEAR = 1e-7


@dataclass(frozen=True)
class RowNamer:
    """Names rows as the user's table has them. ``positions`` holds each fitted row's place in that table."""

    index: pd.Index
    positions: Array

    def __call__(self, chosen: Array) -> str:
        """Name the first of the chosen rows."""
        return row_name(self.index, int(self.positions[chosen].min()))

    def each(self, chosen: Array, values: Array, most: int = 12) -> str:
        rows = sorted(zip(self.positions[chosen].tolist(), values[chosen]))
        named = [
            f"{row_name(self.index, row)} has {value if isinstance(value, str) else format(value, '.6g')}"
            for row, value in rows[:most]
        ]
        return ", ".join(named) + (f" and {len(rows) - most:,} more" if len(rows) > most else "")


def refuse(rows: Array, namer: RowNamer, fault: str, remedy: str) -> None:
    if rows.any():
        raise InputError(f"{fault} in {rows.sum():,} of {len(rows):,} rows, first {namer(rows)}. {remedy}")


def strictly(compute: Callable[[], Array], expression: Expression, namer: RowNamer) -> Array:
    """Return the values of an expression or of a formula's terms, all of which must be finite."""
    try:
        values = compute()
    except DomainError as error:
        hint = {"log": "a value is zero or negative", "sqrt": "a value is negative"}.get(
            error.function, "it is not finite"
        )
        remedy = (
            "Correct or drop those rows" + (", or use sqrt if zeros are real" if error.function == "log" else "") + "."
        )
        refuse(error.rows, namer, f"In {expression.text!r}, {error.function}() fails because {hint}", remedy)
        raise
    bad = ~(np.abs(values).reshape(len(values), -1).max(axis=1, initial=0) < LARGEST)
    remedy = "Look for a division by zero, an enormous value, or the scaling of a constant column."
    refuse(bad, namer, f"{expression.text!r} gives no finite number", remedy)
    return values


def evaluate_extras(extras: dict[str, Expression], values: Values, count: int, namer: RowNamer) -> dict[str, Array]:
    """Return the trials, offset and error variance of `Observations`, with their defaults."""
    found = {
        name: strictly(partial(each.evaluate, values, count, strict=True), each, namer) for name, each in extras.items()
    }
    trials, errors = found.get("trials", np.ones(count)), found.get("error_sd", np.zeros(count))
    refuse(
        (trials < 1) | (trials % 1 != 0), namer, "trials is not a whole number from 1 up", "Correct or drop those rows."
    )
    refuse(errors < 0, namer, "error_sd is negative", "Give a standard deviation, on the model's scale.")
    return {"trials": trials, "offset": found.get("offset", np.zeros(count)), "error_variance": errors**2}


def _repeats(response: Array, columns: Array) -> bool:
    """Tell whether some column is the response in another unit, which no prior makes harmless."""
    y, columns = response - response.mean(), columns - columns.mean(axis=0)
    return bool((np.abs(y @ columns) > (1 - 1e-12) * np.linalg.norm(y) * np.linalg.norm(columns, axis=0)).any())


def check_design(formula: Formula, rows: Observations, penalised: list[int], kind: type[Family], notes: Notes) -> None:
    """Refuse terms that the rows cannot tell apart.

    The columns that are ``penalised`` may be many, or collinear: their prior settles them.
    """
    names, fixed, y = np.array(formula.names), rows.fixed, rows.response
    if len(set(names)) < len(names):
        raise InputError(f"{formula.text!r} has two terms of the same name: {listing(names)}. Rename a column.")
    idle = is_constant(fixed) & (names != INTERCEPT)
    idle[[k for term, own in formula.special_columns() if term.optional for k in own]] = False
    exact = InputError(f"The terms of {formula.text!r} give the response exactly. Leave out the one that repeats it.")
    if kind.additive and len(y) > 2 and _repeats(y, fixed[:, ~is_constant(fixed)]):
        raise exact
    if penalised:
        names, fixed = np.delete(names, penalised), np.delete(fixed, penalised, axis=1)
    n, p = fixed.shape
    if not p:
        raise InputError(f"{formula.text!r} has no terms. For an intercept alone, write ~ 1.")
    if n < p + 2:
        raise InputError(
            f"{formula.text!r} has {p} coefficients, and only {n} complete rows. Use fewer terms, or shrink=True."
        )
    constant = is_constant(fixed)
    if idle.any():
        raise InputError(
            f"The terms {listing(np.array(formula.names)[idle])} are constant in the fitted rows. Leave them out of "
            "the formula."
        )
    centered = fixed - fixed.mean(axis=0) * ~constant * constant.any()
    basis, triangle = np.linalg.qr(centered / np.linalg.norm(centered, axis=0))
    _, sizes, directions = np.linalg.svd(triangle)
    if sizes[-1] < _COLLINEAR:
        involved = names[np.abs(directions[sizes < _COLLINEAR]).max(axis=0) > 1e-3]
        raise InputError(
            f"The terms {listing(involved)} are collinear: one follows from the others. Leave one of them out, or "
            "give shrink=True."
        )
    if kind.additive:
        if np.linalg.norm(y - basis @ (basis.T @ y)) < 1e-9 * np.linalg.norm(y - y.mean()) + 1e-14 * np.linalg.norm(y):
            raise exact
    elif issubclass(kind, Counts) and _separated(basis, rows, kind(Transform(), rows)):
        notes.note(
            f"There is separation in {formula.text!r}: some values of the terms give only zeros, or only successes. "
            "The data then set no limit to some coefficients, and their size comes from the prior."
        )


def _separated(basis: Array, rows: Observations, family: Family) -> bool:
    """Tell whether Newton's method on the non-spatial model keeps going, as it does when the maximum is at infinity."""
    eta = rows.offset + basis @ (basis.T @ (family.rough_eta(rows) - rows.offset))
    for _ in range(25):
        score, curvature = family.derivatives(rows, eta, {"dispersion": np.full(1, 1e-9)})
        information = (basis.T * curvature) @ basis + 1e-14 * np.eye(basis.shape[1])
        step = basis @ np.linalg.lstsq(information, basis.T @ score, rcond=1e-15)[0]
        if np.abs(step).max() < 1e-3:
            return False
        eta += step * min(1, 5 / np.abs(step).max())
    return True
