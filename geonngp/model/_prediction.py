"""Predictions and joint draws at points."""

from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geonngp._errors import whole
from geonngp._resources import Pool, require_memory, thread_count
from geonngp._types import Array, Rng
from geonngp.kriging._layers import predict_layers
from geonngp.model._catalog import Query
from geonngp.model._inputs import Inputs, NewPoints
from geonngp.model._model import Model
from geonngp.model._predictors import Predictors

POINTS_PER_TASK = 8192


def outcomes_needed(query: Query) -> set[int]:
    return {layer.outcome for layer in query.layers.values() if layer.surface is None}


def predict_points(
    model: Model, predictors: Predictors, new: NewPoints, query: Query, rasters: Any, threads: int | None
) -> gpd.GeoDataFrame:
    inputs = Inputs(model, rasters, outcomes_needed(query), new.places)
    requests = query.requests(model, *inputs.at(new.places))
    inputs.report()
    layers = {name: np.full(len(new.points), np.nan) for name in query.layers}

    def work(task: tuple[int, Array]) -> None:
        period, rows = task
        own = [request._replace(quantity=request.quantity.take(rows)) for request in requests]
        for name, values in predict_layers(predictors.at(period), new.points[rows], own).items():
            layers[name][rows] = values

    with Pool(thread_count(threads)) as pool:
        pool.map(work, [(period, part) for period, rows in new.by_period() for part in batches(rows)])
    result = gpd.GeoDataFrame(layers, index=new.table.index, geometry=new.table.geometry.array)
    result.attrs["planar"] = new.table.crs is None
    return result


def batches(rows: Array) -> list[Array]:
    return np.split(rows, range(POINTS_PER_TASK, len(rows), POINTS_PER_TASK))


def generator(model: Model, seed: int | None, *purpose: int) -> Rng:
    """Without a seed of its own, a call is repeatable through the fit's."""
    return np.random.default_rng([model.settings.seed if seed is None else whole(seed, "seed", 0, 2**63 - 1), *purpose])


def sample_points(
    model: Model, predictors: Predictors, new: NewPoints, query: Query, rasters: Any, count: int, rng: Rng
) -> xr.DataArray:
    count, outcomes = whole(count, "n", 1, 10**7), range(len(model.design.formulas))
    kept, surfaces = len(model.draws.kept), len(model.design.varying) + 3 * len(outcomes)
    require_memory(16.0 * len(new.points) * (count + kept) * surfaces, "This sample", "Ask for fewer points or draws.")
    inputs = Inputs(model, rasters, set(outcomes), new.places)
    quantities = [query.with_noise(model, quantity, k) for k, quantity in enumerate(inputs.at(new.places)[0])]
    inputs.report()
    draws = np.full((len(outcomes), count, len(new.points)), np.nan)
    for start in range(0, count, kept):  # past the kept draws, these are used again with fresh noise
        picks = rng.permutation(kept)[: count - start]
        for period, rows in new.by_period():
            rows = rows[np.isfinite(new.points[rows]).all(axis=1)]
            own = [quantity.take(rows) for quantity in quantities]
            for k, (values, noise) in enumerate(
                predictors.at(period).joint(new.points[rows], own, rng) if len(rows) else []
            ):
                values = values[:, picks] + np.sqrt(noise[:, picks]) * rng.standard_normal((len(rows), len(picks)))
                averaged = predictors.spread(k, period)[picks] if query.averages_noise(model, k) else None
                transform = query.transform(model, k)
                values = transform.backward(values) if averaged is None else transform.moments(values, averaged)[0]
                draws[k, start : start + kept, rows] = values
    labels = {"outcome": model.design.outcomes, "point": new.table.index.to_flat_index().to_numpy()}
    array = xr.DataArray(draws, labels, ("outcome", "draw", "point"))
    return array if len(outcomes) > 1 else array.isel(outcome=0, drop=True).rename(model.design.outcomes[0])
