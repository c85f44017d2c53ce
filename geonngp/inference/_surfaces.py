"""From a posterior's draws to the kriging of each period."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from geonngp._errors import whole
from geonngp._types import Array, Rng
from geonngp.inference._posterior import Posterior
from geonngp.inference.kriging._factor import Factor
from geonngp.inference.kriging._kriging import Kriging
from geonngp.inference.kriging._reference import Reference
from geonngp.model.parameters._blocks import axis_scale_of
from geonngp.model.structures._structure import Coefficients, Surface
from geonngp.nngp._graph import MAX_NEIGHBORS
from geonngp.nngp._kernels import Correlation, Exponential

PREDICTION_NEIGHBORS = 30
_WHITE = 1e30  # the decay of a site's own effect, which tells nothing about any other place


def prediction_neighbors(posterior: Posterior, neighbors: int | None) -> int:
    if neighbors is not None:
        return whole(neighbors, "neighbors", 1, MAX_NEIGHBORS)
    # With a reference set apart from the data, the fitted process itself says how a new point depends on it.
    return max(posterior.options.neighbors, PREDICTION_NEIGHBORS if posterior.in_reference.all() else 0)


class Surfaces:
    """A model's surfaces, made ready for kriging when they are first needed."""

    def __init__(self, posterior: Posterior, neighbors: int, fill: bool) -> None:
        self.posterior, self.neighbors, self._lock, self._kept = posterior, neighbors, threading.Lock(), posterior.kept
        self._fill = (
            fill
            and not posterior.structure.revisited
            and not posterior.data.design.along
            and bool(posterior.in_reference.all())
        )
        self._factors: dict[int, Factor] = {}

    def __reduce__(self) -> tuple[type["Surfaces"], tuple[Posterior, int, bool]]:
        return Surfaces, (self.posterior, self.neighbors, self._fill)

    @cached_property
    def reference(self) -> Reference:
        posterior, anisotropy = self.posterior, self._kept.get("stretch", np.zeros((1, 2))).reshape(-1, 2).mean(axis=0)
        structure: Any = posterior.structure
        axis_scale = (
            axis_scale_of(structure.split(self._kept), posterior.model.kernel) if posterior.model.along else None
        )
        metric = Correlation(Exponential(), 1.0, anisotropy=(anisotropy[0], anisotropy[1]), along=axis_scale)
        return Reference(
            posterior.data.sites, posterior.in_reference, metric, self.neighbors, self._fill, posterior.structure.noisy
        )

    def at(self, period: int) -> Kriging:
        now = self.posterior.structure.snapshot(self._kept, period)
        with self._lock:
            factors, reference = list(map(self._factor, now.surfaces)), self.reference if now.surfaces else None
        rng = self.posterior.data.generator(None, 19)
        predictors = [
            replace(own, groups=self._with_new_classes(own, rng), forest_errors=errors).take(slice(None))
            for own, errors in zip(now.predictors, self._forest_errors)
        ]
        return Kriging(reference, factors, predictors, now.spread, self.posterior.ceiling)

    def _with_new_classes(self, own: Coefficients, rng: Rng) -> Array | None:
        """Follow the groups by an effect of zero, and by one for a new class of each covariate.

        That one is drawn from the spread of the fitted classes' effects.
        """
        design, draws = self.posterior.data.design, own.beta.shape[1]
        if not design.class_terms:
            return own.groups
        effects = np.zeros((1 + len(design.class_terms), draws))
        for effect, (outcome, *_), contrasts in zip(effects[1:], design.class_terms, design.class_contrasts):
            if outcome == own.of.outcome:
                sd = (contrasts @ own.beta).std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(contrasts))
                effect[:] = sd * ndtri((rng.permutation(draws) + 0.5) / draws)
        return effects if own.groups is None else np.vstack([own.groups, effects])

    @cached_property
    def _forest_errors(self) -> list[Array | None]:
        rng, now = self.posterior.data.generator(None, 23), self.posterior.structure.snapshot(self._kept, 0)
        return [self._error_effects(each, rng) for each in now.predictors]

    def _error_effects(self, own: Coefficients, rng: Rng) -> Array | None:
        """Draw what the forests' errors are multiplied by: each forest's coefficient times white noise.

        Those errors were part of the nugget at the fitted rows, so together they are held within it.
        """
        design = self.posterior.data.design
        if not (formula := design.formulas[own.of.outcome]).forest_count:
            return None
        errors = formula.forest_errors(design.typical, len(next(iter(design.typical.values()))))
        effects = np.repeat(own.beta[-len(errors) :], [each.shape[1] for each in errors], axis=0)
        if own.of.last:
            noise = self.posterior.structure.theta(self._kept, own.of.outcome, 0).get("noise", np.inf)
            effects /= np.sqrt(np.maximum((np.hstack(errors) ** 2).mean(axis=0) @ effects**2 / noise, 1))
        return effects * rng.standard_normal(effects.shape)

    def _factor(self, surface: Surface) -> Factor:
        if surface.field is None:
            return self._unseen(surface.column)
        fields, first = self.posterior.draws.fields, surface.field if surface.like is None else surface.like
        if first not in self._factors:
            seen = replace(self._unseen(surface.column), values=fields[first])
            self._factors[first] = seen.filled(self.reference, self.posterior.data.generator(None, 3, first))
        return (
            self._factors[first]
            if surface.like is None
            else replace(self._factors[first], values=fields[surface.field])
        )

    def _unseen(self, column: int | None) -> Factor:
        kept, zeros = self._kept, np.zeros((len(self.posterior.draws.kept), 2))
        if column is None:
            return Factor(Exponential(), zeros[:, 0] + _WHITE, zeros[:, 0], zeros, zeros[:, 0], None)
        nugget = kept["noise"][:, 0] / kept["loading"][:, 0, 0] ** 2 if self.posterior.structure.noisy else zeros[:, 0]
        rate, shape = kept["rate"][:, column], kept["shape"][:, column]
        return Factor(
            self.posterior.model.kernel,
            rate,
            shape,
            self.posterior.structure.anisotropy(kept, column),
            nugget,
            None,
            along=self.posterior.structure.along_rate(kept, column),
        )
