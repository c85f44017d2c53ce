"""The layers that a fit can give, by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError, choice, match_name, number
from geonngp._types import Array
from geonngp.design._expression import Values
from geonngp.design._formula import INTERCEPT
from geonngp.fitting._fitted import Model
from geonngp.kriging._predictor import Linear
from geonngp.kriging._summary import PRESENT, STATISTICS, Quantile, Request, Statistic
from geonngp.model._transforms import Transform
from geonngp.model.observations._binomial import Binomial
from geonngp.model.observations._poisson import Poisson
from geonngp.model.observations._predictive import Chance, Monotone, Predictive, Recalibrated, WithZeros

DISTANCE, NOVELTY = "distance", "novelty"
UNCONVERGED = "The chains have not converged: do not rely on these values."
_SPREAD, _DISTANT, _NOVEL = -1, -2, -3  # in place of a part

Gauge = Callable[[Array, Values], Array]  # of points and their covariates


class Calibration(NamedTuple):
    """For each kept draw, what an outcome's expected value is multiplied by, and what is then added."""

    gain: Array
    shift: Array


class Layer(NamedTuple):
    outcome: int
    surface: int | None  # which varying term, or None for the outcome itself
    statistic: Statistic
    part: int | None = None  # of a family that has several. With no surface, the first gives the chance of presence.

    level: bool = False  # it is an intercept, for which zero means nothing

    @property
    def ramp(self) -> str:
        if isinstance(self.statistic, float) or (self.surface, self.part) == (None, 0):
            return "probability"
        if self.part == _NOVEL:
            return "novelty"
        if self.statistic in ("sd", "ci_width") or self.part in (_SPREAD, _DISTANT):
            return "spread"
        return "value" if self.surface is None or self.level else "signed"


@dataclass(frozen=True)
class Query:
    """What is asked of a prediction."""

    layers: dict[str, Layer]
    level: float
    scale: str
    target: str
    gauges: dict[str, Gauge] = field(default_factory=dict)
    converged: bool = True
    calibrations: dict[int, Calibration] = field(default_factory=dict)  # by outcome, where one is needed

    @property
    def marks(self) -> dict[str, str]:
        """The attributes that every result from unconverged chains carries."""
        return {} if self.converged else {"converged": "no", "warning": UNCONVERGED}

    def measure(self, points: Array, values: Values, present: Sequence[Array]) -> dict[str, Array]:
        """The layers that need no draws."""
        rows = np.flatnonzero(np.isfinite(points).all(axis=1) & np.any(present, axis=0))
        found, own = {name: np.full(len(points), np.nan) for name in self.gauges}, dict[str, Array]()
        for name, gauge in self.gauges.items():
            own = own or {key: column[rows] for key, column in values.items()}
            found[name][rows] = gauge(points[rows], own)
        return found

    @property
    def outcomes_needed(self) -> set[int]:
        return {layer.outcome for name, layer in self.layers.items() if layer.surface is None and name != DISTANCE}

    def predictive(self, model: Model, outcome: int, period: int, picks: Array | slice = slice(None)) -> Predictive:
        theta = {name: values[picks] for name, values in model.structure.theta(model.kept, outcome, period).items()}
        found = model.spec.families[outcome].predictive(theta, self.scale, self.target)
        if self.target == "mean" and outcome in self.calibrations:
            return Recalibrated(found, *(each[picks] for each in self.calibrations[outcome]))
        return found

    def expectation(self, model: Model, outcome: int, period: int) -> Predictive:
        """Return what gives the outcome's mean."""
        found = self.predictive(model, outcome, period)
        if self.target != "mean" and outcome in self.calibrations:
            return Recalibrated(found, *self.calibrations[outcome])
        return found

    def requests(
        self, model: Model, period: int, quantities: Sequence[Linear], present: Sequence[Array]
    ) -> list[Request]:
        """``quantities`` are each outcome's linear predictor, and ``present`` where its coefficients are to be
        given.
        """
        groups: dict[tuple[int, int | None, int | None], dict[str, Statistic]] = {}
        for name, layer in self.layers.items():
            if name not in (DISTANCE, NOVELTY):
                groups.setdefault((layer.outcome, layer.surface, layer.part), {})[name] = layer.statistic
        own, presence = (0, None, None), (0, None, 0)
        if own in groups and presence in groups and isinstance(self.predictive(model, 0, period), WithZeros):
            groups[own] |= dict.fromkeys(groups.pop(presence), PRESENT)  # the outcome's layers work that out anyway
        requests = []
        for (outcome, surface, part), layers in groups.items():
            quantity, predictive = quantities[outcome], self.predictive(model, outcome, period)
            if surface is not None:
                unit = np.eye(len(model.design.terms))[model.design.varying[surface]]
                fixed = np.broadcast_to(unit, quantity.fixed.shape)
                varying = np.broadcast_to(unit[model.design.varying], quantity.varying.shape)
                quantity = Linear(
                    fixed, varying, np.where(present[outcome], 0, np.nan), coefficient=True, spread=quantity.spread
                )
                predictive = Monotone(Transform(), part=part)
            elif part == _SPREAD:
                assert quantity.spread is not None
                widths = np.exp(quantity.spread @ np.median(model.kept["spread"], axis=0))
                quantity = Linear(np.zeros(quantity.fixed.shape), np.zeros(quantity.varying.shape), widths)
                predictive = Monotone(Transform())
            elif part is not None:
                predictive = Chance()
            elif outcome in self.calibrations and (means := [name for name in layers if layers[name] == "mean"]):
                requests.append(
                    Request(
                        quantity, dict.fromkeys(means, "mean"), self.expectation(model, outcome, period), self.level
                    )
                )
                layers = {name: statistic for name, statistic in layers.items() if name not in means}
            requests += [Request(quantity, layers, predictive, self.level)] if layers else []
        return requests


