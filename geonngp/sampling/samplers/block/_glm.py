"""The block sampler for families that are not Gaussian.

Gaussian pseudo-data, frozen after warm-up, supply M, V and the factor T of γ, and follow θ by a fixed rule. These only
whiten (v, γ): the density is the true one, so the chain is exact. The whitened variables are nearly standard normal,
and Hamiltonian Monte Carlo rotates them exactly and kicks them with the remainder.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from geonngp._types import Array, Rng
from geonngp.linalg._columns import combine
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Problem
from geonngp.model.observations._family import Theta
from geonngp.sampling._hamiltonian import QUARTER_TURN, trajectory
from geonngp.sampling._target import State, color_gamma, contrast
from geonngp.sampling.proposals._walk import acceptance
from geonngp.sampling.samplers.block._base import BlockTarget, Stage
from geonngp.sampling.samplers.block._drift import Drift, PseudoData

_ACCEPTANCE, _CAREFUL = 0.8, 0.35  # the rate that the step is tuned to; the share of trajectories with half that step
_FIRST_STEP, _STEP_LIMITS = 0.3, (0.02, 0.8)  # from 80 steps in a trajectory to two
_JITTER = (0.7, 1.2)  # of a step, so that no direction resonates with it
_LEAST_CURVATURE = 1e-8  # keeps a pseudo-observation finite where the likelihood is flat
# Rounds of moment matching: from the rough start, after a step of the search, and at its end.
_FIRST_ROUNDS, _SEARCH_ROUNDS, _LAST_ROUNDS = 12, 2, 4
_DRIFT_ROUNDS = 5  # at each step from the mode: each goes half of the way
_SEARCH_DRAWS, _LAST_DRAWS = 12, 64  # for the variances of η, whose error is frozen in at the end
_SEARCH_TUNING, _LAST_TUNING = (4, 0.6), (30, 0.25)  # trajectories, and how fast each changes the step
_FIRST_LATENT = 0.5  # in standard deviations: nearer the mode than a draw, so that the first trajectory is safe
_LARGEST_VARIANCE = 16.0  # of η, when pseudo-data are averaged: beyond it the quadrature means little
_NODES, _FEW_NODES = np.polynomial.hermite_e.hermegauss(7), np.polynomial.hermite_e.hermegauss(3)


class GlmTarget(BlockTarget):
    marginal = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rows, self._p = problem.rows, len(self.basis.origin)
        self._columns = self._columns.copy()
        self._design = np.ascontiguousarray(self._columns[:, : self._p])
        self._base = rows.offset + rows.fixed @ self.basis.origin
        rough = self._base + self._columns[:, self._p]
        self._matched_at: Theta = problem.family.rough_theta(self.space.at(self.space.start)[0])
        self._curvature = problem.family.working(rows, rough, self._matched_at)[1] + _LEAST_CURVATURE
        self._drift: Drift | None = None
        self._step, self._fresh = _FIRST_STEP, True
        self._followed: tuple[Array, Array, Array] | None = None

    def _row_precisions(self, parameters: Parameters) -> tuple[Array, float]:
        return self.problem.family.reweighted(self.problem.rows, self._curvature, self._matched_at, parameters), 0.0

    def _data(self, parameters: Parameters) -> tuple[Array, Array, float]:
        columns, precisions, _ = self._carried(parameters)
        if self._drift is not None:
            columns, data = columns.copy(), PseudoData(columns[:, self._p], precisions)
            columns[:, self._p], precisions = self._drift.moved(data, self._features(parameters))
        return columns, precisions, 0.0

    def _carried(self, parameters: Parameters) -> tuple[Array, Array, float]:
        """Where rows respond to θ each in their own way, the pseudo-data move as their averaged derivatives do."""
        if self._followed is None:
            return super()._data(parameters)
        mean, sd, (old_score, old_curvature) = self._followed
        (score, curvature), columns = self._averaged(parameters, mean, sd, _FEW_NODES), self._columns.copy()
        ratio = (curvature + _LEAST_CURVATURE) / (old_curvature + _LEAST_CURVATURE)
        columns[:, self._p] += (score / ratio - old_score) / self._curvature
        return columns, self._curvature * ratio, 0.0

    def _averaged(self, parameters: Parameters, mean: Array, sd: Array, rule: tuple[Array, Array]) -> Array:
        """The gradient and the curvature, over a normal η."""
        pairs = (
            np.array(self.problem.family.working(self.problem.rows, mean + node * sd, parameters)) for node in rule[0]
        )
        return sum(weight * pair for weight, pair in zip(rule[1] / rule[1].sum(), pairs))  # type: ignore[return-value]

    def prepare(self, parameters: Parameters) -> Stage:
        stage = super().prepare(parameters)
        return stage._replace(root=self.factor_gram(self._gram(stage), parameters)[0])

    def _unwhiten(self, stage: Stage, latent: Array) -> tuple[Array, Array, Array]:
        """γ, v and η from the whitened vector, which holds γ's part first."""
        gamma = color_gamma(stage.root, latent[: self._p])
        field = stage.system.color(latent[self._p :].reshape(*stage.means.shape[:2], 1))
        field += combine(stage.means, contrast(gamma, stage.means.shape[2]))
        return gamma, field, self._base + self._design @ gamma + stage.rows.gather(field)[:, 0]

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        root, rows = stage.root, self.problem.rows
        latent = np.zeros(self._p + stage.means[..., 0].size) if latent is None else latent
        gamma, field, eta = self._unwhiten(stage, latent)
        white, off_prior = stage.prior.whiten(field).ravel(), self.basis.prior_rows @ np.append(-gamma, 1)
        total = self.problem.family.log_kernel(rows, eta, parameters).sum()
        total += stage.log_determinants - np.log(root.diagonal()[:-1]).sum()
        total -= 0.5 * (white @ white + off_prior @ off_prior)
        for own, variance in zip(self.basis.penalty_rows, parameters.get("penalty", ())):
            total -= 0.5 * (np.sum((own @ np.append(-gamma, 1)) ** 2) / variance + len(own) * np.log(variance))
        return State(parameters, stage, latent, float(total), root, gamma, field[..., 0])

    def _remainder(self, state: State) -> Callable[[Array], Array]:
        """The gradient of the log-density, less that of a standard normal: the likelihood's less the pseudo-data's.

        It takes M to be exact. That error can cost acceptances, but any force leaves the chain exact.
        """
        stage, p, system = state.stage, self._p, state.stage.system
        residuals = np.asfortranarray((stage.columns - stage.rows.gather(stage.means))[:, : p + 1])
        inverse_root, pseudo = np.linalg.inv(stage.root[:p, :p]), self._base + stage.columns[:, p]

        def remainder(latent: Array) -> Array:
            field = system.color(latent[p:].reshape(*stage.means.shape[:2], 1))
            errors = residuals @ contrast((stage.root[p, :p] + latent[:p]) @ inverse_root, p + 1)
            errors -= stage.rows.gather(field)[:, 0]
            excess = self.problem.family.score(self.problem.rows, pseudo - errors, state.parameters)
            excess = excess - stage.rows.precisions * errors
            pull = stage.rows.scatter(excess / stage.rows.precisions, -system.multiply(field))
            parts = inverse_root @ (excess @ residuals)[:p], system.color_transposed(pull).ravel() + latent[p:]
            return np.concatenate(parts)

        return remainder

    def _trajectory(self, state: State, rng: Rng, size: float) -> tuple[State, float]:
        step, count = size * rng.uniform(*_JITTER), int(np.ceil(QUARTER_TURN / size))
        with np.errstate(all="ignore"):
            position, spent = trajectory(state.latent, self._remainder(state), step, count, rng)
            proposed = self.evaluate(state.parameters, state.stage, position)
            chance = acceptance(proposed.log_likelihood - state.log_likelihood + spent)
        return (proposed if rng.random() < chance else state), chance

    def refresh(self, state: State, rng: Rng) -> State:
        """Some steps are halved: the size was tuned at the mode, and in the tails of θ it may be too long to pass."""
        return self._trajectory(state, rng, self._step / 2 if rng.random() < _CAREFUL else self._step)[0]

    def approximate(self, state: State, rng: Rng) -> State:
        return self._match_moments(state, rng, _FIRST_ROUNDS, _SEARCH_DRAWS)

    def settle(self, state: State, rng: Rng) -> State:
        rounds, self._fresh = (_FIRST_ROUNDS if self._fresh else _SEARCH_ROUNDS), False
        return self._tune(self._match_moments(state, rng, rounds, _SEARCH_DRAWS), rng, *_SEARCH_TUNING)

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        state = self._tune(self._match_moments(state, rng, _LAST_ROUNDS, _LAST_DRAWS), rng, *_LAST_TUNING)
        if self.space.dimension:
            self._drift = self._learn_drift(state, around, int(rng.integers(2**63)))
        return super().freeze(state, around, trials, rng)

    def _learn_drift(self, state: State, around: Parameters, seed: int) -> Drift:
        """Each match takes the same random numbers, so that their noise cancels."""
        mean = self._unwhiten(state.stage, np.zeros(len(state.latent)))[2] - self._base

        def change(parameters: Parameters) -> Array:
            start = self.state(parameters, state.latent)
            end = copy(self)._match_moments(start, np.random.default_rng(seed), _DRIFT_ROUNDS, _SEARCH_DRAWS)
            before, after = (
                PseudoData(each.stage.columns[:, self._p], each.stage.rows.precisions) for each in (start, end)
            )
            return after.about(mean) - before.about(mean)

        center, still = self._features(state.parameters), change(state.parameters)
        changes = np.array([change(around.one(k)) - still for k in range(self.space.dimension)])
        steps = self.space.features(around) - center
        sizes = np.linalg.norm(steps / self.space.feature_units(around), axis=1)
        return Drift(center, np.linalg.pinv(steps), sizes, mean, np.nan_to_num(changes, posinf=0, neginf=0))

    def _tune(self, state: State, rng: Rng, count: int, gain: float) -> State:
        for _ in range(count):
            state, chance = self._trajectory(state, rng, self._step)
            self._step = float(np.clip(self._step * np.exp(gain * (chance - _ACCEPTANCE)), *_STEP_LIMITS))
        return state

    def _match_moments(self, state: State, rng: Rng, rounds: int, draws: int) -> State:
        """Set the pseudo-data to the gradient and curvature, averaged over their own Gaussian posterior of η."""
        parameters, stage, size = state.parameters, state.stage, len(state.latent)
        family, rows = self.problem.family, self.problem.rows
        self._curvature, self._columns, self._matched_at = stage.rows.precisions, stage.columns.copy(), parameters
        self._anchor = family.warp(rows, parameters) if family.learnt else None
        self._followed = None
        for _ in range(rounds):
            mean = self._unwhiten(stage, np.zeros(size))[2]
            squares = sum((self._unwhiten(stage, rng.standard_normal(size))[2] - mean) ** 2 for _ in range(draws))
            sd = np.sqrt(np.minimum(squares / draws, _LARGEST_VARIANCE))
            score, curvature = self._averaged(parameters, mean, sd, _NODES)
            # Half a step, in the natural parameters: a whole one can oscillate.
            pull = self._curvature * self._columns[:, self._p] + curvature * (mean - self._base) + score
            self._curvature = (self._curvature + curvature) / 2 + _LEAST_CURVATURE
            self._columns[:, self._p] = pull / 2 / self._curvature
            self._start_from(parameters, stage)
            stage = self.prepare(parameters)
        if family.uneven:
            self._followed = mean, sd, self._averaged(parameters, mean, sd, _FEW_NODES)
        latent = state.latent if state.latent.any() else _FIRST_LATENT * rng.standard_normal(size)
        return self.evaluate(parameters, stage, latent)
