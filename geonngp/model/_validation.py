"""Cross-validation, and comparing fits."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import ConvergenceWarning, DataWarning, InputError, Notes, choice, match_name, number, warn, whole
from geonngp._resources import progress_bar
from geonngp._types import Array
from geonngp.gis._outputs import with_columns
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis._projection import choose_projection
from geonngp.gis.tables._cells import row_name
from geonngp.model._covariates import raster_specs
from geonngp.model._dataset import read_dataset
from geonngp.model._fit import Fit
from geonngp.model._fitting import fit
from geonngp.model._options import parse_extras, parse_formulas
from geonngp.model._scoring import scores_of
from geonngp.model._sites import merge_locations, unique_rows
from geonngp.sampling._families import FAMILIES

_BLOCKS_PER_FOLD = 8
_UNSEEN = 1e-12  # of a combination of the terms' sum of squares: with less in the other folds, they do not see it


class CrossValidation(NamedTuple):
    """``scores`` as `Fit.score` gives them, over all folds, and each row's held-out ``predictions`` with its
    ``fold``.
    """

    scores: dict[str, Any]
    predictions: gpd.GeoDataFrame


def cross_validate(
    formula: str | Sequence[str],
    data: Any,
    *,
    folds: int = 5,
    method: str = "random",
    block_size: float | None = None,
    level: float = 0.95,
    seed: int | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, and predict it. ``options`` are `fit`'s.

    ``method="random"`` tests predictions among the plots. ``"blocks"`` holds out squares of ``block_size`` metres, and
    tests predictions away from them. Rows at one location always share a fold.
    """
    notes, level = Notes(), number(level, "level", 1e-4, 1 - 1e-5)
    reading = Reading(*(options.pop(name, None) for name in ("crs", "x", "y", "layer", "encoding", "decimal")))
    table = load_points(data, reading, notes)
    rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0, 2**63 - 1))
    fold = _assign_folds(table, whole(folds, "folds", 2, 1000), method, block_size, options.get("project_to"), rng)
    needed = _needed_in_training(formula, table, fold, options)
    numbered, checks, predictions, doubts = table.reset_index(drop=True), list[pd.DataFrame](), [], []
    with (
        progress_bar(options.get("progress"), "folds", folds, "fold") as bar,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        for k in range(folds):
            held, own_seed = (fold == k) & ~needed, int(rng.integers(2**32))
            if not held.any():
                continue
            # Hiding the held-out rows' locations keeps every row's number the same in the messages.
            train = table.set_geometry(table.geometry.where(~held).array)
            try:
                fitted = fit(formula, train, seed=own_seed, **options)
            except InputError as error:
                raise InputError(
                    f"With fold {k} of 0 to {folds - 1} held out, the rest cannot be fitted. {error}"
                ) from error
            doubts += [warning for warning in caught if not checks or warning.category is ConvergenceWarning]
            checks.append(fitted._checks(numbered[held], level=level))
            predictions.append(fitted.predict(numbered[held], level=level))
            caught.clear()
            bar.update()
    for message, category in dict.fromkeys((str(warning.message), warning.category) for warning in doubts):
        if category is ConvergenceWarning or (category is DataWarning and "rows were dropped" not in message):
            warn(message, category)
    result = pd.concat(predictions).reindex(numbered.index).drop(columns="geometry").set_axis(table.index)
    result.insert(0, "fold", pd.arrays.IntegerArray(fold, fold < 0))
    scored = pd.concat(checks)
    if len(scored) + needed.sum() < len(table):
        warn(
            f"{len(table) - len(scored) - needed.sum():,} of {len(table):,} rows have a missing value, and are not "
            "scored."
        )
    return CrossValidation(scores_of(fitted._model, scored, level), with_columns(table, result))


def _needed_in_training(formula: Any, table: gpd.GeoDataFrame, fold: Array, options: dict[str, Any]) -> Array:
    """The rows that no other fold can predict, such as a class's only plot.

    They are always fitted, and never scored.
    """
    extras = parse_extras(list(table.columns), **{name: options.get(name) for name in ("trials", "offset", "error_sd")})
    time = options.get("time") and match_name(options["time"], table.columns, "column")
    family = FAMILIES[choice(options.get("family", "gaussian"), FAMILIES, "family")]
    with warnings.catch_warnings(action="ignore"):
        data = read_dataset(
            parse_formulas(formula), extras, table, raster_specs(options.get("rasters")), [], time, family, Notes()
        )
    basis, needed = np.linalg.qr(data.rows.fixed / np.abs(data.rows.fixed).max(axis=0))[0], np.zeros(len(table), bool)
    for k in np.unique(fold[data.positions]):
        held = fold[data.positions] == k
        sizes, directions = np.linalg.eigh(basis[~held].T @ basis[~held])
        unseen = np.abs(basis @ directions[:, sizes < _UNSEEN]).max(axis=1, initial=0)
        needed[data.positions[held & (unseen > np.sqrt(_UNSEEN))]] = True
    if needed.any():
        places = coordinates(table) @ [1, 1j]
        needed = np.isin(places, places[needed])
        if needed[data.positions].all():
            raise InputError(
                "No fold can be predicted from the others: each has classes of its own. Merge the classes."
            )
        warn(
            f"{needed.sum():,} rows, first {row_name(table.index, int(needed.argmax()))}, have a class or a value that "
            "occurs only in their own fold. They were fitted in every fold, and are not scored."
        )
    return needed


def _assign_folds(
    table: gpd.GeoDataFrame, folds: int, method: str, size: float | None, project_to: Any, rng: Any
) -> Array:
    """-1 for a row without a location."""
    points = coordinates(table)
    located = np.isfinite(points).all(axis=1)
    if not located.any():
        raise InputError("No row has a location. Check the coordinates.")
    with warnings.catch_warnings(action="ignore"):
        points = choose_projection(points[located], table.crs, project_to, Notes()).forward(points[located], table.crs)
    if choice(method, ("random", "blocks"), "method") == "random":
        if size is not None:
            raise InputError("block_size= needs method='blocks'. Give that too, or leave it out.")
        unit = merge_locations(points, table.crs is None)[1]
    else:
        sides, count = np.ptp(points, axis=0), _BLOCKS_PER_FOLD * folds
        size = (
            max(np.sqrt(sides.prod() / count), sides.max() / count, 1e-300)
            if size is None
            else number(size, "block_size", 0)
        )
        unit = unique_rows(np.floor((points - points.min(axis=0)) / size))[1]
    if unit.max() + 1 < folds:
        raise InputError(
            f"There are only {unit.max() + 1} sites or blocks for {folds} folds. Use fewer folds or smaller blocks."
        )
    fold = np.full(len(table), -1)
    fold[located] = rng.permutation(unit.max() + 1)[unit] % folds
    return fold


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit], points: Any = None) -> pd.DataFrame:
    """A row of criteria per fit, and with held-out ``points`` their scores too.

    Give fits, a list, or a dict by name.
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given)) if isinstance(given, Sequence) else {}
    if not named or not all(isinstance(each, Fit) for each in named.values()):
        raise InputError("compare takes fits: several, a list of them, or a dict by name.")
    responses = [np.sort(each._model.rows.response) for each in named.values()]
    if not all(np.array_equal(response, responses[0]) for response in responses):
        warn(
            "The fits are of different rows or differently transformed responses, so their criteria cannot be compared."
        )
    rows = {}
    for name, each in named.items():
        model = each._model
        row = {"varying": ", ".join(model.design.varying_terms), "neighbors": model.settings.neighbors}
        row |= {} if model.noisy_sites and points is not None else each.criteria()
        rows[name] = row | ({} if points is None else pd.json_normalize(each.score(points), sep="_").iloc[0].to_dict())
    return pd.DataFrame.from_dict(rows, orient="index")
