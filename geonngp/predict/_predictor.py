"""What a fitted model must provide in order to be mapped, totalled, scored, validated and saved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geonngp._errors import InputError
from geonngp._types import Array, Rng, Statistic
from geonngp.model._observations import Observations
from geonngp.model.data._checks import RowNamer
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._expression import Values
from geonngp.predict._distribution import Distribution


class DesignRows(NamedTuple):
    """One outcome's terms at some places. The fields are as in `Observations`."""

    fixed: Array
    offset: Array
    spread: Array
    groups: Array


class Targets(NamedTuple):
    """Places at which to predict. Any value may be missing."""

    points: Array  # in the coordinates of the fitted sites
    period: Array
    covariates: Values
    design: list[DesignRows]  # of each outcome
    covered: list[Array]  # for each outcome, where none of its covariates has a gap

    def take(self, rows: Array) -> "Targets":
        return Targets(
            self.points[rows],
            self.period[rows],
            {name: values[rows] for name, values in self.covariates.items()},
            [DesignRows(*(part[rows] for part in each)) for each in self.design],
            [each[rows] for each in self.covered],
        )

    def known(self, outcome: int) -> Array:
        """Mark the places at which an outcome can be predicted."""
        own = self.design[outcome]
        return np.isfinite(np.column_stack([self.points, self.period, own.fixed, own.offset, own.spread])).all(axis=1)

    def by_period(self) -> list[Array]:
        """Return the positions of each period's places."""
        return [np.flatnonzero(self.period == each) for each in np.unique(self.period[np.isfinite(self.period)])]


class Estimand(NamedTuple):
    """What is predicted, as the arguments of `Fit.predict` say it."""

    scale: str = "response"
    target: str = "observation"
    neighbors: int | None = None


class Outcome(NamedTuple):
    """What maps and scores must know of an outcome's values."""

    kind: str = "amount"  # or "count", "classes", or "proportion" for successes among trials
    highest: float = np.inf
    model_unit: str = ""  # such as log(biomass), if the model's scale is not the user's
    explodes: bool = False  # a straight trend comes back as an exponential
    has_rate: bool = False  # with an offset of zero, it is per unit of exposure


class Layer(NamedTuple):
    """A statistic of an outcome, or of some other ``quantity`` that its predictor knows by that key."""

    outcome: int
    statistic: Statistic
    quantity: Hashable = None
    kind: str = "value"  # or "signed", "probability", "spread", "novelty" or "classes"
    legend: str = ""  # what the quantity is, or its unit
    needs_covariates: bool = True
    usual: bool = False  # `write_maps` writes it unasked
    by_name: bool = False  # it is given only if it is named


class Refits(NamedTuple):
    """Fits of some rows, from which any fold of them can be left out. They can be sent to a cluster."""

    terms: Array  # X at those rows, which shows the rows that no other fold can predict
    # From the mask of a fold, batches of its positions with their distributions: the predictor's and regression's.
    predict: Callable[[Array], Iterator[tuple[Array, Distribution, Distribution]]]


class Errors(NamedTuple):
    """The errors of a map at some places, on a scale on which they are about normal."""

    covariance: Array
    noise: Array  # the variance that a new plot has besides
    weights: Array  # turn a variance on this scale into one in the user's units


class SavedForm(NamedTuple):
    kind: str  # by which `load` finds its reader
    header: dict[str, Any]
    groups: dict[str, xr.Dataset]
    parts: Sequence["Predictor"] = ()  # of which it is made


