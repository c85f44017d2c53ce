"""What each covariate does to the trend, on the model's scale, averaged over a sample of the plots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geonngp._errors import match_name
from geonngp._types import Array
from geonngp.assessment._mean_effects import EFFECT_QUANTILES, average_coefficients, summarised
from geonngp.design._classes import levels_of
from geonngp.fitting._fitted import Model

_POINTS, _MOST_ROWS = 41, 200_000


class Effects:
    def __init__(self, model: Model) -> None:
        self._model, self._design, self._parts = model, model.design, list(average_coefficients(model))
        self._values = model.design.typical
        self.names = list(dict.fromkeys(name for formula in model.design.formulas for name in formula.covariates))

    def _rows(self, outcome: int, values: dict[str, Array]) -> sparse.csr_array:
        """Of X, and then a column for each group that is not in it."""
        formula, count = self._design.formulas[outcome], len(next(iter(values.values())))
        fixed, groups = self._design.widened(outcome, formula.design(values, count)), formula.groups(values, count)
        places = np.repeat(np.arange(count), groups.shape[1]), groups.ravel()
        listed = sparse.csr_array((np.ones(groups.size), places), (count, len(self._parts[0][1]) - fixed.shape[1]))
        return sparse.hstack([sparse.csr_array(fixed), listed], "csr")

    def _grid(self, name: str) -> Array:
        levels = [each.class_levels[name] for each in self._design.formulas if name in each.class_levels]
        if levels or name not in self._design.spans:
            return np.array(levels[0] if levels else levels_of(self._values[name]), object)
        few, (low, high) = np.unique(self._values[name]), self._design.spans[name]
        return few if len(few) < 3 else np.linspace(low, high, _POINTS)

    def _cases(self, name: str) -> Iterator[tuple[int, dict[str, str], Array]]:
        """Each outcome and part that has this covariate: its number, its labels, and its coefficients."""
        for k, formula in enumerate(self._design.formulas):
            for part, beta in self._parts if name in formula.covariates else ():
                labels = {"outcome": formula.outcome} if len(self._design.formulas) > 1 else {}
                yield k, labels | ({"part": part} if part else {}), beta

    def find(self, term: Any) -> str:
        """A covariate, by its name or by that of a term which has no other."""
        meanings = {name: name for name in self.names}
        for formula in self._design.formulas:
            meanings = {own: name for name in formula.covariates for own in formula.terms_of(name)} | meanings
            inputs = {each.label: formula.inputs_of(each) for each in formula.special}
            meanings = {label: names[0] for label, names in inputs.items() if len(names) == 1} | meanings
        return meanings[match_name(term, meanings, "covariate")]

    def curve(self, name: str) -> pd.DataFrame:
        """The change of the trend, from its mean over the plots, if all of them had each value."""
        grid, tables = self._grid(name), []
        count = min(len(self._values[name]), max(_MOST_ROWS // len(grid), 1))  # groups may be thousands
        sample = {key: each[:count] for key, each in self._values.items()}
        values = {key: np.tile(each, len(grid)) for key, each in sample.items()} | {name: np.repeat(grid, count)}
        for k, labels, beta in self._cases(name):
            usual = self._rows(k, sample)
            known = np.isfinite(usual.sum(axis=1))
            average = sparse.csr_array(known[None] / known.sum())
            each = sparse.kron(sparse.eye_array(len(grid)), average, "csr") @ self._rows(k, values)
            tables.append(
                pd.DataFrame({"value": grid} | summarised(self._model, each @ beta - average @ usual @ beta)).assign(
                    **labels
                )
            )
        return pd.concat(tables, ignore_index=True)

    def importance(self) -> pd.DataFrame:
        """The sd of the trend that each covariate accounts for, from shuffling it among the plots."""
        rows, usual = [], [self._rows(k, self._values) for k in range(len(self._design.formulas))] if self.names else []
        for name in self.names:
            shuffled = self._values | {name: np.random.default_rng(0).permutation(self._values[name])}
            for k, labels, beta in self._cases(name):
                sizes = np.sqrt(np.nanmean(((self._rows(k, shuffled) - usual[k]) @ beta) ** 2, axis=0) / 2)
                rows.append(
                    {"covariate": name}
                    | labels
                    | {key: each[0] for key, each in summarised(self._model, sizes[None]).items()}
                )
        table = pd.DataFrame(rows, columns=list(rows[0]) if rows else ["covariate", *EFFECT_QUANTILES]).set_index(
            "covariate"
        )
        return table.rename(columns={"effect": "importance"}).sort_values("importance", ascending=False)
