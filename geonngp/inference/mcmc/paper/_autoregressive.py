"""The Gibbs sampler of the autoregressive model."""

from typing import Any

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._target import State
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.block._latent import DRAW_TOLERANCE, LatentField
from geonngp.inference.mcmc.paper._dynamic import EXPENSIVE_STEPS, FIRST_STEP, DynamicChain
from geonngp.inference.mcmc.paper._innovations import Innovations, root_rows
from geonngp.inference.mcmc.paper._path import Path, Quadratic
from geonngp.inference.mcmc.proposals._walk import Walk
from geonngp.model._observations import Observations
from geonngp.model._problem import Basis, Problem
from geonngp.model.structures._dynamic import Autoregressive
from geonngp.nngp._graph import Graph
from geonngp.nngp._precision import Precision, padded
from geonngp.nngp.linalg._solver import System

_FIRST_ANOMALY_STEP = 0.02  # every period informs the anomaly's parameters, so they are tight
_FLAT = 1e-14  # of the largest precision: a direction with less has none


class _Lasting:
    """The static model, with the sites' lasting levels as data, their own effects as its nugget, and a shift of β."""

    def __init__(self, structure: Autoregressive, graph: Graph, carried: Array) -> None:
        (n, p), self.space, self._carried = carried.shape, structure.lasting, carried
        rows = Observations.of(np.zeros(n), carried, site=np.arange(n), varying=np.ones((n, 1)))
        self._problem = Problem(graph, rows, self.space, structure.model.families[0], np.zeros(p), np.zeros(p))
        self.field = LatentField(self._problem)

    def observe(
        self, point: Array, levels: Array, surface: Array, precision: Array, pull: Array
    ) -> tuple[GaussianTarget, State]:
        """Return the target, and its state with this ``surface``. The shift's prior has this precision and pull."""
        p, parameters, (sizes, axes) = len(pull), self.space.at(point)[0], np.linalg.eigh(precision)
        columns, kept = np.zeros((len(levels), padded(p + 1))), sizes > _FLAT * max(sizes[-1], 0)
        columns[:, :p], columns[:, p], roots = self._carried, levels, np.sqrt(sizes[kept])
        prior_rows = np.column_stack([(axes[:, kept] * roots).T, pull @ axes[:, kept] / roots])
        target = GaussianTarget.of(self._problem, Basis(np.zeros(p), np.eye(p), columns, prior_rows), self.field)
        stage = target.prepare(parameters)
        white = stage.system.whiten(surface[:, None, None] / parameters["loading"] - stage.means[..., p, None])
        return target, target.evaluate(parameters, stage, white)


