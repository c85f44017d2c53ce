"""From a fit's draws to the predictor of each period."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from geonngp._errors import whole
from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.kriging._factor import Factor
from geonngp.kriging._predictor import Predictor
from geonngp.kriging._reference import Reference
from geonngp.model._blocks import pace_of
from geonngp.model.structures._structure import Snapshot, Surface
from geonngp.process._graph import MAX_NEIGHBORS
from geonngp.process._kernels import Correlation, Exponential

PREDICTION_NEIGHBORS = 30
_WHITE = 1e30  # the decay of a site's own effect, which tells nothing about any other place


def prediction_neighbors(model: Model, neighbors: int | None) -> int:
    if neighbors is not None:
        return whole(neighbors, "neighbors", 1, MAX_NEIGHBORS)
    # With a reference set apart from the data, the fitted process itself says how a new point depends on it.
    return max(model.settings.neighbors, PREDICTION_NEIGHBORS if model.in_reference.all() else 0)


class Surfaces:
    """A model's surfaces, made ready for kriging when they are first needed."""

    def __init__(self, model: Model, neighbors: int, fill: bool) -> None:
        self.model, self.neighbors, self._lock, self._kept = model, neighbors, threading.Lock(), model.kept
        self._fill = (
            fill and not model.structure.revisited and not model.design.along and bool(model.in_reference.all())
        )
        self._factors: dict[int, Factor] = {}

    def __reduce__(self) -> tuple[type["Surfaces"], tuple[Model, int, bool]]:
        return Surfaces, (self.model, self.neighbors, self._fill)

    @cached_property
    def _reference(self) -> Reference:
        model, stretch = self.model, self._kept.get("stretch", np.zeros((1, 2))).reshape(-1, 2).mean(axis=0)
        pace = pace_of(model.structure.split(self._kept), model.spec.kernel) if model.design.along else None  # type: ignore[attr-defined]
        metric = Correlation(Exponential(), 1.0, stretch=(stretch[0], stretch[1]), along=pace)
        return Reference(model.sites, model.in_reference, metric, self.neighbors, self._fill, model.structure.noisy)

    def at(self, period: int) -> Predictor:
        now = self.model.structure.snapshot(self._kept, period)
        with self._lock:
            factors, reference = list(map(self._factor, now.surfaces)), self._reference if now.surfaces else None
        loading, beta, drift = (np.array(each, float, order="C") for each in (now.loading, now.beta, now.drift))
        return Predictor(
            reference,
            factors,
            loading,
            beta,
            drift,
            now.mixing,
            parts=self.model.structure.part_count,
            spans=now.spans,
            spread=now.spread,
            groups=self._with_new_classes(now),
            ceiling=self.model.ceiling,
        )

    def _with_new_classes(self, now: Snapshot) -> Array | None:
        """Follow each part's groups by an effect of zero, and by one for a new class of each covariate.

        That one is drawn from the spread of the fitted classes' effects.
        """
        contrasts, parts, draws = self.model.design.class_contrasts, self.model.structure.part_count, now.beta.shape[1]
        if not contrasts:
            return now.groups
        rng, found = self.model.generator(None, 19), []
        for beta, listed in zip(
            np.split(now.beta, parts), np.split(now.beta[:0] if now.groups is None else now.groups, parts)
        ):
            sds = [(each @ beta).std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(each)) for each in contrasts]
            found += [listed, np.zeros(draws), *(sd * ndtri((rng.permutation(draws) + 0.5) / draws) for sd in sds)]
        return np.vstack(found)

    def _factor(self, surface: Surface) -> Factor:
        if surface.field is None:
            return self._unseen(surface.column)
        fields, first = self.model.draws.fields, surface.field if surface.like is None else surface.like
        if first not in self._factors:
            seen = replace(self._unseen(surface.column), values=fields[first])
            self._factors[first] = seen.filled(self._reference, self.model.generator(None, 3, first))
        return (
            self._factors[first]
            if surface.like is None
            else replace(self._factors[first], values=fields[surface.field])
        )

    def _unseen(self, column: int | None) -> Factor:
        kept, zeros = self._kept, np.zeros((len(self.model.draws.kept), 2))
        if column is None:
            return Factor(Exponential(), zeros[:, 0] + _WHITE, zeros[:, 0], zeros, zeros[:, 0], None)
        nugget = kept["noise"][:, 0] / kept["loading"][:, 0, 0] ** 2 if self.model.structure.noisy else zeros[:, 0]
        rate, shape = kept["rate"][:, column], kept["shape"][:, column]
        return Factor(
            self.model.spec.kernel,
            rate,
            shape,
            self.model.structure.stretch(kept, column),
            nugget,
            None,
            along=self.model.structure.along_rate(kept, column),
        )
