"""From the steps' linear predictors to the probabilities of classes, for the whole fit and for folds of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.inference._mixtures import Mixture
from geonngp.inference._posterior import Posterior
from geonngp.inference._refits import folds_of
from geonngp.inference.steps._steps import broken_stick, stick_shares
from geonngp.model.families._classes import Categorical, Ordinal
from geonngp.model.structures._static import Static
from geonngp.model.transforms._moments import expected_probability


class Splits(NamedTuple):
    """The yes-or-no questions that settle a class: is it above each level, or is it each class in the ``order``?"""

    order: Array
    ordered: bool

    def probabilities(self, chances: Array) -> Array:
        """Turn the chances of a yes into those of the classes, along the first axis."""
        if not self.ordered:
            return broken_stick(chances)[np.argsort(self.order)]
        return -np.diff(np.minimum.accumulate(chances), axis=0, prepend=1, append=0)

    def chances(self, probabilities: Array) -> Array:
        """Undo `probabilities`. For one-hot rows these are the answers, with NaN where a question is not asked."""
        if self.ordered:
            return np.cumsum(probabilities[::-1], axis=0)[-2::-1]
        return stick_shares(probabilities[self.order])

    def answers(self, numbers: Array) -> Array:
        return self.chances(np.eye(len(self.order))[:, numbers.astype(int)])


def cuts_of(mixture: Mixture) -> list[Array]:
    family = mixture.observed.family
    assert isinstance(family, Categorical | Ordinal)
    return family.cuts(mixture.observed.theta)


def chances_of(mixture: Mixture) -> Array:
    """Return the chance of passing each cut point, as (cuts, places)."""
    cuts, chunks = cuts_of(mixture), mixture.walk(mixture.observed)
    return np.hstack([[expected_probability(m - cut, v).mean(axis=1) for cut in cuts] for _, _, _, m, v in chunks])


class ClassFolds:
    """Plug-in cross-validation of all the steps, on some ``rows`` of the first. ``numbers`` are all rows' classes."""

    def __init__(self, steps: Sequence[Posterior], splits: Splits, numbers: Array, rows: Array) -> None:
        self._splits, self._answers = splits, splits.answers(numbers[rows])
        if splits.ordered:
            self._folds = [folds_of(steps[0], rows)]
        else:
            self._folds = [
                folds_of(_on_all_rows(*pair, steps[0]), rows) for pair in zip(steps, splits.answers(numbers))
            ]

    def __call__(self, held: Array, regression: bool = False) -> Array:
        """Return the held rows' probabilities from the others, as (rows, classes); or plain regression's."""
        found = []
        for folds, answers in zip(self._folds, self._answers):
            unseen = held | np.isnan(answers)
            if self._splits.ordered or np.ptp(np.append(answers[~unseen], answers[~unseen][:1].sum())):
                ((_, mixture),) = (folds.regression if regression else folds.process)(unseen)
                found.append(chances_of(mixture)[:, held[unseen]])
            else:  # one answer alone has no finite logit, so this is Jeffreys's estimate
                found.append(np.full((1, held.sum()), (answers[~unseen].sum() + 0.5) / ((~unseen).sum() + 1)))
        return self._splits.probabilities(np.vstack(found)).T


def _on_all_rows(step: Posterior, answers: Array, first: Posterior) -> Posterior:
    """Give a step the rows that do not reach it too, so that they can be predicted. They must always be held out."""
    rows = first.rows._replace(response=np.nan_to_num(answers), varying=first.rows.fixed[:, step.model.varying])
    data = replace(first.data, design=step.data.design, sites=first.data.sites[:, : step.data.sites.shape[1]])
    return replace(step, data=data, structure=Static(replace(step.model, rows=rows, to_user=step.structure.to_user)))
