"""A fit beside plain regression, at the distances from the data that its map has."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.evaluate._folds import NO_FOLD, distances_to, error_units, fold_sets, held_rows, map_pixels, mean_and_error
from geonngp.evaluate._scores import score_fold
from geonngp.model.data._covariates import Places
from geonngp.model.data._training import Measurements, TrainingData
from geonngp.model.formula._expression import Values
from geonngp.nngp._search import unique_rows
from geonngp.predict._cluster import workers
from geonngp.predict._inputs import Inputs
from geonngp.predict._predictor import Predictor, Refits
from geonngp.predict._query import Gauge
from geonngp.predict._slices import typical_along

LEAST_SITES = 30
WHOLE = "whole map"
_MOST_SITES = 150_000
_BAND_ROWS, _MOST_BANDS = 100, 8
_WORTH = 0.01  # of the error: a smaller gain counts as none


class Validation(NamedTuple):
    table: pd.DataFrame
    better: bool | None  # than plain regression over the whole map; None if it is about as good
    comparison: str
    outside: float  # the share of the map that validation did not cover
    cover: str
    checks: pd.DataFrame  # each held-out row's losses, with its weight in the whole map


def validate_map(
    predictor: Predictor, novelty: Callable[[], Gauge], mask: Any, like: Any, rasters: Any, threads: int, scheduler: Any
) -> Validation:
    data = predictor.data
    if len(unique_rows(data.observed_places)[0]) < LEAST_SITES:
        raise InputError(f"There are under {LEAST_SITES} places, too few to validate a map. Collect more plots.")
    pixels, values = _pixels(predictor, mask, like, rasters)
    wanted = distances_to(data.observed_places, pixels)
    checks = _fold_losses(predictor, wanted, threads, scheduler)
    table = _by_distance(data, checks, wanted)
    beyond, how = wanted > checks["distance"].max(), "further from the plots than was tested"
    if values:
        beyond, how = beyond | (novelty()(pixels, values) > 1), f"{how}, or unlike them in its covariates"
    cover = f"{beyond.mean():.0%} of the map lies outside what validation covered, being {how}."
    if values is None:
        cover += " Without rasters, its covariates could not be checked."
    return Validation(table, *_comparison(data, checks, table), float(beyond.mean()), cover, checks)


def _fold_losses(predictor: Predictor, wanted: Array, threads: int, scheduler: Any) -> pd.DataFrame:
    """Return each held-out row's losses beside regression's, with its distance from the rows that were fitted."""
    data = predictor.data
    rows = data.rows_at_some_sites(_MOST_SITES, 15)
    refits, measured = predictor.refits(rows), data.rows.take(rows)
    points = data.places[measured.site]
    if not (masks := held_rows(refits.terms, fold_sets(points, wanted, data.generator(None, 13)))):
        raise InputError(NO_FOLD)
    with workers(threads, scheduler) as run:
        checks = pd.concat(list(run(partial(_one_fold, refits, measured, points, data.seed), masks)))
    return checks.assign(unit=error_units(points)[checks.index]).reset_index(drop=True)


def _one_fold(refits: Refits, measured: Measurements, points: Array, seed: int, held: Array) -> pd.DataFrame:
    rows, *models = zip(*refits.predict(held))
    ours, plain = (score_fold(measured, zip(rows, each), seed) for each in models)
    ours, plain = (losses_of(each.assign(trials=measured.trials[each.index])) for each in (ours, plain))
    both = pd.concat([ours, plain.add_prefix("regression_")], axis=1)
    return both.assign(outcome=measured.outcome[both.index], distance=distances_to(points[~held], points[both.index]))


def losses_of(scores: pd.DataFrame) -> pd.DataFrame:
    """Return each row's losses. Its error and its observed value are per trial."""
    if "class" in scores:
        return pd.DataFrame({"accuracy": scores["observed"], "brier": scores["crps"]})
    inside, errors = scores["observed"].between(scores["lower"], scores["upper"]), scores["observed"] - scores["mean"]
    return pd.DataFrame({"rmse": errors**2, "crps": scores["crps"], "coverage": inside}).assign(
        error=-errors / scores["trials"], observed=scores["observed"] / scores["trials"]
    )


