"""The paper's Gibbs sampler: β, τ², then w site by site, then a random walk in the other parameters given w."""

from dataclasses import replace
from functools import partial

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._modes import Start, find_start
from geonngp.inference.mcmc._runner import Draws, Job, Run
from geonngp.inference.mcmc._target import color_gamma, contrast
from geonngp.inference.mcmc._warmup import AdaptiveChain, adapt
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.proposals._walk import Walk, acceptance
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._priors import InverseGamma
from geonngp.model.parameters._scalar import Scalar
from geonngp.model.structures._static import Static
from geonngp.nngp._graph import Graph
from geonngp.nngp._precision import Precision, nngp_precision
from geonngp.nngp._simd import size
from geonngp.nngp.linalg._rows import Rows, row_loadings
from geonngp.nngp.linalg._site_updates import update_sites

_BURN_IN, _PILOT = 500, 1000  # sweeps: this sampler's autocorrelation times run to the hundreds
_MOST_SITE_UPDATES, _MOST_SWEEPS = 1e5, 50  # per draw: only small data can afford to thin that away
_FIRST_STEP = 0.5  # of the marginal posterior's width: given w, the parameters are tighter


def sample_sequential(structure: Static, graph: Graph, job: Job) -> Draws:
    problem = replace(structure.problem(graph), space=structure.space.without_polar())
    start = find_start(GaussianTarget.of, problem, job, job.generator(0))
    chains = [SequentialChain(start, k, job.generator(1, k)) for k in range(job.chains)]
    sweeps = adapt(chains, job, _BURN_IN, _PILOT, np.clip(_MOST_SITE_UPDATES / len(graph), 1, _MOST_SWEEPS))
    return Run(structure, chains, job, sweeps, (problem.space.q, len(problem.graph))).draws()


class SequentialChain(AdaptiveChain):
    def __init__(self, start: Start, number: int, rng: Rng) -> None:
        self._target = start.target
        self._problem = start.target.problem
        self._space = start.target.space
        self._rng = rng
        point, state = start.apart(number, rng)
        graph, state = self._problem.graph, start.target.refresh(state, rng)
        assert state.field is not None and state.gamma is not None
        self._point, self._parameters, self._prior = point, state.parameters, state.stage.prior
        self._field, self._gamma = state.field[..., None].copy(), state.gamma
        self._white = self._prior.whiten(self._field)
        present = np.flatnonzero(np.arange(graph.neighbors.shape[1]) < graph.counts[:, None])
        parents = graph.neighbors.ravel()[present]
        self._edges = present[np.argsort(parents, kind="stable")]  # to each site's children, in turn
        self._children = (self._edges // graph.neighbors.shape[1]).astype(np.uint32)
        self._starts = np.append(0, np.bincount(parents, minlength=len(graph)).cumsum())
        self._free_noise = [k for k, each in enumerate(self._space.own[0].scalars) if each.free]
        precision = np.linalg.inv(start.mode.frame @ start.mode.frame.T) if len(self._point) else np.empty((0, 0))
        count = len(self._free_noise)
        self._noise_walks = [Walk(np.sqrt([[2 / len(self._problem.rows.site)]])) for _ in range(count)]
        self._walk = Walk(_FIRST_STEP * np.linalg.cholesky(np.linalg.inv(precision[count:, count:])))

    def update(self, adapt: bool) -> None:
        observed, columns = self._problem.rows, self._target.basis.columns
        loadings, p = row_loadings(observed.varying, self._parameters["loading"]), len(self._gamma)
        rows = Rows(observed.site, loadings, self._row_precisions())
        spatial = rows.gather(self._field)[:, 0]
        weighted = columns * np.sqrt(rows.precisions)[:, None]
        weighted[:, p] -= spatial * np.sqrt(rows.precisions)
        root = self._target.factor_gram(weighted.T @ weighted, self._parameters)[0]
        self._gamma = color_gamma(root, self._rng.standard_normal(p))
        residual = columns @ contrast(self._gamma, columns.shape[1])
        self._update_noise((residual - spatial) ** 2, adapt)

        rows = rows._replace(precisions=self._row_precisions())
        data, pull = rows.site_precision(len(self._field)), rows.scatter(residual, np.zeros_like(self._field))
        noise, q = self._rng.standard_normal(self._field.shape), size(self._space.q)
        roots = np.sqrt(self._prior.precisions)
        family = self._starts, self._children, self._edges
        update_sites(*family, self._prior.weights, roots, data, pull, noise, self._field, self._white, q)
        self._update_process(adapt)

    def _row_precisions(self) -> Array:
        return 1 / (self._parameters["noise"][self._problem.rows.outcome] + self._problem.rows.error_variance)

    def _update_noise(self, squares: Array, adapt: bool) -> None:
        """Draw the nugget: from its conjugate under an inverse gamma prior, and otherwise by a random walk."""
        observed, noise = self._problem.rows, self._parameters["noise"].copy()
        for k, (outcome, walk) in enumerate(zip(self._free_noise, self._noise_walks)):
            mine = observed.outcome == outcome if len(noise) > 1 else slice(None)
            own, errors, scalar = squares[mine], observed.error_variance[mine], self._space.own[0].scalars[outcome]
            if isinstance(scalar.prior, InverseGamma) and not errors.any():
                drawn = (scalar.prior.scale + own.sum() / 2) / self._rng.gamma(scalar.prior.shape + len(own) / 2)
                self._point[k] = scalar.coordinate(drawn)
            else:
                density = partial(_noise_density, scalar, own, errors)
                self._point[k] = walk.advance(self._point[[k]], density, 1, self._rng, adapt)[0]
            noise[outcome] = scalar.value(self._point[k : k + 1])[0]
        self._parameters = Parameters(self._parameters, noise=noise)

    def _update_process(self, adapt: bool) -> None:
        if not self._walk.dimension:
            return
        pair = np.array([self._point, self._point])
        pair[1, len(self._free_noise) :] += self._walk.step(self._rng)
        both, log_priors = self._space.with_prior(pair)
        parameters = both.one(1)
        prior = nngp_precision(self._problem.graph, parameters.correlations(self._space.kernel))
        change = np.linalg.solve(parameters["loading"], self._parameters["loading"])  # w = Av stays as it is
        field = row_loadings(self._field[..., 0], change.T)[..., None]
        white = prior.whiten(field)
        ratio = _log_density(parameters, prior, white) - _log_density(self._parameters, self._prior, self._white)
        probability = acceptance(ratio + log_priors[1] - log_priors[0])
        if self._rng.random() < probability:
            self._point, self._parameters, self._prior = pair[1], parameters, prior
            self._field, self._white = field, white
        if adapt:
            self._walk.learn(probability, self._point[len(self._free_noise) :].copy())

    def monitor(self) -> Array:
        return np.concatenate([self._point, self._gamma])

    def record(self, with_fields: bool) -> tuple[dict[str, Array], Array | None]:
        record = {"beta": self._target.basis.coefficients(self._gamma)} | self._parameters
        return record, self._field[..., 0].T if with_fields else None


def _noise_density(scalar: Scalar, squares: Array, errors: Array, point: Array) -> float:
    variances = scalar.value(point) + errors
    return float(scalar.log_prior(point)[0] - 0.5 * (squares / variances + np.log(variances)).sum())


def _log_density(parameters: Parameters, prior: Precision, white: Array) -> float:
    scale = len(white) * np.log(parameters["loading"].diagonal()).sum()
    return float(prior.half_log_determinant() - scale - 0.5 * np.vdot(white, white))
