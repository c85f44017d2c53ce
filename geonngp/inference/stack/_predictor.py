"""The predictor of the stack. Each place's distribution is the stack's, and their dependence is the process's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from geonngp._types import Array, Rng
from geonngp.inference._mixtures import kriged
from geonngp.inference._plug_in import Folds
from geonngp.inference._posterior import Posterior
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference._refits import folds_of
from geonngp.inference._saved import restored_posterior
from geonngp.inference.stack._columns import (
    KRIGED,
    SPATIAL_WIDTH,
    Kriged,
    Neighbors,
    PlainColumns,
    pooled,
    spatial_columns,
    working_scale,
)
from geonngp.inference.stack._distributions import Anamorphosis, Probability, Support, Tabulated, columns_for
from geonngp.inference.stack._members import EVERY_LEVEL, SCORES, Members, grow_members
from geonngp.inference.stack._training import (
    STACK,
    Grower,
    Stack,
    fit_stack,
    regrown,
    restored_stack,
    saved_stack,
    stack_note,
)
from geonngp.model._observations import Observations
from geonngp.model.data._checks import RowNamer
from geonngp.model.families._counts import Poisson
from geonngp.nngp._search import build_tree
from geonngp.predict._distribution import Distribution, quantile_levels
from geonngp.predict._inputs import spans_beyond
from geonngp.predict._points import batches
from geonngp.predict._predictor import Errors, Estimand, Layer, Outcome, Predictor, Refits, SavedForm, Targets
from geonngp.predict._storage import Saved

_CHUNK = 2048  # places, whose tables stay in cache
_MANY_ZEROS = 10
_LEAST_PROBABILITY = 1e-9
_MOST_SIGNAL = 0.98  # of a score's variance
TREE_ERROR = 2.0  # times a forest's sampling variance, for a bias that is about as large
_MEDIAN = len(SCORES) // 2
_SD = np.abs(np.abs(SCORES) - 1).argsort()[:2]  # the columns of a table that lie one sd to either side


class _Places(NamedTuple):
    """All that the stack says of some places."""

    distribution: Anamorphosis
    plain: Array
    signal: Array  # the proportion of the score's variance that is the process's uncertainty
    forest_weight: Array


class StackedPredictor(Predictor):
    """The model's scale and the coefficients are those of the process."""

    def __init__(self, process: PosteriorPredictor, stack: Stack) -> None:
        super().__init__(process.data)
        self.process, self.stack, self._columns = process, stack, PlainColumns(process.data)
        self.draws, self.values_per_draw = process.draws, process.values_per_draw + 2
        self._fold_members: dict[int, Members] = {}
        family, values = process.posterior.model.families[0], self.data.rows.value
        low = min(family.transform.lowest, 0.0) if values.min() < 0 else max(family.transform.lowest, 0.0)
        self._support = Support(low, family.transform.highest, isinstance(family, Poisson))

    def __reduce__(self) -> tuple[Any, ...]:
        return StackedPredictor, (self.process, self.stack)

    @cached_property
    def _neighbors(self) -> Neighbors:
        rows = self.data.rows
        return Neighbors(self.data.places[rows.site], self.stack.members.working.forward(rows.value))

    @property
    def outcomes(self) -> list[Outcome]:
        return [
            each._replace(model_unit=each.model_unit or self.data.design.outcomes[0]) for each in self.process.outcomes
        ]

    @property
    def marks(self) -> dict[str, str]:
        return self.process.marks

    def extra_layers(self, outcome: int) -> dict[str, Layer]:
        values, found = self.data.rows.value, self.process.extra_layers(outcome)
        if values.min() == 0 and (values == 0).sum() >= _MANY_ZEROS and self.outcomes[0].kind == "amount":
            return {"prob_present": Layer(outcome, 0.0, kind="probability", usual=True)} | found
        return found

    def prepare(self, estimand: Estimand) -> None:
        self.process.prepare(estimand._replace(scale="model"))

    def _stacked(
        self, members: Members, plain: Array, spatial: Array, beyond: Array | float = 0.0, levels: Array = EVERY_LEVEL
    ) -> _Places:
        """Average the members, at places that lie so many spans ``beyond`` the fitted covariates.

        Of the table, only the columns in ``levels`` and a few more are filled.
        """
        weights, kriged = self.stack.weights.at(spatial), Kriged(*spatial[:, KRIGED].T)
        levels = np.union1d(levels, [_MEDIAN, *_SD])
        forecast = members.predict(plain, spatial, levels).averaged(weights)
        if members.presences:
            means = np.clip(forecast.means, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
            return _Places(Probability(means, kriged.signal), plain, kriged.signal, 1 - weights[0])
        values, (low, high, _) = members.forests[-1].values, self._support
        table, median = np.full((len(plain), len(SCORES)), np.nan), forecast.quantiles[:, levels == _MEDIAN]
        table[:, levels] = members.widened(forecast.quantiles, median[:, 0], np.broadcast_to(beyond, len(plain)))
        atoms = forecast.ends * np.isclose([values.min(), values.max()], [low, high], 1e-9, 1e-12 * np.ptp(values))
        # What the forests explain is taken to come out of the process's noise, so its uncertainty counts in full.
        sd = np.ptp(members.working.forward(np.clip(table[:, _SD], values.min(), values.max())), axis=1) / 2
        signal = kriged.signal * np.clip(kriged.scale / np.maximum(sd, 1e-300), 1, 2) ** 2
        distribution = Tabulated(np.clip(forecast.means, low, high), table, atoms, self._support)
        return _Places(distribution, plain, np.minimum(signal, np.maximum(kriged.signal, _MOST_SIGNAL)), 1 - weights[0])

    def _at(self, targets: Targets, estimand: Estimand, levels: Array = EVERY_LEVEL) -> _Places:
        own = self.process.distribution(targets, 0, estimand._replace(scale="model"))
        spatial = spatial_columns(
            pooled(kriged(own.kriging.roughly(), own.observed, own.estimand, None)), self._neighbors, targets.points
        )
        beyond = spans_beyond(self.data.design, 0, targets.covariates, len(targets.points))
        return self._stacked(
            self.stack.members, self._columns.at(targets.points, targets.covariates), spatial, beyond, levels
        )

    def _shared_errors(self, places: _Places) -> tuple[sparse.csr_array, Array]:
        """Return how each fitted row's noise enters each place's score, and the score's variance that is not noise.

        A forest's estimate is a weighted mean of the rows, so its error is that mean of their noise (a wild bootstrap).
        """
        weights = self.stack.members.forests[-1].weights(places.plain)
        weights = weights * (places.forest_weight * np.sqrt(TREE_ERROR * (1 - places.signal)))[:, None]
        return sparse.csr_array(weights), places.signal + (weights * weights).sum(axis=1)

    def distribution(self, targets: Targets, outcome: int, estimand: Estimand) -> Distribution:
        if estimand.scale == "model":
            return self.process.distribution(targets, outcome, estimand)
        places = self._at(targets, estimand)
        if estimand.target == "observation":
            return places.distribution
        return places.distribution.expected(np.minimum(self._shared_errors(places)[1], 1 - 1e-6))

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        own = {name: each for name, each in layers.items() if each.quantity is None and estimand.scale != "model"}
        others = {name: each for name, each in layers.items() if name not in own}
        found = self.process.layers(targets, others, estimand._replace(scale="model"), level)
        found |= {name: np.full(len(targets.points), np.nan) for name in own}
        wanted, known = {name: each.statistic for name, each in own.items()}, np.flatnonzero(targets.known(0))
        levels = quantile_levels(wanted.values(), level)
        quantiles_alone = estimand.target == "observation" and set(wanted.values()) <= {"ci_width", *levels}
        columns = columns_for(np.array([*levels.values()]))
        for rows in batches(known[build_tree(targets.points[known]).order], _CHUNK) if own and len(known) else ():
            some = targets.take(rows)  # a compact patch, whose places take like ways down the trees
            whole = (
                self._at(some, estimand, columns).distribution
                if quantiles_alone
                else self.distribution(some, 0, estimand)
            )
            for name, values in whole.statistics(wanted, level).items():
                found[name][rows] = values
        return found

    def _draws(self, targets: Targets, estimand: Estimand, count: int, rng: Rng) -> Array:
        """Draw jointly at places that are all known, by a Gaussian copula."""
        surface = self.process.draw(
            [targets], Estimand("model", "mean", estimand.neighbors), max(count, self.draws), rng
        )[0]
        surface = (surface - surface.mean(axis=1, keepdims=True)) / np.maximum(
            surface.std(axis=1, keepdims=True), 1e-300
        )
        noise, draws = rng.standard_normal((len(self.stack.rows), count), np.float32), []
        for rows in batches(np.arange(len(surface)), _CHUNK):
            places = self._at(targets.take(rows), estimand)
            weights, variance = self._shared_errors(places)
            scores = np.sqrt(places.signal)[:, None] * surface[rows, :count] + weights.astype(np.float32) @ noise
            scores, signal = scores / np.sqrt(variance)[:, None], np.minimum(variance, 1 - 1e-6)
            if estimand.target == "mean":
                draws.append(places.distribution.expected(signal).at_scores(scores))
            else:
                own = np.sqrt(1 - signal)[:, None] * rng.standard_normal(scores.shape)
                draws.append(places.distribution.at_scores(np.sqrt(signal)[:, None] * scores + own))
        return np.vstack(draws)

    def draw(self, targets: Sequence[Targets], estimand: Estimand, count: int, rng: Rng) -> Array:
        if estimand.scale == "model":
            return self.process.draw(targets, estimand, count, rng)
        (own,), found = targets, np.full((1, len(targets[0].points), count), np.nan)
        if (known := own.known(0)).any():
            found[0, known] = self._draws(own.take(known), estimand, count, rng)
        return found

    def _regrown(self, unseen: Array) -> Members:
        return regrown(self.stack, self.data, _grower(self.process.posterior), unseen)

    def _without_fold(self, fold: int) -> Members:
        if fold not in self._fold_members:
            self._fold_members[fold] = self._regrown(self.data.rows.site[self.stack.rows[self.stack.folds[0] == fold]])
        return self._fold_members[fold]

    def held_out(self, rows: Array, estimand: Estimand) -> Distribution:
        """Leave each site out of the process, and its random fold out of the forests."""
        left_out = self.process.held_out(rows, estimand._replace(scale="model"))
        if estimand.scale == "model":
            return left_out
        sites, fold = self.data.rows.site[rows], np.zeros(len(self.data.sites), int)
        fold[self.data.rows.site[self.stack.rows]] = self.stack.folds[0]
        spatial = spatial_columns(pooled(left_out), self._neighbors, self.data.places[sites], own=True)
        plain, parts = self._columns.of_rows(rows), [np.flatnonzero(fold[sites] == k) for k in np.unique(fold[sites])]
        found = [self._stacked(self._without_fold(fold[sites[own[0]]]), plain[own], spatial[own]) for own in parts]
        return _in_order([each.distribution for each in found], np.argsort(np.concatenate(parts)))

    def refits(self, rows: Array) -> Refits:
        terms, folds = self.process.refits(rows)
        assert isinstance(folds, Folds)
        return Refits(terms, partial(self._fold, folds, rows))

    def _fold(self, folds: Folds, rows: Array, held: Array) -> Iterator[tuple[Array, Distribution, Distribution]]:
        ((own, regression),), spatial = (
            folds.regression(held),
            _held_out_columns(self.process.posterior, folds, rows, held),
        )
        members = self._regrown(self.data.rows.site[rows[held]])
        yield own, self._stacked(members, self._columns.of_rows(rows[own]), spatial).distribution, regression

    def errors(self, targets: Targets) -> Errors:
        return self.process.errors(targets, self.variances(targets))

    def admitted(self, outcome: int, rows: Observations, namer: RowNamer) -> Array:
        return self.process.admitted(outcome, rows, namer)

    def importance(self) -> "pd.Series[float]":
        return self.process.importance()

    def saved_form(self) -> SavedForm:
        own = self.process.saved_form()
        return SavedForm(STACK, own.header | saved_stack(self.stack), own.groups)


def process_of(predictor: PosteriorPredictor | StackedPredictor) -> PosteriorPredictor:
    return predictor.process if isinstance(predictor, StackedPredictor) else predictor


def _grower(posterior: Posterior) -> Grower:
    return partial(grow_members, working_scale(posterior), posterior.options.family == "binomial")


def _held_out_columns(posterior: Posterior, folds: Folds, rows: Array, held: Array) -> Array:
    """Return the spatial columns of those of the ``rows`` that are held out, from the others."""
    data, ((_, mixture),) = posterior.data, folds.process(held)
    points, values = data.places[data.rows.site[rows]], working_scale(posterior).forward(data.rows.value[rows])
    return spatial_columns(pooled(mixture), Neighbors(points[~held], values[~held]), points[held])


def stacked(process: PosteriorPredictor, threads: int, progress: bool | None) -> StackedPredictor:
    """Stack forests on a process, and add a note of what they gain."""
    posterior = process.posterior

    def columns_of(rows: Array) -> Callable[[Array], Array]:
        return partial(_held_out_columns, posterior, folds_of(posterior, rows), rows)

    stack = fit_stack(process.data, columns_of, _grower(posterior), threads, progress)
    process.data.notes.append(stack_note(stack))
    return StackedPredictor(process, stack)


def restored_stacked(saved: Saved) -> StackedPredictor:
    posterior = restored_posterior(saved)
    members = partial(Members, working=working_scale(posterior), presences=posterior.options.family == "binomial")
    return StackedPredictor(
        PosteriorPredictor(posterior), restored_stack(saved, posterior.data, members, SPATIAL_WIDTH)
    )


def _in_order(parts: Sequence[Any], order: Array) -> Distribution:
    """Join distributions of one kind, and put their places in this order."""
    arrays = [name for name in ("means", "signal", "table", "atoms") if hasattr(parts[0], name)]
    return replace(
        parts[0], **{name: np.concatenate([getattr(each, name) for each in parts])[order] for name in arrays}
    )
