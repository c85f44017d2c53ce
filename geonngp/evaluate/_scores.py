"""Predictions beside observations: at new points, or with each fitted site left out."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import InputError, Notes, find_name, listing
from geonngp._resources import Pool, thread_count
from geonngp._types import Array
from geonngp.model.data._checks import RowNamer, evaluate_extras
from geonngp.model.data._dataset import is_known
from geonngp.model.data._labels import class_numbers, written_classes
from geonngp.model.data._response import read_amounts, split_limits
from geonngp.model.data._training import Measurements, TrainingData
from geonngp.model.formula._design import Design
from geonngp.predict._distribution import Distribution
from geonngp.predict._inputs import Inputs, NewPoints
from geonngp.predict._points import batches, named_classes
from geonngp.predict._predictor import Estimand, Predictor, Targets

_LEFT_OUT = 4000  # rows are plenty to check coverage to within a percent
_SAME_PLACE = 1e-3  # of the usual distance between sites
_SAME_BY_CHANCE = 0.9  # of the rows at fitted sites, since counts often repeat
_FEW_MISSING = 0.05
_GROUP_ROWS, _MOST_GROUPS = 25, 10
_LEAST_VARIANCE = 0.25  # of a group's count, so that one presence among very low probabilities is no alarm


def by_outcome_and_period(outcome: Array, period: Array) -> dict[Any, Array]:
    return pd.DataFrame({"k": outcome, "t": period}).groupby(["k", "t"]).indices  # type: ignore[return-value]


def like_batches(rows: Measurements) -> list[Array]:
    """Split rows, by position, into batches that share an outcome and a period."""
    return [part for each in by_outcome_and_period(rows.outcome, rows.period).values() for part in batches(each)]


def score_rows(
    data: TrainingData, measured: Measurements, distribution: Callable[[Array], Distribution], level: float
) -> pd.DataFrame:
    """Score each row under the ``distribution`` of its batch. The column row is the measurement's site."""

    def work(part: Array) -> pd.DataFrame:
        return pd.DataFrame(
            distribution(part).scores(measured.take(part), level, data.generator(None, 5, part[0])), part
        )

    with Pool(thread_count(None)) as pool:
        table = pd.concat(pool.map(work, like_batches(measured))).sort_index()
    return table.assign(trials=measured.trials, outcome=measured.outcome, row=measured.site)


def score_fold(measured: Measurements, held_out: Iterable[tuple[Array, Distribution]], seed: int) -> pd.DataFrame:
    """Score a fold's batches of rows, by their positions. Models share their random numbers, so that scores pair."""
    return pd.concat(
        pd.DataFrame(distribution.scores(measured.take(rows), 0.95, np.random.default_rng([seed, 2])), rows)
        for rows, distribution in held_out
    )


def _located(data: TrainingData, checks: pd.DataFrame, points: Array) -> pd.DataFrame:
    x, y = data.projection.flat(points).T
    return checks.assign(x=x, y=y)


def leave_one_out(predictor: Predictor, level: float, estimand: Estimand, rows: Array | None = None) -> pd.DataFrame:
    """Score fitted rows, by default a sample of them, each as it is predicted from the other sites."""
    data = predictor.data
    some = data.some_rows(_LEFT_OUT, 6) if rows is None else rows
    checks = score_rows(data, data.rows.take(some), lambda part: predictor.held_out(some[part], estimand), level)
    return _located(data, checks, data.sites[data.rows.site[some]])


def _with_class_numbers(design: Design, table: Any, notes: Notes) -> Any:
    (name,) = design.formulas[0].inputs
    numbers = class_numbers(written := written_classes(table, name, notes), design.labels)
    if (numbers < 0).any():
        notes.warn(
            f"{(numbers < 0).sum():,} points have a class that no fitted plot has: "
            f"{listing(written[numbers < 0].unique())}. "
            "They count as misses. Check their spelling."
        )
    return table.assign(**{str(find_name(name, table.columns)): numbers})


