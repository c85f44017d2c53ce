"""Cross-validation."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._docstrings import documented
from geonngp._errors import ConvergenceWarning, InputError, Notes, choice, number, warn, whole
from geonngp._resources import progress_bar, thread_count
from geonngp._types import Array, Rng
from geonngp.api._fit import checked_recipe, fit, with_columns_of
from geonngp.api._fold_fit import FoldFit, FoldResult
from geonngp.assessment._held_out import scores_by_outcome
from geonngp.assessment.validation._folds import assign_folds, needed_in_training
from geonngp.assessment.validation._map_folds import held_out_distances, map_pixels
from geonngp.design._dataset import Dataset
from geonngp.design._formula import parse_formulas
from geonngp.gis._outputs import with_columns
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis._projection import choose_projection
from geonngp.prediction._cluster import workers
from geonngp.selection._choice import first_reading

_ONE_AT_A_TIME = 100_000  # rows, from which a fit keeps its threads busy, and several at once would crowd the memory


_FEW_MISSING = 0.05


class CrossValidation(NamedTuple):
    """``scores`` as `Fit.score` gives them, and each row's held-out ``predictions`` with its ``fold``."""

    scores: dict[str, Any]
    predictions: gpd.GeoDataFrame


@documented
def cross_validate(
    formula: str | Sequence[str],
    data: Any,
    *,
    folds: int = 5,
    method: str = "random",
    block_size: float | None = None,
    mask: Any = None,
    like: Any = None,
    level: float = 0.95,
    scale: str = "response",
    scheduler: Any = None,
    seed: int | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, and predict it. Rows at one location always share a fold.

    Parameters
    ----------
    folds
        Their number.
    method
        "random" tests predictions among the plots, "blocks" holds out squares, and "map" makes folds as far from the
        other plots as the map's pixels are. That map is given by mask or like, and is by default the hull.
    block_size
        The side of a square, in metres. By default there are about 8 for each fold.
    options
        Those of fit. With auto, each fold chooses for itself, and scores are in your own units.

    Returns
    -------
    scores, predictions
        As Fit.score gives them, and each row's layers with its fold. With method="map", the scores have those of
        plain "regression" among them, and each row has its distance.

    Examples
    --------
    >>> scores, _ = gn.cross_validate("sqrt(biomass) ~ 1", plots, folds=2, draws=150, seed=1)
    >>> scores["n"]
    200
    """
    notes, level, folds = Notes(), number(level, "level", 1e-4, 1 - 1e-5), whole(folds, "folds", 2, 1000)
    choice(scale, ("response", "model"), "scale")
    if choice(method, ("random", "blocks", "map"), "method") != "map" and not (mask is None and like is None):
        raise InputError("mask= and like= need method='map'. Give that too, or leave them out.")
    bare = options.get("family") is None and all(each.transform == "identity" for each in parse_formulas(formula))
    scale = "response" if options.get("auto") or bare else scale  # each fold may choose a scale of its own
    reading = Reading(*(options.pop(name, None) for name in ("crs", "x", "y", "layer", "encoding", "decimal")))
    table = load_points(data, reading, notes)
    rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0, 2**63 - 1))
    fold, distances = _folds(table, folds, method, block_size, mask, like, options.get("project_to"), rng)
    needed = needed_in_training(_read(formula, table, options), table, fold)
    tasks = [(k, (fold == k) & ~needed, int(rng.integers(2**32))) for k in range(folds)]
    threads = thread_count(options.get("threads"))
    at_once = 1 if len(table) > _ONE_AT_A_TIME else min(threads, folds)
    own = options | {"threads": threads // at_once, "progress": False if at_once > 1 else options.get("progress")}
    work, results = FoldFit(formula, table, own, level, scale, folds, method == "map"), []
    with workers(at_once, scheduler) as run, progress_bar(options.get("progress"), "folds", folds, "fold") as bar:
        for result in run(work, [task for task in tasks if task[1].any()]):
            results.append(result)
            bar.update()
    return _gathered(table, results, fold, needed, distances, level)


def _folds(
    table: gpd.GeoDataFrame,
    folds: int,
    method: str,
    size: float | None,
    mask: Any,
    like: Any,
    project_to: Any,
    rng: Rng,
) -> tuple[Array, Array | None]:
    """Each row's, or -1 if it has no location; and for the map's folds, its distance to the others."""
    points = coordinates(table)
    located = np.isfinite(points).all(axis=1)
    if not located.any():
        raise InputError("No row has a location. Check the coordinates.")
    with warnings.catch_warnings(action="ignore"):
        projection = choose_projection(points[located], table.crs, project_to, Notes())
    points = projection.forward(points[located], table.crs)
    fold = np.full(len(table), -1)
    distances = np.full(len(table), np.nan)
    pixels = map_pixels(points, projection, table.crs, mask, like) if method == "map" else None
    fold[located] = assign_folds(points, table.crs is None, folds, method, size, pixels, rng)
    if pixels is None:
        return fold, None
    distances[located] = held_out_distances(points, fold[located])
    return fold, distances


def _read(formula: Any, table: gpd.GeoDataFrame, options: dict[str, Any]) -> Dataset:
    arguments = inspect.signature(fit).bind(formula, table, **options)
    arguments.apply_defaults()
    recipe = with_columns_of(checked_recipe(arguments.arguments), table)
    with warnings.catch_warnings(action="ignore"):
        return first_reading(table, recipe, options if options.get("auto") else ("family", "shrink"))[1]


def _gathered(
    table: gpd.GeoDataFrame,
    results: list[FoldResult],
    fold: Array,
    needed: Array,
    distances: Array | None,
    level: float,
) -> CrossValidation:
    first = results[0]
    for message in first.doubts:
        warn(message)
    for message in dict.fromkeys(message for each in results for message in each.unconverged):
        warn(message, ConvergenceWarning)
    found = (
        pd.concat([each.predictions for each in results])
        .reindex(range(len(table)))
        .drop(columns="geometry")
        .set_axis(table.index)
    )
    found.insert(0, "fold", pd.arrays.IntegerArray(fold, fold < 0))
    found.attrs = next((each.predictions.attrs for each in results if each.unconverged), {})
    checks = pd.concat([each.checks for each in results])
    if (lost := len(table) - len(checks) - needed.sum()) > max(_FEW_MISSING * len(table), 2):
        warn(f"{lost:,} of {len(table):,} rows have a missing value, and are not scored.")
    scores = scores_by_outcome(first.outcomes, checks, level, first.presences)
    if distances is not None:
        found.insert(1, "distance", distances)
        scores["regression"] = scores_by_outcome(
            first.outcomes, pd.concat([each.regression for each in results]), level, first.presences
        )
    if needed.any():
        found.attrs["notes"] = [f"{needed.sum():,} rows have a class that no other fold has, and are not scored."]
    return CrossValidation(scores, with_columns(table, found))
