"""The predictor of a composition. Each step predicts its share of the rest, and a Gaussian copula ties their errors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from geonngp._types import Array, Rng
from geonngp.evaluate._scores import like_batches
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference._processes import Processes
from geonngp.inference.stack._predictor import StackedPredictor, process_of
from geonngp.inference.steps._steps import broken_stick
from geonngp.model.data._training import Measurements, TrainingData
from geonngp.predict._distribution import Distribution, Replicated
from geonngp.predict._points import batches
from geonngp.predict._predictor import (
    DesignRows,
    Errors,
    Estimand,
    Layer,
    Outcome,
    Predictor,
    Refits,
    SavedForm,
    Targets,
)
from geonngp.predict._storage import Saved, require

COMPOSITION = "composition"
_SCORES = np.linspace(-3.2, 3.2, 33)  # the normal scores at which a step's quantiles are tabulated
_REPLICATES, _CHUNK = 512, 1024  # of each place; places

Share = PosteriorPredictor | StackedPredictor


def _table(distribution: Distribution) -> Array:
    return distribution.quantiles(ndtr(_SCORES))


def rows_of_parts(first: Measurements, values: Array) -> Measurements:
    """Repeat the first step's rows for each part, with these ``values`` as (parts, rows)."""
    rows = first.take(np.tile(np.arange(len(first.site)), len(values)))
    return rows._replace(outcome=np.repeat(np.arange(len(values)), len(first.site)), value=values.ravel())


