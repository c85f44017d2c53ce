"""A posterior's predictive distributions. Given a draw of the parameters η is normal, so each is a mixture."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geonngp._types import Array, Quantile, Rng, Statistic
from geonngp.inference._surfaces import Surfaces
from geonngp.inference.kriging._kriging import Kriging
from geonngp.inference.kriging._scores import (
    REPLICATES,
    Chunks,
    Observed,
    left_out_chunks,
    pointwise_scores,
    replicated,
)
from geonngp.inference.kriging._summary import Request, predict_layers
from geonngp.model.data._response import on_model_scale
from geonngp.model.data._training import Measurements
from geonngp.model.families._predictive import Predictive, Recalibrated
from geonngp.predict._distribution import Distribution
from geonngp.predict._predictor import Estimand


class Calibration(NamedTuple):
    """For each kept draw, what an outcome's expected value is multiplied by, and what is then added."""

    gain: Array
    shift: Array


@dataclass(frozen=True)
class Mixture(Distribution):
    """The distribution of a new observation, from any source of η's means and variances."""

    observed: Observed
    walk: Callable[[Observed], Chunks]
    estimand: Estimand
    calibration: Calibration | None = None
    replicates: int = REPLICATES

    def _calibrated(self, means: Array) -> Array:
        return (
            means if self.calibration is None else means * self.calibration.gain.mean() + self.calibration.shift.mean()
        )

    def _replicates(self) -> Iterator[Array]:
        family, rng = self.observed.family, np.random.default_rng(0)
        rescale = family.rescaler(self.estimand.scale, self.observed.theta) or np.asarray
        for _, rows, theta, means, variances in self.walk(self.observed):
            own = self.observed._replace(rows=rows, theta=theta)
            yield rescale(replicated(own, means, variances, rng, self.replicates)[1])

    def mean(self) -> Array:
        if self.estimand.scale == "model":
            return np.concatenate([each.mean(axis=1) for each in self._replicates()])
        expected = self.observed.family.expected
        means = [expected(rows, m, v, theta).mean(axis=1) for _, rows, theta, m, v in self.walk(self.observed)]
        return self._calibrated(np.concatenate(means))

    def quantiles(self, levels: Array) -> Array:
        return np.vstack([np.quantile(each, levels, axis=1, method="inverted_cdf").T for each in self._replicates()])

    def scores(self, measured: Measurements, level: float, rng: Rng) -> dict[str, Array]:
        family = self.observed.family
        rows = self.observed.rows._replace(
            response=on_model_scale(family, measured.value),
            censoring=measured.censoring,
            trials=measured.trials,
            error_variance=measured.error_variance,
        )
        observed = self.observed._replace(rows=rows)
        found = pointwise_scores(observed, self.walk, level, self.estimand.scale, rng, self.replicates)
        return found | {"mean": self._calibrated(found["mean"])}


@dataclass(frozen=True, kw_only=True)
class KrigedMixture(Mixture):
    """The distribution at new places. Its statistics are exact where the family allows it."""

    kriging: Kriging
    errors: Array | None = None  # of the forests, unless the noise of the estimand holds them already

    def forest_shifts(self) -> Array | float:
        """Draw what the errors of the forests add to η, as (places, draws) after any axis of parts."""
        if self.errors is None:
            return 0.0
        effects = [each.forest_errors for each in self.kriging.read_by(self.observed.quantity.under(self.predictive()))]
        shifts = np.einsum("ij,kjd->kid", self.errors, np.array(effects))
        return shifts if len(shifts) > 1 else shifts[0]

    def predictive(self, picks: Array | slice = slice(None), expected: bool = False) -> Predictive:
        """Return what turns η into the estimand, in some of the draws. With ``expected`` only its mean will be used."""
        theta = {name: values[picks] for name, values in self.observed.theta.items()}
        found = self.observed.family.predictive(theta, self.estimand.scale, self.estimand.target)
        if self.calibration is not None and (expected or self.estimand.target == "mean"):
            return Recalibrated(found, *(each[picks] for each in self.calibration))
        return found

    def requests(self, wanted: Mapping[str, Statistic], level: float) -> list[Request]:
        """Ask for any mean apart, since it alone is recalibrated, and the errors of forests must not raise it."""
        apart, quantity = self.calibration is not None or self.errors is not None, self.observed.quantity
        means: dict[str, Statistic] = {name: "mean" for name in wanted if apart and wanted[name] == "mean"}
        others = {name: each for name, each in wanted.items() if name not in means}
        requests = [
            Request(quantity, means, self.predictive(expected=True), level),
            Request(quantity._replace(errors=self.errors), others, self.predictive(), level),
        ]
        return [each for each in requests if each.layers]

    def statistics(self, wanted: Mapping[str, Statistic], level: float) -> dict[str, Array]:
        return predict_layers(self.kriging, self.observed.points, self.requests(wanted, level))

    def mean(self) -> Array:
        return self.statistics({"mean": "mean"}, 0.5)["mean"]

    def quantiles(self, levels: Array) -> Array:
        found = self.statistics({str(k): Quantile(each) for k, each in enumerate(levels)}, 0.5)
        return np.column_stack([found[str(k)] for k in range(len(levels))])


def kriged(kriging: Kriging, observed: Observed, estimand: Estimand, calibration: Calibration | None) -> KrigedMixture:
    return KrigedMixture(observed, partial(Observed.walk, kriging=kriging), estimand, calibration, kriging=kriging)


def fitted_rows(surfaces: Surfaces, rows: Array) -> tuple[Observed, Kriging]:
    """Return fitted rows that share an outcome and a period, and the kriging of that period."""
    posterior, own = surfaces.posterior, surfaces.posterior.rows.take(rows)
    outcome, period = int(own.outcome[0]), int(own.period[0])
    theta = posterior.structure.theta(posterior.kept, outcome, period)
    return Observed(posterior.data.sites[own.site], own, posterior.model.families[outcome], theta), surfaces.at(period)


def left_out(surfaces: Surfaces, rows: Array, estimand: Estimand = Estimand()) -> Mixture:  # noqa: B008
    """Predict each of these rows from the other sites, by integrated importance sampling (Li et al. 2016)."""
    observed, kriging = fitted_rows(surfaces, rows)
    return Mixture(observed, partial(left_out_chunks, kriging=replace(kriging, leave_out=True)), estimand)
