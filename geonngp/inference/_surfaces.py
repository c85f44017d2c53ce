"""From a posterior's draws to the kriging of each period."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from geonngp._errors import whole
from geonngp._types import Array
from geonngp.inference._posterior import Posterior
from geonngp.inference.kriging._factor import Factor
from geonngp.inference.kriging._kriging import Kriging
from geonngp.inference.kriging._reference import Reference
from geonngp.model.parameters._blocks import axis_scale_of
from geonngp.model.structures._structure import Snapshot, Surface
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
        loading, beta, drift = (np.array(each, float, order="C") for each in (now.loading, now.beta, now.drift))
        return Kriging(
            reference,
            factors,
            loading,
            beta,
            drift,
            now.mixing,
            parts=self.posterior.structure.part_count,
            spans=now.spans,
            spread=now.spread,
            groups=self._with_new_classes(now),
            error_effects=self._error_effects if self.posterior.data.design.formulas[0].forest_count else None,
            ceiling=self.posterior.ceiling,
        )

    def _with_new_classes(self, now: Snapshot) -> Array | None:
        """Follow each part's groups by an effect of zero, and by one for a new class of each covariate.

        That one is drawn from the spread of the fitted classes' effects.
        """
        contrasts, parts, draws = (
            self.posterior.data.design.class_contrasts,
            self.posterior.structure.part_count,
            now.beta.shape[1],
        )
        if not contrasts:
            return now.groups
        rng, found = self.posterior.data.generator(None, 19), []
        for beta, listed in zip(
            np.split(now.beta, parts), np.split(now.beta[:0] if now.groups is None else now.groups, parts)
        ):
            sds = [(each @ beta).std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(each)) for each in contrasts]
            found += [listed, np.zeros(draws), *(sd * ndtri((rng.permutation(draws) + 0.5) / draws) for sd in sds)]
        return np.vstack(found)

    @cached_property
    def _error_effects(self) -> Array:
        """Draw what the forests' errors are multiplied by: each forest's coefficient times white noise.

        Those errors were part of the nugget at the fitted rows, so together they are held within it.
        """
        design, structure = self.posterior.data.design, self.posterior.structure
        errors = design.formulas[0].forest_errors(design.typical, len(next(iter(design.typical.values()))))
        beta = np.array(np.split(structure.snapshot(self._kept, 0).beta, structure.part_count))[:, -len(errors) :]
        effects = np.repeat(beta, [each.shape[1] for each in errors], axis=1)
        variances = (np.hstack(errors) ** 2).mean(axis=0) @ effects[-1] ** 2
        noise = structure.theta(self._kept, 0, 0).get("noise", np.inf)
        effects[-1] /= np.sqrt(np.maximum(variances / noise, 1))
        return effects * self.posterior.data.generator(None, 23).standard_normal(effects.shape)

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
