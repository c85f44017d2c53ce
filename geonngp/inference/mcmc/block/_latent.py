"""What the block samplers share: the latent field's factor and mean at each θ.

With M = P⁻¹G'H[X, y] and P ≈ VV', write v = M_y - M_X β + V'⁻¹u. For any M and V that are fixed functions of θ, the
density of (θ, u) is exact. Because they are nearly the true mean and factor, θ hardly depends on u, and moves as if v
were integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._target import State, Target, color_gamma
from geonngp.inference.mcmc.block._warm_start import WarmStart
from geonngp.model._observations import Observations
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._trend import widths
from geonngp.nngp._interpolation import precision_maker
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import Precision, nngp_precision
from geonngp.nngp._weights import MANY_SITES
from geonngp.nngp.linalg._groups import GroupedRows, GroupedSystem, Membership
from geonngp.nngp.linalg._incomplete_cholesky import Pattern
from geonngp.nngp.linalg._rows import Rows, combine, row_loadings, with_added
from geonngp.nngp.linalg._solver import System

DRAW_TOLERANCE = np.array([1e-3])  # the squared error of a draw, in posterior standard deviations, over all sites
# Beyond these limits the algebra has too few digits, and θ counts as impossible. The first are of the surfaces'
# variance over the noise's, in a mean row: with several factors, a pivot is the difference of numbers that large.
_MOST_SIGNAL, _MOST_SIGNAL_OF_SEVERAL = 1e22, 1e12
_LEAST_RATE = 1e-11  # per site spacing: F is about this share of the variance
_ROUGH_TOLERANCE = 1e-3  # per site, of a draw that serves only for variances
_MOST_SINGLE_TRACE = 1e9  # of P: single precision adds about 1e-13 times this to the squared error of M
# Squared errors of M, in posterior standard deviations and summed over all sites.
SEARCH_TOLERANCE = 1e-4  # while finite differences are taken
_TOLERANCE = 0.1  # afterwards
_SEVERAL_TOLERANCE = 0.01  # with several surfaces, whose errors grow in the tails and make chains stick there


class Stage(NamedTuple):
    """All of an evaluation that depends on θ alone."""

    prior: Precision
    rows: Rows | GroupedRows
    system: Any
    means: Array  # M, (sites, q, columns)
    log_determinants: float  # with any terms of the likelihood that are free of η
    columns: Array  # [X, y]
    root: Array = np.empty(0)  # T, for families that hold the whitened γ fixed too

    def gram(self, p: int, colored: Array | None = None) -> Array:
        """Return the Gram matrix of [X, y] for p coefficients, with ``colored`` added to the mean of y."""
        fields = self.means if colored is None else with_added(self.means, p, colored)
        return self.rows.gram(self.prior, self.columns, fields)[: p + 1, : p + 1]

    def draw(self, weights: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw v given this combination of the columns, by solving for perturbed data and a perturbed prior mean.

        Return it with the approximate mean.
        """
        mean = combine(self.means, weights)
        noise = rng.standard_normal(len(self.columns)) / np.sqrt(self.rows.precisions)
        right = self.prior.whiten_transposed(rng.standard_normal(mean.shape))
        self.rows.scatter(self.columns @ weights + noise, right)
        return self.system.solve(right, DRAW_TOLERANCE, mean.copy()), mean

    def errors(self, count: int, rng: Rng) -> tuple[Array, Array]:
        """Return rough draws of v less its mean given β, and the noise in the data that each was solved for.

        They come from random signs, so only their second moments are those of the posterior.
        """
        shapes = (*self.means.shape[:2], count), (len(self.columns), count)
        white, noise = (2.0 * rng.integers(2, size=shape, dtype=np.int8) - 1 for shape in shapes)
        noise /= np.sqrt(self.rows.precisions)[:, None]
        right = self.rows.scatter(noise, self.prior.whiten_transposed(white))
        return self.system.solve(right, np.full(count, _ROUGH_TOLERANCE * len(right))), noise


class Solver(NamedTuple):
    """How M is found. Any M that is a fixed function of θ leaves the chain exact, so errors only cost acceptances."""

    tolerances: Array  # of each column's squared error, in posterior standard deviations
    warm_start: WarmStart | None = None


