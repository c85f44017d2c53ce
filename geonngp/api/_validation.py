"""Cross-validation, and comparing fits."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import ConvergenceWarning, DataWarning, InputError, Notes, choice, number, warn, whole
from geonngp._resources import progress_bar
from geonngp.api._fit import fit
from geonngp.api._result import Fit
from geonngp.assessment._folds import assign_folds, needed_in_training
from geonngp.assessment._held_out import scores_of
from geonngp.gis._outputs import with_columns
from geonngp.gis._points import Reading, load_points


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
    scale: str = "model",
    seed: int | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, and predict it. ``options`` are `fit`'s.

    ``method="random"`` tests predictions among the plots. ``"blocks"`` holds out squares of ``block_size`` metres, and
    tests predictions away from them. Rows at one location always share a fold.
    """
    notes, level = Notes(), number(level, "level", 1e-4, 1 - 1e-5)
    choice(scale, ("response", "model"), "scale")
    reading = Reading(*(options.pop(name, None) for name in ("crs", "x", "y", "layer", "encoding", "decimal")))
    table = load_points(data, reading, notes)
    rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0, 2**63 - 1))
    fold = assign_folds(table, whole(folds, "folds", 2, 1000), method, block_size, options.get("project_to"), rng)
    needed = needed_in_training(formula, table, fold, options)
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
            checks.append(fitted._assessment.checks(numbered[held], level=level, scale=scale))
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


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit], points: Any = None, scale: str = "model") -> pd.DataFrame:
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
            "The fits are of different rows or differently transformed responses, so their criteria cannot be "
            "compared. Scores with scale='response' can."
        )
    rows = {}
    for name, each in named.items():
        model = each._model
        row = {"varying": ", ".join(model.design.varying_terms), "neighbors": model.settings.neighbors}
        row |= {} if model.structure.noisy and points is not None else each.criteria()
        rows[name] = row | (
            {} if points is None else pd.json_normalize(each.score(points, scale=scale), sep="_").iloc[0].to_dict()
        )
    return pd.DataFrame.from_dict(rows, orient="index")
