"""Posterior draws of one latent surface, and kriging from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.kriging._reference import Reference
from geonngp.inference.kriging._sums import krige
from geonngp.nngp._graph import build_graph
from geonngp.nngp._kernels import Correlation, Kernel
from geonngp.nngp._precision import nngp_precision
from geonngp.nngp._weights import Neighborhood, neighbor_weights

_TOLERANCE = 0.003  # root mean square error of interpolated weights, in conditional standard deviations
_ROUGH_TOLERANCE = 0.1  # of a typical draw. The mean over all draws is then within about 0.03, and their sd within 2%
_MOST_NODES = 64
_PROBES, _MOST_PROBES = 48, 144  # so many nodes would overfit the few probes, and be off by 3% of an sd elsewhere
_UNSEEN_NEIGHBORS = 20
_SLOWEST = 1e-9  # stands in for the rate of a surface that lasts


class Interpolation(NamedTuple):
    """Every draw's weights and variance, as linear combinations of those of a few of the draws."""

    nodes: tuple[Correlation, ...]
    weights: Array  # float32, (nodes, draws)
    variances: Array  # likewise


@dataclass(frozen=True)
class Factor:
    """A surface of unit variance. Each array has a last axis of draws, apart from ``anisotropy``: (draws, 2).

    ``values`` holds the sites and ``extra`` the points added after them. Without values it is a surface of which
    nothing has been seen, such as next month's weather.
    """

    kernel: Kernel
    rate: Array
    shape: Array
    anisotropy: Array
    nugget: Array  # of the response model, in which the values are noisy
    values: Array | None
    extra: Array | None = None
    interpolation: Interpolation | None = None
    along: Array | None = None  # the rate on the last axis, if that is not of space
    rough: Interpolation | None = None  # from fewer nodes: its errors cancel in the moments over all draws

    def correlation(self, draw: int) -> Correlation:
        anisotropy = (float(self.anisotropy[draw, 0]), float(self.anisotropy[draw, 1]))
        nugget = float(self.nugget[draw]) + self.kernel.jitter
        return Correlation(
            self.kernel,
            float(self.rate[draw]),
            float(self.shape[draw]),
            anisotropy,
            nugget,
            None if self.along is None else float(self.along[draw]),
        )

    def unconditioned(self, draws: Array) -> "Factor":
        """Return some draws of the parameters, with a surface of which nothing has been seen."""
        rate, along = self.rate[draws], None if self.along is None else self.along[draws]
        return Factor(self.kernel, rate, self.shape[draws], self.anisotropy[draws], 0 * rate, None, along=along)

    @cached_property
    def _stores(self) -> tuple[Array, Array]:
        assert self.values is not None
        return self.values, self.values[:0] if self.extra is None else self.extra

    def _rows(self, points: Array) -> Array:
        values, extra = self._stores
        rows, added = values[np.minimum(points, len(values) - 1)], points >= len(values)
        rows[added] = extra[points[added] - len(values)]
        return rows

    def _interpolated(self, reference: Reference, count: int = _PROBES) -> "Factor":
        """Choose draws as nodes, greedily, until they reproduce every draw's kriging at the probe points."""
        draws, probes = len(self.rate), reference.probes(count)
        results = [neighbor_weights(probes, self.correlation(draw)) for draw in range(draws)]
        weights, variances = (np.array(part) for part in zip(*results))
        level = np.exp(
            np.log(variances).mean(axis=1)
        )  # a slower decay comes with a larger variance: compare relatively
        typical = np.median(variances / level[:, None], axis=0)
        # Weights matter only through what they make of real surfaces.
        some = np.arange(0, draws, max(draws // 6, 1))
        sample = self._rows(probes.neighbors)[..., some] / np.sqrt(level[some])
        means = (np.einsum("dpm,pms->dps", weights, sample) / np.sqrt(typical)[:, None]).reshape(draws, -1)
        relative = 0.5 * variances / level[:, None] / typical
        table = np.hstack([means / np.sqrt(means.shape[1]), relative / np.sqrt(relative.shape[1])])
        nodes, rest = [int(np.argsort(self.rate)[draws // 2])], table - table[np.argsort(self.rate)[draws // 2]]
        differences, few = rest.copy(), 1
        while len(nodes) < _MOST_NODES and (errors := np.linalg.norm(rest, axis=1)).max() > _TOLERANCE:
            few += np.sqrt(np.mean(errors**2)) > _ROUGH_TOLERANCE
            nodes.append(int(errors.argmax()))
            direction = rest[nodes[-1]] / errors.max()
            rest -= np.outer(rest @ direction, direction)
        if len(nodes) == _MOST_NODES and count < _MOST_PROBES:
            return self._interpolated(reference, _MOST_PROBES)

        def among(own: list[int]) -> Interpolation:
            fractions = np.linalg.lstsq(differences[own[1:]].T, differences.T)[0]
            fractions = np.vstack([1 - fractions.sum(axis=0), fractions])
            tables = (np.ascontiguousarray(x, np.float32) for x in (fractions, fractions * level / level[own, None]))
            return Interpolation(tuple(map(self.correlation, own)), *tables)

        return replace(self, interpolation=among(nodes), rough=among(nodes[:few]))

    def _node_weights(self, where: Neighborhood) -> tuple[Array, Array]:
        assert self.interpolation is not None
        count = len(self.interpolation.nodes)
        weights, variances = np.empty((count, *where.neighbors.shape)), np.empty((count, len(where.targets)))
        for k, node in enumerate(self.interpolation.nodes):
            neighbor_weights(where, node, (weights[k], variances[k]))
        return weights.astype(np.float32), variances.astype(np.float32)

    def conditional(self, where: Neighborhood, means: Array, variances: Array) -> None:
        """Write the mean and variance at each target given each draw, into float32 arrays (targets, draws)."""
        if self.values is None or self.interpolation is None:
            means[:], variances[:] = 0, 1
            return
        fractions = self.interpolation.weights, self.interpolation.variances
        krige(where.neighbors, *self._node_weights(where), *fractions, *self._stores, means, variances)
        if self.nugget.any():
            np.maximum(variances - self.nugget, 0, out=variances)

    def draw(self, where: Neighborhood, rng: Rng) -> Array:
        """Return a draw at each target in turn, (targets, draws). Targets may be the neighbours of later ones."""
        return self.colored(where, rng.standard_normal((len(where.targets), len(self.rate)), np.float32))

    def draw_without_nugget(self, where: Neighborhood, rng: Rng) -> Array:
        """Draw the surface beneath noisy values, jointly. Here no target is a neighbour.

        A surface and noise are simulated, and corrected by kriging their difference from the real values (Matheron).
        """
        used, neighbors = np.unique(where.neighbors, return_inverse=True)
        places, place = np.unique(np.vstack([where.sources[used], where.targets]), axis=0, return_inverse=True)
        white = rng.standard_normal((len(places) + len(used), len(self.rate)), np.float32)
        surface = replace(self, nugget=0 * self.nugget)._unseen(places, white[: len(places)])[place]
        gaps = self._rows(used) - surface[: len(used)] - np.sqrt(self.nugget, dtype=np.float32) * white[len(places) :]
        own = where._replace(
            sources=where.sources[used], neighbors=neighbors.reshape(where.neighbors.shape).astype(np.uint32)
        )
        means, variances = np.empty((2, len(where.targets), len(self.rate)), np.float32)
        replace(self, values=gaps, extra=None).conditional(own, means, variances)
        return surface[len(used) :] + means

    def colored(self, where: Neighborhood, noise: Array) -> Array:
        """Turn white noise into a `draw`."""
        if self.values is None:
            return self._unseen(where.targets, noise)
        assert self.interpolation is not None
        values, old = self._stores
        extra = np.concatenate([old, noise])
        fractions = self.interpolation.weights, self.interpolation.variances
        krige(where.neighbors, *self._node_weights(where), *fractions, values, extra, extra[len(old) :], extra[:0])
        return extra[len(old) :]

    def _unseen(self, points: Array, noise: Array) -> Array:
        axis_scale = None if self.along is None else max(float(np.median(self.along / self.rate)), _SLOWEST)
        graph, position = build_graph(points, _UNSEEN_NEIGHBORS, axis_scale=axis_scale)
        columns = [
            nngp_precision(graph, [self.correlation(draw)]).color(white.astype(float).reshape(-1, 1, 1)).ravel()
            for draw, white in enumerate(noise.T)
        ]
        return np.array(columns, np.float32).T[position]

    def filled(self, reference: Reference, rng: Rng) -> "Factor":
        """Return a copy with values at the reference's fillers, and with nodes that suit its neighbourhoods."""
        if self.values is None:
            return self
        fillers, draws = reference.fillers, len(self.rate)
        if not len(fillers.targets):
            return self._interpolated(reference)
        # Draws with like parameters get opposite noise, so that it cancels from the mean instead of blotching it.
        half = rng.standard_normal((len(fillers.targets), (draws + 1) // 2), np.float32)
        half /= np.sqrt((half**2).mean(axis=1, keepdims=True))
        noise = np.empty((len(half), draws), np.float32)
        noise[:, np.argsort(self.rate, kind="stable")] = np.stack([half, -half], axis=2).reshape(len(half), -1)[
            :, :draws
        ]
        # The nodes are chosen on real surfaces, so the fillers get a rough draw from one node first.
        ones = np.ones((1, draws), np.float32)
        rough = replace(
            self, interpolation=Interpolation((self.correlation(int(np.argsort(self.rate)[draws // 2])),), ones, ones)
        )
        nodes = replace(self, extra=rough.colored(fillers, noise))._interpolated(reference)
        return replace(nodes, extra=replace(nodes, extra=None).colored(fillers, noise))
