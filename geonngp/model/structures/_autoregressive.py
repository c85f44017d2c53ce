"""The default dynamic structure: a lasting surface, an effect of each site, and an anomaly a_t = ρ a_(t-1) + w_t."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters, Variable, noise_block
from geonngp.model._priors import Priors, Uniform, per_name
from geonngp.model._scalar import scalar
from geonngp.model._space import ParameterSpace
from geonngp.model._specification import Specification
from geonngp.model.structures._dynamic import Dynamic
from geonngp.model.structures._structure import Surface

PARTS = ["lasting", "anomaly"]
_TYPICAL_RHO = 0.5


class Autoregressive(Dynamic):
    """Its fields are each period's anomaly, the lasting surface, and the sites' own effects."""

    samplers, prior_fields = {"block": "autoregressive"}, Dynamic.prior_fields | {"rho", "site"}

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        priors, scales = spec.priors, self.scales
        self.parts, self.field_count = {"surface": PARTS}, len(spec.periods) + 2
        self.noise_priors = noise_block(scales, priors).scalars
        given: dict[str, Any] = {name: per_name(priors, name, PARTS) for name in ("sigma2", "phi", "range", "nu")}
        lasting, anomaly = (Priors(**{name: pair[k] for name, pair in given.items()}) for k in range(2))
        self.lasting = ParameterSpace(scales, lasting, spec.kernel, [noise_block(scales, Priors(tau2=priors.site))])
        self.anomaly = ParameterSpace(scales, anomaly, spec.kernel)
        self.rho = scalar("rho", per_name(priors, "rho", ["rho"])[0] or Uniform(-1, 1), _TYPICAL_RHO, (-1, 1))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return super().shapes() | {"rho": (1,), "site": (1,)}

    @staticmethod
    def side_by_side(lasting: Parameters, anomaly: Parameters, rho: Array) -> Parameters:
        """The parts' parameters as they are saved."""
        shared = {name: np.hstack([lasting[name], anomaly[name]]) for name in ("rate", "shape")}
        sd = np.hstack([lasting["loading"][:, 0], anomaly["loading"][:, 0]])
        return Parameters(sd=sd, **shared, rho=rho, site=lasting["noise"])

    def prior_draws(self, rng: Rng) -> Parameters:
        own = self.side_by_side(self.lasting.prior_draws(rng), self.anomaly.prior_draws(rng), self.rho.prior_draws(rng))
        return Parameters(super().prior_draws(rng) | own)

    def _own_variables(self, draws: Parameters) -> Iterator[Variable]:
        for row, name in (("tau2", "noise"), ("rho", "rho"), ("sigma2_site", "site")):
            yield Variable(row, draws[name], {})

    def _surfaces(self, draws: Parameters, period: int, ahead: int) -> Iterator[tuple[Surface, Array]]:
        rho = draws["rho"][:, 0]
        stationary = draws["sd"][:, 1] / np.sqrt(1 - rho**2)
        yield Surface(self.field_count - 2, 0), draws["sd"][:, 0]
        yield Surface(self.field_count - 1, None), np.sqrt(draws["site"][:, 0])
        yield Surface(period, 1, like=0), stationary * rho**ahead
        if ahead:
            yield Surface(None, 1), stationary * np.sqrt(1 - rho ** (2 * ahead))
