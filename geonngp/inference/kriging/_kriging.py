"""Kriging from posterior draws. A point and a pixel both go through `Kriging.walk`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.kriging._factor import Factor
from geonngp.inference.kriging._linear_sums import lanes_for, linear_sums
from geonngp.inference.kriging._reference import Reference
from geonngp.model.families._predictive import Predictive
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
    part: int | None = None  # of a family that has several, if only that one is wanted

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
    loading: Array  # (q, factors, draws): w = loading · factors
    beta: Array  # (p, draws)
    drift: Array  # (p, draws): in a forecast, the variances of independent steps that β has yet to take
    mixing: Array | None = None  # (p, p), from those steps to β; None outside a forecast
    leave_out: bool = False  # the points are sites, and each is predicted from the others
    parts: int = 1  # with several, β and the loading hold each in turn, and results have a leading axis of them
    spans: Sequence[Array] = ()  # within which the last part's x and z are held: each (2, terms)
    spread: Array | None = None  # γ, (columns, draws): the surfaces and the noise are exp(h'γ) times as wide
    groups: Array | None = None  # the effects of those that are not in β, (groups, draws)
    error_effects: Array | None = None  # what the errors of forests are multiplied by, (parts, trees, draws)
    ceiling: float | None = None  # on all but the offset

    @property
    def draws(self) -> int:
        return self.beta.shape[1]

    @cached_property
    def _used(self) -> list[Array]:
        """Return the factors that each part loads on."""
        return [np.flatnonzero(each.any(axis=(0, 2))) for each in np.split(self.loading, self.parts)]

    def _parts_of(self, quantity: Linear) -> Sequence[int]:
        return range(self.parts) if quantity.part is None else [quantity.part]

    def widths(self, columns: Array) -> Array:
        return np.ones((1, 1)) if self.spread is None else np.exp(np.einsum("ij,jd->id", columns, self.spread))

    def unconditioned(self, count: int) -> "Kriging":
        """Return some of the draws of the parameters, with surfaces of which nothing has been seen."""
        some = np.unique(np.linspace(0, self.draws - 1, count).astype(int))
        factors = [
            Factor(
                f.kernel,
                f.rate[some],
                f.shape[some],
                f.anisotropy[some],
                0 * some,
                None,
                along=None if f.along is None else f.along[some],
            )
            for f in self.factors
        ]
        loading, beta, drift = (part[..., some].copy() for part in (self.loading, self.beta, self.drift))
        spread, groups = (None if part is None else part[:, some] for part in (self.spread, self.groups))
        own = replace(self, reference=None, factors=factors, loading=loading, beta=beta, drift=drift, mixing=None)
        return replace(own, leave_out=False, spread=spread, groups=groups)

    def walk(
        self, points: Array, quantities: Sequence[Linear], values: int = _CHUNK_VALUES
    ) -> Iterator[tuple[slice, int, Array, Array]]:
        """Yield, for each chunk of points and each quantity, its mean and variance in each draw.

        The arrays are reused.
        """
        step = min(max(values // (self.draws * max(len(self.factors), 1)), _LEAST_CHUNK), _LARGEST_CHUNK)
        latent = np.empty((2, len(self.factors), step, self.draws), np.float32)
        out = np.empty((2, self.parts, step, self.draws))
        used = {k for quantity in quantities for part in self._parts_of(quantity) for k in self._used[part]}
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
        """Return the quantity's means and variances. Its offset and its noise belong to the last part."""
        terms, none = [np.ascontiguousarray(part, float) for part in quantity[:3]], np.zeros(self.draws)
        noises = [none] * (self.parts - 1) + [none if quantity.noise is None else np.ascontiguousarray(quantity.noise)]
        spread = [np.empty((out.shape[2], 0)), np.empty((0, self.draws))]
        if self.spread is not None and quantity.spread is not None:
            spread = [np.ascontiguousarray(part, float) for part in (quantity.spread, self.spread)]
        wanted, lanes = self._parts_of(quantity), lanes_for(self.draws)
        for k in wanted:
            beta, loading = (np.split(each, self.parts)[k] for each in (self.beta, self.loading))
            if self.spans and k == self.parts - 1 and not quantity.coefficient:
                terms[:2] = [np.clip(part, *span) for part, span in zip(terms, self.spans)]
            terms[2] = np.ascontiguousarray(quantity.offset * (k == self.parts - 1), float)
            linear_sums(*terms, beta, loading, self._used[k], noises[k], *spread, *latent, *out[:, k], lanes)
            if self.groups is not None and quantity.groups is not None and quantity.groups.size:
                out[0, k] += np.split(self.groups, self.parts)[k][quantity.groups].sum(axis=1)
            if self.error_effects is not None and quantity.errors is not None:
                out[0, k] += np.einsum("ij,jd->id", quantity.errors, self.error_effects[k])
            if self.mixing is not None:
                out[1, k] += np.einsum(
                    "ij,jd->id", np.einsum("ik,kj->ij", quantity.fixed, self.mixing) ** 2, self.drift
                )
            if self.ceiling is not None and not quantity.coefficient:
                out[:, k] = normal_below(out[0, k], out[1, k], self.ceiling + quantity.offset[:, None])
        return (out[0], out[1]) if len(wanted) > 1 else (out[0, wanted[0]], out[1, wanted[0]])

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
        return self.given(latent, own, np.zeros(1) if self.mixing is None else rng.standard_normal(self.beta.shape))

    def given(self, latent: Array, quantities: Sequence[Linear], white: Array) -> list[tuple[Array, Array]]:
        """Return what `joint` does, from drawn surfaces and the white noise of any steps that β has yet to take."""
        steps = 0.0 if self.mixing is None else self.mixing @ (np.sqrt(self.drift) * white)
        settled = replace(self, beta=self.beta + steps, mixing=None)
        return [settled._combine(each, latent, np.empty((2, self.parts, *latent.shape[2:]))) for each in quantities]