class AutoregressiveChain(DynamicChain):
    most_sweeps = 8

    def __init__(self, structure: Autoregressive, graph: Graph, rng: Rng) -> None:
        super().__init__(structure, graph, rng)
        self._space, self._rho = structure.anomaly, structure.rho
        self._point = self._apart(np.append(self._space.start, ([self._rho.start()] if self._rho.free else [])))
        self._walk = Walk(_FIRST_ANOMALY_STEP * np.eye(len(self._point)))
        self._innovations = self._innovations_at(self._point)[0]
        self._static = _Lasting(structure, graph, self._carried)
        self._lasting_point, self._smooth = self._apart(self._static.space.start), np.zeros(len(graph))
        self._lasting_walk = Walk(FIRST_STEP * np.eye(len(self._lasting_point)))
        self._white_walks = [Walk(FIRST_STEP * np.eye(len(each))) for each in (self._point, self._lasting_point)]

    def _innovations_at(self, point: Array) -> tuple[Innovations, float]:
        """Return the innovations' covariance at a point, and its log-prior."""
        last = point[-1:] if self._rho.free else np.zeros(1)
        (parameters, log_prior), rho = self._space.at(point[: self._space.dimension]), float(self._rho.value(last)[0])
        roots = root_rows(self._graph, parameters.correlations(self._space.kernel)[0], parameters["loading"][0, 0])
        log_prior += self._rho.log_prior(last)[0]
        return Innovations(self._links, roots[..., None], rho, np.sqrt(max(1 - rho**2, 1e-30))), log_prior

    def _in_space(self, innovations: Innovations, weight: float = 1.0) -> Precision:
        """Return the precision of one period's innovations, times a weight."""
        weights, diagonal = innovations.roots[None, :, :-1, 0], innovations.roots[None, :, -1, 0]
        return Precision(self._graph.neighbors, -weights / diagonal[..., None], weight * diagonal**2)

    def update(self, adapt: bool) -> None:
        self._update_surface(adapt)
        self._update_path(adapt, lambda total, others: self._update_anomaly(total, others, adapt))
        self._update_levels()
        self._update_lasting(adapt)
        self._update_non_centred(adapt)

    def _update_anomaly(self, total: Array, others: Quadratic, adapt: bool) -> Quadratic:
        tried = {}

        def density(point: Array) -> float:
            innovations, log_prior = self._innovations_at(point)
            energy = self._surface_energy(innovations, total)
            tried[point.tobytes()] = innovations, energy
            return log_prior + Path(others.plus(energy)).log_integral

        self._point = self._walk.advance(self._point, density, EXPENSIVE_STEPS, self._rng, adapt)
        self._innovations, energy = tried[self._point.tobytes()]
        return energy

    def _update_levels(self) -> None:
        """Draw each site's lasting level, with level plus anomaly held fixed."""
        innovations, rng, n = self._innovations, self._rng, len(self._lasting)
        total, gains = self._surface + self._lasting[:, None], innovations.temporal(np.ones(self._shape[1]))
        prior = self._in_space(innovations, weight := float(gains @ gains))
        site_variance = self._static.space.at(self._lasting_point)[0]["noise"][0]
        average = (innovations.temporal(total) @ gains / weight)[:, None, None]
        right = prior.whiten_transposed(prior.whiten(average) + rng.standard_normal((n, 1, 1)))
        right[:, 0, 0] += self._smooth / site_variance + rng.standard_normal(n) / np.sqrt(site_variance)
        system = System(self._static.field.pattern, prior, np.full((n, 1, 1), 1 / site_variance))
        self._lasting = system.solve(right, DRAW_TOLERANCE)[:, 0, 0]
        self._surface, self.gave_up = total - self._lasting[:, None], system.gave_up

    def _update_lasting(self, adapt: bool) -> None:
        """Update the lasting surface's parameters, the surface, and a shift of β in all periods that the levels take
        up.
        """
        data = self._data_energy(self._uncarried)
        pull = (data.pull - np.einsum("tjk,tk->tj", data.diagonal, self._beta)).sum(axis=0)
        shift = data.diagonal.sum(axis=0), pull
        target, first = self._static.observe(self._lasting_point, self._lasting, self._smooth, *shift)
        tried: dict[bytes, State] = {}

        def density(point: Array) -> float:
            parameters, log_prior = target.space.at(point)
            state = target.try_state(parameters, first.latent) if tried else first
            if state is None:
                return -np.inf
            tried[point.tobytes()] = state
            return state.log_likelihood + log_prior

        self._lasting_point = self._lasting_walk.advance(
            self._lasting_point, density, EXPENSIVE_STEPS, self._rng, adapt
        )
        state = target.refresh(tried[self._lasting_point.tobytes()], self._rng)
        assert state.field is not None and state.gamma is not None
        self.gave_up |= target.gave_up(state)
        self._smooth = state.field[:, 0] * state.parameters["loading"][0, 0]
        self._beta, self._lasting = self._beta + state.gamma, self._lasting - self._carried @ state.gamma

    def _update_non_centred(self, adapt: bool) -> None:
        """Move the parameters of each surface with its whitened values fixed, and the sites' effects integrated out.

        Given its values, a surface that the data hardly see has a variance and a range that can only creep. These
        steps are free just there, so the two kinds are interwoven (Yu and Meng, 2011).
        """
        precisions, rng, static = self._precisions(), self._rng, self._static
        weights = self._by_cell(precisions)
        totals = self._by_cell(precisions * self._residuals()) + weights * (self._surface + self._lasting[:, None])
        per_site, lasting = weights.sum(axis=1), static.space.at(self._lasting_point)[0]
        periods, tried = self._shape[1], dict[bytes, Any]()
        white = np.pad(self._innovations.whiten(self._surface), [(0, 0), (0, padded(periods) - periods)])[:, None]
        white_smooth = static.field.prior(lasting).whiten(self._smooth[:, None, None] / lasting["loading"])

        def log_likelihood(surface: Array, smooth: Array, variance: float) -> float:
            pulls = totals - weights * (mean := surface + smooth[:, None])
            effects = pulls.sum(axis=1) ** 2 / (per_site + 1 / variance) - np.log1p(variance * per_site)
            return 0.5 * (np.vdot(mean, totals + pulls) + effects.sum())

        def of_anomaly(point: Array) -> float:
            innovations, log_prior = self._innovations_at(point)
            surface = innovations.accumulated(self._in_space(innovations).color(white)[:, 0, :periods])
            tried[point.tobytes()] = innovations, surface
            return log_prior + log_likelihood(surface, self._smooth, lasting["noise"][0])

        def of_lasting(point: Array) -> float:
            own, log_prior = static.space.at(point)
            smooth = own["loading"][0, 0] * static.field.prior(own).color(white_smooth)[:, 0, 0]
            tried[point.tobytes()] = smooth, own["noise"][0]
            return log_prior + log_likelihood(self._surface, *tried[point.tobytes()])

        self._point = self._white_walks[0].advance(self._point, of_anomaly, EXPENSIVE_STEPS, rng, adapt)
        self._innovations, self._surface = tried[self._point.tobytes()]
        self._lasting_point = self._white_walks[1].advance(self._lasting_point, of_lasting, 1, rng, adapt)
        self._smooth, variance = tried[self._lasting_point.tobytes()]
        pulls, precision = (
            (totals - weights * (self._surface + self._smooth[:, None])).sum(axis=1),
            per_site + 1 / variance,
        )
        self._lasting = self._smooth + pulls / precision + rng.standard_normal(len(pulls)) / np.sqrt(precision)

    def _process_record(self) -> dict[str, Array]:
        lasting = self._static.space.decode(self._lasting_point[None])
        anomaly = self._space.decode(self._point[None, : self._space.dimension])
        return Autoregressive.side_by_side(lasting, anomaly, np.array([[self._innovations.rho]])).one(0)

    def fields(self) -> Array:
        record = self._process_record()
        anomalies = self._surface.T * self._innovations.first / record["sd"][1]
        return np.vstack(
            [anomalies, self._smooth / record["sd"][0], (self._lasting - self._smooth) / np.sqrt(record["site"])]
        )
