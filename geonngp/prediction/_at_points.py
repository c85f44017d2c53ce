"""Predictions and joint draws at points."""

from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geonngp._errors import whole
from geonngp._resources import Pool, require_memory, thread_count
from geonngp._types import Array, Rng
from geonngp.kriging._layers import predict_layers
from geonngp.prediction._inputs import Inputs, NewPoints
from geonngp.prediction._query import Query
from geonngp.prediction._surfaces import Surfaces

POINTS_PER_TASK = 8192


def predict_points(
    surfaces: Surfaces, new: NewPoints, query: Query, rasters: Any, threads: int | None
) -> gpd.GeoDataFrame:
    model = surfaces.model
    inputs = Inputs(model, rasters, query.outcomes_needed, new.places)
    quantities, present, covariates = inputs.at(new.places)
    inputs.report()
    layers = {name: np.full(len(new.points), np.nan) for name in query.layers}
    layers |= query.measure(new.points, covariates, present)

    def work(task: tuple[int, Array]) -> None:
        period, rows = task
        own = query.requests(model, period, [each.take(rows) for each in quantities], [each[rows] for each in present])
        for name, values in predict_layers(surfaces.at(period), new.points[rows], own).items() if own else ():
            layers[name][rows] = values

    with Pool(thread_count(threads)) as pool:
        pool.map(work, [(period, part) for period, rows in new.by_period() for part in batches(rows)])
    result = gpd.GeoDataFrame(layers, index=new.table.index, geometry=new.table.geometry.array)
    result.attrs |= {"planar": new.table.crs is None, **query.marks}
    return result


def batches(rows: Array) -> list[Array]:
    return np.split(rows, range(POINTS_PER_TASK, len(rows), POINTS_PER_TASK))


def sample_points(surfaces: Surfaces, new: NewPoints, query: Query, rasters: Any, count: int, rng: Rng) -> xr.DataArray:
    model = surfaces.model
    count, outcomes = whole(count, "n", 1, 10**7), range(len(model.design.formulas))
    kept = len(model.draws.kept)
    arrays = (len(model.design.varying) + 3 * len(outcomes)) * model.structure.part_count
    require_memory(16.0 * len(new.points) * (count + kept) * arrays, "This sample", "Ask for fewer points or draws.")
    inputs = Inputs(model, rasters, set(outcomes), new.places)
    quantities = inputs.at(new.places)[0]
    inputs.report()
    draws = np.full((len(outcomes), count, len(new.points)), np.nan)
    for start in range(0, count, kept):  # past the kept draws, these are used again with fresh noise
        picks = rng.permutation(kept)[: count - start]
        for period, rows in new.by_period():
            rows = rows[np.isfinite(new.points[rows]).all(axis=1)]
            own = [each.take(rows).under(query.predictive(model, k, period)) for k, each in enumerate(quantities)]
            for k, (values, noise) in enumerate(
                surfaces.at(period).joint(new.points[rows], own, rng) if len(rows) else []
            ):
                predictive = query.predictive(model, k, period, picks)
                values, noise = values[..., picks], noise[..., picks]
                values = values + np.sqrt(noise) * rng.standard_normal(values.shape)
                uniforms = rng.spawn(1)[0].random((2, *values.shape[-2:]))
                draws[k, start : start + kept, rows] = predictive.simulator(uniforms)(values)
    labels = {"outcome": model.design.outcomes, "point": new.table.index.to_flat_index().to_numpy()}
    array = xr.DataArray(draws, labels, ("outcome", "draw", "point"), attrs=query.marks)
    return array if len(outcomes) > 1 else array.isel(outcome=0, drop=True).rename(model.design.outcomes[0])