def _read_measurements(
    predictor: Predictor, inputs: Inputs, new: NewPoints, targets: Targets, notes: Notes
) -> tuple[Measurements, Array]:
    """Return the values that can be scored, with each one's point as its site, and by how much each was moved."""
    design, parts, moved = predictor.data.design, [], []
    if design.labels:
        new = new._replace(table=_with_class_numbers(design, new.table, notes))
    # A known error belongs to the fitted measurements, and need not be there for new ones.
    extras = {
        k: e
        for k, e in design.extras.items()
        if k != "error_sd" or all(inputs.source.has(n, new.places) for n in e.inputs)
    }
    censored = design.censored and find_name(design.censored, new.table.columns)
    if design.censored and not censored:
        raise InputError(
            f"These points have no column {design.censored!r}, which says which values are only limits. Add it, and "
            "leave it empty where a value was measured."
        )
    table, limits = split_limits(new.table, design.formulas, censored, notes)
    places, several = new.places._replace(table=table), len(design.formulas) > 1
    # An offset that cannot be worked out is refused below, with its row.
    targets = targets._replace(design=[each._replace(offset=np.zeros(len(table))) for each in targets.design])
    for k, formula in enumerate(design.formulas):
        if several and not all(inputs.source.has(name, new.places) for name in formula.inputs):
            continue
        values = inputs.source.values(formula.inputs + [n for e in extras.values() for n in e.inputs], places, notes)
        kept = np.flatnonzero(np.all([targets.known(k), *map(is_known, values.values())], axis=0))
        if not len(kept):
            continue
        if (lost := len(table) - len(kept)) > max(_FEW_MISSING * len(table), 2) and not several:
            notes.warn(f"{lost:,} of {len(table):,} points have a missing value, and are not scored.")
        values, namer = {name: column[kept] for name, column in values.items()}, RowNamer(new.table.index, kept)
        given = {"site": kept, "outcome": np.full(len(kept), k), "period": targets.period[kept].astype(int)}
        given |= evaluate_extras(extras, values, len(kept), namer)
        rows = read_amounts(formula, values, limits[k].take(kept), namer, **given)
        parts.append(Measurements.of(rows._replace(response=predictor.admitted(k, rows, namer))))
        moved.append(rows.response - parts[-1].value)
    if not parts:
        raise InputError("No point has a location, a response and every covariate, so none can be scored. Check them.")
    return Measurements(*map(np.concatenate, zip(*parts))), np.concatenate(moved)


def score_points(predictor: Predictor, new: NewPoints, rasters: Any, level: float, estimand: Estimand) -> pd.DataFrame:
    """Return a line for each point and outcome that can be scored. The column row is the point's position."""
    data, notes = predictor.data, Notes()
    inputs = Inputs(predictor, rasters, set(range(len(data.design.formulas))), new.places)
    targets = inputs.at(new.places, new.points)
    inputs.report()
    measured, moved = _read_measurements(predictor, inputs, new, targets, notes)
    same = _fitted_rows(data, measured, new.points[measured.site])
    if (fitted := same >= 0).all():
        notes.warn("These observations were all fitted, so each site is left out in turn. For a test, give others.")
        return leave_one_out(predictor, level, estimand, same).assign(row=measured.site)
    if fitted.any():
        notes.warn(f"{fitted.sum():,} of these {len(fitted):,} observations were fitted, and are not scored.")
    measured, moved = measured.take(~fitted), moved[~fitted]

    def distribution(part: Array) -> Distribution:
        return predictor.distribution(targets.take(measured.site[part]), int(measured.outcome[part[0]]), estimand)

    checks = score_rows(data, measured, distribution, level)
    if moved.any():
        notes.warn(
            f"{np.count_nonzero(moved):,} of these values lie beyond a bound that every fitted value kept, and that "
            "the fit therefore keeps. Such values are never predicted. If they are real, fit again with "
            "some among the data."
        )
        if estimand.scale == "response":
            checks[["observed", "crps"]] += np.column_stack([moved, np.abs(moved)])
    return _located(data, checks, new.points[measured.site])


def _fitted_rows(data: TrainingData, rows: Measurements, points: Array) -> Array:
    """Return the fitted row that each one is, or -1. A later visit is a fair test, so the value must match."""
    units = [data.spacing] * data.projection.axes + ([data.design.along.spacing] if data.design.along else [])
    tree = cKDTree(data.sites / units, balanced_tree=False)
    distances, nearest = tree.query(points / units, distance_upper_bound=_SAME_PLACE)
    there, found = np.isfinite(distances), np.full(len(points), -1)
    typical = np.median(np.abs(data.rows.value))  # added, so that a zero matches after a transform and its inverse

    def keys(own: Measurements, sites: Array) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [*data.sites[sites].T, own.period, own.outcome, (own.value + (typical or 1.0)).astype(np.float32)]
        )

    if there.any():
        fitted = pd.Series(np.arange(len(data.rows.site)), keys(data.rows, data.rows.site))
        found[there] = fitted[~fitted.index.duplicated()].reindex(keys(rows.take(there), nearest[there]), fill_value=-1)
    return found if (found >= 0).sum() > _SAME_BY_CHANCE * there.sum() else np.full(len(points), -1)


