"""A fit beside plain regression, at the distances from the data that its map has."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.assessment._folds import unseen_rows
from geonngp.assessment._map_folds import distances_to, error_units, fold_sets, map_pixels, mean_and_error
from geonngp.design._covariates import Places
from geonngp.design._expression import Values
from geonngp.fitting._fitted import Model
from geonngp.fitting._rehearsal import Rehearsal
from geonngp.fitting._relearning import relearn_forests, relearn_spread
from geonngp.fitting._sites import lay_out, single_site
from geonngp.fitting._trend_first import at_one_site, without_surfaces
from geonngp.model._blocks import Parameters, pace_of
from geonngp.model.structures._static import Static
from geonngp.prediction._cluster import workers
from geonngp.prediction._inputs import Inputs
from geonngp.prediction._query import Gauge
from geonngp.prediction._slices import typical_along
from geonngp.process._search import unique_rows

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


def validate_map(
    model: Model, novelty: Callable[[], Gauge], mask: Any, like: Any, rasters: Any, threads: int, scheduler: Any
) -> Validation:
    _require_validity(model)
    pixels, values = _pixels(model, mask, like, rasters)
    wanted = distances_to(model.places[np.unique(model.rows.site)], pixels)
    checks = _held_out(model, wanted, threads, scheduler)
    table = _by_distance(model, checks, wanted)
    beyond, how = wanted > checks["distance"].max(), "further from the plots than any that was tested"
    if values is None:
        how += ". Without rasters, its covariates could not be checked"
    elif values:
        beyond, how = beyond | (novelty()(pixels, values) > 1), f"{how}, or has covariates unlike theirs"
    cover = f"{beyond.mean():.0%} of the map lies outside what validation covered: it is {how}."
    return Validation(table, *_comparison(model, checks, table), float(beyond.mean()), cover)


def _require_validity(model: Model) -> None:
    if model.design.periods is not None:
        raise InputError("validate does not go with time=. Use gn.cross_validate with method='map'.")
    if len(unique_rows(model.places[np.unique(model.rows.site)])[0]) < LEAST_SITES:
        raise InputError(f"There are under {LEAST_SITES} places, too few to validate a map. Collect more plots.")
    learns = any(formula.forest_count for formula in model.design.formulas) or model.design.spread is not None
    if learns and set(model.design.covariates) - set(model.covariates):
        raise InputError("This fit was saved without its covariates' values, which validation needs. Fit it again.")


def _pixels(model: Model, mask: Any, like: Any, rasters: Any) -> tuple[Array, Values | None]:
    """Those that a map would have, with their covariates, unless some have no raster."""
    pixels, along = (
        map_pixels(model.places[np.unique(model.rows.site)], model.projection, model.data_crs, mask, like),
        model.design.along,
    )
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


def _central(part: Static, draws: Parameters) -> Parameters:
    """The draw nearest to the middle of the posterior. The median of each parameter may lie off its ridges."""
    features = part.space.features(draws)
    ranks = np.argsort(np.argsort(features, axis=0), axis=0) - len(features) / 2
    return draws.one(int((ranks**2).sum(axis=1).argmin()))


class _Folds:
    """Picklable, so that folds can run on a cluster."""

    def __init__(self, model: Model) -> None:
        kept = np.isin(model.rows.site, model.generator(None, 15).permutation(np.unique(model.rows.site))[:_MOST_SITES])
        rows, settings, self._design = model.rows.take(kept), replace(model.settings, sampler="block"), model.design
        self.points, self._values = (
            model.places[rows.site],
            {name: each[kept] for name, each in model.covariates.items()},
        )
        kind: Any = settings.structure
        draws = kind(model.spec).split(model.kept)
        pace = pace_of(draws, model.spec.kernel) if model.design.along else None
        layout = lay_out(
            model.sites[rows.site], None, settings, model.data_crs is None, bool(model.design.varying), Notes(), pace
        )
        structure = kind(replace(model.spec, rows=rows._replace(site=layout.site), to_user=model.structure.to_user))
        modes = [_central(part, own) for part, own in zip(structure.parts, draws)]
        self.ours = Rehearsal(structure, layout.graph, settings.trend == "first", settings.seed, modes)
        self._plain = Rehearsal(kind(without_surfaces(structure)), single_site(), False, settings.seed)
        self._seed = settings.seed

    def __call__(self, held: Array) -> pd.DataFrame:
        rng, learnt = np.random.default_rng([self._seed, 16]), (self._values, self.points, ~held)
        rows = relearn_forests(self._design, self.ours.structure.spec, *learnt, rng)
        ours, plain = (
            self.ours.scores(relearn_spread(self._design, rows, *learnt, rng), held),
            self._plain.scores(at_one_site(rows), held),
        )
        both = pd.concat([_losses(ours), _losses(plain).add_prefix("regression_")], axis=1)
        return both.assign(outcome=ours["outcome"], distance=distances_to(self.points[~held], self.points[both.index]))


def _losses(scores: pd.DataFrame) -> pd.DataFrame:
    inside = scores["observed"].between(scores["lower"], scores["upper"])
    return pd.DataFrame(
        {"rmse": (scores["observed"] - scores["mean"]) ** 2, "crps": scores["crps"], "coverage": inside}
    )


def held_rows(fixed: Array, sets: list[Array]) -> list[Array]:
    """Each fold's. A row that the other folds cannot predict is never held out."""
    masks = [(fold == k) & ~unseen for fold in sets for unseen in [unseen_rows(fixed, fold)] for k in np.unique(fold)]
    return [held for held in masks if held.any()]


def _held_out(model: Model, wanted: Array, threads: int, scheduler: Any) -> pd.DataFrame:
    folds = _Folds(model)
    masks = held_rows(
        folds.ours.structure.spec.plain_rows.fixed, fold_sets(folds.points, wanted, model.generator(None, 13))
    )
    if not masks:
        raise InputError("No fold can be predicted from the others: each has classes of its own. Merge the classes.")
    with workers(threads, scheduler) as run:
        checks = pd.concat(list(run(folds, masks)))
    return checks.assign(unit=error_units(folds.points)[checks.index]).reset_index(drop=True)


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
    own, table = (
        checks[checks["outcome"] == 0],
        table.loc[model.design.outcomes[0]] if table.index.nlevels > 1 else table,
    )  # type: ignore[assignment]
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
