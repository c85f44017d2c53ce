"""The layers that are asked for by name, and what each shows in words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError, choice, match_name, number
from geonngp._types import Array, Quantile, Statistic
from geonngp.io._styles import CLASSES
from geonngp.model.formula._expression import Values
from geonngp.predict._distribution import STATISTICS
from geonngp.predict._predictor import Estimand, Layer, Predictor, Targets
from geonngp.predict._slices import Slices

DISTANCE, NOVELTY = "distance", "novelty"
INCREASE = "prob_increase"
USUAL = ("median", "ci_width")

Gauge = Callable[[Array, Values], Array]  # a layer that needs only the points and their covariates
_WORDS = {"sd": "standard deviation", "ci_width": "width of the interval"}
_WORDS |= {end: f"{end} end of the interval" for end in ("lower", "upper")}


@dataclass(frozen=True)
class Query:
    """What is asked of a predictor."""

    layers: dict[str, Layer]
    level: float
    estimand: Estimand
    gauges: dict[str, Gauge] = field(default_factory=dict)

    @property
    def predicted(self) -> dict[str, Layer]:
        return {name: layer for name, layer in self.layers.items() if name not in self.gauges}

    @property
    def outcomes_needed(self) -> set[int]:
        """Return the outcomes whose covariates must all be there."""
        return {layer.outcome for layer in self.layers.values() if layer.needs_covariates}

    def measure(self, targets: Targets) -> dict[str, Array]:
        """Return the layers that need no predictor."""
        found = {name: np.full(len(targets.points), np.nan) for name in self.gauges}
        for name, gauge in self.gauges.items():
            rows = np.flatnonzero(np.isfinite(targets.points).all(axis=1) & np.any(targets.covered, axis=0))
            found[name][rows] = gauge(targets.points[rows], {key: own[rows] for key, own in targets.covariates.items()})
        return found


def checked_level(level: Any) -> float:
    if not isinstance(level, str) and np.isscalar(level) and 1 < level < 100:  # type: ignore[operator]
        raise InputError(f"level={level!r} cannot be used. Give a probability, such as 0.95.")
    return number(level, "level", 1e-4, 1 - 1e-5)


def checked_estimand(estimand: Estimand) -> Estimand:
    choice(estimand.scale, ("response", "model"), "scale")
    choice(estimand.target, ("observation", "mean"), "target")
    return estimand


def _class_layers(labels: list[str]) -> dict[str, Layer]:
    return (
        {"class": Layer(0, "class", kind=CLASSES, legend="the likeliest class", usual=True)}
        | {
            f"prob_{label}": Layer(0, str(k), None, "probability", "chance", usual=True)
            for k, label in enumerate(labels)
        }
        | {
            "entropy": Layer(
                0, "entropy", None, "spread", "doubt: 0 is sure, and at 1 all classes are alike", usual=True
            )
        }
    )


def _catalog(
    predictor: Predictor, asked: dict[str, Statistic], slices: Slices | None
) -> tuple[dict[str, Layer], list[str]]:
    """Return all the layers that there are, and the names of those that give the ``asked`` statistics.

    In a change, a layer's outcome is its series.
    """
    design, catalog, added = predictor.data.design, dict[str, Layer](), list[str]()
    change, plain = bool(slices and slices.is_change), not slices or slices.are_plain
    if design.labels and not change:
        if asked:
            raise InputError("exceed= and quantiles= are for numbers. For classes, use the layers prob_<name>.")
        return _class_layers(design.labels) | (predictor.extra_layers(0) if plain else {}), []
    series = design.labels or design.outcomes
    for k, name in enumerate(series):
        prefix, counts = f"{name}_" * (len(series) > 1), predictor.outcomes[0].kind == "count"
        usual, kind = (
            USUAL + ("mean",) * (counts or change or design.whole is not None),
            "signed" if change else "value",
        )
        own = {each: Layer(k, each, kind=kind, usual=each in usual) for each in STATISTICS}
        own |= {INCREASE: Layer(k, 0.0, usual=True)} if change else {}
        own |= {key: Layer(k, each, kind=kind) for key, each in asked.items()}
        catalog |= {prefix + key: each for key, each in own.items()} | (predictor.extra_layers(k) if plain else {})
        added += [prefix + key for key in asked]
    return catalog, added


def choose_layers(
    predictor: Predictor,
    layers: Any = None,
    exceed: Any = None,
    quantiles: Any = None,
    brief: bool = False,
    slices: Slices | None = None,
) -> dict[str, Layer]:
    """Find the named layers. Without names, that is all but the slow and the unusual, or if ``brief`` the usual ones.

    Exceedances and quantiles are always added.
    """
    limits, levels = [number(limit, "exceed") for limit in _listed(exceed)], list(map(_probability, _listed(quantiles)))
    asked: dict[str, Statistic] = {f"prob_above_{limit:.12g}": limit for limit in limits}
    asked |= {f"q{100 * level:.10g}": Quantile(level) for level in levels}
    data, (catalog, added) = predictor.data, _catalog(predictor, asked, slices)
    if layers is None:
        names = [name for name, layer in catalog.items() if layer.usual or not (brief or layer.by_name)]
    else:
        unit = "in metres" if data.projection.crs else "in the coordinates' unit"
        catalog[DISTANCE] = Layer(0, "mean", DISTANCE, "spread", f"distance to the nearest plot, {unit}", False)
        catalog[NOVELTY] = Layer(0, "mean", NOVELTY, "novelty", "novelty: above 1 is unlike any plot")
        names = [
            each
            for name in _listed(layers)
            for each in _layers_named(name, catalog, data.design.labels or data.design.outcomes)
        ]
    if not (names := [*names, *added]):
        raise InputError("layers= is empty. Name at least one, such as 'median'.")
    return {name: catalog[name] for name in names}


def build_query(
    predictor: Predictor, layers: dict[str, Layer], level: float, estimand: Estimand, gauge: Callable[[str], Gauge]
) -> Query:
    level, estimand = checked_level(level), checked_estimand(estimand)
    if predictor.outcomes[0].kind == "proportion":  # its layers are of the probability
        estimand = estimand._replace(target="mean")
    limits = [each.statistic for each in layers.values() if isinstance(each.statistic, float) and each.quantity is None]
    highest = max(outcome.highest for outcome in predictor.outcomes)
    if estimand.scale == "response" and limits and max(limits) >= highest:
        raise InputError(
            f"exceed has {max(limits):g}, but these values cannot pass {highest:g}."
            + f" For {max(limits):g}%, give {max(limits) / 100:g}." * (highest == 1 and max(limits) < 100)
        )
    predictor.prepare(estimand)
    return Query(layers, level, estimand, {name: gauge(name) for name in layers if name in (DISTANCE, NOVELTY)})


def _layers_named(name: str, catalog: dict[str, Layer], outcomes: list[str]) -> list[str]:
    """Find a layer. With several outcomes, a bare name such as mean stands for each one's, as prob does for classes."""
    of_each = [own for outcome in outcomes if (own := f"{outcome}_{name}") in catalog]
    if name == "prob" and name not in catalog:
        of_each = [own for outcome in outcomes if (own := f"prob_{outcome}") in catalog]
    return of_each if of_each and name not in catalog else [match_name(name, catalog, "layer")]


