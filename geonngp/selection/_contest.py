"""Candidates against the best so far. The simpler one stays unless the other wins by more than chance."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from geonngp.assessment.validation._map_folds import mean_and_error
from geonngp.fitting._recipe import Recipe
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import FAMILIES
from geonngp.prediction._cluster import Runner
from geonngp.selection._moves import Move
from geonngp.selection._rewriting import sides
from geonngp.selection._screen import Screen, Trial, trend_of

_WORTH, _WORTH_IN_LOGS = 0.003, 0.005  # less is not worth a slower fit
# In standard errors of the paired difference. Every addition has a prior that shrinks it toward the simpler model, so
# one that was not needed costs time and hardly any accuracy.
_ERRORS, _ERRORS_IN_LOGS = 0.5, 1.5
_DECISIVE = 10.0  # in log-likelihood, for one or two more parameters


class Gain(NamedTuple):
    share: float  # of the CRPS
    clear: bool


class Contest:
    def __init__(self, screen: Screen, run: Runner, bar: Any) -> None:
        self._screen, self._run, self._bar = screen, run, bar
        self.best: Trial | None = None
        self.rows: list[dict[str, Any]] = []  # one for each candidate
        self._row_of: dict[int, dict[str, Any]] = {}

    def score(self, step: str, named: Iterable[tuple[str, Recipe]]) -> list[Trial]:
        """A trial for each, also where it fails."""
        named, trials = list(named), []
        tasks = [(recipe, self.best and self.best.near) for _, recipe in named]
        for (words, recipe), trial in zip(named, self._run(self._screen, tasks)):
            self._bar.update()
            trials.append(trial)
            if not trial.refused:
                self.rows.append(candidate_row(step, words, recipe) | _summary(trial))
                self._row_of[id(trial)] = self.rows[-1]
        return trials

    def gain(self, trial: Trial, cost: float = 1.0) -> Gain:
        """θ was found with the held-out rows too, which flatters a model by about one row's worth per parameter.

        The CRPS decides. But a few large values can drown it, so a clear gain in the log score, or in the likelihood
        of a surface, will do if the CRPS agrees.
        """
        best = self.best
        if trial.scores is None or best is None or best.scores is None:
            return Gain(-np.inf, False)
        unit = self._screen.units[best.scores.index]
        flattery = (trial.dimension - best.dimension) / len(self._screen.table)
        gains = best.scores[["crps", "log_score"]].to_numpy() - trial.scores[["crps", "log_score"]].to_numpy()
        share, error = mean_and_error(gains[:, 0] / best.scores["crps"].mean(), unit)
        logs, log_error = mean_and_error(gains[:, 1], unit)
        by_logs = (
            share > 0
            and _measure(trial) == _measure(best)
            and logs - flattery > max(_ERRORS_IN_LOGS * log_error, cost * _WORTH_IN_LOGS)
        )
        same_trend = (
            trend_of(trial.recipe) == trend_of(best.recipe)
            and trial.recipe.settings.trend == best.recipe.settings.trend
        )
        likelier = same_trend and trial.log_likelihood - best.log_likelihood > max(
            _DECISIVE, 2 * _WORTH_IN_LOGS * len(self._screen.table)
        )
        return Gain(
            share, share - flattery > max(_ERRORS * error, cost * _WORTH) or by_logs or (share > 0 and likelier)
        )

    def take(self, trial: Trial) -> None:
        self.best = trial
        for row in self.rows:
            row["chosen"] = row is self._row_of[id(trial)]

    def try_moves(self, step: str, moves: Iterable[Move]) -> list[str]:
        """Each alone, and then those that helped one on top of the other. Returns what was taken, with its gain."""
        assert self.best is not None
        moves, taken = list(moves), list[str]()
        trials = self.score(step, [(move.words, move.apply(self.best.recipe)) for move in moves])
        ranked = sorted(
            zip(map(self.gain, trials, (move.cost for move in moves)), moves, trials), key=lambda each: -each[0].share
        )
        for gain, move, trial in (
            each for each in ranked if each[0].clear or each[0].share > each[1].cost * _WORTH / 3
        ):
            if taken:
                (trial,) = self.score(step, [(f"also {move.words}", move.apply(self.best.recipe))])
                gain = self.gain(trial, move.cost)
            if gain.clear:
                self.take(trial)
                taken.append(f"{move.words} ({gain.share:.1%} less error)")
        return taken


def candidate_row(step: str, words: str, recipe: Recipe) -> dict[str, Any]:
    return {"step": step, "candidate": words, "formula": recipe.formula, "family": recipe.settings.family}


def _summary(trial: Trial) -> dict[str, Any]:
    scores, found = trial.scores, {"crps": None, "coverage": None}
    if scores is not None:
        inside = scores["observed"].between(scores["lower"], scores["upper"])
        found = {"crps": float(scores["crps"].mean()), "coverage": float(inside.mean())}  # type: ignore[dict-item]
    return found | {"chosen": False, "problem": trial.problem}


def _measure(trial: Trial) -> str:
    """Log scores compare only where both are of a density, or both of a chance, at each value."""
    family = trial.recipe.settings.family
    if issubclass(FAMILIES[family], Counts):
        return "counts"
    assert trial.scores is not None
    return f"{family} {sides(trial.recipe.formula)[0]}" if (trial.scores["observed"] == 0).any() else "density"
