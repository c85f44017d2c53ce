"""Values that stand apart from all the others: slips of typing, and stray locations."""

import numpy as np
import pandas as pd
from pyproj import CRS

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.io.tables._cells import row_name, row_names
from geonngp.model._observations import Observations
from geonngp.model.data._checks import RowNamer
from geonngp.model.families._family import Family
from geonngp.model.formula._expression import Values
from geonngp.model.formula._formula import Formula

_STRAY_FRACTION, _STRAY_COUNT = 0.02, 3  # more values than both of these are a part of the data, however far out
_FAR = 5.0  # of a location, in times the spread of the others
_SLIPPED_FRACTION, _SLIPPED_GAP = 0.25, 3.0  # of the rows; in spreads of the others
_LEAST_DISTINCT = 8  # among the other values, or their spread says little, as with 0 and 1 or small counts
_FEW_ROWS = 20  # with about this many, the spread of the rest is unsure, so the gap must be twice as wide
# The gap to the rest, in multiples of their whole spread. The model's errors should be normal, but columns as they
# are written are often skewed.
_ERROR_GAP, _COLUMN_GAP = 1.0, 4.0


def _strays(values: Array, gap: float) -> Array:
    """Return the few at either end that a wide gap parts from the rest."""
    n, strays = len(values), np.zeros(len(values), bool)
    most = min(max(int(_STRAY_FRACTION * n), _STRAY_COUNT), n // 4)
    for signed in (values, -values):
        ranked = np.sort(signed)
        last = np.arange(n - most - 1, n - 1)  # each candidate for the greatest of the rest
        wide = ranked[last + 1] - ranked[last] > gap * (1 + _FEW_ROWS / n) * (ranked[last] - ranked[most])
        if wide.any() and len(np.unique(ranked[most : last[wide.argmax()] + 1])) >= _LEAST_DISTINCT:
            strays |= signed > ranked[last[wide.argmax()]]
    return strays


def _robust_residuals(response: Array, fixed: Array) -> Array:
    """Return the residuals of a second least-squares fit, without the rows that pulled the first one most."""
    fixed = fixed[:, fixed.any(axis=0)]
    design, rows = fixed / np.abs(fixed).max(axis=0), np.ones(len(response), bool)
    for _ in range(2):
        own = design[rows]
        residuals = response - design @ np.linalg.lstsq(own.T @ own, own.T @ response[rows])[0]
        rows = np.abs(residuals) <= np.quantile(np.abs(residuals), 1 - _STRAY_FRACTION, method="lower")
    return residuals


def warn_of_outliers(
    formula: Formula, columns: Values, family: Family, fitted: Observations, namer: RowNamer, notes: Notes
) -> None:
    """Warn of wild values.

    A learnt power expects a long tail in the response's column, and student_t names such rows after the fit.
    """
    spared = formula.inputs if family.learnt or (family.additive and not family.normal) else []
    numbers = {name: values for name, values in columns.items() if values.dtype != object and name not in spared}
    suspects = {name: _strays(values, _COLUMN_GAP) for name, values in numbers.items()}
    if family.normal and not any(rows.any() for rows in suspects.values()):
        residuals = _robust_residuals(family.rough_eta(fitted), fitted.fixed)
        suspects = {formula.inputs[0]: _strays(residuals, _ERROR_GAP) & (fitted.censoring == 0)}
    for name, rows in suspects.items():
        if rows.any():
            notes.warn(
                f"{name!r} is far from what the other rows suggest in {rows.sum():,} rows: "
                f"{namer.each(rows, columns[name])}. A few such values can change the whole map. Check them for a "
                "slip, such as a lost decimal point or another unit. If they are real, a logarithm or "
                "family='student_t' lessens their weight."
            )


def refuse_slipped_places(points: Array, crs: CRS | None, index: pd.Index) -> None:
    """Refuse a few far places that would lie among the rest with another sign, or with x and y swapped."""
    located = np.isfinite(points).all(axis=1) & points.any(axis=1)
    if crs is None or located.sum() < 5:
        return
    middle = np.median(points[located], axis=0)

    def away(places: Array) -> Array:
        gaps = np.abs(places - middle)
        return (np.minimum(gaps % 360, -gaps % 360) if crs.is_geographic else gaps).max(axis=1)

    spread = 2 * np.quantile(away(points[located]), 1 - _SLIPPED_FRACTION)
    distant = located & (away(points) > _SLIPPED_GAP * spread)
    x, y = ("longitude", "latitude") if crs.is_geographic else ("x", "y")
    slips = {f"the other sign of {x}": points * [-1, 1], f"the other sign of {y}": points * [1, -1]}
    for slip, made_valid in (slips | {"other signs": -points, f"{x} and {y} swapped": points[:, ::-1]}).items():
        rows = distant & (away(made_valid) <= spread)
        if rows.any() and 2 * rows.sum() >= distant.sum():
            first = "({:.8g}, {:.8g})".format(*points[rows.argmax()])
            raise InputError(
                f"The places in {row_names(index, rows)} lie far from the rest, the first at {first}, but "
                f"would lie among them with {slip}. Correct them. If they are right, give project_to='sphere'."
            )


def usable_locations(points: Array, index: pd.Index, notes: Notes) -> Array:
    """Mark the rows that have a location.

    A lone point at (0, 0) is a missing location. Any other that is far off is kept, with a warning.
    """
    located = np.isfinite(points.sum(axis=1))
    zero = (points == 0).all(axis=1)
    others = points[located & ~zero]
    if len(others) < 5:
        return located
    low, high = np.quantile(others, [0.02, 0.98], axis=0, method="nearest")
    beyond = np.maximum(low - points, points - high).max(axis=1) / max((high - low).max(), 1e-300)
    if (lost := zero & (beyond > 1)).any():
        where = row_name(index, int(lost.argmax()))
        notes.note(f"{lost.sum():,} points at (0, 0), far from the rest, count as having no location: first {where}.")
        located &= ~lost
    if (far := located & (beyond > _FAR)).any():
        where = row_name(index, int(far.argmax()))
        notes.warn(f"{far.sum():,} points lie far from the rest, first {where}. Check their coordinates.")
    return located
