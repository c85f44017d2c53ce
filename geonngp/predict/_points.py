"""Predictions and joint draws at points."""

from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geonngp._errors import whole
from geonngp._resources import Pool, require_memory, thread_count
from geonngp._types import Array, Rng
from geonngp.predict._inputs import Inputs, NewPoints
from geonngp.predict._predictor import Predictor, Targets
from geonngp.predict._query import Query

POINTS_PER_TASK = 8192


def batches(rows: Array) -> list[Array]:
    return np.split(rows, range(POINTS_PER_TASK, len(rows), POINTS_PER_TASK))


def _targets(predictor: Predictor, new: NewPoints, rasters: Any, needed: set[int]) -> Targets:
    inputs = Inputs(predictor, rasters, needed, new.places)
    targets = inputs.at(new.places, new.points)
    inputs.report()
    return targets


def predict_points(
    predictor: Predictor, new: NewPoints, query: Query, rasters: Any, threads: int | None
) -> gpd.GeoDataFrame:
    targets = _targets(predictor, new, rasters, query.outcomes_needed)
    layers = {name: np.full(len(new.points), np.nan) for name in query.layers} | query.measure(targets)

    def work(rows: Array) -> None:
        for name, values in predictor.layers(targets.take(rows), query.predicted, query.estimand, query.level).items():
            layers[name][rows] = values

    with Pool(thread_count(threads)) as pool:
        pool.map(work, [part for rows in targets.by_period() for part in batches(rows)])
    result = gpd.GeoDataFrame(layers, index=new.table.index, geometry=new.table.geometry.array)
    result.attrs |= {"planar": new.table.crs is None, **predictor.marks}
    return result


def sample_points(
    predictor: Predictor, new: NewPoints, query: Query, rasters: Any, count: int, rng: Rng
) -> xr.DataArray:
    count, outcomes = whole(count, "n", 1, 10**7), predictor.data.design.outcomes
    values = len(new.points) * (count + predictor.draws) * (predictor.values_per_draw + 2 * len(outcomes))
    require_memory(16.0 * values, "This sample", "Ask for fewer points or draws.")
    targets = _targets(predictor, new, rasters, set(range(len(outcomes))))
    located = np.isfinite(new.points.sum(axis=1))
    draws = np.full((len(outcomes), len(new.points), count), np.nan)
    if periods := [rows[located[rows]] for rows in targets.by_period() if located[rows].any()]:
        draws[:, np.concatenate(periods)] = predictor.draw(list(map(targets.take, periods)), query.estimand, count, rng)
    draws[~np.array(list(map(targets.known, range(len(outcomes)))))] = np.nan
    labels = {"outcome": outcomes, "point": new.table.index.to_flat_index().to_numpy()}
    array = xr.DataArray(draws.swapaxes(1, 2), labels, ("outcome", "draw", "point"), attrs=predictor.marks)
    return array if len(outcomes) > 1 else array.isel(outcome=0, drop=True).rename(outcomes[0])
