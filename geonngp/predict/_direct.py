"""What the plots in a polygon say by themselves: the direct, or design-based, estimate for a simple random sample."""

import geopandas as gpd
import numpy as np

from geonngp._types import Array
from geonngp.io._regions import points_inside
from geonngp.nngp._search import unique_rows
from geonngp.predict._predictor import Predictor
from geonngp.predict._slices import Span


class DirectEstimates:
    """Means are ratio estimators, per trial or per unit of exposure. The rows at one place are one plot."""

    def __init__(self, predictor: Predictor, polygons: gpd.GeoDataFrame, per_unit: bool) -> None:
        data, rows = predictor.data, predictor.data.rows
        self._rows, self._labels, self._effort = rows, data.design.labels, rows.trials.astype(float)
        places = data.places[rows.site]
        self._place = unique_rows(places)[2]
        self._inside = points_inside(polygons, data.data_crs, data.projection.flat(places), data.projection.crs)
        self._when = data.sites[rows.site, -1] if data.design.along else rows.period
        if per_unit:
            offset, self._effort = data.design.extras["offset"], np.full(len(places), np.nan)
            if predictor.outcomes[0].model_unit.startswith("log(") and set(offset.inputs) <= set(data.covariates):
                self._effort = np.exp(offset.evaluate(data.covariates, len(places)))

    def of(self, polygon: int, spans: list[Span], series: int) -> dict[str, float]:
        """Estimate the mean in one span, or the later of two less the earlier. Revisited plots pair up."""
        rows = self._inside[polygon]
        rows = rows if self._labels else rows[self._rows.outcome[rows] == series]
        samples = [rows[(self._when[rows] >= low) & (self._when[rows] <= high)] for low, high in spans]
        used = np.concatenate(samples)
        plots = np.unique(self._place[used])
        found = {"plots": len(plots), "design_mean": np.nan, "design_se": np.nan}
        if not all(map(len, samples)) or self._rows.censoring[used].any():
            return found
        means, influences = zip(*(self._ratio(each, plots, series) for each in samples))
        signs = np.array([-1, 1][-len(samples) :])
        return found | {"design_mean": float(signs @ means), "design_se": float(np.linalg.norm(signs @ influences))}

    def _ratio(self, rows: Array, plots: Array, series: int) -> tuple[float, Array]:
        """Return the estimate, and each plot's part in its error, by Taylor linearisation."""
        values = self._rows.value[rows] == series if self._labels else self._rows.value[rows]
        effort, count = self._effort[rows], len(np.unique(self._place[rows]))
        mean = values.sum() / effort.sum()
        errors = np.bincount(np.searchsorted(plots, self._place[rows]), values - mean * effort, len(plots))
        return mean, errors / effort.sum() * (np.sqrt(count / (count - 1)) if count > 1 else np.nan)
