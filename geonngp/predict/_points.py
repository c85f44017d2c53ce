"""Predictions and joint draws at points."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geonngp._errors import whole
from geonngp._resources import Pool, require_memory, thread_count
from geonngp._types import Array, Rng
from geonngp.io._styles import CLASSES
from geonngp.model.formula._classes import class_labels
from geonngp.model.formula._design import Design
from geonngp.predict._inputs import Inputs, NewPoints
from geonngp.predict._predictor import Predictor, Targets
from geonngp.predict._query import Query

POINTS_PER_TASK = 8192


def batches(rows: Array, size: int = POINTS_PER_TASK) -> list[Array]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def named_classes(design: Design, numbers: Array) -> pd.Categorical:
    """Return the classes with these numbers, or NaN. Classes that were numbers are numbers again."""
    names: Any = pd.Index(design.labels, dtype=object)
    values = pd.to_numeric(names, errors="coerce")
    names = values if class_labels(values) == design.labels and values.notna().all() else names
    return pd.Categorical.from_codes(np.nan_to_num(numbers, nan=-1).astype(int), names, design.ordered)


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
    named = {
        name: named_classes(predictor.data.design, layers[name])
        for name, each in query.layers.items()
        if each.kind == CLASSES
    }
    result = gpd.GeoDataFrame(layers | named, index=new.table.index, geometry=new.table.geometry.array)
    result.attrs |= {"planar": new.table.crs is None, **predictor.marks}
    return result


def sample_points(
    predictor: Predictor, new: NewPoints, query: Query, rasters: Any, count: int, rng: Rng
) -> xr.DataArray:
    count, outcomes = whole(count, "n", 1, 10**7), predictor.data.design.outcomes
    design = predictor.data.design
    series = design.labels if design.labels and query.estimand.target == "mean" else outcomes
    values = len(new.points) * (count + predictor.draws) * (predictor.values_per_draw + 2 * len(outcomes))
    require_memory(16.0 * values, "This sample", "Ask for fewer points or draws.")
    targets = _targets(predictor, new, rasters, set(range(len(outcomes))))
    located = np.isfinite(new.points.sum(axis=1))
    draws = np.full((len(series), len(new.points), count), np.nan)
    if periods := [rows[located[rows]] for rows in targets.by_period() if located[rows].any()]:
        draws[:, np.concatenate(periods)] = predictor.draw(list(map(targets.take, periods)), query.estimand, count, rng)
    known = np.array(list(map(targets.known, range(len(outcomes)))))
    draws[~np.broadcast_to(known, draws.shape[:2])] = np.nan
    if design.labels and series is outcomes:
        draws = np.asarray(named_classes(design, draws.ravel())).reshape(draws.shape)
    first = "outcome" if series is outcomes else "class"
    labels = {first: series, "point": new.table.index.to_flat_index().to_numpy()}
    array = xr.DataArray(draws.swapaxes(1, 2), labels, (first, "draw", "point"), attrs=predictor.marks)
    return array if len(series) > 1 else array.isel(outcome=0, drop=True).rename(outcomes[0])
