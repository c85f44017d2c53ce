"""What both dynamic structures share: y_t = X_t β_t + u_t + ε_t, with β_t a random walk."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import Parameters, Scales, Variable
from geonngp.model._correlation import decay_variables
from geonngp.model._data import residual_sd
from geonngp.model._priors import per_name, refuse_unused
from geonngp.model._scalar import Scalar, variance
from geonngp.model._specification import Specification
from geonngp.model.observations._family import LIMITS, Theta
from geonngp.model.structures._structure import (
    BLOCK_ONLY,
    NOT_GAUSSIAN,
    OTHER_TERMS,
    Snapshot,
    Structure,
    Surface,
)

_LEAST_WITHIN = 0.05  # of the overall residual sd: the scale of the priors, if periods explain nearly everything
_MOST_CHECKED = 8  # surfaces, spread over the periods


class Dynamic(Structure):
    refuses = (NOT_GAUSSIAN, LIMITS, *BLOCK_ONLY, "several outcomes", OTHER_TERMS, "reference=", "anisotropic=True")
    revisited, only_level = True, ("The level, in every period.", "The model lets no other effect vary.")
    prior_fields: ClassVar[set[str]] = {"beta", "tau2", "sigma2", "phi", "range", "drift"}

    noise_priors: list[Scalar]  # one for all periods, or one for each
    parts: dict[str, list[str]]  # the labels of the surfaces that have parameters of their own

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        rows = spec.rows
        refuse_unused(spec.priors, self.prior_fields | ({"nu"} if spec.kernel.shape_name == "nu" else set()))
        self.to_user = spec.standardiser(list(range(len(spec.terms))))
        self.rows = rows._replace(fixed=rows.fixed @ self.to_user)
        levels = np.bincount(rows.period, rows.response) / np.maximum(np.bincount(rows.period), 1)
        overall = residual_sd(rows, rows.response)
        within = np.array([max(residual_sd(rows, rows.response - levels[rows.period]), _LEAST_WITHIN * overall)])
        self.scales = Scales(spec.outcomes, within, spec.varying_terms, within, np.eye(1), spec.spacing, spec.extent)
        self.drift_scales = overall / np.sqrt((self.rows.fixed**2).mean(axis=0))  # of the standardised β
        units, given = self.to_user.diagonal() * self.drift_scales, per_name(spec.priors, "drift", spec.terms)
        self.drift_priors = [variance("drift", prior, unit) for prior, unit in zip(given, units)]

    @staticmethod
    def working_bytes(stage: float, neighbors: int, periods: int, chains: int) -> float:
        return 24 * neighbors * periods * chains

    def describe(self, time: str | None) -> str:
        return f"{self.samplers['block'].replace('_', ' ')} over {len(self.spec.periods)} periods of {time}"

    def shapes(self) -> dict[str, tuple[int, ...]]:
        p, (own,) = len(self.spec.terms), map(len, self.parts.values())
        shapes = {"beta": (len(self.spec.periods), p), "noise": (len(self.noise_priors),), "drift": (p,)}
        return shapes | dict.fromkeys(("sd", "rate", "shape"), (own,))

    def variables(self, draws: Parameters) -> Iterator[Variable]:
        terms = {"coefficient": self.spec.terms}
        if "beta" in draws:
            yield Variable("beta", draws["beta"].transpose(0, 2, 1), terms | {"period": self.spec.periods})
        yield Variable("drift", draws["drift"], terms)
        yield from self._own_variables(draws)
        yield Variable("sigma2", draws["sd"] ** 2, self.parts)
        yield from decay_variables(self.spec.kernel, draws, self.parts)

    def _own_variables(self, draws: Parameters) -> Iterator[Variable]:
        raise NotImplementedError

    def prior_draws(self, rng: Rng) -> Parameters:
        noise = np.tile(self.noise_priors[0].prior_draws(rng), len(self.noise_priors))
        return Parameters(noise=noise, drift=np.hstack([each.prior_draws(rng) for each in self.drift_priors]))

    def theta(self, draws: Parameters, outcome: int, period: int) -> Theta:
        return {"noise": draws["noise"][:, min(period, len(self.noise_priors) - 1)]}

    def snapshot(self, draws: Parameters, period: int) -> Snapshot:
        last = min(period, len(self.spec.periods) - 1)
        surfaces, sds = zip(*self._surfaces(draws, last, period - last))
        mixing = self.to_user / self.to_user.diagonal() if period > last else None
        drift = (period - last) * draws["drift"].T
        return Snapshot(list(surfaces), np.array([sds]), draws["beta"][:, last].T, drift, mixing)

    def _surfaces(self, draws: Parameters, period: int, ahead: int) -> Iterator[tuple[Surface, Array]]:
        """With their standard deviations, so many periods ``ahead`` of a fitted one."""
        raise NotImplementedError

    def named_surfaces(self, draws: Parameters, fields: Array) -> dict[str, Array]:
        labels = [*self.spec.periods, "lasting", "site"]
        return {labels[k]: fields[k] for k in np.unique(np.linspace(0, len(fields) - 1, _MOST_CHECKED).astype(int))}
