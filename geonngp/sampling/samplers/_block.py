"""The default sampler's model: v and β drawn in one block, and θ moved with the whitened v held fixed.

With M = P⁻¹G'H[X, y] and P ≈ VV', write v = M_y - M_X β + V'⁻¹u. For any M and V that are fixed functions of θ, the
density of (θ, u) with β integrated out is exact. Because they are nearly the true mean and factor, θ hardly depends
on u, and moves as if v were integrated out too.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._factor import find_pattern
from geonngp.linalg._groups import GroupedRows, GroupedSystem, Membership
from geonngp.linalg._rows import Rows, row_loadings
from geonngp.linalg._solver import System
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.model._problem import Basis, Problem
from geonngp.process._kernels import Correlation, Exponential
from geonngp.process._precision import Precision, nngp_precision
from geonngp.sampling._target import State, Target, color_gamma, contrast

# Squared errors, in posterior standard deviations and summed over all sites.
_SEARCH_TOLERANCE = 1e-5  # of M while finite differences are taken
_MEAN_TOLERANCE = 2e-2  # of M afterwards, where an error costs acceptance but not exactness
_POLISHED = (1e-3, 0.05)  # the least share that is believed, and the most at which such a step is taken
DRAW_TOLERANCE = np.array([1e-3])


class Stage(NamedTuple):
    prior: Precision
    rows: Rows | GroupedRows
    system: Any
    means: Array  # M, (sites, q, columns)
    log_determinants: float  # with any terms of the likelihood that are free of η
    columns: Array  # [X, y]
    root: Array = np.empty(0)  # T, for families that hold the whitened γ fixed too


class _Guess(NamedTuple):
    """A first guess at M that is linear in θ."""

    center: Array
    slopes: Array  # (features, sites · q · columns)
    value: Array


class BlockTarget(Target):
    def __init__(self, problem: Problem, basis: Basis | None = None) -> None:
        super().__init__(problem, basis)
        self._graph = problem.graph.with_loose_sites(problem.levels.sum()) if self.grouped else problem.graph
        self._terms = self._memberships(problem.rows)
        self._pattern = find_pattern(self._graph)
        self._columns = self.basis.columns
        self._tolerances = np.full(self._columns.shape[1], _SEARCH_TOLERANCE)
        self._guess: _Guess | None = None
        self._polished = 1.0  # the share of M's squared error that an unchecked last step is trusted to leave
        self._anchor = problem.family.rough_eta(problem.rows) if problem.family.learnt else None  # the y of the columns
        self._same_noise = len(self.space.scales.noise) == 1 and not (
            problem.rows.error_variance.any() or problem.rows.spread.size
        )

    def _row_precisions(self, parameters: Parameters) -> tuple[Array, float]:
        """H, and half its log-determinant."""
        rows = self.problem.rows
        if self._same_noise:
            return np.full(len(rows.site), 1 / parameters["noise"][0]), -0.5 * len(rows.site) * np.log(
                parameters["noise"][0]
            )
        precisions = 1 / (parameters["noise"][rows.outcome] * _widths(rows, parameters) ** 2 + rows.error_variance)
        return precisions, 0.5 * float(np.log(precisions).sum())

    def _columns_at(self, parameters: Parameters) -> Array:
        if self._anchor is None:
            return self._columns
        columns = self._columns.copy()
        columns[:, self.basis.size] += self.problem.family.warp(self.problem.rows, parameters) - self._anchor
        return columns

    def _data(self, parameters: Parameters) -> tuple[Array, Array, float]:
        """[X, y], and what `_row_precisions` gives."""
        return self._columns_at(parameters), *self._row_precisions(parameters)

    def _memberships(self, rows: Observations) -> list[Membership]:
        return [Membership.of(rows.site, len(self.problem.graph) + each) for each in rows.groups.T]

    def _rows(
        self, observed: Observations, terms: list[Membership], parameters: Parameters, precisions: Array
    ) -> Rows | GroupedRows:
        loadings = row_loadings(observed.varying, parameters["loading"])
        if "spread" in parameters:
            loadings *= np.reshape(_widths(observed, parameters), (-1, 1))
        rows = Rows(observed.site, loadings, precisions)
        return GroupedRows(rows, terms, np.sqrt(parameters["penalty"][self.problem.levels > 0])) if terms else rows

    def _system(self, prior: Precision, rows: Any) -> Any:
        if self.grouped:
            return GroupedSystem(self._pattern, prior, rows)
        return System(self._pattern, prior, rows.site_precision(len(self._graph)))

    def prepare(self, parameters: Parameters) -> Stage:
        graph, observed = self._graph, self.problem.rows
        prior = nngp_precision(graph, parameters.correlations(self.space.kernel) or [Correlation(Exponential(), 1.0)])
        columns, precisions, log_noise = self._data(parameters)
        rows = self._rows(observed, self._terms, parameters, precisions)
        system = self._system(prior, rows)
        right = rows.scatter(columns, np.zeros((len(graph), len(prior.weights), columns.shape[1])))
        means = system.solve(
            right, self._tolerances / self._polished, self._first_guess(parameters), self._polished < 1
        )
        log_determinants = prior.half_log_determinant() + log_noise - system.half_log_determinant
        log_determinants += float(self.problem.family.log_normaliser(observed, parameters).sum())
        return Stage(prior, rows, system, means, log_determinants, columns)

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        return self._scored(parameters, stage, latent, None if latent is None else stage.system.color(latent))

    def _scored(self, parameters: Parameters, stage: Stage, latent: Array | None, colored: Array | None) -> State:
        fields = stage.means
        if colored is not None:
            fields = fields.copy()
            fields[..., self.basis.size] += colored[..., 0]
        root, integral = self.factor_gram(stage.rows.gram(stage.prior, stage.columns, fields), parameters)
        return State(parameters, stage, latent, stage.log_determinants + integral, root)

    def refresh(self, state: State, rng: Rng) -> State:
        gamma = color_gamma(state.root, rng.standard_normal(self.basis.size))
        field, mean = self._draw_field(state.stage, gamma, rng)
        colored = np.subtract(field, mean, out=mean)
        state = self._scored(state.parameters, state.stage, state.stage.system.whiten(colored), colored)
        return replace(state, gamma=gamma, field=field[..., 0])

    def _draw_field(self, stage: Stage, gamma: Array, rng: Rng) -> tuple[Array, Array]:
        """v given β, by solving for data and a prior mean that are both perturbed; and the approximate mean."""
        weights = contrast(gamma, self._columns.shape[1])
        mean = combine(stage.means, weights)
        noise = rng.standard_normal(len(self._columns)) / np.sqrt(stage.rows.precisions)
        right = stage.prior.whiten_transposed(rng.standard_normal(mean.shape))
        stage.rows.scatter(stage.columns @ weights + noise, right)
        return stage.system.solve(right, DRAW_TOLERANCE, mean.copy()), mean

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        if not self.grouped or state.field is None:
            return super().record(state, rng)
        sds = np.repeat(np.sqrt(state.parameters["penalty"]), self.problem.levels)
        return super().record(state, rng) | {"groups": sds * state.field[len(self.problem.graph) :, 0]}

    def approximate(self, state: State, rng: Rng) -> State:
        """A state whose stage is the posterior of v and γ as a normal, or as near to that as a normal comes."""
        return state

    def gather(self, rows: Observations, parameters: Parameters, fields: Array) -> Array:
        """What the fields add to η at other rows."""
        return self._rows(rows, self._memberships(rows), parameters, np.ones(len(rows.site))).gather(fields)

    def unsolved(self, state: State) -> bool:
        return state.stage.system.gave_up

    def settle(self, state: State, rng: Rng) -> State:
        self._start_from(state.stage.means)
        self._try_polish(state.stage)
        return self.refresh(state, rng)

    def _try_polish(self, stage: Stage) -> None:
        """Two such steps on an error that is as smooth as M. The second shows how the stubborn part of it shrinks."""
        system, error = stage.system, stage.means[..., self.basis.size, None].copy()
        white, energies = system.color_transposed(system.multiply(error)), []
        for _ in range(2):
            error -= system.color(white)
            white = system.color_transposed(system.multiply(error))
            energies.append(np.sum(white**2))
        share = energies[1] / energies[0] if energies[0] > 0 else 1.0
        self._polished = max(share, _POLISHED[0]) if share < _POLISHED[1] else 1.0

    def _start_from(self, means: Array) -> None:
        self._guess = _Guess(np.empty(0), np.empty(0), means)

    def freeze(self, state: State, around: Parameters, rng: Rng) -> State:
        self._try_polish(state.stage)
        center, value = self._features(state.parameters), self._guessed(state.stage, state.parameters)
        changes = np.empty((len(around["rate"]), value.size), np.float32)
        for k, change in enumerate(changes):
            change[:] = (self._guessed(self.prepare(around.one(k)), around.one(k)) - value).ravel()
        per_feature = np.linalg.pinv(self.space.features(around) - center).astype(np.float32)
        self._guess = _Guess(center, per_feature @ changes, value)
        # An error in a column of X counts in proportion to its coefficient.
        p = self.basis.size
        sizes = color_gamma(state.root, np.zeros(p)) ** 2 + (np.linalg.inv(state.root[:p, :p]) ** 2).sum(axis=0)
        self._tolerances = np.full(len(self._tolerances), _MEAN_TOLERANCE)
        self._tolerances[:p] /= sizes
        return self.state(state.parameters, state.latent)

    def _guessed(self, stage: Stage, parameters: Parameters) -> Array:
        """The part of M that the first guess is of."""
        return stage.means

    def _features(self, parameters: Parameters) -> Array:
        return self.space.features(parameters.stacked())[0]

    def _first_guess(self, parameters: Parameters) -> Array | None:
        if self._guess is None:
            return None
        center, slopes, value = self._guess
        if not len(center):
            return value.copy()
        return value + ((self._features(parameters) - center).astype(np.float32) @ slopes).reshape(value.shape)


def _widths(rows: Observations, parameters: Parameters) -> Array | float:
    return np.exp(rows.spread @ parameters["spread"]) if "spread" in parameters else 1.0


def combine(fields: Array, weights: Array) -> Array:
    """One field from a weighted sum of columns."""
    return (fields.reshape(-1, len(weights)) @ weights).reshape(*fields.shape[:2], 1)
