"""Cross-validation, with a whole fit for each fold."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._docstrings import documented
from geonngp._errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    Notes,
    choice,
    match_name,
    number,
    warn,
    whole,
)
from geonngp._resources import progress_bar, thread_count
from geonngp._types import Array, Rng
from geonngp.api._fit import fit
from geonngp.api._result import Fit
from geonngp.evaluate._folds import assign_folds, held_out_distances, map_pixels, needed_in_training
from geonngp.evaluate._scores import kind_of_scores, scores_by_outcome
from geonngp.inference.selection._choice import first_reading
from geonngp.io._outputs import with_columns
from geonngp.io._points import Reading, coordinates, load_points
from geonngp.io._projection import choose_projection
from geonngp.model._options import Options, stated, wants_the_best_map
from geonngp.model.data._dataset import Dataset
from geonngp.model.data._labels import class_family, class_numbers, find_classes, written_classes
from geonngp.model.formula._formula import parse_formulas
from geonngp.predict._cluster import workers

_WITHOUT_SURFACE = {
    "formula",
    "family",
    "shrink",
    "trials",
    "offset",
    "error_sd",
    "censored",
    "rasters",
    "draws",
    "threads",
}
_ONE_AT_A_TIME = 100_000  # rows, from which a fit keeps its threads busy, and several at once would crowd the memory


_FEW_MISSING = 0.05


class FoldResult(NamedTuple):
    checks: pd.DataFrame
    regression: pd.DataFrame | None
    predictions: gpd.GeoDataFrame
    warned: list[str]
    unconverged: list[str]
    outcomes: list[str]
    kind: str


@dataclass(frozen=True)
class FoldFit:
    formula: Any
    table: gpd.GeoDataFrame
    options: dict[str, Any]
    level: float
    scale: str
    folds: int
    with_regression: bool

    def __call__(self, task: tuple[int, Array, int]) -> FoldResult:
        k, held, seed = task
        # Hiding the held-out rows' locations keeps every row's number the same in the messages.
        train = self.table.set_geometry(self.table.geometry.where(~held).array)
        test = self.table.reset_index(drop=True)[held]
        try:
            fitted = fit(self.formula, train, seed=seed, **self.options)
            plain = self._regression(fitted, train) if self.with_regression else None
        except InputError as error:
            raise InputError(
                f"With fold {k} of 0 to {self.folds - 1} held out, the rest cannot be fitted. {error}"
            ) from error
        except ConvergenceError as error:
            raise ConvergenceError(f"With fold {k} of 0 to {self.folds - 1} held out: {error}", error.fit) from error
        checks, regression = (
            each and each._evaluation.checks(test, level=self.level, scale=self.scale) for each in (fitted, plain)
        )
        data, (converged, verdict) = fitted._predictor.data, fitted._processes.convergence
        warned = [warning for warning in data.notes.warned if "rows were dropped" not in warning]
        predictions = fitted.predict(test, level=self.level)
        return FoldResult(
            checks,
            regression,
            predictions,
            warned,
            [verdict] if not converged else [],
            data.design.outcomes,
            kind_of_scores(fitted._predictor, checks),
        )

    def _regression(self, fitted: Fit, train: gpd.GeoDataFrame) -> Fit:
        """Fit the same terms, with no surface."""
        options = {name: value for name, value in (self.options | fitted.recipe).items() if name in _WITHOUT_SURFACE}
        return fit(data=train, auto=False, varying=[], seed=fitted.seed, progress=False, **options)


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
    given, checked = stated(options), Options(formula, table, **options).checked().spelt_as(table.columns)
    family = class_family(table, checked, given)
    plots = _with_one_spelling(table, checked, family) if family else table
    options |= {"family": family} if family else {}
    needed = needed_in_training(_read(plots, checked, given, bool(family)), table, fold)
    tasks = [(k, (fold == k) & ~needed, int(rng.integers(2**32))) for k in range(folds)]
    threads = thread_count(options.get("threads"))
    at_once = 1 if len(table) > _ONE_AT_A_TIME else min(threads, folds)
    own = options | {"threads": threads // at_once, "progress": False if at_once > 1 else options.get("progress")}
    work, results = FoldFit(formula, plots, own, level, scale, folds, method == "map"), []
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
    """Return each row's fold, or -1 if it has no location; and for the map's folds, its distance to the others."""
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


def _with_one_spelling(table: gpd.GeoDataFrame, options: Options, family: str) -> gpd.GeoDataFrame:
    """Settle the classes' names and order, so that all folds share them."""
    name = match_name(str(parse_formulas(options.formula)[0].response_column), table.columns, "column")
    written = written_classes(table, name, Notes())
    labels = find_classes(table[name], written, family == "ordinal", Notes())
    numbers = np.nan_to_num(class_numbers(written, labels), nan=-1).astype(int)
    return table.assign(**{name: pd.Categorical.from_codes(numbers, pd.Index(labels), family == "ordinal")})


def _read(table: gpd.GeoDataFrame, checked: Options, given: Collection[str], classes: bool) -> Dataset:
    """Read the terms. Classes and parts stand aside for a plain number."""
    first = parse_formulas(checked.formula)[0]
    if first.parts or classes:
        names = [match_name(name, table.columns, "column") for name in first.parts or [str(first.response_column)]]
        number = np.where(table[names].notna().all(axis=1), np.random.default_rng(0).normal(size=len(table)), np.nan)
        table = table.drop(columns=names).assign(**{names[0]: number})
        checked, given = (
            replace(checked, formula=first.with_left(f"`{names[0]}`"), family="gaussian"),
            set(given) - {"family"},
        )
    with warnings.catch_warnings(action="ignore"):
        return first_reading(table, checked, given if wants_the_best_map(checked, given) else ("family", "shrink"))[1]


def _gathered(
    table: gpd.GeoDataFrame,
    results: list[FoldResult],
    fold: Array,
    needed: Array,
    distances: Array | None,
    level: float,
) -> CrossValidation:
    first = results[0]
    for message in first.warned:
        warn(message)
    for message in dict.fromkeys(message for each in results for message in each.unconverged):
        warn(message, ConvergenceWarning)
    found = (
        pd.concat([each.predictions for each in results])
        .reindex(range(len(table)))
        .drop(columns="geometry")
        .set_axis(table.index)
    )
    if first.kind == "classes":  # a fold gives no chance to a class that it has not seen
        chances = found.filter(regex="^prob_").columns
        found[chances] = found[chances].fillna(0).where(found["class"].notna(), axis=0)
    found.insert(0, "fold", pd.arrays.IntegerArray(fold, fold < 0))
    found.attrs = next((each.predictions.attrs for each in results if each.unconverged), {})
    checks = pd.concat([each.checks for each in results])
    if (lost := len(table) - len(checks) - needed.sum()) > max(_FEW_MISSING * len(table), 2):
        warn(f"{lost:,} of {len(table):,} rows have a missing value, and are not scored.")
    scores = scores_by_outcome(first.outcomes, checks, level, first.kind)
    if distances is not None:
        found.insert(1, "distance", distances)
        scores["regression"] = scores_by_outcome(
            first.outcomes, pd.concat([each.regression for each in results]), level, first.kind
        )
    if needed.any():
        found.attrs["notes"] = [f"{needed.sum():,} rows have a class that no other fold has, and are not scored."]
    return CrossValidation(scores, with_columns(table, found))
