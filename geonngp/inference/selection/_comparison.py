"""Scoring candidate models on folds of the plots. The simpler one stays unless the other is clearly better."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.evaluate._folds import (
    distances_to,
    error_units,
    fold_sets,
    has_gaps,
    held_rows,
    map_pixels,
    mean_and_error,
)
from geonngp.evaluate._scores import score_fold
from geonngp.evaluate._validation import LEAST_SITES
from geonngp.inference._fitting import arrange
from geonngp.inference._local_spread import with_local_spread
from geonngp.inference._plug_in import FOLD_TREES, Folds, PlugIn
from geonngp.inference.selection._moves import Move, sides
from geonngp.io._projection import choose_projection
from geonngp.model._compatibility import refuse_combinations
from geonngp.model._options import Options
from geonngp.model.data._dataset import Dataset, read_dataset
from geonngp.model.data._training import Measurements
from geonngp.model.families._counts import Counts
from geonngp.model.families._family import FAMILIES
from geonngp.model.formula._syntax import focal_parts
from geonngp.model.parameters._priors import Priors
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.nngp._search import unique_rows
from geonngp.predict._cluster import Runner

_NEIGHBORS = 10
_FRACTION, _SIZES = 0.2, (3000, 20_000)  # of the places: all the candidates then cost about as much as one fit
_WORTH, _WORTH_IN_LOGS = 0.003, 0.005  # less is not worth a slower fit
# In standard errors of the paired difference. Every addition has a prior that shrinks it toward the simpler model, so
# one that was not needed costs time and hardly any accuracy.
_ERRORS, _ERRORS_IN_LOGS = 0.5, 1.5
_DECISIVE = 10.0  # in log-likelihood, for one or two more parameters


class Trial(NamedTuple):
    """A candidate's scores at each row that was held out, or why it has none."""

    options: Options
    scores: pd.DataFrame | None = None
    dimension: int = 0
    near: dict[str, Array] | None = None
    log_likelihood: float = np.nan
    problem: str = ""
    refused: bool = False  # it does not go with the user's arguments, and so was never a candidate


class Screening:
    """Its table holds the rasters' values as columns, so it can go to a cluster that has no shared disk."""

    def __init__(self, table: gpd.GeoDataFrame, data: Dataset, options: Options) -> None:
        self._seed = options.seed
        self._planar = table.crs is None
        rng = np.random.default_rng([options.seed, 20])
        self._projection = choose_projection(data.points, table.crs, options.project_to, Notes())
        points = self._projection.forward(data.points, table.crs)
        places, _, place = unique_rows(points)
        count = np.clip(_FRACTION * len(points), *_SIZES) * len(places) / len(points)
        kept = rng.permutation(len(places))[place] < count
        drawn = {name: each[kept] for name, each in data.values.items() if name not in table}
        self.table, self.points = table.iloc[data.positions[kept]].reset_index(drop=True).assign(**drawn), points[kept]
        for name in {focal_parts(each)[0] for each in drawn} - set(self.table):
            self.table[name] = 0.0  # a focal term is tied to its raster's name, and reads its own column
        self.place_count = len(unique_rows(self.points)[0])
        self._held: list[Array] = []
        self.untested_gaps = False
        if self.place_count >= LEAST_SITES:
            wanted = distances_to(places, map_pixels(places, self._projection, None))
            plain = data.design.plain(data.rows)
            self._held = held_rows(plain.fixed[kept], sets := fold_sets(self.points, wanted, rng))
            self.untested_gaps = len(sets) == 1 and has_gaps(self.points, wanted)
            self.units = error_units(self.points)
        self._data: dict[tuple[Any, ...], Dataset] = {}
        self._forests: dict[tuple[Any, ...], dict[bytes, Array]] = {}

    @property
    def can_validate(self) -> bool:
        return bool(self._held)

    def _plain(self, options: Options) -> Options:
        """Simplify a candidate for screening: in space alone, by the block sampler, with few neighbours."""
        priors, neighbors = options.priors if options.time is None else Priors(), min(options.neighbors, _NEIGHBORS)
        return replace(
            options,
            time=None,
            sampler="block",
            neighbor_rule="nearest",
            neighbors=neighbors,
            rasters=None,
            priors=priors,
        )

    def dataset(self, options: Options) -> Dataset:
        key = *trend_of(options), options.spread
        if key not in self._data:
            data = read_dataset(self.table, self._plain(options), Notes(), FOLD_TREES)
            self._data[key] = with_local_spread(data, self.points[data.positions], self._seed, Notes(), FOLD_TREES)
        return self._data[key]

    def __call__(self, task: tuple[Options, dict[str, Array] | None]) -> Trial:
        options, near = task
        try:
            data = self.dataset(options)
            try:
                refuse_combinations(options, data, self._projection.sphere)
            except InputError as error:
                return Trial(options, problem=str(error), refused=True)
            with np.errstate(all="ignore"):
                return self._scored(options, data, near)
        except (ValueError, ArithmeticError) as error:  # InputError and LinAlgError among them
            return Trial(options, problem=str(error))

    def _scored(self, options: Options, data: Dataset, near: dict[str, Array] | None) -> Trial:
        structure, graph, order = arrange(
            data, self.points[data.positions], self._plain(options), self._planar, Notes()
        )
        assert isinstance(structure, Static | Joined)
        plug_in = PlugIn(structure, graph, options.trend == "first", self._seed, near=near)
        positions, values, tables = data.positions[order], {name: each[order] for name, each in data.values.items()}, []
        measured = Measurements.of(structure.model.rows, structure.model.families)
        forests = self._forests.setdefault((*trend_of(options), positions.tobytes()), {})
        folds = Folds(plug_in, data.design, values, self.points[positions], forests)
        for held in self._held:
            scores = score_fold(measured, folds.process(held[positions]), self._seed)
            tables.append(scores.set_axis(positions[scores.index]).sort_index())
        scores = pd.concat(tables)
        if not np.isfinite(scores["crps"]).all():
            return Trial(options, problem="Some of its predictions are not finite.")
        return Trial(options, scores, plug_in.dimension, plug_in.near, plug_in.log_likelihood())


