"""Draws of the surfaces that are joint across periods, or along a further axis."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference._surfaces import Surfaces
from geonngp.inference.kriging._kriging import Linear


class Noise(NamedTuple):
    """Random numbers whose last two axes are places and draws.

    If they are ``shared``, every place has the same stratified ones, so a map has no speckle and no tile shows.
    """

    rng: Rng
    shared: bool = False

    def uniforms(self, *shape: int) -> Array:
        if not self.shared:
            return self.rng.random(shape)
        strata = self.rng.permuted(np.broadcast_to(np.arange(shape[-1]), (*shape[:-2], 1, shape[-1])), axis=-1)
        return np.broadcast_to((strata + 0.5) / shape[-1], shape)

    def normals(self, *shape: int) -> Array:
        if not self.shared:
            return self.rng.standard_normal(shape, np.float32)
        return np.broadcast_to(ndtri(self.uniforms(*shape[:-2], 1, shape[-1])).astype(np.float32), shape)


class LinkedSurfaces:
    """Each surface is drawn once at all the ``points``, which are in sets. Ask for their periods in rising order.

    With shared noise the sets are the same places, and each place is drawn on its own.
    """

    def __init__(self, surfaces: Surfaces, points: Sequence[Array], noise: Noise) -> None:
        self._surfaces, self._posterior, self._noise = surfaces, surfaces.posterior, noise
        if noise.shared:
            distinct = np.array(points if self._posterior.model.along else points[:1])
            self._where, self._shape = surfaces.reference.in_columns(distinct), distinct.shape[:2]
            rows = np.arange(len(points) * len(points[0])) % len(self._where.targets)
        else:
            distinct, inverse = np.unique(np.vstack(points), axis=0, return_inverse=True)
            self._where, order = surfaces.reference.in_sequence(distinct)
            self._shape, rows = (1, len(distinct)), np.argsort(order)[inverse]
        self._rows = np.split(rows, np.cumsum(list(map(len, points)))[:-1])
        self._whites: dict[Hashable, tuple[int, Array]] = {}
        self._lasting: dict[Hashable, Array] = {}

    def _carried(self, key: Hashable, period: int, fresh: Array) -> Array:
        """Correlate white noise with that which its surface had in the last period."""
        if key in self._whites:
            earlier, white = self._whites[key]
            kept = self._posterior.structure.persistence(self._posterior.kept, key, earlier, period)
            fresh = (kept * white + np.sqrt(np.maximum(1 - kept**2, 0)) * fresh).astype(np.float32)
        self._whites[key] = period, fresh
        return fresh

    def at(self, number: int, period: int, quantities: Sequence[Linear]) -> list[tuple[Array, Array]]:
        """Return each quantity's values at one set of the points, and its remaining noise variance."""
        kriging, rows = self._surfaces.at(period), self._rows[number]
        surfaces = self._posterior.structure.snapshot(self._posterior.kept, period).surfaces
        latent = np.zeros((2, len(surfaces), len(rows), kriging.draws), np.float32)
        for k, (surface, factor) in enumerate(zip(surfaces, kriging.factors)):
            checkpoint()
            if (values := self._lasting.get(surface)) is None:
                white = self._noise.normals(*self._shape, kriging.draws).reshape(-1, kriging.draws)
                if surface.field is None or surface.like is not None:
                    values = factor.colored(self._where, self._carried(surface.lineage, period, white))
                else:
                    values = self._lasting[surface] = factor.colored(self._where, white)
            latent[0, k] = values[rows]
        steps = self._noise.rng.standard_normal((first := kriging.predictors[0]).beta.shape)
        return kriging.given(latent, quantities, steps if first.drift is None else self._carried(None, period, steps))
