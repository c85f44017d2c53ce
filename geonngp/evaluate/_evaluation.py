"""A predictor with what its folds have shown, so that nothing is worked out twice."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geonngp._resources import one_blas_thread, thread_count
from geonngp.evaluate._folds import distances_to, fold_sets, map_pixels
from geonngp.evaluate._novelty import Distance, Novelty
from geonngp.evaluate._scores import leave_one_out, score_points
from geonngp.evaluate._validation import Validation, validate_map
from geonngp.predict._inputs import read_new_points
from geonngp.predict._predictor import Estimand, Layer, Predictor
from geonngp.predict._query import NOVELTY, Gauge, Query, build_query, checked_estimand, checked_level


class Evaluation:
    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.data = predictor, predictor.data

    @cached_property
    def _novelty(self) -> Novelty:
        data, observed = self.data, self.data.observed_places
        wanted = distances_to(observed, map_pixels(observed, data.projection, None))
        fold = fold_sets(data.places[data.rows.site], wanted, data.generator(None, 13))[-1]
        return Novelty(data, self.predictor.importance(), fold)

    def _gauge(self, name: str) -> Gauge:
        return self._novelty if name == NOVELTY else Distance(self.data.observed_places)

    def query(self, layers: dict[str, Layer], level: float = 0.95, *estimand: Any) -> Query:
        """Check a request for layers. The further arguments are the fields of an `Estimand`."""
        return build_query(self.predictor, layers, level, Estimand(*estimand), self._gauge)

    def validate(
        self, mask: Any = None, like: Any = None, rasters: Any = None, threads: int | None = None, scheduler: Any = None
    ) -> Validation:
        with one_blas_thread():
            return validate_map(
                self.predictor, lambda: self._novelty, mask, like, rasters, thread_count(threads), scheduler
            )

    def checks(
        self,
        points: Any,
        rasters: Any = None,
        level: float = 0.95,
        neighbors: int | None = None,
        scale: str = "response",
        every: bool = False,
        **reading: Any,
    ) -> pd.DataFrame:
        """Set predictions beside observations: at new points, or without any by leaving each fitted site out.

        Of many sites a sample is left out, unless ``every`` one is asked for.
        """
        level, estimand = checked_level(level), checked_estimand(Estimand(scale, neighbors=neighbors))
        if self.data.design.labels or self.data.design.whole:  # which have no scale of the model
            self.predictor.prepare(estimand)
        if points is None:
            return leave_one_out(
                self.predictor, level, estimand, np.arange(len(self.data.rows.site)) if every else None
            )
        return score_points(self.predictor, read_new_points(self.data, points, reading), rasters, level, estimand)
