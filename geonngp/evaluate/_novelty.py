"""How far a place is from the fitted plots: in space, and in its covariates (after Meyer and Pebesma 2021)."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import InputError, listing
from geonngp._types import Array
from geonngp.evaluate._folds import held_out_distances
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._classes import level_codes, levels_of
from geonngp.model.formula._expression import Values

_MOST_COVARIATES = 10  # the most important: a search in more is too slow for a map
_LEAST_IMPORTANCE = 1e-100  # whose square is still above zero
_MOST_ROWS = 20_000
_COVERED = 0.999  # of validation's distances, so that one stray value in thousands does not set the limit
_LEAST_LIMIT = 0.05  # in standard deviations: with few distinct values, most distances are zero


class Novelty:
    """The distance to the nearest fitted row, in covariates that are scaled and then weighted by their importance.

    It is 1 at the greatest such distance between the ``fold``s of validation.
    """

    def __init__(self, data: TrainingData, importance: "pd.Series[float]", fold: Array) -> None:
        formula, rows = data.design.formulas[0], np.flatnonzero(data.rows.outcome == 0)
        names = [name for name in formula.covariates if name not in formula.optional]
        if absent := [name for name in names if name not in data.covariates]:
            raise InputError(
                f"This fit was saved without the values of {listing(absent)}, which novelty needs. Fit it again."
            )
        sizes = importance.reindex(names).nlargest(_MOST_COVARIATES).clip(_LEAST_IMPORTANCE)
        self._weights, self._levels = sizes / np.linalg.norm(sizes), formula.class_levels
        self._levels |= {name: levels_of(data.covariates[name]) for name in names if name in data.design.classes}
        values = {name: data.covariates[name][rows] for name in self._weights.index}
        self._sds = {name: np.sqrt(self._columns(name, each).var(axis=0).sum()) or 1.0 for name, each in values.items()}
        if names:
            features = self._features(values)
            some = np.union1d(
                data.generator(None, 14).permutation(len(rows))[:_MOST_ROWS],
                [*features.argmin(axis=0), *features.argmax(axis=0)],
            )
            self._tree = cKDTree(features[some], balanced_tree=False)
            self._limit = max(np.quantile(held_out_distances(features[some], fold[rows][some]), _COVERED), _LEAST_LIMIT)

    def _columns(self, name: str, values: Array) -> Array:
        if name not in self._levels:
            return values[:, None]
        return level_codes(values, self._levels[name])[:, None] == np.arange(len(self._levels[name]))

    def _features(self, values: Values) -> Array:
        return np.hstack(
            [
                self._columns(name, values[name]) * (weight / self._sds[name])
                for name, weight in zip(self._weights.index, self._weights)
            ]
        )

    def __call__(self, points: Array, values: Values) -> Array:
        if self._weights.empty:
            return np.zeros(len(points))
        features, found = self._features(values), np.full(len(points), np.nan)
        known = np.isfinite(features).all(axis=1)
        found[known] = self._tree.query(features[known])[0] / self._limit
        return found


class Distance:
    """To the nearest site, in space alone."""

    def __init__(self, places: Array) -> None:
        self._tree = cKDTree(places, balanced_tree=False)

    def __call__(self, points: Array, values: Values) -> Array:
        return self._tree.query(points[:, : self._tree.m])[0]
