"""The paper's dynamic model: u_t = u_(t-1) + w_t, with σ², τ² and φ for each period."""

from dataclasses import replace

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.sampling._coordinates import variance
from geonngp.sampling._dynamic._chain import DynamicChain, DynamicProblem
from geonngp.sampling._dynamic._innovations import Innovations, root_rows
from geonngp.sampling._parameters import ParameterSpace
from geonngp.sampling._priors import Distribution
from geonngp.sampling._walk import Walks


class RandomWalkChain(DynamicChain):
    most_sweeps = 5
    prior_fields = {"beta", "tau2", "sigma2", "phi", "range", "nu", "drift"}

    def __init__(self, problem: DynamicProblem, rng: Rng) -> None:
        priors, count = problem.priors, len(problem.periods)
        if not isinstance(priors.tau2, Distribution | None):
            raise InputError("A random walk takes one prior on tau2, for every period. Give one distribution.")
        super().__init__(problem, rng, [variance("tau2", priors.tau2, problem.scales.noise[0])] * count)
        self._space = ParameterSpace(replace(problem.scales, outcomes=[]), replace(priors, tau2=None), problem.kernel)
        self._points = self._apart(np.tile(self._space.start(), (count, 1)))
        self._walks, self._sweeps = [Walks(count) for _ in range(self._space.dimension)], 0
        self._innovations = self._innovations_at(self._points)

    def _innovations_at(self, points: Array) -> Innovations:
        parameters = self._space.decode(points)
        periods = (parameters.one(t) for t in range(len(points)))
        roots = [
            root_rows(self._problem.graph, p.correlations(self._space.kernel)[0], p.loading[0, 0]) for p in periods
        ]
        return Innovations(self._links, np.stack(roots, axis=2), 1.0, 1.0)

    def sweep(self, adapt: bool) -> None:
        self._update_surface(adapt)
        self._update_path(adapt, lambda total, _: self._surface_energy(self._innovations, total))
        # The last coordinate is the variance, which needs no new weights; the others take turns.
        self._sweeps, dimension = self._sweeps + 1, self._space.dimension
        if self._space.variance_is_free:
            self._update_variances(adapt)
        if others := dimension - self._space.variance_is_free:
            self._update_coordinate(self._sweeps % others, adapt)

    def _log_priors(self, points: Array) -> tuple[Array, Array]:
        parameters = self._space.decode(points)
        return self._space.log_prior(points, parameters), parameters.loading[:, 0, 0]

    def _update_variances(self, adapt: bool) -> None:
        before, n = self._log_priors(self._points)[1], len(self._surface)
        squares = (self._innovations.whiten(self._surface) ** 2).sum(axis=0) * before**2

        def density(column: Array) -> Array:
            log_priors, sd = self._log_priors(np.column_stack([self._points[:, :-1], column]))
            return log_priors - n * np.log(sd) - 0.5 * squares / sd**2

        self._points[:, -1] = self._walks[-1].advance(self._points[:, -1], density, True, 3, self._rng, adapt)
        self._innovations.roots[:] *= before / self._log_priors(self._points)[1]

    def _update_coordinate(self, k: int, adapt: bool) -> None:
        """Given the surface the periods are independent, so all step at once."""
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
        return {"sd": parameters.loading[:, 0, 0], "rate": parameters.rate[:, 0], "shape": parameters.shape[:, 0]}

    def fields(self) -> Array:
        return (self._innovations.temporal(self._surface) / self._process_record()["sd"]).T

    def prior_draws(self) -> dict[str, Array]:
        draws = self._space.prior_draws(self._rng)
        parts = {"sd": draws.loading[:, 0], "rate": draws.rate, "shape": draws.shape}
        return super().prior_draws() | {name: np.tile(part, self._shape[1]) for name, part in parts.items()}
