"""What the families share that add noise to η: a transform of the response, and detection limits."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array, Rng
from geonngp.model._blocks import ScalarBlock, Scales, noise_block
from geonngp.model._data import Observations, residual_sd
from geonngp.model._power import Power, power_block
from geonngp.model._priors import Priors
from geonngp.model._transforms import Floored, Transform, Way
from geonngp.model.observations._family import Family, Theta
from geonngp.model.observations._predictive import Simulator

_MOST_INFLATED = 0.1  # the least share of measured rows that the scale of the priors allows for
_CENSORED_SLOPE = 5.0  # in residual sds per sd of a covariate: it keeps an all-censored class's effect finite


class Additive(Family):
    """Under a learnt power the rows hold the response itself. Under any other transform they hold its result."""

    additive, slope_sd = True, None

    def __init__(self, transform: Transform, rows: Observations) -> None:
        self.transform, self.learnt = transform, transform.learnt
        self.floor: float | None = None  # below which no prediction goes
        if self.learnt:
            self._power = Power.of(transform, rows)
            self.floor = 0.0 if transform.name == "yeojohnson" and rows.response.min() >= 0 else None
        if rows.censoring.any():
            self.gaussian, self.slope_sd = False, _CENSORED_SLOPE * self.scale(rows)

    @classmethod
    def unlearnable(cls, rows: Observations) -> str:
        return "only a detection limit" if rows.censoring.all() else super().unlearnable(rows)

    def blocks(self, scales: Scales, priors: Priors) -> list[ScalarBlock]:
        power = [power_block(float(self._power.power[0]), priors)] if self.learnt else []
        return [noise_block(scales, priors), *power]

    def curve(self, theta: Theta) -> Way:
        """From the model's scale to the user's units."""
        if self.learnt:
            return replace(self._power, power=theta["lambda"], floor=-np.inf if self.floor is None else self.floor)
        return self.transform if self.floor is None else Floored(self.transform, self.floor)

    def warp(self, rows: Observations, theta: Theta) -> Array:
        return self._power.at(theta["lambda"]).forward(rows.response) if self.learnt else rows.response

    def rough_eta(self, rows: Observations) -> Array:
        return self._power.forward(rows.response) if self.learnt else rows.response

    def scale(self, rows: Observations) -> float:
        """Limits hide a part of the spread."""
        measured = max(float(np.mean(rows.censoring == 0)), _MOST_INFLATED)
        return residual_sd(rows, self.rough_eta(rows)) / np.sqrt(measured)

    def log_normaliser(self, rows: Observations, theta: Theta) -> Array:
        if not self.learnt:
            return np.zeros(1)
        return np.where(rows.censoring, 0.0, self._power.at(theta["lambda"]).log_slope(rows.response))

    def errors(self, rows: Observations, shape: tuple[int, ...], theta: Theta, rng: Rng) -> Array:
        raise NotImplementedError

    def draw(self, rows: Observations, eta: Array, theta: Theta, rng: Rng) -> Array:
        values = eta + self.errors(rows, eta.shape, theta, rng)
        return self.curve(theta).backward(values) if self.learnt else values

    def in_units(self, response: Array) -> Array:
        return response if self.learnt else self.transform.backward(response)

    def rescaler(self, scale: str, theta: Theta) -> Simulator | None:
        if scale == "model":
            return self._power.at(np.median(theta["lambda"])[None]).forward if self.learnt else None
        return None if self.learnt or self.transform == Transform() else self.transform.backward
