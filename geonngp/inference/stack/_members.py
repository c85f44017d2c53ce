"""The members of the stack, of numbers or of classes, and the weights with which their forecasts are averaged."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, softmax

from geonngp._types import Array
from geonngp.inference.stack._columns import DISTANCE, KRIGED, Kriged
from geonngp.inference.stack._forest import QuantileForest, grow_forest
from geonngp.model.transforms._fixed import Transformation

SCORES = np.linspace(-3.6, 3.6, 73)  # the normal scores at which a distribution is held as quantiles
LEVELS = ndtr(SCORES)
MASSES = softmax(-(SCORES**2) / 2)
EVERY_LEVEL = np.arange(len(SCORES))
_NORMAL_ROWS = 100  # the process's errors are taken to be normal, as if so many further rows had shown that
_LEAF, _CLASS_LEAF = 5, 1  # the least rows in a leaf, as is usual for regression and for classification
_SCORED = EVERY_LEVEL[::3]  # the levels that are enough for the weights
_PULL = 40.0  # in rows' worth of loss for a squared distance of 1

Runner = Callable[[Any, Iterable[Any]], Iterable[Any]]


class Cases(NamedTuple):
    """Fitted rows, each as it looks with its fold held out. Those of further sets of folds follow the first's."""

    values: Array  # of each row, in the user's units
    plain: Array  # (rows, columns)
    spatial: Array  # (sets of folds, rows, columns)

    def take(self, rows: Array) -> "Cases":
        return Cases(self.values[rows], self.plain[rows], self.spatial[:, rows])

    def flattened(self) -> tuple[Array, Array, Array, Array]:
        """Return every case's columns and value, each row's cases, and the middle and size of the spatial columns."""
        (sets, count, width), values = self.spatial.shape, np.tile(self.values, len(self.spatial))
        spatial, versions = self.spatial.reshape(-1, width), np.arange(sets * count).reshape(sets, count).T
        units = np.array(
            [np.median(spatial, axis=0), np.where(np.ptp(spatial, axis=0) > 0, np.ptp(spatial, axis=0), 1)]
        )
        return joined_columns(np.tile(self.plain, (sets, 1)), spatial, units), values, versions, units


class Forecast(NamedTuple):
    """Each member's prediction, with the members first, or else their weighted mean."""

    means: Array
    quantiles: Array  # at some of `LEVELS`
    ends: Array  # the forests' masses at the least and at the greatest fitted value, (rows, 2)

    def averaged(self, weights: Array) -> "Forecast":
        """Average the members, with weights of the shape (members, rows)."""
        return Forecast((weights * self.means).sum(axis=0), np.einsum("mi,mil->il", weights, self.quantiles), self.ends)


@dataclass(frozen=True)
class Members:
    """The process, and three forests."""

    forests: Sequence[QuantileForest]  # of the errors; of the values, given the process; and plain
    units: Array  # the middle and the size of each spatial column
    working: Transformation
    presences: bool

    # Folds are unfair to the forest of errors: it learns from errors that the held-out plots helped to make.
    prior_weights: ClassVar[Array] = np.array([0.15, 0.4, 0.15, 0.3])

    @property
    def squared(self) -> bool:
        """Tell whether the loss is Brier's, and not the pinball loss."""
        return self.presences

    def compared(self, plain: Array, spatial: Array, values: Array) -> tuple[Array, Array]:
        """Return what the loss compares: the forecasts as (members, rows, any), and the values as (rows, 1)."""
        found = self.predict(plain, spatial, _SCORED)
        return found.means[..., None] if self.presences else found.quantiles, values[:, None]

    @cached_property
    def _errors(self) -> Array:
        """Return the quantiles of the process's standardised errors, wherever they are."""
        errors = self.forests[0].values
        weight = len(errors) / (len(errors) + 2 * _NORMAL_ROWS)
        return weight * np.quantile(errors, LEVELS) + (1 - weight) * (errors.mean() + errors.std() * SCORES)

    def _in_units(self, working: Array) -> Array:
        """Leave the working scale, and stay within a span of the fitted values, as a logarithm's tail would not."""
        low, high = self.forests[-1].values.min(), self.forests[-1].values.max()
        with np.errstate(over="ignore"):
            return np.clip(self.working.backward(working), 2 * low - high, 2 * high - low)

    def widened(self, quantiles: Array, median: Array, spans: Array) -> Array:
        """Widen the rows beyond the fitted covariates about their median: to twice at a whole span."""
        rows, quantiles = np.flatnonzero(spans), quantiles.copy()
        own, factors = self.working.forward(quantiles[rows]), np.minimum(spans[rows, None], 1)
        with np.errstate(invalid="ignore"):
            wider = own + factors * (own - self.working.forward(median[rows, None]))
        quantiles[rows] = np.where(np.isfinite(wider), self._in_units(np.nan_to_num(wider)), quantiles[rows])
        return quantiles

    def predict(self, plain: Array, spatial: Array, levels: Array = EVERY_LEVEL) -> Forecast:
        """Predict at the `LEVELS` of these numbers. The means of amounts need all of them, and are otherwise NaN."""
        both, kriged = joined_columns(plain, spatial, self.units), Kriged(*spatial[:, KRIGED].T[..., None])
        wanted = LEVELS[levels[:0] if self.presences else levels]
        errors, *direct = (each.predict(own, wanted) for each, own in zip(self.forests, (both, both, plain)))
        if self.presences:
            means = [kriged.location[:, 0], np.clip(kriged.location[:, 0] + errors[0], 0, 1)]
            quantiles = [errors[1]] * 2
        else:
            standard = self._errors[levels], errors[1]
            quantiles = [self._in_units(kriged.location + kriged.scale * each) for each in standard]
            masses = MASSES if len(levels) == len(MASSES) else np.full(len(levels), np.nan)
            means = [np.einsum("ij,j->i", each, masses) for each in quantiles]
        return Forecast(
            np.array([*means, *(each[0] for each in direct)]),
            np.array([*quantiles, *(each[1] for each in direct)]),
            (direct[0][2] + direct[1][2]) / 2,
        )


