"""The block sampler for many coefficients, which solves for only a few combinations of them at each θ.

With many rows, θ hardly moves the posterior of most combinations b. So each proposal of θ comes with a fresh b from
that posterior as it was at the mode, and the likelihood is that of (θ, b) over b's proposal density. Whatever the
error of that proposal, this is a Metropolis-Hastings step in both, and exact.
"""

import numpy as np
from scipy.linalg import solve_triangular

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Basis
from geonngp.sampling._target import State, Target, color_gamma
from geonngp.sampling.samplers.block._base import BlockTarget, Stage
from geonngp.sampling.samplers.block._guess import Guess
from geonngp.sampling.samplers.block._turning import TurningTarget

_SOLVED = (3, 7, 15)  # with y, whole vectors of columns
# That b may add to the log-likelihood, for each column and in all. The last costs a quarter of the acceptances.
_VARIANCE_EACH, _MOST_VARIANCE = 0.008, 0.25


class ReducibleTarget(TurningTarget):
    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> Target:
        p, steps = self.basis.size, len(around["rate"])
        if p <= 2 * _SOLVED[0] + 1 or not steps or not self.space.q:
            return self
        stage = self.prepare(center)
        gram = self._gram(stage)
        root = self.factor_gram(gram, center)[0]
        mean, white = color_gamma(root, np.zeros(p)), solve_triangular(root[:p, :p], np.eye(p), lower=True)
        changes = np.array([self._gram(self.prepare(around.one(k))) - gram for k in range(steps)])[:, :p]
        bends, shifts = white @ changes[..., :p] @ white.T, changes @ np.append(-mean, 1) @ white.T
        axes = np.linalg.eigh((bends @ bends).sum(axis=0) / 2 + shifts.T @ shifts)[1][:, ::-1]  # the most moved first
        for solved in (count for count in _SOLVED if p > 2 * count + 1):
            rest = axes[:, solved:]
            if np.sum((rest.T @ bends @ rest) ** 2) / 2 + np.sum((shifts @ rest) ** 2) < min(
                _VARIANCE_EACH * p, _MOST_VARIANCE
            ):
                turn = np.block([[white.T @ axes, -mean[:, None]], [np.zeros(p), 1]])
                surfaces = self._constant_guess(center, stage).terms[0]
                return ReducedTarget(self, turn, solved, surfaces, turn.T @ gram @ turn, rng)
        return self


class ReducedTarget(TurningTarget):
    """``turn`` takes [X, y] to the columns that are ``solved``, those of b, and the residual at the mode."""

    def __init__(self, whole: BlockTarget, turn: Array, solved: int, surfaces: Array, gram: Array, rng: Rng) -> None:
        old, p = whole.basis, whole.basis.size
        columns, transform = old.columns[:, : p + 1] @ turn, old.transform @ turn[:p, :p]
        own = np.ascontiguousarray(columns[:, [*range(solved), p]])
        penalties = tuple(each @ turn for each in old.penalty_rows)
        basis = Basis(old.coefficients(-turn[:p, p]), transform[:, :solved], own, old.prior_rows @ turn, penalties)
        super().__init__(whole.problem, basis)
        self._held_columns, self._held_transform = np.ascontiguousarray(columns[:, solved:p]), transform[:, solved:]
        self._held_surfaces = surfaces.reshape(-1, p + 1) @ turn[:, solved:p].astype(np.float32)
        self._frozen_gram = gram + np.diag(np.arange(p + 1) == p)  # a perfect fit must not make it singular
        self._usual = rng.standard_normal(p - solved)  # for the surrogate, which needs a smooth function of θ

    def augment(self, parameters: Parameters, rng: Rng) -> Parameters:
        return self._with_held(parameters, rng.standard_normal(len(self._usual)))

    def _with_held(self, parameters: Parameters, white: Array | None = None) -> Parameters:
        if "held" in parameters:
            return parameters
        white, s = self._usual if white is None else white, self.basis.size
        try:
            with np.errstate(all="ignore"):
                root = np.linalg.cholesky(self._frozen_gram + super().prior_gram(parameters)[0])[s:, s:]
        except np.linalg.LinAlgError:  # a variance so near zero that the whole target fails there too
            root = np.full((len(white) + 1,) * 2, np.nan)
        log_proposal = np.log(root.diagonal()[:-1]).sum() - 0.5 * white @ white
        return Parameters(parameters | {"held": color_gamma(root, white), "log_proposal": np.array(log_proposal)})

    def prior_gram(self, parameters: Parameters | None) -> tuple[Array, float]:
        assert parameters is not None
        (gram, normaliser), s = super().prior_gram(parameters), self.basis.size
        given = np.eye(len(gram), s + 1)
        given[s:, s] = np.append(-parameters["held"], 1)
        return given.T @ gram @ given, normaliser - float(parameters["log_proposal"])

    def _columns_at(self, parameters: Parameters) -> Array:
        columns = super()._columns_at(parameters).copy()
        columns[:, -1] -= self._held_columns @ parameters["held"]
        return columns

    def _shifted(self, surfaces: Array, held: Array) -> Array:
        surfaces[..., -1] += (self._held_surfaces @ held.astype(np.float32)).reshape(surfaces.shape[:2])
        return surfaces

    def _surfaces(self, guess: Guess, parameters: Parameters, stage: Stage) -> Array:
        return self._shifted(super()._surfaces(guess, parameters, stage), self._with_held(parameters)["held"])

    def _guessed_surfaces(self, guess: Guess, parameters: Parameters) -> Array:
        return self._shifted(guess.surfaces_at(self._features(parameters)), -parameters["held"])

    def prepare(self, parameters: Parameters) -> Stage:
        return super().prepare(self._with_held(parameters))

    def evaluate(self, parameters: Parameters, stage: Stage, latent: Array | None) -> State:
        return super().evaluate(self._with_held(parameters), stage, latent)

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        record = super().record(state, rng)
        del record["log_proposal"]
        record["beta"] += self._held_transform @ record.pop("held")
        return record
