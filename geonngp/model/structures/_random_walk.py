"""The paper's dynamic structure: u_t = u_(t-1) + w_t, with σ², τ² and φ for each period."""

from collections.abc import Iterator

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters, Variable, noise_block
from geonngp.model._priors import Distribution
from geonngp.model._space import ParameterSpace
from geonngp.model._specification import Specification
from geonngp.model.structures._dynamic import Dynamic
from geonngp.model.structures._structure import Surface


class RandomWalk(Dynamic):
    """Its fields are the steps w_t."""

    samplers = {"block": "random_walk"}

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        if not isinstance(spec.priors.tau2, Distribution | None):
            raise InputError("A random walk takes one prior on tau2, for every period. Give one distribution.")
        self.parts, self.field_count = {"period": spec.periods}, len(spec.periods)
        self.noise_priors = noise_block(self.scales, spec.priors).scalars * self.field_count
        self.space = ParameterSpace(self.scales, spec.priors, spec.kernel)

    def prior_draws(self, rng: Rng) -> Parameters:
        one = self.space.prior_draws(rng)
        own = {"sd": one["loading"][:, 0], "rate": one["rate"], "shape": one["shape"]}
        return Parameters(
            super().prior_draws(rng) | {name: np.tile(part, self.field_count) for name, part in own.items()}
        )

    def _own_variables(self, draws: Parameters) -> Iterator[Variable]:
        yield Variable("tau2", draws["noise"], self.parts)

    def _surfaces(self, draws: Parameters, period: int, ahead: int) -> Iterator[tuple[Surface, Array]]:
        """Periods to come are taken to be like the last."""
        yield from ((Surface(t, t), draws["sd"][:, t]) for t in range(period + 1))
        if ahead:
            yield Surface(None, period), draws["sd"][:, period] * np.sqrt(ahead)