def _pixels(predictor: Predictor, mask: Any, like: Any, rasters: Any) -> tuple[Array, Values | None]:
    """Return a sample of the map's pixels, with their covariates unless some have no raster."""
    data = predictor.data
    pixels = map_pixels(data.observed_places, data.projection, data.data_crs, mask, like)
    along = data.design.along
    places = Places(data.projection.flat(pixels), data.projection.crs)
    places = places._replace(along=np.full(len(pixels), typical_along(data))) if along else places
    places = places._replace(period=np.full(len(pixels), data.rows.period.max())) if data.time else places
    try:
        targets = Inputs(predictor, rasters, {0}, places).at(places, pixels)
    except InputError:
        if rasters is not None:
            raise
        return pixels, None
    values, present = targets.covariates, targets.covered
    if not present[0].any() or set(values) - set(data.covariates):
        return pixels, None
    return pixels[present[0]], {name: each[present[0]] for name, each in values.items()}


def _by_distance(data: TrainingData, checks: pd.DataFrame, wanted: Array) -> pd.DataFrame:
    """Tabulate the losses by band of distance, and add each row's ``weight`` in the whole map to ``checks``."""
    count, distances = int(np.clip(len(checks) // _BAND_ROWS, 2, _MOST_BANDS)), checks["distance"].to_numpy()
    edges = np.unique([float(f"{each:.2g}") for each in np.quantile(distances, np.arange(1, count) / count)])
    edges = edges[np.isin(np.arange(len(edges)), np.searchsorted(edges, distances)) & (edges < distances.max())]
    band, ends = np.searchsorted(edges, distances), [0, *edges, distances.max()]
    fractions = np.bincount(np.searchsorted(edges, wanted), minlength=len(edges) + 1) / len(wanted)
    checks["weight"] = fractions[band] / np.bincount(band)[band] * len(checks)
    scores, tables = checks.filter(regex="(rmse|crps|coverage|accuracy|brier)$").astype(float), {}
    for outcome, name in enumerate(data.design.outcomes):
        own, rows = (checks["outcome"] == outcome).to_numpy(), {}
        for k in np.unique(band[own]):
            facts = {"from": ends[k], "to": ends[k + 1], "map_share": fractions[k], "n": (own & (band == k)).sum()}
            rows[f"{_length(ends[k])} to {_length(ends[k + 1])}"] = facts | scores[own & (band == k)].mean().to_dict()
        whole = np.average(scores[own], axis=0, weights=checks["weight"][own] + 1e-12)
        rows[WHOLE] = {"from": 0, "to": ends[-1], "map_share": 1.0, "n": own.sum()} | dict(zip(scores, whole))
        tables[name] = pd.DataFrame.from_dict(rows, orient="index").rename_axis("distance")
        tables[name][tables[name].filter(like="rmse").columns] **= 0.5
    return pd.concat(tables, names=["outcome"]) if len(tables) > 1 else tables[name]


def _length(distance: float) -> str:
    return f"{distance:,.0f}" if distance >= 100 else f"{distance:.3g}"


def _comparison(data: TrainingData, checks: pd.DataFrame, table: pd.DataFrame) -> tuple[bool | None, str]:
    """Tell whether the first outcome's map beats regression's, and say so in words."""
    own, (loss, called) = (
        checks[checks["outcome"] == 0],
        ("brier", "Brier score") if "brier" in checks else ("crps", "CRPS"),
    )
    table = table.loc[data.design.outcomes[0]] if table.index.nlevels > 1 else table  # type: ignore[assignment]
    gains = own["weight"] * (own[f"regression_{loss}"] - own[loss]) / (own["weight"] * own[f"regression_{loss}"]).mean()
    (gain, error), bands = mean_and_error(gains.to_numpy(), own["unit"].to_numpy()), table.drop(WHOLE)
    better = None if abs(gain) <= max(error, _WORTH) else gain > 0
    text = {
        True: f"Over the whole map, its error ({called}) is {gain:.0%} below that of plain regression.",
        False: f"Over the whole map it loses to plain regression: its error ({called}) is {-gain:.0%} higher.",
        None: "Over the whole map it is about as good as plain regression, and no better.",
    }[better]
    ahead = np.flatnonzero((bands[loss] < (1 - _WORTH) * bands[f"regression_{loss}"]).cummin())
    if len(ahead):
        unit = " m" if data.projection.crs else ""
        reach = f"{_length(bands['to'].iloc[ahead[-1]])}{unit} from the nearest plot"
        text += f" It is better up to {reach}" + (
            ", which is as far as was tested." if len(ahead) == len(bands) else ", and not beyond."
        )
    return better, text + " Check the covariates, and the plots' coordinates." * (better is False)
