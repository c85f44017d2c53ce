"""From a fit's draws to the predictor of each period."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from geonngp._errors import whole
from geonngp._types import Array
from geonngp.kriging._factor import Factor
from geonngp.kriging._predictor import Predictor
from geonngp.kriging._reference import Reference
from geonngp.model._model import Model
from geonngp.process._graph import MAX_NEIGHBORS
from geonngp.process._kernels import Exponential

PREDICTION_NEIGHBORS = 30
_WHITE = 1e30  # the decay of a site's own effect, which tells nothing about any other place


def prediction_neighbors(model: Model, neighbors: int | None) -> int:
    if neighbors is not None:
        return whole(neighbors, "neighbors", 1, MAX_NEIGHBORS)
    # With a reference set apart from the data, the fitted process itself says how a new point depends on it.
    return max(model.settings.neighbors, PREDICTION_NEIGHBORS if model.in_reference.all() else 0)


class Predictors:
    def __init__(self, model: Model, neighbors: int, fill: bool) -> None:
        self._model, self._neighbors, self._lock = model, neighbors, threading.Lock()
        self._fill = fill and model.design.periods is None and bool(model.in_reference.all())
        self._raw = {name: values[model.draws.kept] for name, values in model.draws.parameters.items()}
        self._count = len(model.draws.kept)
        self._factors: dict[int, Factor] = {}

    def __reduce__(self) -> tuple[type["Predictors"], tuple[Model, int, bool]]:
        return Predictors, (self._model, self._neighbors, self._fill)

    @cached_property
    def _reference(self) -> Reference | None:
        model, stretch = self._model, self._raw.get("stretch", np.zeros((1, 2))).mean(axis=0)
        if not model.design.varying:
            return None
        return Reference(model.sites, model.in_reference, stretch, self._neighbors, self._fill, model.noisy_sites)

    def spread(self, outcome: int, period: int) -> Array:
        """The nugget or the dispersion, or 1 for a family that has neither."""
        if self._model.family.link == "identity":
            return self._noise(period)[outcome]
        return self._raw["dispersion"][:, 0] if self._model.family.dispersed else np.ones(self._count)

    def _noise(self, period: int) -> Array:
        noise = self._raw["noise"].T
        return noise if self._model.design.periods is None else noise[[min(period, len(noise) - 1)]]

    def at(self, period: int) -> Predictor:
        raw, periods, to_user, mixing = self._raw, self._model.design.periods, self._model.to_user, None
        with self._lock:
            if periods is None:
                factors = [self._factor(b, b) for b in range(len(self._model.design.varying))]
                loading, beta = (to_user @ raw["loading"]).transpose(1, 2, 0), raw["beta"].T
                drift = np.zeros(beta.shape)
            else:
                last = min(period, periods.count - 1)
                parts = (self._autoregressive if "rho" in raw else self._random_walk)(last, period - last)
                factors, loading = [factor for factor, _ in parts], np.array([[sd for _, sd in parts]])
                beta, drift = raw["beta"][:, last].T, (period - last) * raw["drift"].T
                mixing = to_user / to_user.diagonal() if period > last else None
            reference = self._reference
        loading, beta, drift, noise = (
            np.array(each, float, order="C") for each in (loading, beta, drift, self._noise(period))
        )
        return Predictor(reference, factors, loading, beta, drift, noise, mixing)

    def _factor(self, field: int, column: int) -> Factor:
        """The surface in row ``field`` of the draws, with the kernel parameters in ``column``."""
        if field not in self._factors:
            assert self._reference is not None
            rng = np.random.default_rng([self._model.settings.seed, 3, field])
            seen = replace(self._unseen(column), values=self._model.draws.fields[field])
            self._factors[field] = seen.filled(self._reference, rng)
        return self._factors[field]

    def _unseen(self, column: int) -> Factor:
        raw, zeros = self._raw, np.zeros((self._count, 2))
        nugget = raw["noise"][:, 0] / raw["loading"][:, 0, 0] ** 2 if self._model.noisy_sites else zeros[:, 0]
        return Factor(
            self._model.kernel, raw["rate"][:, column], raw["shape"][:, column], raw.get("stretch", zeros), nugget, None
        )

    def _autoregressive(self, period: int, ahead: int) -> list[tuple[Factor, Array]]:
        raw, fields = self._raw, self._model.draws.fields
        rho, zeros = raw["rho"][:, 0], np.zeros(self._count)
        stationary = raw["sd"][:, 1] / np.sqrt(1 - rho**2)
        if -1 not in self._factors:
            assert self._reference is not None
            own = Factor(Exponential(), zeros + _WHITE, zeros, np.zeros((self._count, 2)), zeros, fields[-1])
            self._factors[-1] = own.filled(self._reference, np.random.default_rng(0))
        parts = [
            (self._factor(len(fields) - 2, 0), raw["sd"][:, 0]),
            (self._factors[-1], np.sqrt(raw["site"][:, 0])),
            (
                replace(self._factor(0, 1), values=fields[period]),
                stationary * rho**ahead,
            ),  # all periods share the weights
        ]
        return parts + [(self._unseen(1), stationary * np.sqrt(1 - rho ** (2 * ahead)))] * (ahead > 0)

    def _random_walk(self, period: int, ahead: int) -> list[tuple[Factor, Array]]:
        """Periods to come are taken to be like the last."""
        parts = [(self._factor(t, t), self._raw["sd"][:, t]) for t in range(period + 1)]
        return parts + [(self._unseen(period), self._raw["sd"][:, period] * np.sqrt(ahead))] * (ahead > 0)
