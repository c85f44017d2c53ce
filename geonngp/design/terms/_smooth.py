"""s(x): a natural cubic spline, as a straight line plus bends whose prior variance is a parameter."""

import numpy as np
from scipy.interpolate import CubicSpline

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.design.terms._term import Columns, Learnt, Lesson, Term

_KNOTS, _LEAST_VALUES = 10, 5
_OUTER = 0.005  # of the rows at either end lie beyond the outer knots, so that a stray value does not stretch the basis


def _basis(values: Array, knots: Array) -> Array:
    """Level beyond the outer knots."""
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(np.clip(values, knots[0], knots[-1]))


def _roughness(knots: Array) -> Array:
    """The integral of the squared second derivative, which is linear between knots."""
    bends, widths = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2), np.diff(knots)
    middles, changes = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
    return (middles.T * widths) @ middles + (changes.T * widths / 12) @ changes


class Smooth(Term):
    first_penalised = 1

    def learn(self, columns: Columns, lesson: Lesson | None) -> tuple[Array, Learnt]:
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
        bends = axes[:, 2:] / np.sqrt(np.maximum(sizes[2:], 1e-14 * sizes[-1]))
        bends -= line @ np.linalg.lstsq(basis @ line, basis @ bends)[0]
        bends /= np.sqrt(np.mean(np.sum((basis @ bends) ** 2, axis=1)))  # so the variance is that of the curve's bends
        weights = np.column_stack([knots - (basis @ knots).mean(), bends])
        names = [f"{self.label}[slope]", *(f"{self.label}[{k + 1}]" for k in range(bends.shape[1]))]
        return basis @ weights, {"names": names, "knots": knots.tolist(), "weights": weights.tolist()}

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        (values,) = columns.values()
        found = _basis(np.nan_to_num(values), np.array(state["knots"])) @ np.array(state["weights"])
        return np.where(np.isfinite(values)[:, None], found, np.nan)
