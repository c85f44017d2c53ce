"""What the Metropolis chain needs from a model."""

from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.linalg.lapack import dtrtrs

from geonngp._resources import Pool
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters
from geonngp.model._problem import Basis, Problem
from geonngp.sampling._batch import Batch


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


class Target:
    #: Whether θ given the latent part is as good as θ alone, so that accepted proposals are independent draws.
    marginal: ClassVar[bool] = True
    informative = False  #: whether it has `sensitivity` and `information`
    batch: Batch | None = None  #: a faster way to evaluate many values of θ

    def __init__(self, problem: Problem, basis: Basis | None = None) -> None:
        self.problem, self.space, self.basis = problem, problem.space, basis or problem.basis
        self.grouped = bool(problem.levels.any())  # then the latent part holds groups, on which θ may depend
        self.entangled = bool(self.space.kernel.jitter or self.grouped or self.space.scales.along)  # V may be rough
        self._prior_gram = self.basis.prior_rows.T @ self.basis.prior_rows
        self._penalty_grams = [rows.T @ rows for rows in self.basis.penalty_rows]

    def prepare(self, parameters: Parameters) -> Any:
        """The costly part of an evaluation. It depends on θ alone, so it can run ahead on another thread."""
        raise NotImplementedError

    def evaluate(self, parameters: Parameters, stage: Any, latent: Any) -> State:
        """``latent`` is None before the first `refresh`."""
        raise NotImplementedError

    def refresh(self, state: State, rng: Rng) -> State:
        """Draw the latent part given θ. The new state has its ``gamma`` and ``field``."""
        raise NotImplementedError

    def settle(self, state: State, rng: Rng) -> State:
        """During the search for the mode: adapt to this θ, and refresh."""
        return self.refresh(state, rng)

    def freeze(self, state: State, around: Parameters, trials: Parameters, rng: Rng) -> State:
        """Adapt to the mode for the last time.

        ``around`` holds a step of one standard deviation along each axis of θ, and ``trials`` a few likely values.
        """
        return state

    def widen(self, likely: Parameters, pool: Pool) -> None:
        """In warm-up: carry what `freeze` learnt at the mode over the posterior, of which these are nearly draws."""

    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> "Target":
        """The same posterior in a form that is cheaper near this θ, if there is one."""
        return self

    def sketch(self, center: Parameters) -> "Target | None":
        """A far cheaper model whose likelihood has the same ridges and tails, where that is worth having."""
        return None

    def near(self, center: Parameters) -> "Target":
        """A form that may be cheaper within a fraction of a standard deviation of this θ, and is for no chain."""
        return self

    def sensitivity(self, state: State) -> Array:
        """A vector whose changes with θ give `information`."""
        raise NotImplementedError

    def information(self, parameters: Parameters, changes: Array) -> Array:
        """The log-likelihood's curvature over some short steps from this θ, from their changes of that vector."""
        raise NotImplementedError

    def latents(self, rng: Rng) -> Array | None:
        """A few for `averaged`, where that is worth its cost."""
        return None

    def averaged(self, state: State, latents: Array) -> float:
        """The mean log-likelihood over these and their opposites, for a state without a latent part."""
        raise NotImplementedError

    def augment(self, parameters: Parameters, rng: Rng) -> Parameters:
        """A proposed θ, with whatever is proposed along with it."""
        return parameters

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        """One draw of all that is saved, but the surfaces."""
        beta = self.basis.coefficients(self.gamma(state, rng))
        return {"beta": beta} | {name: part.copy() for name, part in state.parameters.items()}

    def state(self, parameters: Parameters, latent: Any) -> State:
        return self.evaluate(parameters, self.prepare(parameters), latent)

    def try_state(self, parameters: Parameters, latent: Any, stage: Future[Any] | None = None) -> State | None:
        """None where θ is so wild that the algebra fails, which counts as no likelihood at all."""
        try:
            with np.errstate(all="ignore"):
                state = self.evaluate(parameters, stage.result() if stage else self.prepare(parameters), latent)
        except np.linalg.LinAlgError:
            return None
        return state if np.isfinite(state.log_likelihood) else None

    def unsolved(self, state: State) -> bool:
        """Whether the solver gave up on anything in this state."""
        return False

    def gamma(self, state: State, rng: Rng) -> Array:
        """A draw of γ given θ and the latent part."""
        if state.gamma is not None:
            return state.gamma
        return color_gamma(state.root, rng.standard_normal(len(state.root) - 1))

    def prior_gram(self, parameters: Parameters | None) -> tuple[Array, Any]:
        """γ's prior as a Gram matrix, and the log of its normaliser. θ may have a leading axis."""
        if parameters is None or not self._penalty_grams:
            return self._prior_gram, 0.0
        variances, counts = parameters["penalty"], [len(rows) for rows in self.basis.penalty_rows]
        gram = self._prior_gram + sum(
            each / variances[..., k, None, None] for k, each in enumerate(self._penalty_grams)
        )
        return gram, -0.5 * np.log(variances) @ counts

    def factor_gram(self, gram: Array, parameters: Parameters | None = None) -> tuple[Array, float]:
        """The factor of a Gram matrix of [X, y] with γ's prior added, and log ∫ exp(-|y - Xγ|²/2) dγ."""
        prior, normaliser = self.prior_gram(parameters)
        p = len(prior) - 1
        gram = gram[: p + 1, : p + 1] + prior
        gram[p, p] += 1  # a perfect fit must not make it singular
        root = np.linalg.cholesky(gram)
        return root, normaliser - 0.5 * (root[p, p] ** 2 - 1) - float(np.log(root.diagonal()[:p]).sum())


def triangular_solve(root: Array, right: Array, transposed: bool) -> Array:
    return dtrtrs(root, right, lower=1, trans=int(transposed))[0] if len(right) else right


def color_gamma(root: Array, white: Array) -> Array:
    return triangular_solve(root[:-1, :-1], root[-1, :-1] + white, transposed=True)


def contrast(gamma: Array, width: int) -> Array:
    """The combination of padded columns [X, y] that gives y - Xγ."""
    weights = np.zeros(width)
    weights[: len(gamma)], weights[len(gamma)] = -gamma, 1
    return weights
