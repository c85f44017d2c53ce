"""What the Metropolis kernel needs from a model."""

from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from geonngp._types import Array, Rng
from geonngp.model._problem import Basis, Problem
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._space import ParameterSpace

# The least share of its diagonal entry that a Cholesky pivot may keep. Below it, under five digits would be left, and
# rounding could lower the residual sum of squares at will and so make a false mode.
_LEAST_PIVOT = 1e-11


@dataclass(frozen=True)
class State:
    """θ, what follows from it alone, the latent part that is held fixed while θ moves, and their likelihood."""

    parameters: Parameters
    stage: Any
    latent: Any
    log_likelihood: float
    root: Array  # the Cholesky factor of the Gram matrix of [X, y], which gives the distribution of γ
    gamma: Array | None = None
    field: Array | None = None  # v, (sites, q)


@dataclass(frozen=True, eq=False)
class Target:
    """A joint density of θ and a latent part. It never changes: warm-up makes tuned copies."""

    problem: Problem
    basis: Basis

    #: Whether θ given the latent part is as good as θ alone, so that accepted proposals are independent draws.
    marginal: ClassVar[bool] = True

    @property
    def space(self) -> ParameterSpace:
        return self.problem.space

    def prepare(self, parameters: Parameters) -> Any:
        """Do the costly part of an evaluation. It depends on θ alone, so it can run ahead on another thread."""
        raise NotImplementedError

    def evaluate(self, parameters: Parameters, stage: Any, latent: Any) -> State:
        """Finish an evaluation. ``latent`` is None before the first `refresh`."""
        raise NotImplementedError

    def refresh(self, state: State, rng: Rng) -> State:
        """Update the latent part given θ. The new state has its ``gamma`` and ``field``."""
        raise NotImplementedError

    def refresh_in_tail(self, state: State, rng: Rng) -> State:
        """Refresh where θ is far from the places to which the target was tuned."""
        return self.refresh(state, rng)

    def adapted(self, state: State, rng: Rng) -> tuple[Self, State]:
        """Return a copy that suits this step of the search for the mode, and a refreshed state."""
        return self, self.refresh(state, rng)

    def tuned(self, state: State, around: Parameters, rng: Rng) -> tuple[Self, State]:
        """Return a copy that suits this θ and the values ``around`` it, which span every axis, and its state."""
        return self, state

    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> "Target":
        """Return the same posterior in a form that is cheaper near this θ, if there is one."""
        return self

    @property
    def informative(self) -> bool:
        """Tell whether `information` stands in for the curvature of the log-likelihood."""
        return False

    def sensitivity(self, state: State) -> Array:
        """Return a vector whose changes with θ give `information`."""
        raise NotImplementedError

    def information(self, parameters: Parameters, changes: Array) -> Array:
        """Return the log-likelihood's curvature over short steps from this θ, from their changes of that vector."""
        raise NotImplementedError

    def augment(self, parameters: Parameters, rng: Rng) -> Parameters:
        """Add whatever is proposed along with θ."""
        return parameters

    def gave_up(self, state: State) -> bool:
        """Tell whether the solver gave up on anything in this state."""
        return False

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        """Return one draw of all that is saved, but the surfaces."""
        beta = self.basis.coefficients(self.gamma(state, rng))
        return {"beta": beta} | {name: part.copy() for name, part in state.parameters.items()}

    def fields(self, state: State) -> Array:
        """Return a refreshed state's surfaces as they are saved, (factors, sites)."""
        assert state.field is not None
        return state.field.T[: self.space.q, : len(self.problem.graph)]

    def state(self, parameters: Parameters, latent: Any) -> State:
        return self.evaluate(parameters, self.prepare(parameters), latent)

    def try_state(self, parameters: Parameters, latent: Any, stage: Future[Any] | None = None) -> State | None:
        """Return None where θ is so extreme that the algebra loses its digits, which counts as no density at all."""
        try:
            with np.errstate(all="ignore"):
                state = self.evaluate(parameters, stage.result() if stage else self.prepare(parameters), latent)
        except np.linalg.LinAlgError:
            return None
        return state if np.isfinite(state.log_likelihood) else None

    def gamma(self, state: State, rng: Rng) -> Array:
        """Draw γ given θ and the latent part."""
        if state.gamma is not None:
            return state.gamma
        return color_gamma(state.root, rng.standard_normal(len(state.root) - 1))

    @cached_property
    def _prior_grams(self) -> list[Array]:
        return [rows.T @ rows for rows in (self.basis.prior_rows, *self.basis.penalty_rows)]

    def prior_gram(self, parameters: Parameters) -> tuple[Array, float]:
        """Return γ's prior as a Gram matrix, and the log of its normaliser."""
        (gram, *penalties), normaliser = self._prior_grams, 0.0
        for own, rows, variance in zip(penalties, self.basis.penalty_rows, parameters.get("penalty", ())):
            gram, normaliser = gram + own / variance, normaliser - 0.5 * len(rows) * np.log(variance)
        return gram, normaliser

    def factor_gram(self, gram: Array, parameters: Parameters) -> tuple[Array, float]:
        """Return the factor of a Gram matrix of [X, y] with γ's prior added, and log ∫ exp(-|y - Xγ|²/2) dγ."""
        prior, normaliser = self.prior_gram(parameters)
        p = len(prior) - 1
        gram = gram[: p + 1, : p + 1] + prior
        gram[p, p] += 1  # a perfect fit must not make it singular
        root = checked_cholesky(gram)
        return root, normaliser - 0.5 * (root[p, p] ** 2 - 1) - float(np.log(root.diagonal()[:p]).sum())


def checked_cholesky(matrix: Array) -> Array:
    """Return the lower factor, or raise LinAlgError if cancellation has left too few digits in any pivot."""
    root, failed = dpotrf(matrix, lower=True)
    if failed or not (root.diagonal() ** 2 > _LEAST_PIVOT * matrix.diagonal()).all():
        raise np.linalg.LinAlgError("The matrix is singular to working precision.")
    return root


def triangular_solve(root: Array, right: Array, transposed: bool) -> Array:
    return dtrtrs(root, right, lower=1, trans=int(transposed))[0] if len(right) else right


def color_gamma(root: Array, white: Array) -> Array:
    return triangular_solve(root[:-1, :-1], root[-1, :-1] + white, transposed=True)


def contrast(gamma: Array, width: int) -> Array:
    """Return the combination of padded columns [X, y] that gives y - Xγ."""
    weights = np.zeros(width)
    weights[: len(gamma)], weights[len(gamma)] = -gamma, 1
    return weights
