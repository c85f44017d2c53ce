"""The default dynamic model: a lasting surface, an effect of each site, and an anomaly a_t = ρ a_(t-1) + w_t."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array, Rng
from geonngp.process._precision import Precision, padded
from geonngp.sampling._block import DRAW_TOLERANCE, BlockTarget, combine
from geonngp.sampling._coordinates import scalar, variance
from geonngp.sampling._dynamic._chain import DynamicChain, DynamicProblem
from geonngp.sampling._dynamic._innovations import Innovations, root_rows
from geonngp.sampling._dynamic._path import Path, Quadratic
from geonngp.sampling._families import FAMILIES
from geonngp.sampling._parameters import Parameters, ParameterSpace
from geonngp.sampling._priors import Priors, Uniform, per_name
from geonngp.sampling._problem import Basis, Observations, Problem
from geonngp.sampling._solver import System, find_pattern
from geonngp.sampling._target import State, contrast
from geonngp.sampling._walk import Walk

PARTS = ("lasting", "anomaly")


def _part_priors(priors: Priors, part: int) -> dict[str, object]:
    return {name: per_name(priors, name, PARTS)[part] for name in ("sigma2", "phi", "range", "nu")}


class _LastingTarget(BlockTarget):
    """The static model, with the sites' lasting levels as data, their own effects as its nugget, and a shift of β."""

    def __init__(self, problem: DynamicProblem, carried: Array) -> None:
        (n, p), zeros = carried.shape, np.zeros(len(carried), int)
        rows = Observations(np.arange(n), zeros, carried, np.ones((n, 1)), zeros, zeros, zeros, zeros, zeros)
        priors = Priors(tau2=problem.priors.site, **_part_priors(problem.priors, 0))  # type: ignore[arg-type]
        space = ParameterSpace(problem.scales, priors, problem.kernel)
        columns = np.zeros((n, padded(p + 1)))
        columns[:, :p] = carried
        static = Problem(problem.graph, rows, space, FAMILIES["gaussian"], np.zeros(p), np.zeros(p))
        super().__init__(static, Basis(np.zeros(p), np.eye(p), columns, np.zeros((0, p + 1))))

    def observe(self, point: Array, levels: Array, surface: Array, precision: Array, pull: Array) -> State:
        """The state that has this ``surface`` and no shift. The shift's prior has this precision and pull."""
        p, parameters = len(pull), self.space.decode(point[None]).one(0)
        self._columns[:, p] = levels
        self._prior_gram[:p, :p], self._prior_gram[p, :p], self._prior_gram[:p, p] = precision, pull, pull
        self._prior_gram[p, p] = pull @ np.linalg.lstsq(precision, pull)[0]
        stage = self.prepare(parameters)
        mean = combine(stage.means, contrast(np.zeros(p), self._columns.shape[1]))
        return self.evaluate(parameters, stage, stage.system.whiten(surface[:, None, None] / parameters.loading - mean))


class AutoregressiveChain(DynamicChain):
    most_sweeps = 8
    prior_fields = {"beta", "tau2", "sigma2", "phi", "range", "nu", "drift", "rho", "site"}

    def __init__(self, problem: DynamicProblem, rng: Rng) -> None:
        priors, scales = problem.priors, problem.scales
        super().__init__(
            problem, rng, [variance("tau2", per_name(priors, "tau2", scales.outcomes)[0], scales.noise[0])]
        )
        own = Priors(**_part_priors(priors, 1))  # type: ignore[arg-type]
        self._space = ParameterSpace(replace(scales, outcomes=[]), own, problem.kernel)
        self._rho = scalar("rho", per_name(priors, "rho", ["rho"])[0] or Uniform(-1, 1), 0.5, (-1, 1))
        self._point = self._apart(np.append(self._space.start(), [self._rho.start()] * self._rho.free))
        self._walk = Walk(0.02 * np.eye(len(self._point)))
        self._innovations = self._innovations_at(self._point)[0]
        self._target, self._pattern = _LastingTarget(problem, self._carried), find_pattern(problem.graph)
        self._lasting_point, self._smooth = self._apart(self._target.space.start()), np.zeros(len(problem.graph))
        self._lasting_walk = Walk(0.2 * np.eye(len(self._lasting_point)))

    def _innovations_at(self, point: Array) -> tuple[Innovations, float]:
        """And the log-prior."""
        own, last = point[None, : self._space.dimension], point[-1:] if self._rho.free else np.zeros(1)
        parameters, rho = self._space.decode(own), float(self._rho.value(last)[0])
        roots = root_rows(
            self._problem.graph, parameters.one(0).correlations(self._space.kernel)[0], parameters.loading[0, 0, 0]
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

        self._point = self._walk.advance(self._point, density, 2, self._rng, adapt)
        self._innovations, energy = tried[self._point.tobytes()]
        return energy

    def _update_levels(self) -> None:
        """Each site's lasting level, with level plus anomaly held fixed."""
        innovations, rng, n = self._innovations, self._rng, len(self._lasting)
        total, gains = self._surface + self._lasting[:, None], innovations.temporal(np.ones(self._shape[1]))
        roots, weight = innovations.roots[..., 0], gains @ gains
        prior = Precision(
            self._problem.graph.neighbors, -(roots[:, :-1] / roots[:, -1:])[None], weight * roots[None, :, -1] ** 2
        )
        site_variance = self._target.space.decode(self._lasting_point[None]).noise[0, 0]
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
            parameters = target.space.decode(point[None])
            state = target.try_state(parameters.one(0), first.latent) if tried else first
            if state is None:
                return -np.inf
            tried[point.tobytes()] = state
            return state.log_likelihood + target.space.log_prior(point[None], parameters)[0]

        self._lasting_point = self._lasting_walk.advance(self._lasting_point, density, 2, self._rng, adapt)
        state = target.refresh(tried[self._lasting_point.tobytes()], self._rng)
        assert state.field is not None and state.gamma is not None
        self._gave_up |= target.unsolved(state)
        self._smooth = state.field[:, 0] * state.parameters.loading[0, 0]
        self._beta, self._lasting = self._beta + state.gamma, self._lasting - self._carried @ state.gamma

    def _process_record(self) -> dict[str, Array]:
        lasting = self._target.space.decode(self._lasting_point[None])
        anomaly = self._space.decode(self._point[None, : self._space.dimension])
        record = _side_by_side(lasting, anomaly, np.array([[self._innovations.rho]]))
        return {name: values[0] for name, values in record.items()}

    def prior_draws(self) -> dict[str, Array]:
        draws = (each.prior_draws(self._rng) for each in (self._target.space, self._space, self._rho))
        return super().prior_draws() | _side_by_side(*draws)  # type: ignore[arg-type]

    def fields(self) -> Array:
        record = self._process_record()
        anomalies = self._surface.T * self._innovations.first / record["sd"][1]
        return np.vstack(
            [anomalies, self._smooth / record["sd"][0], (self._lasting - self._smooth) / np.sqrt(record["site"])]
        )


def _side_by_side(lasting: Parameters, anomaly: Parameters, rho: Array) -> dict[str, Array]:
    return {
        "sd": np.hstack([lasting.loading[:, 0], anomaly.loading[:, 0]]),
        "rate": np.hstack([lasting.rate, anomaly.rate]),
        "shape": np.hstack([lasting.shape, anomaly.shape]),
        "rho": rho,
        "site": lasting.noise,
    }