class PartsPredictor(Predictor):
    """Its rows are those of the first step, for each part in turn. The steps take the parts in their ``order``.

    ``members`` has each such row's place in each step, or -1 where nothing was left for that step.
    """

    def __init__(
        self, data: TrainingData, steps: list[Share], order: Array, members: Array, correlation: Array
    ) -> None:
        super().__init__(data)
        self.steps, self.order, self.members, self.correlation = steps, order, members, correlation
        self.draws, self.values_per_draw = steps[0].draws, 2 * sum(each.values_per_draw for each in steps)
        self._whole, self._root = float(data.design.whole or 1), np.linalg.cholesky(correlation)
        names = (data.design.outcomes[k] for k in order)
        self.processes = Processes({name: process_of(step) for name, step in zip(names, steps)})

    def __reduce__(self) -> tuple[Any, ...]:
        return PartsPredictor, (self.data, self.steps, self.order, self.members, self.correlation)

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(highest=self._whole)] * len(self.order)

    @property
    def marks(self) -> dict[str, str]:
        return self.processes.marks

    def extra_layers(self, outcome: int) -> dict[str, Layer]:
        return {} if outcome else self.processes.coefficient_layers()

    def prepare(self, estimand: Estimand) -> None:
        self.processes.prepare(estimand, "Parts")

    def _on(self, step: Predictor, targets: Targets) -> Targets:
        """Keep the first part's terms, which are every step's."""
        own = targets.design[0]._replace(fixed=targets.design[0].fixed[:, : len(step.data.design.terms)])
        points = targets.points[:, : step.data.sites.shape[1]]
        return targets._replace(points=points, design=[own], covered=targets.covered[:1])

    def _parts(self, shares: Array) -> Array:
        return self._whole * broken_stick(np.clip(shares, 0, 1))[np.argsort(self.order)]

    @cached_property
    def _places_in_tables(self) -> tuple[Array, Array]:
        """Return where the replicates lie among `_SCORES`: a column, and the fraction of the way to the next."""
        from scipy.stats import qmc

        scores = self._root @ ndtri(qmc.Sobol(len(self.steps), seed=0).random(_REPLICATES)).T
        even = ndtri((scores.argsort(axis=1).argsort(axis=1) + 0.5) / _REPLICATES)
        left, fraction = np.divmod(np.interp(even, _SCORES, np.arange(len(_SCORES))), 1)
        return left.astype(int), fraction

    def _replicates(self, tables: Iterable[Array]) -> Array:
        """Turn each step's table of quantiles into (parts, places, replicates). Every place has the same scores."""
        shares = [
            own[:, left] * (1 - way) + own[:, left + 1] * way for own, left, way in zip(tables, *self._places_in_tables)
        ]
        return self._parts(np.array(shares))

    def _at(self, targets: Targets, estimand: Estimand) -> Array:
        found = self._replicates(_table(step.distribution(self._on(step, targets), 0, estimand)) for step in self.steps)
        return found if estimand.target == "observation" else self._centered(found, self.means(targets, estimand))

    def _centered(self, expected: Array, means: Array) -> Array:
        """Give draws of the expected parts the means of new plots, whose noise in two steps is correlated."""
        expected = expected * (means / np.maximum(expected.mean(axis=-1), np.finfo(float).tiny))[..., None]
        return self._whole * expected / expected.sum(axis=0)

    def distribution(self, targets: Targets, outcome: int, estimand: Estimand) -> Distribution:
        chunks = batches(np.arange(len(targets.points)), _CHUNK)
        return Replicated(np.vstack([self._at(targets.take(rows), estimand)[outcome] for rows in chunks]))

    def means(self, targets: Targets, estimand: Estimand) -> Array:
        return super().means(targets, estimand._replace(target="observation"))

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        own = {name: each for name, each in layers.items() if each.quantity is None}
        found = {name: np.full(len(targets.points), np.nan) for name in own}
        for rows in batches(np.flatnonzero(targets.known(0)), _CHUNK) if own else ():
            for k, values in enumerate(self._at(targets.take(rows), estimand)):
                wanted = {name: each.statistic for name, each in own.items() if each.outcome == k}
                for name, column in Replicated(values).statistics(wanted, level).items() if wanted else ():
                    found[name][rows] = column
        others = {name: each for name, each in layers.items() if name not in own}
        return found | self.processes.layers(self._on(self.steps[0], targets), others, estimand, level)

    def _coupled(self, shares: Sequence[Array]) -> Array:
        """Reorder the steps' independent draws at each place, so that they are correlated (Iman and Conover 1982)."""
        values = np.array(shares)
        ties = np.random.default_rng(0).random((len(values), *[1] * (values.ndim - 2), values.shape[-1]))
        order, scores = (values + 1e-12 * ties).argsort(axis=-1), np.empty(values.shape)
        np.put_along_axis(scores, order, ndtri((np.arange(values.shape[-1]) + 0.5) / values.shape[-1]), axis=-1)
        found = np.empty(values.shape)
        np.put_along_axis(
            found, np.tensordot(self._root, scores, 1).argsort(axis=-1), np.take_along_axis(values, order, -1), -1
        )
        return self._parts(found)

    def draw(self, targets: Sequence[Targets], estimand: Estimand, count: int, rng: Rng) -> Array:
        enough = max(count, self.draws)  # for ranks
        shares = [
            step.draw([self._on(step, each) for each in targets], estimand, enough, rng)[0] for step in self.steps
        ]
        return self._coupled(shares)[..., :count]

    def expected(self, targets: Sequence[Targets], estimand: Estimand, rng: Rng) -> Iterator[Array]:
        steps = [step.expected([self._on(step, each) for each in targets], estimand, rng) for step in self.steps]
        for own, shares in zip(targets, zip(*steps)):
            yield self._centered(self._coupled([each[0] for each in shares]), self.means(own, estimand))

    def paths(self, targets: Sequence[Targets], samples: Sequence[int], estimand: Estimand) -> Array:
        shares = [
            step.paths([self._on(step, each) for each in targets], samples, estimand)[:, 0] for step in self.steps
        ]
        return self._coupled(shares).swapaxes(0, 1)

    def errors(self, targets: Targets) -> Errors:
        """Let the first step's surface stand for all."""
        return self.processes.first.errors(self._on(self.steps[0], targets), self.variances(targets))

    def _unreached(self, step: Predictor, rows: Array) -> Array:
        """Tabulate a step at rows of the first that it was not fitted to."""
        first = self.processes.first.posterior
        own, covariates = first.rows.take(rows), {name: each[rows] for name, each in first.data.covariates.items()}
        terms = DesignRows(own.fixed, own.offset, own.spread, own.groups)
        targets = Targets(first.data.sites[own.site], own.period, covariates, [terms], [np.ones(len(rows), bool)])
        return _table(step.distribution(self._on(step, targets), 0, Estimand()))

    def _filled(self, number: int, rows: Array, tables: Array) -> Array:
        """Complete a step's tables at these rows of the first step, where they are NaN."""
        missing = np.flatnonzero(np.isnan(tables[:, 0]))
        for batch in like_batches(self.data.rows.take(rows[missing])):
            tables[missing[batch]] = self._unreached(self.steps[number], rows[missing[batch]])
        return tables

    def held_out(self, rows: Array, estimand: Estimand) -> Distribution:
        (outcome, *_), first = np.divmod(rows, self.members.shape[1])
        tables = np.full((len(self.steps), len(rows), len(_SCORES)), np.nan)
        for k, (step, own) in enumerate(zip(self.steps, self.members[:, first])):
            if (own >= 0).any():
                tables[k, own >= 0] = _table(step.held_out(own[own >= 0], estimand))
        return Replicated(self._replicates(self._filled(k, first, each) for k, each in enumerate(tables))[outcome])

    def refits(self, rows: Array) -> Refits:
        first = rows[: len(rows) // len(self.order)]
        steps = [step.refits(own[own >= 0]) for step, own in zip(self.steps, self.members[:, first])]
        return Refits(np.tile(steps[0].terms, (len(self.order), 1)), partial(self._fold, steps, first))

    def _fold(
        self, steps: list[Refits], first: Array, held: Array
    ) -> Iterator[tuple[Array, Distribution, Distribution]]:
        held, tables = held[: len(first)], np.full((2, len(steps), len(first), len(_SCORES)), np.nan)
        for k, (step, reached) in enumerate(zip(steps, self.members[:, first] >= 0)):
            for own, *models in step.predict(held[reached]) if 0 < held[reached].mean() < 1 else ():
                tables[:, k, np.flatnonzero(reached)[own]] = list(map(_table, models))
        for rows in batches(np.flatnonzero(held)):
            ours, plain = (
                self._replicates(self._filled(k, first[rows], own[rows]) for k, own in enumerate(each))
                for each in tables
            )
            yield from ((rows + k * len(first), *map(Replicated, pair)) for k, pair in enumerate(zip(ours, plain)))  # type: ignore[misc]

    def importance(self) -> "pd.Series[float]":
        return self.processes.importance()

    def saved_form(self) -> SavedForm:
        header = {"values": self.data.rows.value, "members": self.members.ravel()}
        header |= {"order": self.order.tolist(), "correlation": self.correlation.tolist()}
        return SavedForm(COMPOSITION, header, {}, self.steps)


def restored_parts(saved: Saved) -> PartsPredictor:
    steps: list[Any] = saved.parts()
    order, members = np.array(saved.header["order"]), saved.own("members").reshape(len(steps), -1)
    require(
        all(isinstance(each, Share) and each.data.design.terms == saved.design.formulas[0].names for each in steps),
        sorted(order.tolist()) == list(range(len(saved.design.formulas))) == list(range(len(steps) + 1)),
        all(own.max() < len(step.data.rows.site) for own, step in zip(members, steps)),
    )
    data = saved.training_data(rows_of_parts(steps[0].data.rows, saved.own("values").reshape(len(order), -1)))
    return PartsPredictor(data, steps, order, members, np.array(saved.header["correlation"], float))
