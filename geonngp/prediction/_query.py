"""The layers that a fit can give, by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError, choice, match_name, number
from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.kriging._layers import STATISTICS, Request, Statistic
from geonngp.kriging._predictor import Linear
from geonngp.model._transforms import Transform
from geonngp.model.observations._predictive import Monotone, Predictive


class Layer(NamedTuple):
    outcome: int
    surface: int | None  # which varying term, or None for the outcome itself
    statistic: Statistic

    @property
    def ramp(self) -> str:
        if not isinstance(self.statistic, str):
            return "probability"
        return "spread" if self.statistic in ("sd", "ci_width") else "value" if self.surface is None else "signed"


@dataclass(frozen=True)
class Query:
    """What is asked of a prediction."""

    layers: dict[str, Layer]
    level: float
    scale: str
    target: str

    @property
    def outcomes_needed(self) -> set[int]:
        return {layer.outcome for layer in self.layers.values() if layer.surface is None}

    def predictive(self, model: Model, outcome: int, period: int, picks: Array | slice = slice(None)) -> Predictive:
        theta = model.structure.theta(model.kept.one(picks), outcome, period)
        return model.spec.families[outcome].predictive(theta, self.scale, self.target)

    def requests(
        self, model: Model, period: int, quantities: Sequence[Linear], present: Sequence[Array]
    ) -> list[Request]:
        """``quantities`` are each outcome's linear predictor, and ``present`` where its coefficients are to be
        given.
        """
        groups: dict[tuple[int, int | None], dict[str, Statistic]] = {}
        for name, layer in self.layers.items():
            groups.setdefault(layer[:2], {})[name] = layer.statistic
        requests = []
        for (outcome, surface), layers in groups.items():
            quantity, predictive = quantities[outcome], self.predictive(model, outcome, period)
            if surface is not None:
                unit = np.eye(len(model.design.terms))[model.design.varying[surface]]
                fixed = np.broadcast_to(unit, quantity.fixed.shape)
                varying = np.broadcast_to(unit[model.design.varying], quantity.varying.shape)
                quantity = Linear(fixed, varying, np.where(present[outcome], 0, np.nan))
                predictive = Monotone(Transform())
            requests.append(Request(quantity, layers, predictive, self.level))
        return requests


def build_query(
    model: Model,
    layers: Any = None,
    exceed: Any = None,
    level: float = 0.95,
    scale: str = "response",
    target: str = "observation",
    brief: bool = False,
) -> Query:
    """Without ``layers``, that is all of them, or if ``brief`` the medians, the interval widths and the exceedances."""
    if not isinstance(level, str) and np.isscalar(level) and 1 < level < 100:  # type: ignore[operator]
        raise InputError(f"level={level!r} cannot be used. Give a probability, such as 0.95.")
    limits = [number(limit, "exceed") for limit in _listed(exceed)]
    design, catalog = model.design, dict[str, Layer]()
    for outcome, formula in enumerate(design.formulas):
        prefix = f"{formula.outcome}_" if len(design.formulas) > 1 else ""
        catalog |= {prefix + name: Layer(outcome, None, name) for name in STATISTICS}
        catalog |= {f"{prefix}prob_above_{limit:.12g}": Layer(outcome, None, limit) for limit in limits}
        for surface in np.flatnonzero(design.owners[design.varying] == outcome):
            stem = f"{prefix}coef_{formula.names[design.varying[surface] - list(design.owners).index(outcome)]}_"
            catalog |= {stem + name: Layer(outcome, int(surface), name) for name in STATISTICS}
            catalog[stem + "prob_positive"] = Layer(outcome, int(surface), 0.0)
    exceedances = [name for name, layer in catalog.items() if layer.surface is None and layer.ramp == "probability"]
    if layers is None:
        names = [name for name, layer in catalog.items() if not brief or layer.statistic in ("median", "ci_width")]
    else:
        names = [match_name(name, catalog, "layer") for name in _listed(layers)]
    if not names + exceedances:
        raise InputError("layers= is empty. Name at least one, such as 'median'.")
    scale, target = choice(scale, ("response", "model"), "scale"), choice(target, ("observation", "mean"), "target")
    return Query(
        {name: catalog[name] for name in names + exceedances}, number(level, "level", 1e-4, 1 - 1e-5), scale, target
    )


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]
