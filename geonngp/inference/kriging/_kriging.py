"""Kriging from posterior draws. A point and a pixel both go through `Kriging.walk`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.kriging._factor import Factor
from geonngp.inference.kriging._reference import Reference
from geonngp.inference.kriging._sums import lanes_for, linear_sums
from geonngp.model.families._predictive import Predictive
from geonngp.model.structures._structure import Coefficients
from geonngp.model.transforms._moments import normal_below
from geonngp.nngp._weights import Neighborhood

_CHUNK_VALUES = 128_000  # points × draws × factors held at once, so that they stay in cache
_LEAST_CHUNK, _LARGEST_CHUNK = 32, 4096  # points


class Linear(NamedTuple):
    """The quantity offset + x'β + z'w at each point, plus any normal noise, whose variance is given by draw."""

    fixed: Array  # (points, p)
    varying: Array  # (points, q)
    offset: Array
    noise: Array | None = None
    coefficient: bool = False  # the terms pick one out, and are no values of covariates
    spread: Array | None = None  # h, (points, columns)
    groups: Array | None = None  # as `Observations` holds them
    errors: Array | None = None  # of its forests, (points, trees)
    outcome: int = 0
    part: int | None = None  # of its linear predictors, if only that one is wanted. Several give results a leading axis

    def under(self, predictive: Predictive) -> "Linear":
        """Return the normal variable that this predictive starts from."""
        return self._replace(noise=predictive.noise, part=predictive.part)

    def known(self) -> Array:
        return np.isfinite(np.column_stack([*self[:3], *([] if self.spread is None else [self.spread])])).all(axis=1)

    def finite(self) -> "Linear":
        """Return a copy with zero in place of whatever is missing."""
        fixed, varying, offset = (np.where(np.isfinite(part), part, 0) for part in self[:3])
        return self._replace(
            fixed=fixed,
            varying=varying,
            offset=offset,
            spread=None if self.spread is None else np.nan_to_num(self.spread),
        )

    def take(self, rows: Array | slice) -> "Linear":
        return self._replace(
            fixed=self.fixed[rows],
            varying=self.varying[rows],
            offset=self.offset[rows],
            spread=None if self.spread is None else self.spread[rows],
            groups=None if self.groups is None else self.groups[rows],
            errors=None if self.errors is None else self.errors[rows],
        )


@dataclass(frozen=True)
class Kriging:
    """Posterior draws, with the draw as the last axis."""

    reference: Reference | None
    factors: Sequence[Factor]
    predictors: Sequence[Coefficients]
    spread: Array | None = None  # γ, (columns, draws): the surfaces and the noise are exp(h'γ) times as wide
    ceiling: float | None = None  # on all but the offset
    leave_out: bool = False  # the points are sites, and each is predicted from the others

    @property
    def draws(self) -> int:
        return self.predictors[0].beta.shape[1]

    def read_by(self, quantity: Linear) -> list[Coefficients]:
        """Return the linear predictors of which a quantity consists."""
        own = (each for each in self.predictors if each.of.outcome == quantity.outcome)
        return [each for each in own if quantity.part in (None, each.of.part)]

    def widths(self, columns: Array) -> Array:
        return np.ones((1, 1)) if self.spread is None else np.exp(np.einsum("ij,jd->id", columns, self.spread))

    def roughly(self) -> "Kriging":
        """Return a quicker copy, for when only the mean and the variance over all draws are wanted."""
        return replace(self, factors=[replace(each, interpolation=each.rough) for each in self.factors])

    def unconditioned(self, count: int) -> "Kriging":
        """Return some of the draws of the parameters, with surfaces of which nothing has been seen."""
        some = np.unique(np.linspace(0, self.draws - 1, count).astype(int))
        predictors = [replace(each.take(some), drift=None, mixing=None) for each in self.predictors]
        spread = None if self.spread is None else self.spread[:, some]
        return Kriging(None, [each.unconditioned(some) for each in self.factors], predictors, spread, self.ceiling)

    def walk(
        self, points: Array, quantities: Sequence[Linear], values: int = _CHUNK_VALUES
    ) -> Iterator[tuple[slice, int, Array, Array]]:
        """Yield, for each chunk of points and each quantity, its mean and variance in each draw.

        The arrays are reused.
        """
        step = min(max(values // (self.draws * max(len(self.factors), 1)), _LEAST_CHUNK), _LARGEST_CHUNK)
        latent = np.empty((2, len(self.factors), step, self.draws), np.float32)
        out = np.empty((2, max(len(self.read_by(each)) for each in quantities), step, self.draws))
        used = {k for quantity in quantities for each in self.read_by(quantity) for k in each.used}
        for start in range(0, len(points), step):
            checkpoint()
            rows = slice(start, min(start + step, len(points)))
            count = rows.stop - start
            if self.reference is not None:
                where = (self.reference.others if self.leave_out else self.reference.around)(points[rows])
                for k in used:
                    self.factors[k].conditional(where, latent[0, k, :count], latent[1, k, :count])
            for number, quantity in enumerate(quantities):
                yield rows, number, *self._combine(quantity.take(rows), latent, out[:, :, :count])

    def _combine(self, quantity: Linear, latent: Array, out: Array) -> tuple[Array, Array]:
        """Return the quantity's means and variances, which are written into ``out``."""
        predictors, spread = self.read_by(quantity), [np.empty((out.shape[2], 0)), np.empty((0, self.draws))]
        if self.spread is not None and quantity.spread is not None:
            spread = [np.ascontiguousarray(each, float) for each in (quantity.spread, self.spread)]
        for own, means, variances in zip(predictors, *out):
            terms = [quantity.fixed[:, own.of.columns], quantity.varying[:, own.of.varying]]
            if own.spans and not quantity.coefficient:
                terms = [np.clip(each, *span) for each, span in zip(terms, own.spans)]
            noise = quantity.noise if own.of.last and quantity.noise is not None else np.zeros(self.draws)
            *terms, noise = (np.ascontiguousarray(x, float) for x in (*terms, quantity.offset * own.of.last, noise))
            given = *terms, own.beta, own.loading, own.used, noise, *spread, *latent
            linear_sums(*given, means, variances, lanes_for(self.draws))
            if own.groups is not None and quantity.groups is not None and quantity.groups.size:
                means += own.groups[quantity.groups].sum(axis=1)
            if own.forest_errors is not None and quantity.errors is not None:
                means += np.einsum("ij,jd->id", quantity.errors, own.forest_errors)
            if own.drift is not None and own.mixing is not None:
                variances += np.einsum("ij,jd->id", np.einsum("ik,kj->ij", terms[0], own.mixing) ** 2, own.drift)
            if self.ceiling is not None and not quantity.coefficient:
                means[:], variances[:] = normal_below(means, variances, self.ceiling + quantity.offset[:, None])
        means, variances = out[:, : len(predictors)] if len(predictors) > 1 else out[:, 0]
        return means, variances

    def joint(self, points: Array, quantities: Sequence[Linear], rng: Rng) -> list[tuple[Array, Array]]:
        """Return one joint draw of the surfaces per posterior draw: each quantity's values, and its remaining noise
        variance.
        """
        latent = np.zeros((2, len(self.factors), len(points), self.draws), np.float32)
        noisy = any(factor.nugget.any() for factor in self.factors)  # then plain draws hold the noise already
        smooth = noisy and all(quantity.noise is None for quantity in quantities)
        if self.factors:
            unique, inverse = np.unique(points, axis=0, return_inverse=True)
            where, order = Neighborhood(unique, unique, unique[:0], unique[:0]), np.arange(len(unique))
            if self.reference is not None:
                where, order = (self.reference.around(unique), order) if smooth else self.reference.in_sequence(unique)
            for k, factor in enumerate(self.factors):
                checkpoint()
                latent[0, k] = (factor.draw_without_nugget if smooth else factor.draw)(where, rng)[
                    np.argsort(order)[inverse]
                ]
        own = [quantity._replace(noise=None) if noisy else quantity for quantity in quantities]
        first = self.predictors[0]
        return self.given(latent, own, np.zeros(1) if first.drift is None else rng.standard_normal(first.beta.shape))

    def given(self, latent: Array, quantities: Sequence[Linear], white: Array) -> list[tuple[Array, Array]]:
        """Return what `joint` does, from drawn surfaces and the white noise of any steps that β has yet to take."""
        predictors = [
            own
            if own.drift is None or own.mixing is None
            else replace(own, beta=own.beta + own.mixing @ (np.sqrt(own.drift) * white), drift=None)
            for own in self.predictors
        ]
        settled, shape = replace(self, predictors=predictors), latent.shape[2:]
        return [settled._combine(each, latent, np.empty((2, len(self.read_by(each)), *shape))) for each in quantities]