class LatentField:
    """The parts of a problem that no θ changes. ``factor`` makes the `System` of a model without many groups."""

    def __init__(self, problem: Problem, factor: Callable[[Pattern, Precision, Array], Any] = System) -> None:
        self._problem, self._factor, space = problem, factor, problem.space
        self.graph = problem.graph.with_loose_sites(problem.levels.sum()) if problem.grouped else problem.graph
        self._terms, self.pattern = self._memberships(problem.rows), Pattern(self.graph)
        self._squares = problem.rows.varying**2
        one_rate = space.q and not (space.anisotropy.free.any() or space.scales.along)
        interpolates = one_rate and space.kernel == Exponential() and space.decay.free.any()
        self._precision = precision_maker(self.graph, space.q) if interpolates else partial(nngp_precision, self.graph)

    def _memberships(self, rows: Observations) -> list[Membership]:
        return [Membership.of(rows.site, len(self._problem.graph) + each) for each in rows.groups.T]

    def prior(self, parameters: Parameters) -> Precision:
        correlations = parameters.correlations(self._problem.space.kernel)
        return self._precision(correlations or [Correlation(Exponential(), 1.0)])

    def rows(self, parameters: Parameters, precisions: Array, others: Observations | None = None) -> Any:
        """Return G and H of the fitted rows, or of ``others`` whose sites are in the graph."""
        observed, terms = (self._problem.rows, self._terms) if others is None else (others, self._memberships(others))
        loadings = row_loadings(observed.varying, parameters["loading"])
        if "spread" in parameters:
            loadings *= np.reshape(widths(observed, parameters), (-1, 1))
        rows = Rows(observed.site, loadings, precisions)
        return GroupedRows(rows, terms, np.sqrt(parameters["penalty"][self._problem.levels > 0])) if terms else rows

    def _mean_type(self, system: Any) -> type:
        """Choose single precision for a large M, unless rounding would move it by a hundredth of an sd in all."""
        if self._problem.entangled or self._factor is not System or len(self.graph) < MANY_SITES:
            return float
        trace = system.prior.precisions.sum() + np.einsum("iqq->i", system.data).sum()
        return np.float32 if trace < _MOST_SINGLE_TRACE else float

    def _check_digits(self, parameters: Parameters, precisions: Array) -> None:
        space, loading = self._problem.space, parameters["loading"]
        if not space.q:
            return
        signal = precisions @ self._squares @ (loading**2).sum(axis=1) / len(precisions)
        most = _MOST_SIGNAL if space.q == 1 and not self._terms else _MOST_SIGNAL_OF_SEVERAL
        if not (signal < most and parameters["rate"].min() * space.scales.spacing > _LEAST_RATE):
            raise np.linalg.LinAlgError("The precision is singular to working precision.")

    def stage(self, parameters: Parameters, columns: Array, precisions: Array, rest: float, solver: Solver) -> Stage:
        """Factor and solve for data [X, y] of these precisions. ``rest`` is added to the log-determinants."""
        prior, rows, sites = self.prior(parameters), self.rows(parameters, precisions), len(self.graph)
        self._check_digits(parameters, precisions)
        if self._terms:
            system = GroupedSystem(self.pattern, prior, rows)
        else:
            system = self._factor(self.pattern, prior, rows.site_precision(sites))
        kind = self._mean_type(system)
        right = rows.scatter(columns, np.zeros((sites, len(prior.weights), columns.shape[1]), kind))
        means = system.solve(right, solver.tolerances, solver.warm_start and solver.warm_start(parameters, kind))
        log_determinants = prior.half_log_determinant() - system.half_log_determinant + rest
        log_determinants += float(self._problem.family.log_normaliser(self._problem.rows, parameters).sum())
        return Stage(prior, rows, system, means, log_determinants, columns)


@dataclass(frozen=True, eq=False)
class BlockTarget(Target):
    field: LatentField
    solver: Solver

    def approximate(self, state: State, rng: Rng) -> State:
        """Return a state whose stage is the posterior of v and γ as a normal, or as near to that as a normal comes."""
        return state

    def gave_up(self, state: State) -> bool:
        return state.stage.system.gave_up

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        if not self.problem.grouped or state.field is None:
            return super().record(state, rng)
        sds = np.repeat(np.sqrt(state.parameters["penalty"]), self.problem.levels)
        return super().record(state, rng) | {"groups": sds * state.field[len(self.problem.graph) :, 0]}

    def _warm_start(self, parameters: Parameters, stage: Stage) -> WarmStart:
        return WarmStart.constant(self.problem, parameters["loading"], stage.means, self.basis.size + 1)

    def _started_from(self, parameters: Parameters, stage: Stage) -> Self:
        """Return a copy whose solves start from this stage's mean."""
        return replace(self, solver=self.solver._replace(warm_start=self._warm_start(parameters, stage)))

    def _tolerances(self, state: State, error: float) -> Array:
        """Spread an error over the columns: one in a column of X counts in proportion to its coefficient."""
        p, tolerances = self.basis.size, np.full(len(self.solver.tolerances), error)
        tolerances[:p] /= color_gamma(state.root, np.zeros(p)) ** 2 + (np.linalg.inv(state.root[:p, :p]) ** 2).sum(0)
        return tolerances

    def tuned(self, state: State, around: Parameters, rng: Rng) -> tuple[Self, State]:
        others = (self.try_state(around.one(k), None) for k in range(self.space.dimension))
        start = self._warm_start(state.parameters, state.stage).regressed(state.parameters, others)
        tolerances = self._tolerances(state, _SEVERAL_TOLERANCE if self.space.q > 1 else _TOLERANCE)
        target = replace(self, solver=Solver(tolerances, start))
        return target, target.state(state.parameters, state.latent)
