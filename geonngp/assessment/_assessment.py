"""A fitted model with what has been worked out about it, so that nothing is worked out twice."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import ConvergenceError, ConvergenceWarning, warn
from geonngp._resources import one_blas_thread, thread_count
from geonngp.assessment._calibration import calibrate
from geonngp.assessment._effects import Effects
from geonngp.assessment._held_out import leave_one_out, score_points
from geonngp.assessment._novelty import Distance, Novelty
from geonngp.assessment._variogram import variogram
from geonngp.assessment.validation._by_distance import Validation, validate_map
from geonngp.assessment.validation._map_folds import distances_to, fold_sets, map_pixels
from geonngp.fitting._fitted import Model
from geonngp.fitting.convergence._summary import summary_table
from geonngp.fitting.convergence._verdict import convergence
from geonngp.prediction._inputs import read_new_points
from geonngp.prediction._query import NOVELTY, Calibration, Gauge, Query, build_query
from geonngp.prediction._surfaces import Surfaces, prediction_neighbors


class Assessment:
    def __init__(self, model: Model) -> None:
        self.model, self.cache = model, dict[tuple[int, bool], Surfaces]()

    def surfaces(self, neighbors: int | None = None, fill: bool = True) -> Surfaces:
        key = prediction_neighbors(self.model, neighbors), fill
        return self.cache.setdefault(key, Surfaces(self.model, *key))

    @cached_property
    def summary(self) -> pd.DataFrame:
        table = summary_table(self.model.structure, self.model.draws)
        if self.model.settings.trend == "first":  # its coefficients' intervals would not hold
            table.loc[table.index.str.strip("`").isin(self.model.design.terms), ["sd", "q2.5", "q97.5"]] = np.nan
        return table

    @cached_property
    def calibrations(self) -> dict[int, Calibration]:
        found = {k: calibrate(self.model, k) for k in range(len(self.model.design.formulas))}
        return {k: each for k, each in found.items() if each is not None}

    @cached_property
    def convergence(self) -> tuple[bool, str]:
        return convergence(self.model, self.summary)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.model)

    @cached_property
    def _novelty(self) -> Novelty:
        model, rng = self.model, self.model.generator(None, 13)
        points, observed = model.places[model.rows.site], self.model.observed_places
        wanted = distances_to(observed, map_pixels(observed, model.projection, None))
        return Novelty(model, self.effects, fold_sets(points, wanted, rng)[-1])

    def gauge(self, name: str) -> Gauge:
        """What gives the layer of novelty or of distance."""
        return self._novelty if name == NOVELTY else Distance(self.model.observed_places)

    def query(self, *arguments: Any, **options: Any) -> Query:
        """`build_query`, with the layers that need this assessment."""
        self.require_usable()
        options["gauge"] = self.gauge
        query = build_query(self.model, *arguments, **options)
        of_means = query.target == "mean" or self.model.design.extras.get("offset") is not None
        of_means |= any(layer.statistic == "mean" for layer in query.layers.values())
        calibrations = self.calibrations if of_means and query.scale == "response" else {}
        return replace(query, converged=self.convergence[0], calibrations=calibrations)

    @property
    def usable(self) -> bool:
        """Whether maps may be made: the chains converged, or the user chose their length."""
        return self.model.fixed_length or self.convergence[0]

    def require_usable(self) -> None:
        if not self.usable:
            raise ConvergenceError(f"No map or prediction is made from this fit. {self.convergence[1]}")

    def validate(
        self, mask: Any = None, like: Any = None, rasters: Any = None, threads: int | None = None, scheduler: Any = None
    ) -> Validation:
        with one_blas_thread():
            return validate_map(
                self.model, lambda: self._novelty, mask, like, rasters, thread_count(threads), scheduler
            )

    def warn_of_chains(self) -> None:
        if not self.convergence[0]:
            warn(self.convergence[1], ConvergenceWarning)

    def table(self, as_html: bool) -> str:
        layouts = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
        formats: dict[Any, Any] = {name: layouts.get(name, "{:.5g}").format for name in self.summary}
        missing = "-" if self.model.settings.trend == "first" else "fixed"
        return (self.summary.to_html if as_html else self.summary.to_string)(formatters=formats, na_rep=missing)

    def checks(
        self,
        points: Any,
        rasters: Any = None,
        level: float = 0.95,
        neighbors: int | None = None,
        scale: str = "response",
        **reading: Any,
    ) -> pd.DataFrame:
        """Predictions beside observations: at new points, or without any by leaving each fitted site out."""
        if points is None:
            table = leave_one_out(self.surfaces(neighbors, fill=False), level, scale)
        else:
            new = read_new_points(self.model, points, reading)
            table = score_points(self.surfaces(neighbors), new, rasters, level, scale)
        for k, (gain, shift) in self.calibrations.items() if scale == "response" else ():
            table.loc[table["outcome"] == k, "mean"] = table["mean"] * gain.mean() + shift.mean()
        return table

    def variogram(self, bins: int = 15) -> pd.DataFrame:
        return variogram(self.surfaces(fill=False), bins)
