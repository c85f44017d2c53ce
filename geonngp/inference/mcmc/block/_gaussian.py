"""The block sampler's target for a Gaussian model, with β integrated out; and its form for many coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._target import State, Target, checked_cholesky, color_gamma, contrast
from geonngp.inference.mcmc.block._latent import SEARCH_TOLERANCE, BlockTarget, LatentField, Solver, Stage
from geonngp.inference.mcmc.block._warm_start import WarmStart
from geonngp.model._problem import Basis, Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._trend import widths
from geonngp.nngp.linalg._rows import combine
from geonngp.nngp.linalg._solver import System

_FEWEST_INFORMED = 5  # parameters: with fewer, differences take hardly more evaluations than the average information
_FLAT = 1e-9  # of the strongest penalty: a direction with less has none
_SOLVED = (3, 7, 15)  # combinations of many coefficients that are solved for: with y, whole vectors of columns
# The variance that the others may add to the log-likelihood, for each and in all. That costs a quarter of acceptances.
_VARIANCE_EACH, _MOST_VARIANCE = 0.008, 0.25


@dataclass(frozen=True, eq=False)
class GaussianTarget(BlockTarget):
    @classmethod
    def of(cls, problem: Problem, basis: Basis | None = None, field: LatentField | None = None, **more: Array) -> Self:
        basis = basis or problem.basis
        solver = Solver(np.full(basis.columns.shape[1], SEARCH_TOLERANCE))
        return cls(problem, basis, field or LatentField(problem), solver, **more)

    @cached_property
    def _same_noise(self) -> bool:
        rows = self.problem.rows
        return len(self.space.scales.noise) == 1 and not (rows.error_variance.any() or rows.spread.size)

    @cached_property
    def _response(self) -> Array:
        return self.problem.family.rough_eta(self.problem.rows)

    def _precisions(self, parameters: Parameters) -> tuple[Array, float]:
        """Return H, and half its log-determinant."""
        rows, noise = self.problem.rows, parameters["noise"]
        if self._same_noise:
            return np.full(len(rows.site), 1 / noise[0]), -0.5 * len(rows.site) * np.log(noise[0])
        precisions = 1 / (noise[rows.outcome] * widths(rows, parameters) ** 2 + rows.error_variance)
        return precisions, 0.5 * np.log(precisions).sum()

    def _columns(self, parameters: Parameters) -> Array:
        if not self.problem.family.learnt:
            return self.basis.columns
        columns = self.basis.columns.copy()
        columns[:, self.basis.size] += self.problem.family.warp(self.problem.rows, parameters) - self._response
        return columns

    def prepare(self, parameters: Parameters) -> Stage:
        return self.field.stage(parameters, self._columns(parameters), *self._precisions(parameters), self.solver)

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        return self._scored(parameters, stage, latent, None if latent is None else stage.system.color(latent))

    def _scored(self, parameters: Parameters, stage: Stage, latent: Array | None, colored: Array | None) -> State:
        root, integral = self.factor_gram(stage.gram(self.basis.size, colored), parameters)
        return State(parameters, stage, latent, stage.log_determinants + integral, root)

    def refresh(self, state: State, rng: Rng) -> State:
        stage, gamma = state.stage, color_gamma(state.root, rng.standard_normal(self.basis.size))
        field, mean = stage.draw(contrast(gamma, stage.means.shape[2]), rng)
        colored = np.subtract(field, mean, out=mean)
        state = self._scored(state.parameters, stage, stage.system.whiten(colored), colored)
        return replace(state, gamma=gamma, field=field[..., 0])

    def adapted(self, state: State, rng: Rng) -> tuple[Self, State]:
        solver = Solver(self._tolerances(state, SEARCH_TOLERANCE), self._warm_start(state.parameters, state.stage))
        return replace(self, solver=solver), self.refresh(state, rng)

    @property
    def informative(self) -> bool:
        return self.space.q > 0 and self.space.dimension >= _FEWEST_INFORMED and not self.problem.grouped

    def sensitivity(self, state: State) -> Array:
        """Return α = Σ⁻¹(y - Xβ), where Σ is the covariance of the data."""
        stage, gamma = state.stage, color_gamma(state.root, np.zeros(self.basis.size))
        weights = contrast(gamma, stage.means.shape[2])
        fitted = stage.rows.gather(combine(stage.means, weights))[:, 0]
        return stage.rows.precisions * (stage.columns @ weights - fitted)

    def information(self, parameters: Parameters, changes: Array) -> Array:
        """Return the average information Δα'ΣΔα / 2 (Gilmour, Thompson and Cullis, 1995) for rows of changes of α.

        Σ is of the noise, the surfaces and the smooths.
        """
        p, q, sites = self.basis.size, self.space.q, len(self.field.graph)
        rows = self.field.rows(parameters, self._precisions(parameters)[0])
        exact = System(self.field.pattern, self.field.prior(parameters), np.zeros((sites, q, q)))  # it drops no fill
        scaled = changes / rows.precisions
        white = np.array([exact.color_transposed(rows.scatter(row, np.zeros((sites, q, 1)))).ravel() for row in scaled])
        pulls = changes @ self.basis.columns[:, :p]
        penalty = (self.prior_gram(parameters)[0] - self._prior_grams[0])[:p, :p]
        return (scaled @ changes.T + white @ white.T + pulls @ np.linalg.pinv(penalty, _FLAT, True) @ pulls.T) / 2

    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> Target:
        p, steps = self.basis.size, len(around["rate"])
        if p <= 2 * _SOLVED[0] + 1 or not steps or not self.space.q:
            return self
        stage = self.prepare(center)
        gram = stage.gram(p)
        root = self.factor_gram(gram, center)[0]
        mean, white = color_gamma(root, np.zeros(p)), solve_triangular(root[:p, :p], np.eye(p), lower=True)
        changes = np.array([self.prepare(around.one(k)).gram(p) - gram for k in range(steps)])[:, :p]
        curvatures, shifts = white @ changes[..., :p] @ white.T, changes @ np.append(-mean, 1) @ white.T
        axes = np.linalg.eigh((curvatures @ curvatures).sum(axis=0) / 2 + shifts.T @ shifts)[1][
            :, ::-1
        ]  # the most moved first
        for solved in (count for count in _SOLVED if p > 2 * count + 1):
            rest, allowed = axes[:, solved:], min(_VARIANCE_EACH * p, _MOST_VARIANCE)
            if np.sum((rest.T @ curvatures @ rest) ** 2) / 2 + np.sum((shifts @ rest) ** 2) < allowed:
                turn = np.block([[white.T @ axes, -mean[:, None]], [np.zeros(p), 1]])
                return self._turned(turn, solved, self._warm_start(center, stage).terms[0], gram, rng)
        return self

    def _turned(self, turn: Array, solved: int, surfaces: Array, gram: Array, rng: Rng) -> "ReducedTarget":
        """Build the target on rotated columns.

        ``turn`` takes [X, y] to the columns that are ``solved``, those of b, and the residual at the mode.
        """
        old, p = self.basis, self.basis.size
        columns, transform = old.columns[:, : p + 1] @ turn, old.transform @ turn[:p, :p]
        own = np.ascontiguousarray(columns[:, [*range(solved), p]])
        penalties = tuple(each @ turn for each in old.penalty_rows)
        return ReducedTarget(
            self.problem,
            Basis(old.coefficients(-turn[:p, p]), transform[:, :solved], own, old.prior_rows @ turn, penalties),
            self.field,
            Solver(np.full(solved + 1, SEARCH_TOLERANCE)),
            held_columns=np.ascontiguousarray(columns[:, solved:p]),
            held_transform=transform[:, solved:],
            held_surfaces=surfaces.reshape(-1, p + 1) @ turn[:, solved:p].astype(np.float32),
            gram=turn.T @ gram @ turn + np.diag(np.arange(p + 1) == p),  # a perfect fit must not make it singular
            usual=rng.standard_normal(p - solved),
        )


@dataclass(frozen=True, eq=False)
class ReducedTarget(GaussianTarget):
    """Solves for only a few combinations of the coefficients at each θ.

    With many rows, θ hardly moves the posterior of the other combinations, b. So each proposal of θ comes with a fresh
    b from that posterior as it was at the mode, and the likelihood is that of (θ, b) over b's proposal density.
    Whatever the error of that proposal, this is a Metropolis-Hastings step in both, and exact.
    """

    held_columns: Array
    held_transform: Array
    held_surfaces: Array
    gram: Array  # of all the columns, at the mode
    usual: Array  # the whitened b of the surrogate, which needs a smooth function of θ

    def augment(self, parameters: Parameters, rng: Rng) -> Parameters:
        return self._with_held(parameters, rng.standard_normal(len(self.usual)))

    def _with_held(self, parameters: Parameters, white: Array | None = None) -> Parameters:
        if "held" in parameters:
            return parameters
        white, s = self.usual if white is None else white, self.basis.size
        try:
            root = checked_cholesky(self.gram + super().prior_gram(parameters)[0])[s:, s:]
        except np.linalg.LinAlgError:  # the evaluation then fails, as the whole target's would
            root = np.full((len(white) + 1,) * 2, np.nan)
        log_proposal = np.log(root.diagonal()[:-1]).sum() - 0.5 * white @ white
        return Parameters(parameters | {"held": color_gamma(root, white), "log_proposal": np.array(log_proposal)})

    def prior_gram(self, parameters: Parameters) -> tuple[Array, float]:
        (gram, normaliser), s = super().prior_gram(parameters), self.basis.size
        given = np.eye(len(gram), s + 1)
        given[s:, s] = np.append(-parameters["held"], 1)
        return given.T @ gram @ given, normaliser - float(parameters["log_proposal"])

    def _columns(self, parameters: Parameters) -> Array:
        columns = super()._columns(parameters).copy()
        columns[:, -1] -= self.held_columns @ parameters["held"]
        return columns

    def _warm_start(self, parameters: Parameters, stage: Stage) -> WarmStart:
        return super()._warm_start(parameters, stage)._replace(held=self.held_surfaces)

    def prepare(self, parameters: Parameters) -> Stage:
        return super().prepare(self._with_held(parameters))

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        return super().evaluate(self._with_held(parameters), stage, latent)

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        record = super().record(state, rng)
        del record["log_proposal"]
        record["beta"] += self.held_transform @ record.pop("held")
        return record
