"""The block sampler's target for families that are not Gaussian.

Gaussian pseudo-data supply M, V and the factor T of γ. These only whiten (v, γ): the density is the true one, so the
chain is exact. The whitened variables are nearly standard normal, and Hamiltonian Monte Carlo rotates them exactly and
kicks them with the remainder.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.inference.mcmc._target import State, color_gamma, contrast, triangular_solve
from geonngp.inference.mcmc.block._latent import SEARCH_TOLERANCE, BlockTarget, LatentField, Solver, Stage
from geonngp.inference.mcmc.block._pseudo_data import Drift, PseudoData, least_curvature, propagated
from geonngp.inference.mcmc.proposals._walk import acceptance
from geonngp.model._problem import Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.nngp.linalg._rows import combine

_QUARTER_TURN = np.pi / 2  # a trajectory of this length gives an independent draw of a standard normal
_ACCEPTANCE, _CAREFUL = 0.8, 0.35  # the rate that the step is tuned to; the share of trajectories with half that step
_FIRST_STEP, _STEP_LIMITS = 0.3, (0.02, 0.8)  # from 80 steps in a trajectory to two
_TAIL_STEPS = (0.5, 0.25, 0.25, 0.125)  # times the tuned one, where the likelihood may be far sharper
_JITTER = (0.7, 1.2)  # of a step, so that no direction resonates with it
# Rounds of moment matching, each of which goes half of the way: from the rough start, after a step of the search for
# the mode, and at the centre and each anchor of the tuning.
_FIRST_ROUNDS, _SEARCH_ROUNDS, _LAST_ROUNDS = 12, 2, 6
_PROBES, _LAST_PROBES = 16, 64  # for the variances of η, whose error is frozen in at the end
_SEARCH_TUNING, _LAST_TUNING = (4, 0.6), (30, 0.25)  # trajectories, and how fast each changes the step
_FIRST_LATENT = 0.5  # in standard deviations: nearer the mode than a draw, so that the first trajectory is safe


@dataclass(frozen=True, eq=False)
class GlmTarget(BlockTarget):
    data: PseudoData
    base: Array  # η where γ and v are zero
    step: float = _FIRST_STEP

    marginal: ClassVar[bool] = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        rows, basis, family = problem.rows, problem.basis, problem.family
        base, values = rows.offset + rows.fixed @ basis.origin, basis.columns[:, basis.size]
        theta = family.rough_theta(problem.space.at(problem.space.start)[0])
        precisions = family.working(rows, base + values, theta)[1] + least_curvature(problem)
        data = PseudoData.matched(problem, base, values, precisions, theta, base + values, None)
        solver = Solver(np.full(basis.columns.shape[1], SEARCH_TOLERANCE))
        return cls(problem, basis, LatentField(problem), solver, data, base)

    def _stage(self, parameters: Parameters, values: Array, precisions: Array, solver: Solver) -> Stage:
        columns, p = self.basis.columns.copy(), self.basis.size
        columns[:, p] = values
        stage = self.field.stage(parameters, columns, precisions, 0.0, solver)
        root = self.factor_gram(stage.gram(p), parameters)[0]
        return stage._replace(root=root, log_determinants=stage.log_determinants - np.log(root.diagonal()[:p]).sum())

    def prepare(self, parameters: Parameters) -> Stage:
        return self._stage(parameters, *self.data.at(parameters), self.solver)

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        """Finish an evaluation. ``latent`` holds the whitened γ, and then the whitened v."""
        p, (sites, q, width) = self.basis.size, stage.means.shape
        latent = np.zeros(p + sites * q) if latent is None else latent
        gamma = color_gamma(stage.root, latent[:p])
        weights, field = contrast(gamma, width), stage.system.color(latent[p:].reshape(sites, q, 1))
        field += combine(stage.means, weights)
        eta = self.base + self.basis.columns[:, :p] @ gamma + stage.rows.gather(field)[:, 0]
        white, (prior, normaliser) = stage.prior.whiten(field).ravel(), self.prior_gram(parameters)
        total = self.problem.family.log_kernel(self.problem.rows, eta, parameters).sum() + stage.log_determinants
        total += normaliser - 0.5 * (white @ white + weights[: p + 1] @ prior @ weights[: p + 1])
        return State(parameters, stage, latent, float(total), stage.root, gamma, field[..., 0])

    def _linear_parts(self, stage: Stage) -> tuple[Array, Array]:
        """Return the pseudo-data less η where the latent part is zero, and η's slopes in the whitened γ (p, rows)."""
        p, residuals = self.basis.size, stage.columns - stage.rows.gather(stage.means)
        slopes = triangular_solve(stage.root[:p, :p], np.eye(p), transposed=False) @ residuals[:, :p].T
        return residuals[:, p] - stage.root[p, :p] @ slopes, slopes

    def _remainder(self, state: State) -> Callable[[Array], Array]:
        """Return the gradient of the log-density, less a standard normal's: the likelihood's less the pseudo-data's.

        It takes M to be exact. That error can cost acceptances, but any force leaves the chain exact.
        """
        stage, p, system, rows = state.stage, self.basis.size, state.stage.system, state.stage.rows
        (misfit, slopes), pseudo = self._linear_parts(stage), self.base + stage.columns[:, p]

        def remainder(latent: Array) -> Array:
            field = system.color(latent[p:].reshape(*stage.means.shape[:2], 1))
            errors = misfit - latent[:p] @ slopes - rows.gather(field)[:, 0]
            excess = self.problem.family.score(self.problem.rows, pseudo - errors, state.parameters)
            excess = excess - rows.precisions * errors
            pull = rows.scatter(excess / rows.precisions, -system.multiply(field))
            return np.concatenate([slopes @ excess, system.color_transposed(pull).ravel() + latent[p:]])

        return remainder

    def _hamiltonian_step(self, state: State, size: float, rng: Rng) -> tuple[State, float]:
        """Return the state after one trajectory, and the chance that it had (split HMC; Shahbaba and others, 2014).

        A kick of sin(step), in place of the usual step, keeps the energy to first order where the remainder is linear.
        """
        step, remainder = size * rng.uniform(*_JITTER), self._remainder(state)
        momentum, half_turn = rng.standard_normal(len(state.latent)), np.exp(-0.5j * step)
        point = (state.latent + 1j * momentum) * half_turn  # the position is the real part, the momentum the imaginary
        with np.errstate(all="ignore"):
            for _ in range(int(np.ceil(_QUARTER_TURN / size))):
                checkpoint()
                point.imag += np.sin(step) * remainder(point.real)
                point *= half_turn**2
            point /= half_turn
            proposed = self.evaluate(state.parameters, state.stage, point.real.copy())
            spent = 0.5 * (momentum @ momentum - point.imag @ point.imag)
            probability = acceptance(proposed.log_likelihood - state.log_likelihood + spent)
        return (proposed if rng.random() < probability else state), probability

    def refresh(self, state: State, rng: Rng) -> State:
        """Move the latent part.

        Some steps are halved, since in the tails of θ the tuned size may be too long to pass.
        """
        return self._hamiltonian_step(state, self.step / 2 if rng.random() < _CAREFUL else self.step, rng)[0]

    def refresh_in_tail(self, state: State, rng: Rng) -> State:
        return self._hamiltonian_step(state, max(self.step * rng.choice(_TAIL_STEPS), _STEP_LIMITS[0]), rng)[0]

    def _with_tuned_step(self, state: State, rng: Rng, count: int, gain: float) -> tuple[Self, State]:
        step = self.step
        for _ in range(count):
            state, probability = self._hamiltonian_step(state, step, rng)
            step = float(np.clip(step * np.exp(gain * (probability - _ACCEPTANCE)), *_STEP_LIMITS))
        return replace(self, step=step), state

    def _match(self, state: State, rng: Rng, rounds: int, probes: int) -> tuple[Stage, Array, Array]:
        """Run rounds of expectation propagation at this θ. Return the last stage, and the mean and sd of η."""
        parameters, stage, p = state.parameters, state.stage, self.basis.size
        for _ in range(rounds):
            values, precisions, (misfit, slopes) = stage.columns[:, p], stage.rows.precisions, self._linear_parts(stage)
            # The variance of η and that of the residual add up to 1/H, so each mends the other's Monte Carlo error.
            fields, noise = stage.errors(probes, rng)
            explained = (errors := stage.rows.gather(fields)) ** 2
            fraction = explained.sum(axis=1) / (explained + (noise - errors) ** 2).sum(axis=1)
            sd = np.sqrt(np.minimum(fraction / precisions + (slopes**2).sum(axis=0), 1 / precisions))
            mean = self.base + values - misfit
            misfit, precisions = propagated(self.problem, parameters, mean, sd, misfit, precisions)
            solver = self.solver._replace(warm_start=self._warm_start(parameters, stage))
            stage = self._stage(parameters, mean - self.base + misfit, precisions, solver)
        return stage, mean, sd

    def _matched(self, state: State, rng: Rng, rounds: int, probes: int) -> tuple[Self, State]:
        (stage, *moments), parameters, latent = self._match(state, rng, rounds, probes), state.parameters, state.latent
        values = stage.columns[:, self.basis.size].copy()
        data = PseudoData.matched(self.problem, self.base, values, stage.rows.precisions, parameters, *moments)
        target = replace(self, data=data)._started_from(parameters, stage)
        latent = latent if latent.any() else _FIRST_LATENT * rng.standard_normal(len(latent))
        return target, target.evaluate(parameters, stage, latent)

    def approximate(self, state: State, rng: Rng) -> State:
        return self._matched(state, rng, _FIRST_ROUNDS, _PROBES)[1]

    def adapted(self, state: State, rng: Rng) -> tuple[Self, State]:
        target, state = self._matched(state, rng, _SEARCH_ROUNDS if self.solver.warm_start else _FIRST_ROUNDS, _PROBES)
        return target._with_tuned_step(state, rng, *_SEARCH_TUNING)

    def tuned(self, state: State, around: Parameters, rng: Rng) -> tuple[Self, State]:
        target, state = self._matched(state, rng, _LAST_ROUNDS, _LAST_PROBES)
        target, state = target._with_tuned_step(state, rng, *_LAST_TUNING)
        if self.space.dimension:
            drift = target._drift(self if self.data.drift else target, state, around, int(rng.integers(2**63)))
            target = replace(target, data=target.data._replace(drift=drift))
        return BlockTarget.tuned(target, state, around, rng)

    def _drift(self, earlier: Self, state: State, anchors: Parameters, seed: int) -> Drift:
        """Match anew at each anchor, starting from the ``earlier`` target's pseudo-data.

        All take the same random numbers as one more match at the centre, so that their noise cancels.
        """
        p = self.basis.size

        def change(parameters: Parameters) -> Array:
            with np.errstate(all="ignore"):
                try:
                    rng = np.random.default_rng(seed)
                    end = self._match(earlier.state(parameters, None), rng, _LAST_ROUNDS, _PROBES)[0]
                except np.linalg.LinAlgError:
                    return np.zeros((2, len(self.base)))
                pairs = self.data.at(parameters), (end.columns[:, p], end.rows.precisions)
                before, after = (self.data.straightened(parameters, *each) for each in pairs)
                return np.nan_to_num(after - before, posinf=0, neginf=0)

        changes = np.array([change(anchors.one(k)) for k in range(len(anchors["rate"]))]) - change(state.parameters)
        return Drift.fitted(self.problem, self.space.features_of(state.parameters), anchors, changes)
