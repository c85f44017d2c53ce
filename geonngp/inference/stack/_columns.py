"""What the forests are told of a place: its covariates and coordinates, and what the process and nearby plots say."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.inference._mixtures import Mixture
from geonngp.inference._posterior import Posterior
from geonngp.inference.kriging._summary import pooled_moments
from geonngp.model.data._training import TrainingData
from geonngp.model.families._gaussian import Additive
from geonngp.model.formula._classes import level_codes, levels_of
from geonngp.model.formula._expression import Values
from geonngp.model.transforms._fixed import Transform, Transformation
from geonngp.nngp._search import build_tree, nearest, unique_rows

_NEAREST, _AROUND = 3, 8  # plots whose values are columns; those whose mean and sd are
_ANGLES = np.radians(np.arange(0, 180, 30))  # trees split along axes, so they get several
_MOST_LEVELS = 30  # of a covariate of classes: the commonest get a column each
_LEAST_COUNT = 0.05  # added to an expected count, so that a rare one's error stays finite


class Kriged(NamedTuple):
    """The process's prediction of new plots, on the working scale."""

    location: Array
    scale: Array
    signal: Array  # the proportion of the variance that is not noise


def working_scale(posterior: Posterior) -> Transformation:
    """Return the scale on which errors are about even: the process's own, or for counts the square root."""
    family = posterior.model.families[0]
    if not isinstance(family, Additive):
        return Transform("identity" if family.name == "binomial" else "sqrt")
    theta = posterior.structure.theta(posterior.kept, 0, 0)
    return family.curve({name: np.median(values)[None] for name, values in theta.items()})


def pooled(mixture: Mixture) -> Kriged:
    """Reduce a distribution to two moments. For presences, the location is the probability."""
    family, parts = mixture.observed.family, []
    for _, rows, theta, means, variances in mixture.walk(mixture.observed):
        moments = pooled_moments(np.ascontiguousarray(means), np.ascontiguousarray(variances), np.empty((0, 0)))
        mean, variance = moments[:, :1], moments[:, 1:] ** 2
        theta = {name: values.mean(axis=-1, keepdims=True) for name, values in theta.items()}
        if family.additive:
            total = variance + theta["noise"]
            parts.append(np.hstack([mean, np.sqrt(total), variance / total]))
        elif family.name == "binomial":  # the logistic's variance is π²/3
            probability = family.mean(mean, variance, theta)
            parts.append(np.hstack([probability, np.sqrt(variance), variance / (variance + np.pi**2 / 3)]))
        else:
            expected = family.mean(mean, variance, theta) + _LEAST_COUNT
            signal, noise = expected**2 * variance, family.moments(rows, np.log(expected), theta)[1]
            parts.append(
                np.hstack([np.sqrt(expected), np.sqrt((signal + noise) / expected) / 2, signal / (signal + noise)])
            )
    return Kriged(*np.vstack(parts).T)


class _Places:
    """Distinct places. ``of_rows`` has the number of each row's."""

    def __init__(self, points: Array) -> None:
        self._points, _, self.of_rows = unique_rows(points)
        self._tree = build_tree(self._points)

    def around(self, points: Array, own: bool = False) -> tuple[Array, Array]:
        """Return those around each point, nearest first, and the first one's distance. Of too few, the last repeats."""
        ranks = np.minimum(np.arange(_AROUND) + own, len(self._points) - 1)
        found = nearest(self._tree, points, ranks[-1] + 1)[0][:, ranks]
        return found, np.linalg.norm(self._points[found[:, 0]] - points, axis=1)


class Neighbors:
    """The fitted places, each with the mean of its rows' values."""

    def __init__(self, places: Array, values: Array) -> None:
        self._places = _Places(places)
        self._values = np.bincount(self._places.of_rows, values) / np.bincount(self._places.of_rows)

    def columns(self, points: Array, own: bool) -> Array:
        """Return the nearest values, the mean and sd of those around, and the distance to the nearest.

        With ``own`` the points are fitted places, and each is left out.
        """
        found, distances = self._places.around(points, own)
        values = self._values[found]
        return np.column_stack([values[:, :_NEAREST], values.mean(axis=1), values.std(axis=1), distances])


class ClassNeighbors:
    """The fitted places, each with the shares of the classes among its rows."""

    def __init__(self, places: Array, numbers: Array, count: int) -> None:
        self._places = _Places(places)
        sizes = np.zeros((self._places.of_rows.max() + 1, count))
        np.add.at(sizes, (self._places.of_rows, numbers.astype(int)), 1)
        self._shares = sizes / sizes.sum(axis=1, keepdims=True)

    def columns(self, probabilities: Array, points: Array) -> Array:
        """Return the process's probabilities, the classes' shares around (nearer counts more), and the distance."""
        ranks = np.arange(_AROUND) + 1
        found, distances = self._places.around(points)
        shares = np.einsum("ijk,j->ik", self._shares[found], 1 / ranks) / np.sum(1 / ranks)
        return np.column_stack([probabilities, shares, distances])


KRIGED, DISTANCE = slice(len(Kriged._fields)), -1  # their places among the spatial columns
SPATIAL_WIDTH = len(Kriged._fields) + _NEAREST + 3


def spatial_columns(kriged: Kriged, neighbors: Neighbors, points: Array, own: bool = False) -> Array:
    return np.column_stack([*kriged, neighbors.columns(points, own)])


class PlainColumns:
    """Covariates and coordinates, about their middle, since the trees have single precision."""

    def __init__(self, data: TrainingData) -> None:
        formula, self._data = data.design.formulas[0], data
        self._names = [name for name in formula.covariates if name not in formula.optional]
        self._middle, self._levels, self._medians = data.places.mean(axis=0), {}, {}
        for name in self._names:
            values = data.covariates[name]
            if name in data.design.classes:
                levels = levels_of(values)
                counts = np.bincount(level_codes(values, levels), minlength=len(levels))
                self._levels[name] = levels, np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
            else:
                self._medians[name] = np.median(values), np.ptp(values) or 1.0
        self._directions = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
        if data.projection.sphere:  # east and north at the middle, and then the way out from there
            frame = np.linalg.qr(self._middle[:, None], "complete")[0]
            self._directions = np.column_stack([frame[:, 1:] @ self._directions, frame[:, 0]])
        self._directions = self._directions / (np.ptp(data.places, axis=0).max() or 1.0)

    def at(self, points: Array, covariates: Values) -> Array:
        parts = [np.einsum("ij,jk->ik", points - self._middle, self._directions)]
        parts += [(covariates[name] - median) / span for name, (median, span) in self._medians.items()]
        for name, (levels, commonest) in self._levels.items():
            parts.append(level_codes(covariates[name], levels)[:, None] == commonest)
        with np.errstate(over="ignore"):
            return np.column_stack(parts).astype(np.float32)

    def of_rows(self, rows: Array) -> Array:
        data = self._data
        return self.at(data.places[data.rows.site[rows]], {name: data.covariates[name][rows] for name in self._names})

    @cached_property
    def width(self) -> int:
        return self.of_rows(np.arange(1)).shape[1]
