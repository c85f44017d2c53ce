"""Dynamic models: a surface that follows a random walk, or a lasting one with an autoregressive anomaly."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from geonngp._errors import InputError
from geonngp._types import Array, Rng
from geonngp.model._model import Model
from geonngp.model._observations import residual_sd
from geonngp.model.families._family import LIMITS, Theta
from geonngp.model.parameters._blocks import Parameters, Scales, Variable, noise_block
from geonngp.model.parameters._correlation import decay_variables
from geonngp.model.parameters._priors import Distribution, Priors, Uniform, per_name, refuse_unused
from geonngp.model.parameters._scalar import Scalar, scalar, variance
from geonngp.model.parameters._space import ParameterSpace
from geonngp.model.structures._structure import (
    BLOCK_ONLY,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    Coefficients,
    Snapshot,
    Structure,
    Surface,
)

_LEAST_WITHIN = 0.05  # of the overall residual sd: the scale of the priors, if periods explain nearly everything
_MOST_CHECKED = 8  # surfaces, spread over the periods
PARTS = ["lasting", "anomaly"]
_TYPICAL_RHO = 0.5


class Dynamic(Structure):
    refuses = (NOT_GAUSSIAN, LIMITS, *BLOCK_ONLY, "several outcomes", OTHER_TERMS, "reference=", "anisotropic=True")
    revisited, only_level = True, ("The level, in every period.", "The model lets no other effect vary.")
    prior_fields: ClassVar[set[str]] = {"beta", "tau2", "sigma2", "phi", "range", "drift"}

    noise_priors: list[Scalar]  # one for all periods, or one for each
    parts: dict[str, list[str]]  # the labels of the surfaces that have parameters of their own

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        rows = model.rows._replace(response=model.rows.response - model.rows.offset, offset=0 * model.rows.offset)
        refuse_unused(model.priors, self.prior_fields | ({"nu"} if model.kernel.shape_name == "nu" else set()))
        self.to_user = model.standardiser(list(range(len(model.terms))))
        self.rows = rows._replace(fixed=rows.fixed @ self.to_user)
        levels = np.bincount(rows.period, rows.response) / np.maximum(np.bincount(rows.period), 1)
        overall = residual_sd(rows, rows.response)
        within = np.array([max(residual_sd(rows, rows.response - levels[rows.period]), _LEAST_WITHIN * overall)])
        self.scales = Scales(model.outcomes, within, model.fields, within, np.eye(1), model.spacing, model.extent)
        self.drift_scales = overall / np.sqrt((self.rows.fixed**2).mean(axis=0))  # of the standardised β
        units, given = self.to_user.diagonal() * self.drift_scales, per_name(model.priors, "drift", model.terms)
        self.drift_priors = [variance("drift", prior, unit) for prior, unit in zip(given, units)]

    @staticmethod
    def working_bytes(stage: float, neighbors: int, periods: int, chains: int) -> float:
        return 24 * neighbors * periods * chains

    def describe(self, time: str | None) -> str:
        return f"{self.samplers['block'].replace('_', ' ')} over {len(self.model.periods)} periods of {time}"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        p, (own,) = len(self.model.terms), map(len, self.parts.values())
        shapes = {"beta": (len(self.model.periods), p), "noise": (len(self.noise_priors),), "drift": (p,)}
        return shapes | dict.fromkeys(("sd", "rate", "shape"), (own,))

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        terms = {"coefficient": self.model.terms}
        if "beta" in draws:
            yield Variable("beta", draws["beta"].transpose(0, 2, 1), terms | {"period": self.model.periods})
        yield Variable("drift", draws["drift"], terms)
        yield from self._own_variables(draws)
        yield Variable("sigma2", draws["sd"] ** 2, self.parts)
        yield from decay_variables(self.model.kernel, draws, self.parts)

    def _own_variables(self, draws: Parameters) -> Iterator[Variable]:
        raise NotImplementedError

    def prior_draws(self, rng: Rng) -> Parameters:
        noise = np.tile(self.noise_priors[0].prior_draws(rng), len(self.noise_priors))
        return Parameters(noise=noise, drift=np.hstack([each.prior_draws(rng) for each in self.drift_priors]))

    def theta(self, draws: Parameters, outcome: int, period: int) -> Theta:
        return {"noise": draws["noise"][:, min(period, len(self.noise_priors) - 1)]}

    def snapshot(self, draws: Parameters, period: int) -> Snapshot:
        last = min(period, len(self.model.periods) - 1)
        surfaces, sds = zip(*self._surfaces(draws, last, period - last))
        own = Coefficients(self.model.predictors[0], draws["beta"][:, last].T, np.array([sds]))
        if period > last:
            own = replace(own, drift=(period - last) * draws["drift"].T, mixing=self.to_user / self.to_user.diagonal())
        return Snapshot(list(surfaces), [own])

    def _surfaces(self, draws: Parameters, period: int, ahead: int) -> Iterator[tuple[Surface, Array]]:
        """Yield the surfaces with their standard deviations, so many periods ``ahead`` of a fitted one."""
        raise NotImplementedError

    def persistence(self, draws: Parameters, lineage: Hashable, earlier: int, later: int) -> Array:
        last = len(self.model.periods) - 1
        return np.sqrt(np.array([(earlier - last) / (later - last)]))

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        labels = [*self.model.periods, "lasting", "site"]
        return {labels[k]: fields[k] for k in np.unique(np.linspace(0, len(fields) - 1, _MOST_CHECKED).astype(int))}


class RandomWalk(Dynamic):
    """Its fields are the steps w_t."""

    samplers = {"block": "random_walk"}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if not isinstance(model.priors.tau2, Distribution | None):
            raise InputError("A random walk takes one prior on tau2, for every period. Give one distribution.")
        self.parts, self.field_count = {"period": model.periods}, len(model.periods)
        self.noise_priors = noise_block(self.scales, model.priors).scalars * self.field_count
        self.space = ParameterSpace(self.scales, model.priors, model.kernel)

    def prior_draws(self, rng: Rng) -> Parameters:
        one = self.space.prior_draws(rng)
        own = {"sd": one["loading"][:, 0], "rate": one["rate"], "shape": one["shape"]}
        return Parameters(
            super().prior_draws(rng) | {name: np.tile(part, self.field_count) for name, part in own.items()}
        )

    def _own_variables(self, draws: Parameters) -> Iterator[Variable]:
        yield Variable("tau2", draws["noise"], self.parts)

    def _surfaces(self, draws: Parameters, period: int, ahead: int) -> Iterator[tuple[Surface, Array]]:
        """Yield the surfaces, taking periods to come to be like the last."""
        yield from ((Surface(t, t), draws["sd"][:, t]) for t in range(period + 1))
        if ahead:
            yield Surface(None, period), draws["sd"][:, period] * np.sqrt(ahead)


class Autoregressive(Dynamic):
    """Its fields are each period's anomaly, the lasting surface, and the sites' own effects."""

    samplers, prior_fields = {"block": "autoregressive"}, Dynamic.prior_fields | {"rho", "site"}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        priors, scales = model.priors, self.scales
        self.parts, self.field_count = {"surface": PARTS}, len(model.periods) + 2
        self.noise_priors = noise_block(scales, priors).scalars
        given: dict[str, Any] = {name: per_name(priors, name, PARTS) for name in ("sigma2", "phi", "range", "nu")}
        lasting, anomaly = (Priors(**{name: pair[k] for name, pair in given.items()}) for k in range(2))
        self.lasting = ParameterSpace(scales, lasting, model.kernel, [noise_block(scales, Priors(tau2=priors.site))])
        self.anomaly = ParameterSpace(scales, anomaly, model.kernel)
        self.rho = scalar("rho", per_name(priors, "rho", ["rho"])[0] or Uniform(-1, 1), _TYPICAL_RHO, (-1, 1))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return super().shapes() | {"rho": (1,), "site": (1,)}

    @staticmethod
    def side_by_side(lasting: Parameters, anomaly: Parameters, rho: Array) -> Parameters:
        """Return the parts' parameters as they are saved."""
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

    def persistence(self, draws: Parameters, lineage: Hashable, earlier: int, later: int) -> Array:
        rho, last = draws["rho"][:, 0], len(self.model.periods) - 1
        if lineage == "anomaly":
            return rho ** (min(later, last) - min(earlier, last))
        if lineage == "unseen":
            return rho ** (later - earlier) * np.sqrt(
                (1 - rho ** (2 * (earlier - last))) / (1 - rho ** (2 * (later - last)))
            )
        return super().persistence(draws, lineage, earlier, later)
