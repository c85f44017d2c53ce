"""The chain of the autoregressive structure."""

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._columns import combine
from geonngp.linalg._factor import Pattern
from geonngp.linalg._solver import System
from geonngp.model._data import Observations
from geonngp.model._problem import Basis, Problem
from geonngp.model.structures._autoregressive import Autoregressive
from geonngp.process._graph import Graph
from geonngp.process._precision import Precision, padded
from geonngp.sampling._target import State, contrast
from geonngp.sampling.proposals._walk import Walk
from geonngp.sampling.samplers.block._base import DRAW_TOLERANCE, BlockTarget
from geonngp.sampling.samplers.dynamic._chain import DEAR_STEPS, FIRST_STEP, DynamicChain
from geonngp.sampling.samplers.dynamic._innovations import Innovations, root_rows
from geonngp.sampling.samplers.dynamic._path import Path, Quadratic

_FIRST_ANOMALY_STEP = 0.02  # every period informs the anomaly's parameters, so they are tight


class _LastingTarget(BlockTarget):
    """The static model, with the sites' lasting levels as data, their own effects as its nugget, and a shift of β."""

    def __init__(self, structure: Autoregressive, graph: Graph, carried: Array) -> None:
        n, p = carried.shape
        rows = Observations.of(np.zeros(n), carried, site=np.arange(n), varying=np.ones((n, 1)))
        columns = np.zeros((n, padded(p + 1)))
        columns[:, :p] = carried
        static = Problem(graph, rows, structure.lasting, structure.spec.families[0], np.zeros(p), np.zeros(p))
        super().__init__(static, Basis(np.zeros(p), np.eye(p), columns, np.zeros((0, p + 1))))

    def observe(self, point: Array, levels: Array, surface: Array, precision: Array, pull: Array) -> State:
        """The state that has this ``surface`` and no shift. The shift's prior has this precision and pull."""
        p, parameters = len(pull), self.space.at(point)[0]
        self._columns[:, p] = levels
        self._prior_gram[:p, :p], self._prior_gram[p, :p], self._prior_gram[:p, p] = precision, pull, pull
        self._prior_gram[p, p] = pull @ np.linalg.lstsq(precision, pull)[0]
        stage = self.prepare(parameters)
        mean = combine(stage.means, contrast(np.zeros(p), self._columns.shape[1]))
        return self.evaluate(
            parameters, stage, stage.system.whiten(surface[:, None, None] / parameters["loading"] - mean)
        )


class AutoregressiveChain(DynamicChain):
    most_sweeps = 8

    def __init__(self, structure: Autoregressive, graph: Graph, rng: Rng) -> None:
        super().__init__(structure, graph, rng)
        self._space, self._rho = structure.anomaly, structure.rho
        self._point = self._apart(np.append(self._space.start, ([self._rho.start()] if self._rho.free else [])))
        self._walk = Walk(_FIRST_ANOMALY_STEP * np.eye(len(self._point)))
        self._innovations = self._innovations_at(self._point)[0]
        self._target, self._pattern = _LastingTarget(structure, graph, self._carried), Pattern(graph)
        self._lasting_point, self._smooth = self._apart(self._target.space.start), np.zeros(len(graph))
        self._lasting_walk = Walk(FIRST_STEP * np.eye(len(self._lasting_point)))

    def _innovations_at(self, point: Array) -> tuple[Innovations, float]:
        """And the log-prior."""
        own, last = point[None, : self._space.dimension], point[-1:] if self._rho.free else np.zeros(1)
        parameters, rho = self._space.decode(own), float(self._rho.value(last)[0])
        roots = root_rows(
            self._graph, parameters.one(0).correlations(self._space.kernel)[0], parameters["loading"][0, 0, 0]
        )
        log_prior = self._space.log_prior(own, parameters)[0] + self._rho.log_prior(last)[0]
        return Innovations(self._links, roots[..., None], rho, np.sqrt(max(1 - rho**2, 1e-30))), log_prior

    def sweep(self, adapt: bool) -> None:
        self._update_surface(adapt)
        self._update_path(adapt, lambda total, others: self._update_anomaly(total, others, adapt))
        self._update_levels()
        self._update_lasting(adapt)

    def _update_anomaly(self, total: Array, others: Quadratic, adapt: bool) -> Quadratic:
        tried = {}

        def density(point: Array) -> float:
            innovations, log_prior = self._innovations_at(point)
            energy = self._surface_energy(innovations, total)
            tried[point.tobytes()] = innovations, energy
            return log_prior + Path(others.plus(energy)).log_integral

        self._point = self._walk.advance(self._point, density, DEAR_STEPS, self._rng, adapt)
        self._innovations, energy = tried[self._point.tobytes()]
        return energy

    def _update_levels(self) -> None:
        """Each site's lasting level, with level plus anomaly held fixed."""
        innovations, rng, n = self._innovations, self._rng, len(self._lasting)
        total, gains = self._surface + self._lasting[:, None], innovations.temporal(np.ones(self._shape[1]))
        roots, weight = innovations.roots[..., 0], gains @ gains
        prior = Precision(
            self._graph.neighbors, -(roots[:, :-1] / roots[:, -1:])[None], weight * roots[None, :, -1] ** 2
        )
        site_variance = self._target.space.at(self._lasting_point)[0]["noise"][0]
        average = (innovations.temporal(total) @ gains / weight)[:, None, None]
        right = prior.whiten_transposed(prior.whiten(average) + rng.standard_normal((n, 1, 1)))
        right[:, 0, 0] += self._smooth / site_variance + rng.standard_normal(n) / np.sqrt(site_variance)
        system = System(self._pattern, prior, np.full((n, 1, 1), 1 / site_variance))
        self._lasting = system.solve(right, DRAW_TOLERANCE)[:, 0, 0]
        self._surface, self._gave_up = total - self._lasting[:, None], system.gave_up

    def _update_lasting(self, adapt: bool) -> None:
        """The lasting surface's parameters, the surface, and a shift of β in all periods that the levels take up."""
        data, target = self._data_energy(self._uncarried), self._target
        pull = (data.pull - np.einsum("tjk,tk->tj", data.diagonal, self._beta)).sum(axis=0)
        first = target.observe(self._lasting_point, self._lasting, self._smooth, data.diagonal.sum(axis=0), pull)
        tried: dict[bytes, State] = {}

        def density(point: Array) -> float:
            parameters, log_prior = target.space.at(point)
            state = target.try_state(parameters, first.latent) if tried else first
            if state is None:
                return -np.inf
            tried[point.tobytes()] = state
            return state.log_likelihood + log_prior

        self._lasting_point = self._lasting_walk.advance(self._lasting_point, density, DEAR_STEPS, self._rng, adapt)
        state = target.refresh(tried[self._lasting_point.tobytes()], self._rng)
        assert state.field is not None and state.gamma is not None
        self._gave_up |= target.unsolved(state)
        self._smooth = state.field[:, 0] * state.parameters["loading"][0, 0]
        self._beta, self._lasting = self._beta + state.gamma, self._lasting - self._carried @ state.gamma

    def _process_record(self) -> dict[str, Array]:
        lasting = self._target.space.decode(self._lasting_point[None])
        anomaly = self._space.decode(self._point[None, : self._space.dimension])
        return Autoregressive.side_by_side(lasting, anomaly, np.array([[self._innovations.rho]])).one(0)

    def fields(self) -> Array:
        record = self._process_record()
        anomalies = self._surface.T * self._innovations.first / record["sd"][1]
        return np.vstack(
            [anomalies, self._smooth / record["sd"][0], (self._lasting - self._smooth) / np.sqrt(record["site"])]
        )
