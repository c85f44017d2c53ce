"""Checks of the response and the design, with messages that name the row or the terms at fault."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, listing
from geonngp._types import Array
from geonngp.gis.tables._cells import row_name
from geonngp.model._formula import INTERCEPT, DomainError, Expression, Formula, Values
from geonngp.sampling._families import Family

_COLLINEAR = 1e-7
_LARGEST = 1e100  # squares of larger values, summed, leave the range of a float


@dataclass(frozen=True)
class RowNamer:
    """Names rows as the user's table has them. ``positions`` holds each fitted row's place in that table."""

    index: pd.Index
    positions: Array

    def __call__(self, chosen: Array) -> str:
        """The first of them."""
        return row_name(self.index, int(self.positions[chosen].min()))

    def each(self, chosen: Array, values: Array, most: int = 12) -> str:
        rows = sorted(zip(self.positions[chosen].tolist(), values[chosen]))
        named = [
            f"{row_name(self.index, row)} has {value if isinstance(value, str) else format(value, '.6g')}"
            for row, value in rows[:most]
        ]
        return ", ".join(named) + f" and {len(rows) - most:,} more" * (len(rows) > most)


def refuse(rows: Array, namer: RowNamer, fault: str, remedy: str) -> None:
    if rows.any():
        raise InputError(f"{fault} in {rows.sum():,} of {len(rows):,} rows, first {namer(rows)}. {remedy}")


def strictly(compute: Callable[[], Array], expression: Expression, namer: RowNamer) -> Array:
    """The values of an expression or of a formula's terms, all of which must be finite."""
    try:
        values = compute()
    except DomainError as error:
        hint = {"log": "a value is zero or negative", "sqrt": "a value is negative"}.get(
            error.function, "it is not finite"
        )
        remedy = "Correct or drop those rows" + ", or use sqrt if zeros are real" * (error.function == "log") + "."
        refuse(error.rows, namer, f"In {expression.text!r}, {error.function}() fails because {hint}", remedy)
        raise
    bad = ~(np.abs(values).reshape(len(values), -1).max(axis=1, initial=0) < _LARGEST)
    remedy = "Look for a division by zero, an enormous value, or the scaling of a constant column."
    refuse(bad, namer, f"{expression.text!r} gives no finite number", remedy)
    return values


def evaluate_extras(
    extras: dict[str, Expression], values: Values, count: int, namer: RowNamer
) -> tuple[Array, Array, Array]:
    """Trials, offset and error variance, with their defaults."""
    found = {
        name: strictly(partial(each.evaluate, values, count, strict=True), each, namer) for name, each in extras.items()
    }
    trials, errors = found.get("trials", np.ones(count)), found.get("error_sd", np.zeros(count))
    refuse(
        (trials < 1) | (trials % 1 != 0), namer, "trials is not a whole number from 1 up", "Correct or drop those rows."
    )
    refuse(errors < 0, namer, "error_sd is negative", "Give a standard deviation, on the model's scale.")
    return trials, found.get("offset", np.zeros(count)), errors**2


def check_response(name: str, y: Array, trials: Array, family: Family, namer: RowNamer, fitting: bool) -> None:
    counts = family.link != "identity"
    if counts:
        refuse(
            y < 0,
            namer,
            f"The count {name!r} is negative",
            "Correct those rows, or empty them if that is a nodata code.",
        )
        remedy = "Give counts, with trials= or offset= for the effort, or use family='gaussian'."
        refuse(y % 1 != 0, namer, f"The count {name!r} is not a whole number", remedy)
    if family.has_trials:
        refuse(
            y > trials, namer, f"{name!r} has more successes than trials", "Code presence as 0 and 1, or give trials=."
        )
    if not fitting:
        return
    remedy = "There is nothing to learn from it: check the column."
    if counts and not y.any():
        refuse(y == 0, namer, f"The response {name!r} is all zero:", remedy)
    if (y == trials).all() if family.has_trials else not counts and np.ptp(y) <= 1e-13 * np.abs(y).max() + 1 / _LARGEST:
        refuse(np.ones(len(y), bool), namer, f"The response {name!r} is constant, at {y[0]:g},", remedy)


def check_design(
    formula: Formula, fixed: Array, y: Array, family: Family, notes: Notes, trials: Array, offset: Array
) -> None:
    names, (n, p) = np.array(formula.names), fixed.shape
    if not p:
        raise InputError(f"{formula.text!r} has no terms. For an intercept alone, write ~ 1.")
    if n < p + 2:
        raise InputError(f"{formula.text!r} has {p} coefficients, and only {n} complete rows. Use fewer terms.")
    if len(set(names)) < p:
        raise InputError(f"{formula.text!r} has two terms of the same name: {listing(names)}. Rename a column.")
    constant = np.ptp(fixed, axis=0) <= 1e-13 * np.abs(fixed).max(axis=0, initial=0) + 1 / _LARGEST
    if (idle := constant & (names != INTERCEPT)).any():
        raise InputError(
            f"The terms {listing(names[idle])} are constant in the fitted rows. Leave them out of the formula."
        )
    centered = fixed - fixed.mean(axis=0) * ~constant * constant.any()
    basis, triangle = np.linalg.qr(centered / np.linalg.norm(centered, axis=0))
    _, sizes, directions = np.linalg.svd(triangle)
    if sizes[-1] < _COLLINEAR:
        involved = names[np.abs(directions[sizes < _COLLINEAR]).max(axis=0) > 1e-3]
        raise InputError(
            f"The terms {listing(involved)} are collinear: one follows from the others. Leave one of them out."
        )
    if family.link == "identity":
        if np.linalg.norm(y - basis @ (basis.T @ y)) < 1e-9 * np.linalg.norm(y - y.mean()) + 1e-14 * np.linalg.norm(y):
            raise InputError(
                f"The terms of {formula.text!r} give the response exactly. Leave out the one that repeats it."
            )
    elif _separated(basis, y, family, trials, offset):
        notes.doubt(
            f"There is separation in {formula.text!r}: some values of the terms give only zeros, or only successes. "
            "The data then set no limit to some coefficients, and their size comes from the prior."
        )


def _separated(basis: Array, y: Array, family: Family, trials: Array, offset: Array) -> bool:
    """Whether Newton's method on the non-spatial model keeps going, as it does when the maximum is at infinity."""
    eta = offset + basis @ (basis.T @ (family.rough_eta(y, trials) - offset))
    for _ in range(25):
        score, curvature = family.derivatives(y, eta, trials, np.full(1, 1e-9))
        information = (basis.T * curvature) @ basis + 1e-14 * np.eye(basis.shape[1])
        step = basis @ np.linalg.lstsq(information, basis.T @ score, rcond=1e-15)[0]
        if np.abs(step).max() < 1e-3:
            return False
        eta += step * min(1, 5 / np.abs(step).max())
    return True