def kind_of_scores(predictor: Predictor, checks: pd.DataFrame) -> str:
    """Return "classes", "presences" or "amounts"."""
    kind = predictor.outcomes[0].kind
    if kind == "classes":
        return kind
    return "presences" if kind == "proportion" and (checks["trials"] == 1).all() else "amounts"


def are_probabilities(predictor: Predictor, checks: pd.DataFrame) -> bool:
    """Tell whether each row's mean is a chance: of a presence, or of the likeliest class."""
    return kind_of_scores(predictor, checks) != "amounts"


def confusion(design: Design, checks: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the classes. Those that no fitted plot has share a last row."""
    count, names = len(design.labels), list(named_classes(design, np.arange(len(design.labels))))
    cells = checks["class"].to_numpy() % (count + 1) * count + checks["likeliest"].to_numpy()
    table = np.bincount(cells, minlength=(count + 1) * count).reshape(-1, count)
    found = pd.DataFrame(
        table, pd.Index([*names, "(another class)"], name="observed"), pd.Index(names, name="predicted")
    )
    return found if table[-1].any() else found.iloc[:-1].set_axis(pd.Index(names, name="observed"))


def reliability(checks: pd.DataFrame) -> pd.DataFrame:
    """Group rows of like probability, and return that, the proportion present and its standard error."""
    count, probability = int(np.clip(len(checks) // _GROUP_ROWS, 2, _MOST_GROUPS)), checks["mean"]
    table = pd.DataFrame(
        {"predicted": probability, "observed": checks["observed"], "error": probability * (1 - probability)}
    )
    groups = table.groupby(probability.rank(method="first").to_numpy() * count // (len(checks) + 1))
    means = groups.mean()
    return means.assign(error=np.sqrt(means["error"] * groups.size() + _LEAST_VARIANCE) / groups.size())


def scores_of(predictor: Predictor, table: pd.DataFrame, level: float) -> dict[str, Any]:
    return scores_by_outcome(predictor.data.design.outcomes, table, level, kind_of_scores(predictor, table))


def scores_by_outcome(outcomes: list[str], table: pd.DataFrame, level: float, kind: str) -> dict[str, Any]:
    """Summarise the rows' scores. With several outcomes, return a dict for each."""
    scores = {}
    for k in np.unique(table["outcome"]):
        columns = {str(name): column.to_numpy() for name, column in table[table["outcome"] == k].items()}
        scores[outcomes[k]] = summarise_scores(columns["observed"], columns, level, kind)
    return scores if len(outcomes) > 1 else scores[outcomes[0]]


def summarise_scores(y: Array, pointwise: dict[str, Array], level: float, kind: str) -> dict[str, float]:
    errors, lower, upper = y - pointwise["mean"], pointwise["lower"], pointwise["upper"]
    if kind == "classes":
        scores: dict[str, Any] = {"accuracy": np.mean(y), "brier": np.mean(pointwise["crps"])}
    elif kind == "presences":
        scores = {"auc": _auc(y > 0, pointwise["mean"]), "brier": np.mean(errors**2)}
    else:
        misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        scores = {
            "rmse": np.sqrt(np.mean(errors**2)),
            "mae": np.mean(np.abs(errors)),
            "crps": np.mean(pointwise["crps"]),
            "interval_score": np.mean(upper - lower + 2 / (1 - level) * misses),
            "coverage": np.mean(misses == 0),
            "ci_width": np.mean(upper - lower),
        }
    scores["log_score"] = np.mean(pointwise["log_score"])
    return {"n": len(y)} | {name: float(value) for name, value in scores.items()}


def _auc(present: Array, probability: Array) -> float:
    if present.all() or not present.any():
        return float("nan")
    absent = np.sort(probability[~present])
    ranks = np.searchsorted(absent, probability[present], "left") + np.searchsorted(
        absent, probability[present], "right"
    )
    return float(ranks.mean() / (2 * len(absent)))
