"""Terms with a state of their own: the dot, penalised splines, and random intercepts.

One more group stands for any new one. No fitted row is in it, so its effect is a draw from that normal.
"""

import ast
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.model.formula._classes import level_codes, levels_of

Learnt = dict[str, Any]  # what a term has learnt, with the "names" of its columns. It is saved with the fit.
Columns = dict[str, Array]  # its arguments by name: floats, or for classes objects


TREES = 300
_KNOTS, _LEAST_VALUES = 10, 5
_OUTER = 0.005  # of the rows at either end lie beyond the outer knots, so that a stray value does not stretch the basis
# Groups are columns of X, and are integrated out, since with few groups or few rows their variance is too unsure to be
# sampled beside them. That is done for so many in any case, and else while those columns have so many cells.
_FEW, _MOST_CELLS = 24, 75_000


class LearningTarget(NamedTuple):
    """What a term may learn from the response."""

    target: Array
    places: Array  # rows at one place have one number, and are left out together
    rng: Rng
    trees: int = TREES


@dataclass
class Term:
    label: str
    arguments: list[ast.expr]
    everything: bool = False  # it has a dot among its arguments
    without: list[ast.expr] = field(default_factory=list)  # what is taken out of the dot

    first_penalised: ClassVar[int | None] = None  # its columns from this one on share a variance that is a parameter
    shrinkable: ClassVar[bool] = False
    takes_classes: ClassVar[bool] = False
    needs_response: ClassVar[bool] = False
    optional: ClassVar[bool] = False  # it can be predicted without its arguments

    def learn(self, columns: Columns, learning: LearningTarget | None) -> tuple[Array, Learnt]:
        """Return its columns of X at the fitted rows, none of which has a missing value."""
        raise NotImplementedError

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        """Return its columns at new rows, with NaN where a value is missing."""
        raise NotImplementedError

    def errors(self, columns: Columns, state: Learnt) -> Array:
        """Return a root of the covariance of the errors of a column that was learnt from the response."""
        raise NotImplementedError

    def is_sound(self, state: Learnt) -> bool:
        """Tell whether a state from a file is safe to use."""
        return True


class Everything(Term):
    """The dot: a slope for each column."""

    shrinkable = True

    def learn(self, columns: Columns, learning: LearningTarget | None) -> tuple[Array, Learnt]:
        if not columns:
            raise InputError(
                "The . in the formula stands for nothing: no other numeric column or raster is left. Drop it."
            )
        return np.column_stack(list(columns.values())), {"names": list(columns)}

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        return np.column_stack([columns[name] for name in state["names"]])


def _basis(values: Array, knots: Array) -> Array:
    """Evaluate the spline basis, which is level beyond the outer knots."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(np.clip(values, knots[0], knots[-1]))


def _roughness(knots: Array) -> Array:
    """Return the integral of the squared second derivative, which is linear between knots."""
    curvatures, widths = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2), np.diff(knots)
    middles, changes = (curvatures[1:] + curvatures[:-1]) / 2, np.diff(curvatures, axis=0)
    return (middles.T * widths) @ middles + (changes.T * widths / 12) @ changes


class Smooth(Term):
    first_penalised = 1

    def learn(self, columns: Columns, learning: LearningTarget | None) -> tuple[Array, Learnt]:
        ((name, values),) = columns.items()
        if values.dtype == object:
            raise InputError(f"{self.label} needs numbers, but {name!r} holds classes. Write {name}, or (1 | {name}).")
        if (count := len(np.unique(values))) < _LEAST_VALUES:
            raise InputError(
                f"{self.label} needs at least {_LEAST_VALUES} different values, and {name!r} has {count}. Write {name} "
                f"for a straight line, or C({name}) for classes."
            )
        distinct = np.unique(np.clip(values, *np.quantile(values, [_OUTER, 1 - _OUTER], method="nearest")))
        distinct = distinct if len(distinct) >= _LEAST_VALUES else np.unique(values)
        knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
        knots = (knots + np.linspace(knots[0], knots[-1], len(knots))) / 2  # so that the tails have some too
        sizes, axes = np.linalg.eigh(_roughness((knots - knots[0]) / np.ptp(knots)))
        basis, line = _basis(values, knots), np.column_stack([np.ones(len(knots)), knots - knots.mean()])
        curvatures = axes[:, 2:] / np.sqrt(np.maximum(sizes[2:], 1e-14 * sizes[-1]))
        curvatures -= line @ np.linalg.lstsq(basis @ line, basis @ curvatures)[0]
        curvatures /= np.sqrt(
            np.mean(np.sum((basis @ curvatures) ** 2, axis=1))
        )  # so the variance is that of the curve's bends
        weights = np.column_stack([knots - (basis @ knots).mean(), curvatures])
        names = [f"{self.label}[slope]", *(f"{self.label}[{k + 1}]" for k in range(curvatures.shape[1]))]
        return basis @ weights, {"names": names, "knots": knots.tolist(), "weights": weights.tolist()}

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        (values,) = columns.values()
        found = _basis(np.nan_to_num(values), np.array(state["knots"])) @ np.array(state["weights"])
        return np.where(np.isfinite(values)[:, None], found, np.nan)


class Group(Term):
    first_penalised, optional, takes_classes = 0, True, True

    def learn(self, columns: Columns, learning: LearningTarget | None) -> tuple[Array, Learnt]:
        levels = levels_of(*columns.values())
        if len(levels) < 2:
            raise InputError(
                f"(1 | {self.label}) needs at least two groups, and the fitted rows have one. Leave it out."
            )
        rows, names = len(*columns.values()), [*(f"{self.label}[{level}]" for level in levels), f"{self.label}[]"]
        state = {"names": names if len(levels) <= max(_FEW, _MOST_CELLS / rows) else [], "levels": levels}
        return self.design(columns, state, rows), state

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        return (group_numbers(columns, state, count)[:, None] == np.arange(len(state["names"]))).astype(float)


def group_numbers(columns: Columns, state: Learnt, count: int) -> Array:
    codes = level_codes(next(iter(columns.values())), state["levels"]) if columns else np.full(count, -1)
    return np.where(codes < 0, len(state["levels"]), codes)


def listed_groups(state: Learnt) -> int:
    """Count how many effects a term has that are not columns."""
    return len(state["levels"]) + 1 if "levels" in state and not state["names"] else 0
