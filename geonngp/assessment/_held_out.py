"""Predictions beside observations: at new points, or with each fitted site left out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import InputError, Notes, choice, find_name, number
from geonngp._resources import Pool, thread_count
from geonngp._types import Array
from geonngp.design._checks import RowNamer, evaluate_extras
from geonngp.design._outcome import is_known
from geonngp.design._response import read_response, split_limits
from geonngp.fitting._fitted import Model
from geonngp.kriging._scores import REPLICATES, Observed, pointwise_scores, summarise_scores
from geonngp.model._data import Observations
from geonngp.model.observations._counts import Counts
from geonngp.prediction._at_points import batches
from geonngp.prediction._inputs import Inputs, NewPoints
from geonngp.prediction._surfaces import Surfaces

_LEFT_OUT = 4000  # rows are plenty to check coverage to within a percent
_SAME_PLACE = 1e-3  # of the usual distance between sites
_SAME_BY_CHANCE = 0.9  # of the rows at fitted sites, since counts often repeat
_FEW_MISSING = 0.05
_GROUP_ROWS, _MOST_GROUPS = 25, 10
_LEAST_VARIANCE = 0.25  # of a group's count, so that one presence among very low probabilities is no alarm


def by_group(model: Model, rows: Observations, points: Array) -> Iterator[tuple[int, Array, Observed]]:
    """Batches of rows that share an outcome and a period: that period, their positions, and the rows."""
    groups = pd.DataFrame({"k": rows.outcome, "t": rows.period}).groupby(["k", "t"]).indices
    for (outcome, period), members in groups.items():
        theta = model.structure.theta(model.kept, outcome, period)
        for part in batches(members):
            yield int(period), part, Observed(points[part], rows.take(part), model.spec.families[outcome], theta)


def _pointwise(
    surfaces: Surfaces,
    rows: Observations,
    points: Array,
    level: float,
    scale: str,
    leave_out: bool,
    replicates: int = REPLICATES,
) -> pd.DataFrame:
    def work(group: tuple[int, Array, Observed]) -> pd.DataFrame:
        period, part, data = group
        predictor = replace(surfaces.at(period), leave_out=leave_out)
        return pd.DataFrame(
            pointwise_scores(predictor, data, level, scale, surfaces.model.generator(None, 5, part[0]), replicates),
            part,
        )

    level, scale = number(level, "level", 1e-4, 1 - 1e-5), choice(scale, ("response", "model"), "scale")
    with Pool(thread_count(None)) as pool:
        table = pd.concat(pool.map(work, by_group(surfaces.model, rows, points))).sort_index()
    own = {"trials": rows.trials, "outcome": rows.outcome, "row": rows.site}
    x, y = surfaces.model.projection.flat(points).T
    return table.assign(**own, x=x, y=y)


def score_points(surfaces: Surfaces, new: NewPoints, rasters: Any, level: float, scale: str) -> pd.DataFrame:
    """One line per point and outcome that can be scored. ``row`` is the point's position."""
    model = surfaces.model
    design, notes, parts, beyond = model.design, Notes(), [], []
    inputs = Inputs(model, rasters, set(range(len(design.formulas))), new.places)
    quantities = inputs.at(new.places)[0]
    inputs.report()
    # A known error belongs to the fitted measurements, and need not be there for new ones.
    extras = {
        k: e
        for k, e in design.extras.items()
        if k != "error_sd" or all(inputs.source.has(n, new.places) for n in e.inputs)
    }
    period = np.zeros(len(new.points)) if new.places.period is None else new.places.period
    censored = design.censored and find_name(design.censored, new.table.columns)
    if design.censored and not censored:
        raise InputError(
            f"These points have no column {design.censored!r}, which says which values are only limits. Add it, and "
            "leave it empty where a value was measured."
        )
    table, limits = split_limits(new.table, design.formulas, censored, notes)
    places = new.places._replace(table=table)
    for k, (formula, quantity) in enumerate(zip(design.formulas, quantities)):
        if len(quantities) > 1 and not all(inputs.source.has(name, new.places) for name in formula.inputs):
            continue
        values = inputs.source.values(formula.inputs + [n for e in extras.values() for n in e.inputs], places, notes)
        usable = (
            np.isfinite(np.column_stack([new.points, period]).sum(axis=1))
            & quantity._replace(offset=0 * period).known()
        )
        kept = np.flatnonzero(np.all([usable, *map(is_known, values.values())], axis=0))
        if not len(kept):
            continue
        if len(usable) - len(kept) > max(_FEW_MISSING * len(usable), 2) and len(quantities) == 1:
            notes.doubt(
                f"{len(usable) - len(kept):,} of {len(usable):,} points have a missing value, and are not scored."
            )
        values, namer = {name: column[kept] for name, column in values.items()}, RowNamer(new.table.index, kept)
        own = quantity.take(kept)
        given = {
            "site": kept,
            "varying": own.varying,
            "outcome": np.full(len(kept), k),
            "period": period[kept].astype(int),
        }
        given |= {name: part for name, part in (("spread", own.spread), ("groups", own.groups)) if part is not None}
        given |= {"fixed": own.fixed} | evaluate_extras(extras, values, len(kept), namer)
        within = partial(_within_reach, model, k) if model.candidates else None
        parts.append(
            read_response(formula, type(model.spec.families[k]), values, limits[k].take(kept), namer, within, **given)
        )
        amounts = formula.in_units(values, len(kept))
        beyond.append(amounts - (within(amounts) if within else amounts))
    if not parts:
        raise InputError("No point has a location, a response and every covariate, so none can be scored. Check them.")
    rows = Observations(*map(np.concatenate, zip(*parts)))
    (fitted, site), gaps = _fitted_rows(model, rows, new.points[rows.site]), np.concatenate(beyond)
    if fitted.all():
        notes.doubt("These observations were all fitted, so each site is left out in turn. For a test, give others.")
        others = Surfaces(model, surfaces.neighbors, fill=False)
        return _pointwise(others, rows, model.sites[site], level, scale, leave_out=True)
    if fitted.any():
        notes.doubt(f"{fitted.sum():,} of these {len(fitted):,} observations were fitted, and are not scored.")
    rows, gaps = rows.take(~fitted), gaps[~fitted]
    checks = _pointwise(surfaces, rows, new.points[rows.site], level, scale, leave_out=False)
    if gaps.any():
        notes.doubt(
            f"{np.count_nonzero(gaps):,} of these values lie beyond a bound that every fitted value kept, and that "
            "auto=True therefore chose to keep. Such values are never predicted. If they are real, fit again with "
            "some among the data."
        )
        if scale == "response":
            checks[["observed", "crps"]] += np.column_stack([gaps, np.abs(gaps)])
    return checks


