"""The points that predictions are made from: the reference sites, and filler points in the gaps between them.

In a large gap the nearest sites all lie on one edge, so a map made from them alone has seams. Fillers carry the
surface across the gap. They depend on the fit alone, so a place gets one value however it is asked for.
"""

import numpy as np

from geonngp._types import Array
from geonngp.nngp._kernels import Correlation
from geonngp.nngp._search import Search, build_tree, farthest_first, nearest, unique_rows
from geonngp.nngp._weights import Neighborhood

_MOST_FILLERS = 8000
_FILLER_GAP = 2.0  # in typical distances to the fourth nearest site: smaller holes need no filler
_MARGIN = 0.05  # of the longer side, around the sites' bounding box
_CANDIDATES = 160_000
_SAME_PLACE = 1e-10  # of the extent


class Reference:
    """``usable`` marks the sites that others may depend on. Nearness is measured by ``metric``.

    A ``noisy`` site's value is not the surface's, so it does not settle a prediction there.
    """

    def __init__(
        self, sites: Array, usable: Array, metric: Correlation, neighbors: int, fill: bool, noisy: bool
    ) -> None:
        self._metric, self._along = metric, metric.along is not None
        self._space = sites.shape[1] - self._along  # 2 axes, or 3 on a sphere about the origin
        self._units = np.append(np.ones(self._space), [metric.along or 1.0] * self._along)
        self._neighbors, self._site_count = neighbors, len(sites)
        self._tolerance = -1.0 if noisy else _SAME_PLACE * float(np.ptp(sites[:, : self._space], axis=0).max())
        self._most_twins = (
            int(np.bincount(unique_rows(sites[:, : self._space])[2]).max()) if noisy or self._along else 1
        )
        self._leaves = None if usable.all() else build_tree(sites)
        self._set_points(sites, np.flatnonzero(usable))
        self.fillers = self.in_sequence(self._filler_points() if fill else sites[:0], ordered=True)[0]
        if len(self.fillers.targets):
            self._set_points(
                self.fillers.sources, np.append(self._index, np.arange(len(sites), len(self.fillers.sources)))
            )

    def _set_points(self, points: Array, index: Array) -> None:
        self.points, self._index = points, index.astype(np.uint32)
        self._search = Search(self._metric.scaled(points[index]), self._along)

    def _distances(self, targets: Array, rank: int = 1) -> Array:
        """Return the distance to the rank-th nearest usable point."""
        scaled = self._metric.scaled(targets)
        found = nearest(self._search.tree, scaled, min(rank, len(self._index)))[0][:, -1]
        return np.linalg.norm(self._metric.scaled(self.points[self._index[found]]) - scaled, axis=1)

    def _filler_points(self) -> Array:
        """Continue the maximin order over a fine grid, until the holes are small."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        margin = _MARGIN * (high - low).max()
        if margin == 0:
            return self.points[:0]
        count = min(_CANDIDATES, 100 * len(self.points))
        grid = _cap(self.points, count) if self._space == 3 else _box(low - margin, high + margin, count)
        gap = _FILLER_GAP * np.median(self._distances(self.points[:: len(self.points) // 5000 + 1], 5))
        tree = build_tree(self._metric.scaled(grid))
        return grid[farthest_first(tree, self._distances(grid), _MOST_FILLERS, gap)]

    def around(self, targets: Array) -> Neighborhood:
        """Return each target's nearest points. At a site, that is the site alone."""
        found, counts = self._search(self._metric.scaled(targets), min(self._neighbors, len(self._index)))
        found = self._index[found]
        site = found[:, 0].copy() if self._leaves is None else nearest(self._leaves, targets, 1)[0][:, 0]
        found.sort(axis=1)
        return self._snapped(Neighborhood(self.points, np.ascontiguousarray(targets), found, counts), site)

    def others(self, sites: Array) -> Neighborhood:
        """Find neighbours as `around` does, but among the other places. Noisy sites may share their place."""
        width = min(self._neighbors + self._most_twins, len(self._index))
        found = self._index[self._search(self._metric.scaled(sites), width)[0]]
        own = (self.points[found] == sites[:, None])[..., : self._space].all(axis=2)
        found = np.take_along_axis(found, np.argsort(own, axis=1, kind="stable"), axis=1)[
            :, : min(self._neighbors, width - 1)
        ]
        counts = np.minimum(width - own.sum(axis=1), found.shape[1]).astype(np.int32)
        found = np.where(np.arange(found.shape[1]) < counts[:, None], found, 0).astype(np.uint32)
        return Neighborhood(self.points, np.ascontiguousarray(sites), found, counts)

    def _snapped(self, where: Neighborhood, site: Array) -> Neighborhood:
        there = np.abs((where.sources[site] - where.targets) * self._units).max(axis=1) <= self._tolerance
        where.neighbors[there], where.counts[there] = 0, 1
        where.neighbors[there, 0] = site[there]
        return where

    def in_sequence(self, targets: Array, ordered: bool = False) -> tuple[Neighborhood, Array]:
        """Return targets in maximin order, each with its nearest among the points and the earlier targets; and that
        order.
        """
        order = np.arange(len(targets))
        if not ordered and len(targets):
            order = farthest_first(build_tree(self._metric.scaled(targets)), self._distances(targets), len(targets))
        sources = np.vstack([self.points, targets[order]])
        index = np.append(self._index, len(self.points) + np.arange(len(targets))).astype(np.uint32)
        scaled, width = self._metric.scaled(sources[index]), min(self._neighbors, len(index))
        search = Search(scaled, self._along) if len(targets) else self._search
        found, counts = search(scaled[len(self._index) :], width, np.arange(len(self._index), len(index)))
        found = np.where(np.arange(width) < counts[:, None], index[found], 0).astype(np.uint32)
        site = found[:, 0].copy() if self._leaves is None else nearest(self._leaves, targets[order], 1)[0][:, 0]
        return self._snapped(Neighborhood(sources, sources[len(self.points) :], found, counts), site), order

    def in_columns(self, targets: Array) -> Neighborhood:
        """Find neighbours as `around` does, for (steps, places, axes). A place's earlier steps are neighbours too."""
        steps, count = targets.shape[:2]
        where = self.around(targets.reshape(steps * count, -1))
        step, place = np.divmod(np.arange(steps * count), count)
        earlier = np.where(where.counts > 1, step, 0)  # a site settles its own value
        found, rows = np.pad(where.neighbors, ((0, 0), (0, steps - 1))), np.arange(steps * count)
        for k in range(steps - 1):
            own = rows[earlier > k]
            found[own, where.counts[own] + k] = len(self.points) + k * count + place[own]
        sources, counts = np.vstack([self.points, where.targets]), (where.counts + earlier).astype(np.int32)
        return Neighborhood(sources, where.targets, found, counts)

    def probes(self, count: int) -> Neighborhood:
        """Return typical places to predict at: between sites, and anywhere in and around their bounding box."""
        rng, sites = np.random.default_rng(0), self.points[: self._site_count]
        near = sites[rng.integers(len(sites), size=count // 2)]
        near = near + rng.normal(size=near.shape) * self._distances(near, 4)[:, None] / self._units
        extent = np.ptp(sites, axis=0) + 0.1 * np.ptp(sites * self._units, axis=0).max() / self._units
        anywhere = (sites.min(axis=0) + sites.max(axis=0)) / 2 + extent * rng.uniform(-0.65, 0.65, near.shape)
        targets = np.vstack([near, anywhere])
        if self._space == 3:
            targets[:, :3] *= np.linalg.norm(sites[0, :3]) / np.linalg.norm(targets[:, :3], axis=1, keepdims=True)
        return self.around(targets)


def _box(low: Array, high: Array, count: int) -> Array:
    step = np.sqrt(np.prod(high - low) / count)
    return np.stack(np.meshgrid(*(np.arange(a, b, step) for a, b in zip(low, high))), axis=-1).reshape(-1, 2)


def _cap(points: Array, count: int) -> Array:
    """Return a Fibonacci lattice on the part of the sphere around the points."""
    radius, frame = np.linalg.norm(points[0]), np.linalg.qr(points.mean(axis=0)[:, None], "complete")[0]
    frame *= np.sign(points.mean(axis=0) @ frame[:, 0]) or 1.0
    reach = min(np.arccos(np.clip((points @ frame[:, 0]).min() / radius, -1, 1)) * (1 + 2 * _MARGIN), np.pi)
    drop = 2 * np.sin(reach / 2) ** 2 * (np.arange(count) + 0.5) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(drop * (2 - drop))
    return radius * np.column_stack([1 - drop, ring * np.cos(turn), ring * np.sin(turn)]) @ frame.T