def trend_of(options: Options) -> tuple[Any, ...]:
    return options.formula, options.family, options.shrink


class Gain(NamedTuple):
    fraction: float  # of the CRPS
    clear: bool


class Selection:
    def __init__(self, screening: Screening, run: Runner, bar: Any) -> None:
        self._screening, self._run, self._bar = screening, run, bar
        self.best: Trial | None = None
        self.rows: list[dict[str, Any]] = []  # one for each candidate
        self._row_of: dict[int, dict[str, Any]] = {}

    def score(self, step: str, named: Iterable[tuple[str, Options]]) -> list[Trial]:
        """Return a trial for each candidate, also where it fails."""
        named, trials = list(named), []
        tasks = [(options, self.best and self.best.near) for _, options in named]
        for (words, options), trial in zip(named, self._run(self._screening, tasks)):
            self._bar.update()
            trials.append(trial)
            if not trial.refused:
                self.rows.append(candidate_row(step, words, options) | _summary(trial))
                self._row_of[id(trial)] = self.rows[-1]
        return trials

    def gain(self, trial: Trial, cost: float = 1.0, errors: float = 0.0) -> Gain:
        """Compare a trial with the best.

        θ was found with the held-out rows too, which flatters a model by about one row's worth per parameter.

        The CRPS decides. But a few large values can drown it, so a clear gain in the log score, or in the likelihood
        of a surface, will do if the CRPS agrees.
        """
        best = self.best
        if trial.scores is None or best is None or best.scores is None:
            return Gain(-np.inf, False)
        unit = self._screening.units[best.scores.index]
        optimism = (trial.dimension - best.dimension) / len(self._screening.table)
        gains = best.scores[["crps", "log_score"]].to_numpy() - trial.scores[["crps", "log_score"]].to_numpy()
        fraction, error = mean_and_error(gains[:, 0] / best.scores["crps"].mean(), unit)
        logs, log_error = mean_and_error(gains[:, 1], unit)
        by_logs = (
            fraction > 0
            and _measure(trial) == _measure(best)
            and logs - optimism > max(max(_ERRORS_IN_LOGS, errors) * log_error, cost * _WORTH_IN_LOGS)
        )
        same_trend = trend_of(trial.options) == trend_of(best.options) and trial.options.trend == best.options.trend
        likelier = same_trend and trial.log_likelihood - best.log_likelihood > max(
            _DECISIVE, 2 * _WORTH_IN_LOGS * len(self._screening.table)
        )
        return Gain(
            fraction,
            fraction - optimism > max(max(_ERRORS, errors) * error, cost * _WORTH)
            or by_logs
            or (fraction > 0 and likelier),
        )

    def take(self, trial: Trial) -> None:
        self.best = trial
        for row in self.rows:
            row["chosen"] = row is self._row_of[id(trial)]

    def try_moves(self, step: str, moves: Iterable[Move]) -> list[str]:
        """Try each move alone, and then those that helped on top of each other.

        Return what was taken, with its gain.
        """
        assert self.best is not None
        moves, taken = list(moves), list[str]()
        trials = self.score(step, [(move.words, move.apply(self.best.options)) for move in moves])
        ranked = sorted(
            ((self.gain(trial, move.cost, move.errors), move, trial) for move, trial in zip(moves, trials)),
            key=lambda each: -each[0].fraction,
        )
        for gain, move, trial in (
            each for each in ranked if each[0].clear or each[0].fraction > each[1].cost * _WORTH / 3
        ):
            if taken:
                (trial,) = self.score(step, [(f"also {move.words}", move.apply(self.best.options))])
                gain = self.gain(trial, move.cost, move.errors)
            if gain.clear:
                self.take(trial)
                taken.append(f"{move.words} ({gain.fraction:.1%} less error)")
        return taken


def candidate_row(step: str, words: str, options: Options) -> dict[str, Any]:
    return {"step": step, "candidate": words, "formula": options.formula, "family": options.family}


def _summary(trial: Trial) -> dict[str, Any]:
    scores, found = trial.scores, {"crps": None, "coverage": None}
    if scores is not None:
        inside = scores["observed"].between(scores["lower"], scores["upper"])
        found = {"crps": float(scores["crps"].mean()), "coverage": float(inside.mean())}  # type: ignore[dict-item]
    return found | {"chosen": False, "problem": trial.problem}


def _measure(trial: Trial) -> str:
    """Name the measure of the log scores, which compare only where both are of a density or both of a probability."""
    family = trial.options.family
    if issubclass(FAMILIES[family], Counts):
        return "counts"
    assert trial.scores is not None
    return f"{family} {sides(trial.options.formula)[0]}" if (trial.scores["observed"] == 0).any() else "density"