def _within_reach(model: Model, outcome: int, amounts: Array) -> Array:
    """A value that the chosen form cannot take, as one between the fitted values and their bound."""
    family, transform = model.spec.families[outcome], model.design.formulas[outcome].way_back
    if isinstance(family, Counts):
        return amounts
    fitted = family.in_units(model.rows.response[model.rows.outcome == outcome])
    rows = Observations.of(amounts, amounts)
    outside = np.any(
        [
            family.transformed(rows) & ~np.isfinite(transform.forward(amounts)),
            *(each.rows for each in family.faults("", rows)),
        ],
        axis=0,
    )
    nearest = np.where(amounts > fitted.max(), (fitted.max() + 1) / 2, fitted.min() / 2)
    return np.where(outside, nearest, amounts)


def _fitted_rows(model: Model, rows: Observations, points: Array) -> tuple[Array, Array]:
    """Mark the rows that were fitted, and give their sites. A later visit is a fair test, so the value must match."""
    units = [model.spec.spacing] * model.projection.axes + ([model.design.along.spacing] if model.design.along else [])
    distances, nearest = cKDTree(model.sites / units, balanced_tree=False).query(
        points / units, distance_upper_bound=_SAME_PLACE
    )
    there = np.isfinite(distances)

    def keys(own: Observations, sites: Array) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [*model.sites[sites].T, own.period, own.outcome, own.response.astype(np.float32)]
        )

    same = np.zeros(len(points), bool)
    if there.any():
        same[there] = keys(rows.take(there), nearest[there]).isin(keys(model.rows, model.rows.site))
    return same & (same.sum() > _SAME_BY_CHANCE * there.sum()), nearest


def leave_one_out(
    surfaces: Surfaces, level: float, scale: str, count: int = _LEFT_OUT, replicates: int = REPLICATES
) -> pd.DataFrame:
    """As `score_points`, for a sample of the fitted rows, each predicted from the other sites."""
    model = surfaces.model
    rows = model.rows.take(np.sort(model.generator(None, 6).permutation(len(model.rows.site))[:count]))
    return _pointwise(surfaces, rows, model.sites[rows.site], level, scale, leave_out=True, replicates=replicates)


def are_presences(model: Model, checks: pd.DataFrame) -> bool:
    return model.spec.families[0].is_binary(checks["trials"].to_numpy())


def reliability(checks: pd.DataFrame) -> pd.DataFrame:
    """For groups of like probability: that, the share present, and its standard error if they are right."""
    count, chance = int(np.clip(len(checks) // _GROUP_ROWS, 2, _MOST_GROUPS)), checks["mean"]
    table = pd.DataFrame({"predicted": chance, "observed": checks["observed"], "error": chance * (1 - chance)})
    groups = table.groupby(chance.rank(method="first").to_numpy() * count // (len(checks) + 1))
    means = groups.mean()
    return means.assign(error=np.sqrt(means["error"] * groups.size() + _LEAST_VARIANCE) / groups.size())


def scores_of(model: Model, table: pd.DataFrame, level: float) -> dict[str, Any]:
    return scores_by_outcome(model.design.outcomes, table, level, are_presences(model, table))


def scores_by_outcome(outcomes: list[str], table: pd.DataFrame, level: float, presences: bool) -> dict[str, Any]:
    """With several outcomes, a dict for each."""
    scores = {}
    for k in np.unique(table["outcome"]):
        columns = {str(name): column.to_numpy() for name, column in table[table["outcome"] == k].items()}
        scores[outcomes[k]] = summarise_scores(columns["observed"], columns, level, presences)
    return scores if len(outcomes) > 1 else scores[outcomes[0]]