class Predictor(ABC):
    """Three methods must be written, and the rest have defaults. The places of one `Targets` share a period."""

    draws = 500  # behind a total's interval
    values_per_draw = 1  # at each place, for the memory that joint draws need

    def __init__(self, data: TrainingData) -> None:
        self.data = data

    @abstractmethod
    def distribution(self, targets: Targets, outcome: int, estimand: Estimand) -> Distribution:
        """Return an outcome's distribution at places where it is known."""

    @abstractmethod
    def draw(self, targets: Sequence[Targets], estimand: Estimand, count: int, rng: Rng) -> Array:
        """Draw jointly at all these places, one after the other, as (outcomes, places, count)."""

    @abstractmethod
    def held_out(self, rows: Array, estimand: Estimand) -> Distribution:
        """Return the distribution of each of these fitted rows from the other sites. They share outcome and period."""

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome() for _ in self.data.design.formulas]

    @property
    def marks(self) -> dict[str, str]:
        """Return the attributes that every result must carry."""
        return {}

    def extra_layers(self, outcome: int) -> dict[str, Layer]:
        """Return the layers that it has beside the outcome's own statistics, by name."""
        return {}

    def prepare(self, estimand: Estimand) -> None:
        """Refuse what cannot be predicted, and do any work that all tiles share."""
        return

    def layers(
        self, targets: Targets, layers: Mapping[str, Layer], estimand: Estimand, level: float
    ) -> dict[str, Array]:
        """Return each layer's values, with NaN where it is not known."""
        found = {name: np.full(len(targets.points), np.nan) for name in layers}
        for outcome in {layer.outcome for layer in layers.values()}:
            if (known := targets.known(outcome)).any():
                wanted = {name: layer.statistic for name, layer in layers.items() if layer.outcome == outcome}
                distribution = self.distribution(targets.take(known), outcome, estimand)
                for name, values in distribution.statistics(wanted, level).items():
                    found[name][known] = values
        return found

    def means(self, targets: Targets, estimand: Estimand) -> Array:
        """Return the mean layers as (series, places). A series is an outcome, or the probability of a class."""
        layers = {str(k): Layer(k, "mean") for k in range(len(targets.design))}
        found = self.layers(targets, layers, estimand, 0.5)
        return np.array([found[name] for name in layers])

    def expected(self, targets: Sequence[Targets], estimand: Estimand, rng: Rng) -> Iterator[Array]:
        """Draw expected values jointly, and yield those of each set of places as (series, places, draws)."""
        found = self.draw(targets, estimand._replace(target="mean"), self.draws, rng)
        return iter(np.split(found, np.cumsum([len(each.points) for each in targets])[:-1], axis=1))

    def paths(self, targets: Sequence[Targets], samples: Sequence[int], estimand: Estimand) -> Array:
        """Draw at the same places in several periods or depths, as (sets, series, places, replicates).

        Places need not be drawn jointly. Sets with the same number in ``samples`` should share their noise.
        """
        found = self.draw(targets, estimand, self.draws, self.data.generator(None, 20))
        return np.array(np.split(found, len(targets), axis=1))

    def variances(self, targets: Targets) -> Array:
        """Return the variance of the expected value. Several outcomes count by their plots' variances."""
        rows, count = self.data.rows, len(targets.design)
        sds = self.layers(targets, {str(k): Layer(k, "sd") for k in range(count)}, Estimand(target="mean"), 0.5)
        units = [rows.value[rows.outcome == k].var() if count > 1 else 1.0 for k in range(count)]
        return np.nansum([sds[str(k)] ** 2 / unit for k, unit in enumerate(units)], axis=0)

    def errors(self, targets: Targets) -> Errors:
        """Describe the first outcome's errors at places where it is known, for choosing the next plots."""
        draws, total = (
            next(self.expected([targets], Estimand(), self.data.generator(None, 22)))[0],
            self.distribution(targets, 0, Estimand()).sd() ** 2,
        )
        return Errors(np.cov(draws), np.maximum(total - draws.var(axis=1), 0), np.ones(len(total)))

    def admitted(self, outcome: int, rows: Observations, namer: RowNamer) -> Array:
        """Refuse new values, in the user's units, that it cannot score, and return the values to score."""
        return rows.response

    def importance(self) -> "pd.Series[float]":
        """Return how much each covariate matters, by name."""
        return pd.Series(1.0, self.data.design.covariates, float)

    def refits(self, rows: Array) -> Refits:
        """Prepare to validate on these fitted rows."""
        raise InputError("This fit cannot be fitted again without some plots. Use gn.cross_validate.")

    def saved_form(self) -> SavedForm:
        """Return what must be saved beside the training data. That includes its rows."""
        raise InputError("This fit cannot be saved. Write its maps instead.")
