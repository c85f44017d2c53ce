"""The conjugate response model of Finley et al. (2019): φ and τ²/σ² by cross-validation, then exact draws."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.inference.mcmc._runner import Draws, Job
from geonngp.inference.mcmc._target import color_gamma, contrast
from geonngp.inference.mcmc.paper._marginal import response_gram
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._priors import Fixed, InverseGamma, Priors, Uniform, per_name, refuse_unused
from geonngp.model.structures._static import Static
from geonngp.nngp._graph import Graph, build_graph
from geonngp.nngp._kernels import Correlation
from geonngp.nngp._search import build_tree, nearest
from geonngp.nngp._weights import Neighborhood, neighbor_weights

_FOLDS = 5  # as in the paper
_NOISE_RATIOS = (1e-4, 30.0)  # from a surface through the data to one that is lost in the noise
_COARSE, _REFINEMENTS = 6, 3  # values along each axis, and halvings of that grid: to within about 17%
_PRIOR_FRACTION = 0.05  # of the residual variance: the scale of the weak default prior on σ²


class _Fold(NamedTuple):
    graph: Graph
    train: Array
    test: Array
    where: Neighborhood


class _Posterior(NamedTuple):
    """σ² ~ InverseGamma(shape, scale), and γ given σ² from ``root``."""

    root: Array
    shape: float
    scale: float


def _posterior(graph: Graph, correlation: Correlation, columns: Array, p: int, prior: InverseGamma) -> _Posterior:
    root = np.linalg.cholesky(response_gram(graph, correlation, columns)[0][: p + 1, : p + 1])
    return _Posterior(root, prior.shape + (len(graph) - p) / 2, prior.scale + root[p, p] ** 2 / 2)


class CrossValidation:
    def __init__(self, problem: Problem, prior: InverseGamma, job: Job) -> None:
        self._problem, self._prior, self._job = problem, prior, job
        self._membership = job.generator(0).permutation(len(problem.graph)) % _FOLDS
        self._folds = job.pool.map(self._fold, range(_FOLDS))

    def _fold(self, number: int) -> _Fold:
        held, whole, columns = self._membership == number, self._problem.graph, self._problem.basis.columns
        graph, position = build_graph(whole.coordinates[~held], whole.neighbors.shape[1])
        targets = whole.coordinates[held]
        found = nearest(build_tree(graph.coordinates), targets, min(whole.neighbors.shape[1], len(graph)))
        train = columns[~held][np.argsort(position)]
        return _Fold(graph, train, columns[held], Neighborhood(graph.coordinates, targets, *found))

    def correlation(self, rate: float, ratio: float) -> Correlation:
        kernel = self._problem.space.kernel
        return Correlation(kernel, rate, kernel.fixed_shape or 0.0, nugget=ratio + kernel.jitter)

    def scores(self, candidates: Sequence[tuple[float, float]]) -> Array:
        """Return the mean continuous ranked probability score of each (rate, noise ratio)."""
        return np.array(self._job.pool.map(self._score, candidates))

    def _score(self, candidate: tuple[float, float]) -> float:
        correlation, p, total = self.correlation(*candidate), len(self._problem.beta_mean), 0.0
        for graph, train, test, where in self._folds:
            root, shape, scale = _posterior(graph, correlation, train, p, self._prior)
            residual = contrast(color_gamma(root, np.zeros(p)), train.shape[1])
            weights, variances = neighbor_weights(where, correlation)
            sd = np.sqrt(variances * scale / shape)
            z = (test @ residual - np.einsum("ij,ij->i", weights, (train @ residual)[where.neighbors])) / sd
            total += sd @ (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-z * z / 2) - 1 / np.sqrt(np.pi))
        self._job.bar.update()
        return total / len(self._membership)


def _rate_limits(problem: Problem, priors: Priors) -> tuple[float, float]:
    space = problem.space
    reach = float(space.kernel.reach(np.array(space.kernel.fixed_shape or 0.0)))
    (phi,), (range_,) = (per_name(priors, name, space.scales.terms) for name in ("phi", "range"))
    prior = phi or range_ or Uniform(space.scales.spacing, 3 * space.scales.extent)
    if not isinstance(prior, Fixed | Uniform):
        raise InputError("sampler='conjugate' searches for phi or range within gn.Uniform limits, or takes gn.Fixed.")
    low, high = (
        (prior.value, prior.value) if isinstance(prior, Fixed) else (max(prior.low, prior.high / 1e6), prior.high)
    )
    return (low, high) if phi else (reach / high, reach / low)


def sample_conjugate(structure: Static, graph: Graph, job: Job) -> Draws:
    problem, priors = structure.problem(graph), structure.model.priors
    refuse_unused(priors, {"sigma2", "phi", "range", "beta"})
    (prior,) = per_name(priors, "sigma2", problem.space.scales.terms)
    prior = prior or InverseGamma(1.0, _PRIOR_FRACTION * problem.space.scales.noise[0] ** 2)
    if not isinstance(prior, InverseGamma) or problem.beta_precision.any():
        raise InputError("sampler='conjugate' needs gn.InverseGamma on sigma2 and gn.Flat on beta, or their defaults.")
    if len(problem.graph) < 2 * _FOLDS + 2 * len(problem.beta_mean):
        raise InputError("sampler='conjugate' has too few rows to cross-validate. Use the default sampler.")
    validation = CrossValidation(problem, prior, job)
    try:
        rate, ratio = _search(validation, np.log([_rate_limits(problem, priors), _NOISE_RATIOS]))
    except np.linalg.LinAlgError as error:
        raise InputError(
            "sampler='conjugate' cannot fit a fold: a term is too rare. Use the default sampler."
        ) from error

    correlation, basis, p = validation.correlation(rate, ratio), problem.basis, len(problem.beta_mean)
    root, shape, scale = _posterior(problem.graph, correlation, basis.columns, p, prior)
    rng, count = job.generator(1), job.draws * job.chains
    sd = np.sqrt(scale / rng.gamma(shape, size=(count, 1)))
    gammas = [color_gamma(root, white) for white in sd * rng.standard_normal((count, p))]
    kept, ones = job.kept(), np.ones((count, 1))
    contrasts = np.array([contrast(gammas[k], basis.columns.shape[1]) / sd[k] for k in kept], np.float32)
    records = Parameters(beta=np.array([basis.coefficients(gamma) for gamma in gammas]), noise=ratio * sd**2)
    records |= {
        "rate": rate * ones,
        "shape": correlation.shape * ones,
        "stretch": np.zeros((count, 2)),
        "loading": sd[..., None],
    }
    return Draws(job.chains, records, kept, (basis.columns.astype(np.float32) @ contrasts.T)[None])


def _search(validation: CrossValidation, limits: Array) -> tuple[float, float]:
    """Search a coarse grid in the logarithms, and then ever finer ones around its best point."""
    axes, spacing = [np.linspace(low, high, _COARSE) for low, high in limits], np.ptp(limits, axis=1) / (_COARSE - 1)
    for _ in range(1 + _REFINEMENTS):
        grid = np.array(list(itertools.product(*map(np.unique, axes))))
        best = grid[validation.scores([tuple(pair) for pair in np.exp(grid)]).argmin()]
        spacing = spacing / 2
        axes = [np.clip(best[k] + spacing[k] * np.arange(-1, 2), *limits[k]) for k in range(2)]
    return float(np.exp(best[0])), float(np.exp(best[1]))