def build_query(
    model: Model,
    layers: Any = None,
    exceed: Any = None,
    level: float = 0.95,
    scale: str = "response",
    target: str = "observation",
    brief: bool = False,
    quantiles: Any = None,
    gauge: Callable[[str], Gauge] | None = None,
) -> Query:
    """Without ``layers``, that is all of them, or if ``brief`` the medians, the interval widths and any chance of
    presence. Exceedances and quantiles are always added, and the layers that ``gauge`` gives only by name.
    """
    if not isinstance(level, str) and np.isscalar(level) and 1 < level < 100:  # type: ignore[operator]
        raise InputError(f"level={level!r} cannot be used. Give a probability, such as 0.95.")
    limits = [number(limit, "exceed") for limit in _listed(exceed)]
    shares = [_share(each) for each in _listed(quantiles)]
    design, parts, catalog, added = model.design, model.structure.part_names, dict[str, Layer](), dict[str, Layer]()
    for outcome, formula in enumerate(design.formulas):
        prefix = f"{formula.outcome}_" if len(design.formulas) > 1 else ""
        added |= {f"{prefix}prob_above_{limit:.12g}": Layer(outcome, None, limit) for limit in limits}
        added |= {f"{prefix}q{100 * share:.10g}": Layer(outcome, None, Quantile(share)) for share in shares}
        catalog |= {prefix + name: Layer(outcome, None, name) for name in STATISTICS} | added
        catalog |= {"spread": Layer(outcome, None, "mean", _SPREAD)} if design.spread else {}
        catalog |= {PRESENT: Layer(outcome, None, "mean", 0)} if parts else {}
        for part, label in enumerate(parts) if parts else [(None, "")]:
            for surface in np.flatnonzero(design.owners[design.varying] == outcome):
                term = formula.names[design.varying[surface] - list(design.owners).index(outcome)]
                stem = f"{label}_{prefix}coef_{term}_" if label else f"{prefix}coef_{term}_"
                catalog |= {
                    stem + name: Layer(outcome, int(surface), name, part, term == INTERCEPT) for name in STATISTICS
                }
                catalog[stem + "prob_positive"] = Layer(outcome, int(surface), 0.0, part)
    if layers is None:
        usual, also = ("median", "ci_width"), (PRESENT, "mean" * isinstance(model.spec.families[0], Poisson))
        names = [name for name, layer in catalog.items() if not brief or layer.statistic in usual or name in also]
    else:
        catalog |= {DISTANCE: Layer(0, None, "mean", _DISTANT), NOVELTY: Layer(0, None, "mean", _NOVEL)}
        names = [each for name in _listed(layers) for each in _layers_named(name, catalog, design.outcomes)]
    if not (names := [*names, *added]):
        raise InputError("layers= is empty. Name at least one, such as 'median'.")
    scale, target = choice(scale, ("response", "model"), "scale"), choice(target, ("observation", "mean"), "target")
    if isinstance(model.spec.families[0], Binomial):  # its layers are of the chance
        target = "mean"
    highest = max(family.transform.highest for family in model.spec.families)
    if scale == "response" and limits and max(limits) >= highest:
        raise InputError(
            f"exceed has {max(limits):g}, but these values cannot pass {highest:g}."
            + f" For {max(limits):g}%, give {max(limits) / 100:g}." * (highest == 1 and max(limits) < 100)
        )
    if design.spread and (scale, target) == ("response", "mean") and design.formulas[0].transform != "identity":
        raise InputError(
            "target='mean' does not go with spread= under a transform. Use the layer 'mean', or scale='model'."
        )
    gauges = {name: gauge(name) for name in names if gauge and name in (DISTANCE, NOVELTY)}
    return Query({name: catalog[name] for name in names}, number(level, "level", 1e-4, 1 - 1e-5), scale, target, gauges)


def _layers_named(name: str, catalog: dict[str, Layer], outcomes: list[str]) -> list[str]:
    """With several outcomes, a bare name such as mean stands for each one's."""
    of_each = [own for outcome in outcomes if (own := f"{outcome}_{name}") in catalog]
    return of_each if of_each and name not in catalog else [match_name(name, catalog, "layer")]


def _share(value: Any) -> float:
    if 1 < number(value, "quantiles") < 100:
        raise InputError(f"quantiles has {value!r}, which cannot be used. Give probabilities, such as [0.1, 0.9].")
    return number(value, "quantiles", 1e-6, 1 - 1e-6)


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]