def _probability(value: Any) -> float:
    if 1 < number(value, "quantiles") < 100:
        raise InputError(f"quantiles has {value!r}, which cannot be used. Give probabilities, such as [0.1, 0.9].")
    return number(value, "quantiles", 1e-6, 1 - 1e-6)


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def ramp_of(layer: Layer) -> str:
    """Name the colour ramp that suits a layer."""
    if isinstance(layer.statistic, float):
        return "probability"
    return "spread" if layer.statistic in ("sd", "ci_width") else layer.kind


def legend_of(predictor: Predictor, layer: Layer, scale: str, change: bool) -> str:
    if isinstance(layer.statistic, float):
        own = layer.quantity is None and layer.kind != "probability"
        return "chance" + (" of an increase" if change and not layer.statistic else f" above {layer.statistic:g}") * own
    if layer.kind not in ("value", "signed"):
        return layer.legend
    number = 0 if predictor.data.design.labels else layer.outcome
    outcome, name = predictor.outcomes[number], predictor.data.design.outcomes[number]
    if scale == "model":
        unit = f"in units of {outcome.model_unit or name}"
    else:
        unit = "as a chance" if outcome.kind in ("proportion", "classes") else f"in units of {name}"
    statistic = layer.statistic
    words = (
        f"{100 * statistic.level:g}% quantile" if isinstance(statistic, Quantile) else _WORDS.get(statistic, statistic)
    )
    return f"{words}{' of the change' * change}, {layer.legend or unit}"
