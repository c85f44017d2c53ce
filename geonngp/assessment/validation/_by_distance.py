"""A fit beside plain regression, at the distances from the data that its map has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.assessment.validation._map_folds import distances_to, map_pixels, mean_and_error
from geonngp.assessment.validation._refits import refitted_scores
from geonngp.design._covariates import Places
from geonngp.design._expression import Values
from geonngp.fitting._fitted import Model
from geonngp.prediction._inputs import Inputs
from geonngp.prediction._query import Gauge
from geonngp.prediction._slices import typical_along
from geonngp.process._search import unique_rows

LEAST_SITES = 30
WHOLE = "whole map"
_BAND_ROWS, _MOST_BANDS = 100, 8
_WORTH = 0.01  # of the error: a smaller gain counts as none


class Validation(NamedTuple):
    table: pd.DataFrame
    better: bool | None  # than plain regression over the whole map; None if it is about as good
    comparison: str
    outside: float  # the share of the map that validation did not cover
    cover: str


def validate_map(
    model: Model, novelty: Callable[[], Gauge], mask: Any, like: Any, rasters: Any, threads: int, scheduler: Any
) -> Validation:
    _require_validity(model)
    pixels, values = _pixels(model, mask, like, rasters)
    wanted = distances_to(model.observed_places, pixels)
    checks = refitted_scores(model, wanted, threads, scheduler)
    table = _by_distance(model, checks, wanted)
    beyond, how = wanted > checks["distance"].max(), "further from the plots than was tested"
    if values:
        beyond, how = beyond | (novelty()(pixels, values) > 1), f"{how}, or unlike them in its covariates"
    cover = f"{beyond.mean():.0%} of the map lies outside what validation covered, being {how}."
    if values is None:
        cover += " Without rasters, its covariates could not be checked."
    return Validation(table, *_comparison(model, checks, table), float(beyond.mean()), cover)


def _require_validity(model: Model) -> None:
    if model.design.periods is not None:
        raise InputError("validate does not go with time=. Use gn.cross_validate with method='map'.")
    if len(unique_rows(model.observed_places)[0]) < LEAST_SITES:
        raise InputError(f"There are under {LEAST_SITES} places, too few to validate a map. Collect more plots.")
    learns = any(formula.forest_count for formula in model.design.formulas) or model.design.spread is not None
    if learns and set(model.design.covariates) - set(model.covariates):
        raise InputError("This fit was saved without its covariates' values, which validation needs. Fit it again.")


def _pixels(model: Model, mask: Any, like: Any, rasters: Any) -> tuple[Array, Values | None]:
    """Those that a map would have, with their covariates, unless some have no raster."""
    pixels = map_pixels(model.observed_places, model.projection, model.data_crs, mask, like)
    along = model.design.along
    places = Places(model.projection.flat(pixels), model.projection.crs)
    places = places._replace(along=np.full(len(pixels), typical_along(model))) if along else places
    try:
        _, present, values = Inputs(model, rasters, {0}, places).at(places)
    except InputError:
        if rasters is not None:
            raise
        return pixels, None
    if not present[0].any() or set(values) - set(model.covariates):
        return pixels, None
    return pixels[present[0]], {name: each[present[0]] for name, each in values.items()}


def _by_distance(model: Model, checks: pd.DataFrame, wanted: Array) -> pd.DataFrame:
    """Adds each row's ``weight`` in the whole map to ``checks``."""
    count, distances = int(np.clip(len(checks) // _BAND_ROWS, 2, _MOST_BANDS)), checks["distance"].to_numpy()
    edges = np.unique([float(f"{each:.2g}") for each in np.quantile(distances, np.arange(1, count) / count)])
    edges = edges[np.isin(np.arange(len(edges)), np.searchsorted(edges, distances)) & (edges < distances.max())]
    band, ends = np.searchsorted(edges, distances), [0, *edges, distances.max()]
    shares = np.bincount(np.searchsorted(edges, wanted), minlength=len(edges) + 1) / len(wanted)
    checks["weight"] = shares[band] / np.bincount(band)[band] * len(checks)
    scores, tables = checks.drop(columns=["outcome", "distance", "unit", "weight"]).astype(float), {}
    for outcome, name in enumerate(model.design.outcomes):
        own, rows = (checks["outcome"] == outcome).to_numpy(), {}
        for k in np.unique(band[own]):
            facts = {"from": ends[k], "to": ends[k + 1], "map_share": shares[k], "n": (own & (band == k)).sum()}
            rows[f"{_length(ends[k])} to {_length(ends[k + 1])}"] = facts | scores[own & (band == k)].mean().to_dict()
        whole = np.average(scores[own], axis=0, weights=checks["weight"][own] + 1e-12)
        rows[WHOLE] = {"from": 0, "to": ends[-1], "map_share": 1.0, "n": own.sum()} | dict(zip(scores, whole))
        tables[name] = pd.DataFrame.from_dict(rows, orient="index").rename_axis("distance")
        tables[name][["rmse", "regression_rmse"]] **= 0.5
    return pd.concat(tables, names=["outcome"]) if len(tables) > 1 else tables[name]


def _length(distance: float) -> str:
    return f"{distance:,.0f}" if distance >= 100 else f"{distance:.3g}"


def _comparison(model: Model, checks: pd.DataFrame, table: pd.DataFrame) -> tuple[bool | None, str]:
    """Of the first outcome."""
    own = checks[checks["outcome"] == 0]
    table = table.loc[model.design.outcomes[0]] if table.index.nlevels > 1 else table  # type: ignore[assignment]
    gains = own["weight"] * (own["regression_crps"] - own["crps"]) / (own["weight"] * own["regression_crps"]).mean()
    (gain, error), bands = mean_and_error(gains.to_numpy(), own["unit"].to_numpy()), table.drop(WHOLE)
    better = None if abs(gain) <= max(error, _WORTH) else gain > 0
    text = {
        True: f"Over the whole map, its error (CRPS) is {gain:.0%} below that of plain regression.",
        False: f"Over the whole map it loses to plain regression: its error (CRPS) is {-gain:.0%} higher.",
        None: "Over the whole map it is about as good as plain regression, and no better.",
    }[better]
    ahead = np.flatnonzero((bands["crps"] < (1 - _WORTH) * bands["regression_crps"]).cummin())
    if len(ahead):
        unit = " m" if model.projection.crs else ""
        reach = f"{_length(bands['to'].iloc[ahead[-1]])}{unit} from the nearest plot"
        text += f" It is better up to {reach}" + (
            ", which is as far as was tested." if len(ahead) == len(bands) else ", and not beyond."
        )
    return better, text + (
        " Try auto=True, or trend='first'." if better is False and model.settings.trend != "first" else ""
    )
