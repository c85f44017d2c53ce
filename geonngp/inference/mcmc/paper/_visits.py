"""The autoregressive model of a few visits, by the block sampler.

A few visits tell little of each variance, so a Gibbs sampler would crawl along the ridges between them. The block
sampler integrates the surfaces out, but its work grows as the cube of the number of periods.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geonngp._types import Array, Rng
from geonngp.inference.mcmc._runner import Draws, Job
from geonngp.inference.mcmc._target import State
from geonngp.inference.mcmc._warmup import sample_metropolis
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.paper._autoregressive import AutoregressiveChain
from geonngp.inference.mcmc.paper._dynamic import sample_dynamic
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.structures._dynamic import Autoregressive
from geonngp.model.structures._visits import as_static
from geonngp.nngp._graph import Graph

_MOST_PERIODS = 6  # with the two other factors, a block of the incomplete factor then has a side of eight


@dataclass(frozen=True, eq=False)
class _VisitsTarget(GaussianTarget):
    """It records its draws as the dynamic model saves them."""

    to_user: Array

    def reduced(self, center: Parameters, around: Parameters, rng: Rng) -> Self:
        return self

    def record(self, state: State, rng: Rng) -> dict[str, Array]:
        found = super().record(state, rng)
        beta = found["beta"].reshape(-1, len(self.to_user))
        beta[1:] = beta[1:] / self.to_user.diagonal() @ self.to_user.T
        own = {"beta": beta.cumsum(axis=0), "drift": found["penalty"], "sd": np.sqrt(found["variance"])}
        return own | {name: found[name][:2] for name in ("noise", "rate", "shape", "rho", "site")}

    def fields(self, state: State) -> Array:
        factors, loading = super().fields(state), state.parameters["loading"]
        return np.vstack([loading[1:-1] @ factors / loading[1, 1], factors[0], factors[-1]])


def sample_autoregressive(structure: Autoregressive, graph: Graph, job: Job) -> Draws:
    if len(structure.model.periods) > _MOST_PERIODS:
        return sample_dynamic(AutoregressiveChain, structure, graph, job)
    problem = as_static(structure, graph)
    return sample_metropolis(lambda each: _VisitsTarget.of(each, to_user=structure.to_user), structure, problem, job)