def joined_columns(plain: Array, spatial: Array, units: Array) -> Array:
    return np.hstack([plain, (spatial - units[0]) / units[1]], dtype=np.float32)


def grow_members(
    working: Transformation, presences: bool, cases: Cases, trees: int, seed: Sequence[int], run: Runner = map
) -> Members:
    (both, values, versions, units), kriged = cases.flattened(), Kriged(*np.concatenate(cases.spatial)[:, KRIGED].T)
    errors = (working.forward(values) - kriged.location) / (1 if presences else kriged.scale)
    leaf = _CLASS_LEAF if presences else _LEAF
    jobs = [
        partial(grow_forest, cases.plain, cases.values, versions[:, :1], trees, leaf, [*seed, 2], best_splits=True),
        partial(grow_forest, both, values, versions, trees, leaf, [*seed, 1]),
        partial(grow_forest, both, errors, versions, trees, _LEAF, [*seed, 0]),
    ]
    return Members(list(run(lambda job: job(), jobs))[::-1], units, working, presences)


class Weights(NamedTuple):
    """The members' weights, which change with the log of the distance to the nearest plot."""

    distances: Array  # the knots, between which they run straight, and beyond which they stay level
    rows: Array  # (knots, members)

    def basis(self, spatial: Array) -> Array:
        """Return each knot's part in each place's weights, as (knots, places)."""
        logs, knots = np.log(np.maximum(spatial[:, DISTANCE], self.distances[0])), np.log(self.distances)
        return np.array([np.interp(logs, knots, each) for each in np.eye(len(knots))])

    def at(self, spatial: Array) -> Array:
        """Return them as (members, places)."""
        return np.einsum("km,ki->mi", self.rows, self.basis(spatial))


def loss_slopes(errors: Array, squared: bool) -> Array:
    """Return what the errors are multiplied by to give Brier's score, or the pinball loss of quantiles."""
    return errors if squared else MASSES[_SCORED] * (LEVELS[_SCORED] - (errors < 0))


def best_weights(
    found: Array, values: Array, spatial: Array, worth: Array, distances: Array, prior: Array, squared: bool
) -> Weights:
    """Minimise the held-out loss of what was `Members.compared`, in which each case counts by its ``worth``.

    The first knot is pulled toward the ``prior`` weights, and each other toward the one before.
    """
    prior = np.tile(prior, (len(distances), 1))
    basis = Weights(distances, prior).basis(spatial)

    def loss(rows: Array) -> tuple[float, Array]:
        errors = values - np.einsum("mi,mil->il", rows.T @ basis, found)
        slopes = worth[:, None] * loss_slopes(errors, squared)
        return np.sum(errors * slopes), -(1 + squared) * basis @ np.einsum("il,mil->im", slopes, found)

    unit = loss(prior)[0] / worth.sum() or 1.0

    def objective(logits: Array) -> tuple[float, Array]:
        rows = softmax(logits.reshape(prior.shape), axis=1)
        (value, slopes), steps = loss(rows), np.diff(rows, axis=0, prepend=prior[:1])
        slopes = slopes / unit - 2 * _PULL * np.diff(steps, axis=0, append=0 * prior[:1])
        chained = rows * (slopes - (rows * slopes).sum(axis=1, keepdims=True))
        return value / unit + _PULL * np.sum(steps**2), chained.ravel()

    logits = minimize(objective, np.log(prior).ravel(), jac=True, method="L-BFGS-B", bounds=[(-5, 3)] * prior.size).x
    return Weights(distances, softmax(logits.reshape(prior.shape), axis=1))


@dataclass(frozen=True)
class ClassMembers:
    """The process, a forest that is given its probabilities, and a plain forest."""

    forests: Sequence[QuantileForest]
    units: Array

    prior_weights: ClassVar[Array] = np.array([0.25, 0.4, 0.35])
    squared: ClassVar[bool] = True

    def predict(self, plain: Array, spatial: Array) -> Array:
        """Return (members, rows, classes)."""
        count, columns = spatial.shape[1] // 2, (joined_columns(plain, spatial, self.units), plain)
        return np.array([spatial[:, :count], *(each.shares(own, count) for each, own in zip(self.forests, columns))])

    def compared(self, plain: Array, spatial: Array, values: Array) -> tuple[Array, Array]:
        found = self.predict(plain, spatial)
        return found, np.eye(found.shape[2])[values.astype(int)]


def grow_class_members(cases: Cases, trees: int, seed: Sequence[int], run: Runner = map) -> ClassMembers:
    both, values, versions, units = cases.flattened()
    grow = partial(grow_forest, trees=trees, leaf=_CLASS_LEAF, classes=True)
    jobs = [
        partial(grow, cases.plain, cases.values, versions[:, :1], seed=[*seed, 2], best_splits=True),
        partial(grow, both, values, versions, seed=[*seed, 1]),
    ]
    return ClassMembers(list(run(lambda job: job(), jobs))[::-1], units)
