"""The chain of the random-walk structure."""

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc.paper._dynamic import CHEAP_STEPS, DynamicChain
from geonngp.inference.mcmc.paper._innovations import Innovations, root_rows
from geonngp.inference.mcmc.proposals._walk import Walks
from geonngp.model.structures._dynamic import RandomWalk
from geonngp.nngp._graph import Graph


class RandomWalkChain(DynamicChain):
    most_sweeps = 5

    def __init__(self, structure: RandomWalk, graph: Graph, rng: Rng) -> None:
        super().__init__(structure, graph, rng)
        self._space, count = structure.space, structure.field_count
        self._points = self._apart(np.tile(self._space.start, (count, 1)))
        self._walks, self._sweeps = [Walks(count) for _ in range(self._space.dimension)], 0
        self._innovations = self._innovations_at(self._points)

    def _innovations_at(self, points: Array) -> Innovations:
        parameters = self._space.decode(points)
        periods = (parameters.one(t) for t in range(len(points)))
        roots = [root_rows(self._graph, p.correlations(self._space.kernel)[0], p["loading"][0, 0]) for p in periods]
        return Innovations(self._links, np.stack(roots, axis=2), 1.0, 1.0)

    def update(self, adapt: bool) -> None:
        self._update_surface(adapt)
        self._update_path(adapt, lambda total, _: self._surface_energy(self._innovations, total))
        # The last coordinate is the variance, which needs no new weights; the others take turns.
        self._sweeps, dimension = self._sweeps + 1, self._space.dimension
        if self._space.loading.free.any():
            self._update_variances(adapt)
        if others := dimension - self._space.loading.free.sum():
            self._update_coordinate(self._sweeps % others, adapt)

    def _log_priors(self, points: Array) -> tuple[Array, Array]:
        parameters, log_priors = self._space.with_prior(points)
        return log_priors, parameters["loading"][:, 0, 0]

    def _update_variances(self, adapt: bool) -> None:
        before, n = self._log_priors(self._points)[1], len(self._surface)
        squares = (self._innovations.whiten(self._surface) ** 2).sum(axis=0) * before**2

        def density(column: Array) -> Array:
            log_priors, sd = self._log_priors(np.column_stack([self._points[:, :-1], column]))
            return log_priors - n * np.log(sd) - 0.5 * squares / sd**2

        self._points[:, -1] = self._walks[-1].advance(self._points[:, -1], density, True, CHEAP_STEPS, self._rng, adapt)
        self._innovations.roots[:] *= before / self._log_priors(self._points)[1]

    def _update_coordinate(self, k: int, adapt: bool) -> None:
        """Update one parameter of all periods at once, since given the surface they are independent."""
        tried: list[Innovations] = []

        def density(column: Array) -> Array:
            points = self._points.copy()
            points[:, k] = column
            tried.append(self._innovations_at(points) if tried else self._innovations)
            squares = (tried[-1].whiten(self._surface) ** 2).sum(axis=0)
            return self._log_priors(points)[0] + np.log(tried[-1].roots[:, -1]).sum(axis=0) - 0.5 * squares

        column = self._walks[k].advance(self._points[:, k], density, True, 1, self._rng, adapt)
        np.copyto(self._innovations.roots, tried[-1].roots, where=column != self._points[:, k])
        self._points[:, k] = column

    def _process_record(self) -> dict[str, Array]:
        parameters = self._space.decode(self._points)
        return {
            "sd": parameters["loading"][:, 0, 0],
            "rate": parameters["rate"][:, 0],
            "shape": parameters["shape"][:, 0],
        }

    def fields(self) -> Array:
        return (self._innovations.temporal(self._surface) / self._process_record()["sd"]).T
