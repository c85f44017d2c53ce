"""The predictor of classes: the steps' probabilities, by default stacked with forests."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from geonngp._resources import one_blas_thread, thread_count
from geonngp._types import Array, Rng
from geonngp.evaluate._folds import random_folds
from geonngp.inference._joint import Noise
from geonngp.inference._predictor import PATH_ROUNDS, PosteriorPredictor
from geonngp.inference._processes import Processes
from geonngp.inference.stack._columns import ClassNeighbors, PlainColumns
from geonngp.inference.stack._members import ClassMembers, grow_class_members
from geonngp.inference.stack._predictor import TREE_ERROR
from geonngp.inference.stack._training import Stack, regrown, restored_stack, saved_stack
from geonngp.inference.steps._class_model import ClassFolds, Splits, chances_of, cuts_of
from geonngp.model.data._training import TrainingData
from geonngp.predict._cluster import workers
from geonngp.predict._distribution import Classes, Distribution
from geonngp.predict._points import batches
from geonngp.predict._predictor import Errors, Estimand, Layer, Outcome, Predictor, Refits, SavedForm, Targets
from geonngp.predict._storage import Saved, are_indices, require

CLASSES = "classes"
_FOLDS = 8  # of the held-out predictions
_CHUNK = 2048  # places
_EVEN_NOISE = 4.0  # of a plot's logit, at even odds
_PROBIT = 1.7  # logits in a probit
_LEAST_CHANCE, _MOST_SPREAD = 1e-9, 9.0  # of a step; and its probit's variance, where the forests know nothing


class ClassPredictor(Predictor):
    """With ``held``, the steps' variances and ranges were held at their modes."""

    def __init__(
        self, data: TrainingData, steps: list[PosteriorPredictor], order: Array, held: bool, stack: Stack | None = None
    ) -> None:
        super().__init__(data)
        self.steps, self.splits, self.held, self.stack = steps, Splits(order, data.design.ordered), held, stack
        self.draws, self.values_per_draw = steps[0].draws, 3 * len(order)
        names = [""] if self.splits.ordered else [data.design.labels[k] for k in order[:-1]]
        self.processes = Processes(dict(zip(names, steps)))

    def __reduce__(self) -> tuple[Any, ...]:
        return ClassPredictor, (self.data, self.steps, self.splits.order, self.held, self.stack)

    @cached_property
    def _columns(self) -> PlainColumns:
        return PlainColumns(self.data)

    def _neighbors_among(self, rows: Array | slice) -> ClassNeighbors:
        own = self.data.rows.take(rows)
        return ClassNeighbors(self.data.places[own.site], own.value, len(self.splits.order))

    @cached_property
    def _neighbors(self) -> ClassNeighbors:
        return self._neighbors_among(slice(None))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(CLASSES)]

    @property
    def marks(self) -> dict[str, str]:
        return self.processes.marks

    def extra_layers(self, outcome: int) -> dict[str, Layer]:
        """Offer each step's coefficients, which are on the logit of its class against the rarer ones."""
        return self.processes.coefficient_layers()

    def prepare(self, estimand: Estimand) -> None:
        self.processes.prepare(estimand, "Classes")

    def _on(self, step: PosteriorPredictor, targets: Targets) -> Targets:
        """Leave any further axis out for a step without a surface."""
        return targets._replace(points=targets.points[:, : step.data.sites.shape[1]])

    def _of_process(self, targets: Targets, estimand: Estimand) -> Array:
        own = Estimand("model", "mean", estimand.neighbors)
        chances = np.vstack([chances_of(step.distribution(self._on(step, targets), 0, own)) for step in self.steps])
        return self.splits.probabilities(chances).T

    def _stacked(self, members: ClassMembers, plain: Array, spatial: Array) -> Array:
        assert self.stack is not None
        return np.einsum("mi,mik->ik", self.stack.weights.at(spatial), members.predict(plain, spatial))

    def _classes(self, probabilities: Array) -> Classes:
        return Classes(probabilities, 1 / (len(self.data.rows.site) + 1))

    def _forest_columns(self, targets: Targets, estimand: Estimand) -> tuple[Array, Array]:
        spatial = self._neighbors.columns(self._of_process(targets, estimand), targets.points)
        return self._columns.at(targets.points, targets.covariates), spatial

    def distribution(self, targets: Targets, outcome: int, estimand: Estimand) -> Classes:
        def of(own: Targets) -> Array:
            if self.stack is None:
                return self._of_process(own, estimand)
            return self._stacked(self.stack.members, *self._forest_columns(own, estimand))

        return self._classes(
            np.vstack([of(targets.take(rows)) for rows in batches(np.arange(len(targets.points)), _CHUNK)])
        )

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        own = {name: each for name, each in layers.items() if each.quantity is None}
        others = {name: each for name, each in layers.items() if name not in own}
        return super().layers(targets, own, estimand, level) | self.processes.layers(targets, others, estimand, level)

    def means(self, targets: Targets, estimand: Estimand) -> Array:
        layers = {str(k): Layer(0, str(k)) for k in range(len(self.splits.order))}
        return np.array(list(self.layers(targets, layers, estimand, 0.5).values()))

    def _drawn(self, targets: Sequence[Targets], estimand: Estimand, noise: Noise) -> Iterator[Array]:
        """Yield joint draws of the probabilities at each set of places, as (classes, places, draws)."""
        model = Estimand("model", "mean", estimand.neighbors)
        steps = [step.joint([self._on(step, each) for each in targets], model, noise) for step in self.steps]
        for own, drawn in zip(targets, zip(*steps)):
            logits = np.array(
                [(eta - cut).astype(np.float32) for ((mixture, eta, _),) in drawn for cut in cuts_of(mixture)]
            )
            chances = expit(logits)
            if self.stack is not None and (known := own.known(0)).any():
                chances[:, known] = self._stacked_chances(own.take(known), estimand, logits[:, known], noise.rng)
            yield self.splits.probabilities(chances)

    def _stacked_chances(self, targets: Targets, estimand: Estimand, logits: Array, rng: Rng) -> Array:
        """Draw each step's chance, with the stack's mean, and a probit whose error is the process's and the forests'.

        A forest gives a weighted mean of the rows that reach the step, and so errs by that mean of their noise.
        """
        stack = self.stack
        assert stack is not None
        plain, spatial = self._forest_columns(targets, estimand)
        means = np.nan_to_num(self.splits.chances(self._stacked(stack.members, plain, spatial).T), nan=0.5)
        weights = stack.members.forests[-1].weights(plain).astype(np.float32)
        share, white = np.sqrt(TREE_ERROR) * (1 - stack.weights.at(spatial)[0]), None
        for k, answers in enumerate(self.splits.answers(self.data.rows.value[stack.rows])):
            if white is None or not self.splits.ordered:  # ordered classes have one surface, and so one error
                reached = np.isfinite(answers)
                own, white = weights[:, reached], rng.standard_normal((reached.sum(), logits.shape[2]), np.float32)
                sizes = np.sqrt((own * own).sum(axis=1))
                scale = np.minimum(
                    share / np.maximum(own.sum(axis=1), 1e-30), np.sqrt(_MOST_SPREAD) / np.maximum(sizes, 1e-30)
                )
                errors = scale.astype(np.float32)[:, None] * (own @ white)
            scores = logits[k] / _PROBIT + errors
            scores -= scores.mean(axis=1, keepdims=True)
            center = ndtri(np.clip(means[k], _LEAST_CHANCE, 1 - _LEAST_CHANCE)) * np.sqrt(1 + scores.var(axis=1))
            logits[k] = ndtr(center[:, None] + scores)
        return logits

    def expected(self, targets: Sequence[Targets], estimand: Estimand, rng: Rng) -> Iterator[Array]:
        return self._drawn(targets, estimand, Noise(rng))

    def paths(self, targets: Sequence[Targets], samples: Sequence[int], estimand: Estimand) -> Array:
        noises = (Noise(self.data.generator(None, 20, k), shared=True) for k in range(PATH_ROUNDS))
        return np.concatenate([list(self._drawn(targets, estimand, each)) for each in noises], axis=-1)

    def draw(self, targets: Sequence[Targets], estimand: Estimand, count: int, rng: Rng) -> Array:
        """Draw classes by their numbers, or for the target "mean" their probabilities as (classes, places, count)."""
        rounds = []
        for start in range(0, count, self.draws):
            own = np.hstack(list(self.expected(targets, estimand, rng)))[
                ..., rng.permutation(self.draws)[: count - start]
            ]
            if estimand.target != "mean":
                own = (own.cumsum(axis=0)[:-1] < rng.random(own.shape[1:])).sum(axis=0, keepdims=True)
            rounds.append(own)
        return np.concatenate(rounds, axis=2)

    def errors(self, targets: Targets) -> Errors:
        """Let the first step's surface stand for all. It matters most where the classes are most mixed."""
        found, chances = self.steps[0].errors(targets, np.ones(1), _EVEN_NOISE), self.means(targets, Estimand())
        return found._replace(weights=((chances * (1 - chances)) ** 2).sum(axis=0))

    def folds(self, rows: Array) -> ClassFolds:
        return ClassFolds([each.posterior for each in self.steps], self.splits, self.data.rows.value, rows)

    def held_out_columns(self, folds: ClassFolds, rows: Array, held: Array) -> Array:
        """Return the spatial columns of those of the ``rows`` that are held out, from the others."""
        return self._neighbors_among(rows[~held]).columns(
            folds(held), self.data.places[self.data.rows.site[rows[held]]]
        )

    def _without(self, folds: ClassFolds, rows: Array, held: Array) -> Array:
        if self.stack is None:
            return folds(held)
        members = regrown(self.stack, self.data, grow_class_members, self.data.rows.site[rows[held]])
        return self._stacked(members, self._columns.of_rows(rows[held]), self.held_out_columns(folds, rows, held))

    @cached_property
    def _held_out(self) -> Array:
        """Return each row's probabilities from a fit without its fold."""
        rows, found = np.arange(len(self.data.rows.site)), np.empty((len(self.data.rows.site), len(self.splits.order)))
        fold = random_folds(self.data.places[self.data.rows.site], _FOLDS, self.data.generator(None, 41))
        masks = [fold == k for k in np.unique(fold)]
        with one_blas_thread(), workers(thread_count(None), None) as run:
            for held, own in zip(masks, run(partial(self._without, self.folds(rows), rows), masks)):
                found[held] = own
        return found

    def held_out(self, rows: Array, estimand: Estimand) -> Distribution:
        return self._classes(self._held_out[rows])

    def refits(self, rows: Array) -> Refits:
        return Refits(np.ones((len(rows), 1)), partial(self._fold, self.folds(rows), rows))

    def _fold(self, folds: ClassFolds, rows: Array, held: Array) -> Iterator[tuple[Array, Distribution, Distribution]]:
        yield np.flatnonzero(held), self._classes(self._without(folds, rows, held)), self._classes(folds(held, True))

    def importance(self) -> "pd.Series[float]":
        return self.processes.importance()

    def saved_form(self) -> SavedForm:
        header = {"classes": self.data.rows.value, "order": self.splits.order.tolist(), "held": self.held}
        return SavedForm(CLASSES, header | (saved_stack(self.stack) if self.stack else {}), {}, self.steps)


def restored_classes(saved: Saved) -> ClassPredictor:
    steps: list[Any] = saved.parts()
    numbers, order, count = saved.own("classes"), np.array(saved.header["order"]), len(saved.design.labels)
    require(
        all(isinstance(each, PosteriorPredictor) and each.data.design.terms == saved.design.terms for each in steps),
        sorted(order.tolist()) == list(range(count)) and are_indices(numbers.astype(int), count),
        len(numbers) == len(steps[0].data.rows.site) and len(steps) == (1 if saved.design.ordered else count - 1),
    )
    data = saved.training_data(steps[0].data.rows._replace(value=numbers))
    stack = restored_stack(saved, data, ClassMembers, 2 * count + 1) if "stack" in saved.header else None
    require(stack is None or all(are_indices(each.values.astype(int), count) for each in stack.members.forests))
    return ClassPredictor(data, steps, order, bool(saved.header["held"]), stack)
