"""The default sampler's model: v and β drawn in one block, and θ moved with the whitened v held fixed.

With M = P⁻¹G'H[X, y] and P ≈ VV', write v = M_y - M_X β + V'⁻¹u. For any M and V that are fixed functions of θ, the
density of (θ, u) with β integrated out is exact. Because they are nearly the true mean and factor, θ hardly depends
on u, and moves as if v were integrated out too.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._columns import combine, with_added
from geonngp.linalg._factor import Pattern
from geonngp.linalg._groups import GroupedRows, GroupedSystem, Membership
from geonngp.linalg._polish import share_of_guess, stubborn_share
from geonngp.linalg._rows import Rows, row_loadings
from geonngp.linalg._solver import System
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.model._problem import Basis, Problem
from geonngp.model._trend import widths
from geonngp.process._interpolation import precision_maker
from geonngp.process._kernels import Correlation, Exponential
from geonngp.process._precision import Precision, nngp_precision
from geonngp.sampling._target import State, Target, color_gamma, contrast
from geonngp.sampling.samplers.block._guess import Guess

# Squared errors, in posterior standard deviations and summed over all sites.
_SEARCH_TOLERANCE = 1e-5  # of M while finite differences are taken
_MEAN_TOLERANCE = 0.1  # of M afterwards, where an error costs acceptance but not exactness
SEVERAL_TOLERANCE = 0.01  # of M with several surfaces, whose errors grow in the tails and make chains stick there
DRAW_TOLERANCE = np.array([1e-3])


class Stage(NamedTuple):
    prior: Precision
    rows: Rows | GroupedRows
    system: Any
    means: Array  # M, (sites, q, columns)
    log_determinants: float  # with any terms of the likelihood that are free of η
    columns: Array  # [X, y]
    root: Array = np.empty(0)  # T, for families that hold the whitened γ fixed too


class BlockTarget(Target):
    def __init__(self, problem: Problem, basis: Basis | None = None) -> None:
        super().__init__(problem, basis)
        self._graph = problem.graph.with_loose_sites(problem.levels.sum()) if self.grouped else problem.graph
        self._terms = self._memberships(problem.rows)
        self._pattern = Pattern(self._graph)
        one_rate = self.space.q and not (self.space.stretch.free.any() or self.space.scales.along)
        interpolates = one_rate and self.space.kernel == Exponential() and self.space.decay.free.any()
        self._precision = (
            precision_maker(self._graph, self.space.q) if interpolates else partial(nngp_precision, self._graph)
        )
        self._columns = self.basis.columns
        self._tolerances = np.full(self._columns.shape[1], _SEARCH_TOLERANCE)
        self._guess: Guess | None = None
        self._polished = 1.0  # the share of M's squared error that an unchecked last step is trusted to leave
        self._anchor = problem.family.rough_eta(problem.rows) if problem.family.learnt else None  # the y of the columns
        self._same_noise = len(self.space.scales.noise) == 1 and not (
            problem.rows.error_variance.any() or problem.rows.spread.size
        )

    def _row_precisions(self, parameters: Parameters) -> tuple[Array, Any]:
        """H, and half its log-determinant."""
        rows, noise = self.problem.rows, parameters["noise"]
        if self._same_noise:
            return np.repeat(1 / noise, len(rows.site), axis=-1), -0.5 * len(rows.site) * np.log(noise[..., 0])
        precisions = 1 / (noise[..., rows.outcome] * widths(rows, parameters) ** 2 + rows.error_variance)
        return precisions, 0.5 * np.log(precisions).sum(axis=-1)

    def _columns_at(self, parameters: Parameters) -> Array:
        if self._anchor is None:
            return self._columns
        change = self.problem.family.warp(self.problem.rows, parameters) - self._anchor
        columns = np.broadcast_to(self._columns, (*change.shape, self._columns.shape[1])).copy()
        columns[..., self.basis.size] += change
        return columns

    def _data(self, parameters: Parameters) -> tuple[Array, Array, float]:
        """[X, y], and what `_row_precisions` gives. In a Gaussian model they take a leading axis of θ too."""
        return self._columns_at(parameters), *self._row_precisions(parameters)

    def _memberships(self, rows: Observations) -> list[Membership]:
        return [Membership.of(rows.site, len(self.problem.graph) + each) for each in rows.groups.T]

    def _rows(
        self, observed: Observations, terms: list[Membership], parameters: Parameters, precisions: Array
    ) -> Rows | GroupedRows:
        loadings = row_loadings(observed.varying, parameters["loading"])
        if "spread" in parameters:
            loadings *= np.reshape(widths(observed, parameters), (-1, 1))
        rows = Rows(observed.site, loadings, precisions)
        return GroupedRows(rows, terms, np.sqrt(parameters["penalty"][self.problem.levels > 0])) if terms else rows

    def _system(self, prior: Precision, rows: Any) -> Any:
        if self.grouped:
            return GroupedSystem(self._pattern, prior, rows)
        return System(self._pattern, prior, rows.site_precision(len(self._graph)))

    def _mean_type(self, system: Any) -> type:
        return float

    def prepare(self, parameters: Parameters) -> Stage:
        graph, observed = self._graph, self.problem.rows
        prior = self._precision(parameters.correlations(self.space.kernel) or [Correlation(Exponential(), 1.0)])
        columns, precisions, log_noise = self._data(parameters)
        rows = self._rows(observed, self._terms, parameters, precisions)
        system = self._system(prior, rows)
        kind = self._mean_type(system)
        right = rows.scatter(columns, np.zeros((len(graph), len(prior.weights), columns.shape[1]), kind))
        means = self._solve(system, right, self._first_guess(parameters, kind))
        log_determinants = prior.half_log_determinant() + log_noise - system.half_log_determinant
        log_determinants += float(self.problem.family.log_normaliser(observed, parameters).sum())
        return Stage(prior, rows, system, means, log_determinants, columns)

    def _solve(self, system: Any, right: Array, guess: Array | None) -> Array:
        return system.solve(right, self._tolerances / self._polished, guess, self._polished < 1)

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        return self._scored(parameters, stage, latent, self._colored_gram(stage, latent)[0])

    def _colored_gram(self, stage: Stage, latent: Array | None) -> tuple[Array, Any]:
        """`_gram` with V'⁻¹u, and that."""
        colored = None if latent is None else stage.system.color(latent)
        return self._gram(stage, colored), colored

    def _gram(self, stage: Stage, colored: Array | None = None) -> Array:
        """Of [X, y], with this added to the mean of y."""
        p = self.basis.size
        fields = stage.means if colored is None else with_added(stage.means, p, colored)
        return stage.rows.gram(stage.prior, stage.columns, fields)[: p + 1, : p + 1]

    def _scored(self, parameters: Parameters, stage: Stage, latent: Array | None, gram: Array) -> State:
        root, integral = self.factor_gram(gram, parameters)
        return State(parameters, stage, latent, stage.log_determinants + integral, root)

    def refresh(self, state: State, rng: Rng) -> State:
        gamma = color_gamma(state.root, rng.standard_normal(self.basis.size))
        field, mean = self._draw_field(state.stage, gamma, rng)
        stage, colored = state.stage, np.subtract(field, mean, out=mean)
        state = self._scored(state.parameters, stage, stage.system.whiten(colored), self._gram(stage, colored))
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
        self._start_from(state.parameters, state.stage)
        self._try_polish(state.stage)
        return self.refresh(state, rng)

    def _try_polish(self, stage: Stage) -> None:
        self._polished = stubborn_share(stage.system, stage.means[..., self.basis.size, None].astype(float))

    def _start_from(self, parameters: Parameters, stage: Stage) -> None:
        self._guess = self._constant_guess(parameters, stage)

    def _constant_guess(self, parameters: Parameters, stage: Stage) -> Guess:
        return Guess.constant(len(self.problem.graph), parameters["loading"], stage.means, self.basis.size + 1)

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        self._try_polish(state.stage)
        self._freeze_solver(state, around, trials)
        return self.state(state.parameters, state.latent)

    def _freeze_solver(self, state: State, around: Parameters, trials: Parameters) -> None:
        self._learn_guess(state, around)
        self._tolerate(state, SEVERAL_TOLERANCE if self.space.q > 1 else _MEAN_TOLERANCE)
        self._polished = share_of_guess(self._guess_errors(trials), self._polished)

    def _tolerate(self, state: State, error: float) -> None:
        """An error in a column of X counts in proportion to its coefficient."""
        p = self.basis.size
        sizes = color_gamma(state.root, np.zeros(p)) ** 2 + (np.linalg.inv(state.root[:p, :p]) ** 2).sum(axis=0)
        self._tolerances = np.full(len(self._tolerances), error)
        self._tolerances[:p] /= sizes

    def _guess_at(self, state: State) -> Guess:
        """A constant one, of what `_surfaces` gives."""
        guess = self._constant_guess(state.parameters, state.stage)
        return guess._replace(terms=self._surfaces(guess, state.parameters, state.stage)[None])

    def _learn_guess(self, state: State, around: Parameters) -> None:
        guess = self._guess_at(state)
        center, value = self._features(state.parameters), guess.terms[0]
        changes = np.empty((len(around["rate"]), value.size), np.float32)
        for k, change in enumerate(changes):
            change[:] = (self._surfaces(guess, around.one(k), self.prepare(around.one(k))) - value).ravel()
        terms = np.empty((1 + len(center), value.size), np.float32)
        terms[0] = value.ravel()
        np.matmul(np.linalg.pinv(self.space.features(around) - center).astype(np.float32), changes, out=terms[1:])
        self._guess = guess._replace(center=center, terms=terms.reshape(-1, *value.shape))

    def _tried(self, trials: Parameters, kind: type = float) -> Iterator[tuple[Stage, Array]]:
        """The stage of each trial that is possible, and its first guess."""
        for k in range(len(trials["rate"])):
            if (state := self.try_state(trials.one(k), None)) is not None:
                guess = self._first_guess(state.parameters, kind)
                assert guess is not None
                yield state.stage, guess

    def _guess_errors(self, trials: Parameters) -> Iterator[tuple[Any, Array]]:
        """Each trial's system, and the residual of its first guess in units of the tolerances."""
        for stage, guess in self._tried(trials):
            yield stage.system, stage.rows.scatter(stage.columns, -stage.system.multiply(guess)) / self._tolerances**0.5

    def _surfaces(self, guess: Guess, parameters: Parameters, stage: Stage) -> Array:
        """What the first guess is of."""
        return guess.surfaces(parameters["loading"], stage.means)

    def _guessed_surfaces(self, guess: Guess, parameters: Parameters) -> Array:
        return guess.surfaces_at(self._features(parameters)) if len(guess.center) else guess.terms[0]

    def _features(self, parameters: Parameters) -> Array:
        return self.space.features(parameters.stacked())[0]

    def _guess_for(self, parameters: Parameters) -> Guess | None:
        return self._guess

    def _first_guess(self, parameters: Parameters, kind: type = float) -> Array | None:
        if (guess := self._guess_for(parameters)) is None:
            return None
        return guess.means(parameters["loading"], self._guessed_surfaces(guess, parameters), kind)
