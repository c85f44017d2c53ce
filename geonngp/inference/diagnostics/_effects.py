"""What each covariate does to the trend, on the model's scale, averaged over the plots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geonngp._errors import match_name
from geonngp._types import Array
from geonngp.inference._posterior import Posterior
from geonngp.model._model import LinearPredictor
from geonngp.model.formula._classes import levels_of
from geonngp.model.formula._formula import INTERCEPT

EFFECT_QUANTILES = {"effect": 0.5, "lower": 0.025, "upper": 0.975}
_POINTS, _MOST_ROWS = 41, 200_000


def average_coefficients(posterior: Posterior) -> Iterator[tuple[LinearPredictor, Array]]:
    """Yield each linear predictor, and its coefficients at an average plot as (terms, kept draws).

    With periods, they are those of the last. The effects of any groups that are not columns follow.
    """
    rows, fields = posterior.rows, posterior.draws.fields
    now = posterior.structure.snapshot(posterior.kept, int(rows.period.max()))
    widths = np.ones(len(rows.site)) if now.spread is None else np.exp(rows.spread @ np.median(now.spread, axis=1))
    for own in now.predictors:
        mine, beta = rows.outcome == own.of.outcome, own.beta.copy()
        weights = np.bincount(rows.site[mine], widths[mine], len(posterior.data.sites)) / mine.sum()
        for k, surface in enumerate(now.surfaces):
            if surface.field is not None:
                average = weights.astype(np.float32) @ fields[surface.field]
                beta[posterior.model.varying_columns(own.of)] += own.loading[:, k] * average
        yield own.of, beta if own.groups is None else np.vstack([beta, own.groups])


def summarised(posterior: Posterior, draws: Array) -> dict[str, Array]:
    """Give each row's median and interval. A trend that was fitted first has no interval that would hold."""
    found = dict(zip(EFFECT_QUANTILES, np.quantile(draws, list(EFFECT_QUANTILES.values()), axis=1)))
    return found | dict.fromkeys(("lower", "upper") * (posterior.options.trend == "first"), np.full(len(draws), np.nan))


def mean_effects(posterior: Posterior) -> pd.DataFrame:
    """Return each varying coefficient but the intercept, averaged over the plots."""
    model, tables = posterior.model, []
    for own, beta in () if model.intercepts[model.varying].all() else average_coefficients(posterior):
        names = posterior.data.design.formulas[own.outcome].names
        columns = [k for k in model.varying_columns(own) if names[k] != INTERCEPT]
        tables.append(pd.DataFrame(summarised(posterior, beta[columns]), [own.named(names[k]) for k in columns]))
    empty = pd.DataFrame(columns=list(EFFECT_QUANTILES), dtype=float)
    return pd.concat(tables).rename_axis("term") if tables else empty


def mean_effect_lines(effects: pd.DataFrame) -> list[str]:
    return [
        f"Mean effect of {term} over the plots: {row['effect']:.4g}"
        + f" (95% interval {row['lower']:.4g} to {row['upper']:.4g})" * bool(np.isfinite(row["lower"]))
        for term, row in effects.iterrows()
    ]


class Effects:
    """``predictors`` are as `average_coefficients` yields them, in place of the posterior's own."""

    def __init__(self, posterior: Posterior, predictors: list[tuple[LinearPredictor, Array]] | None = None) -> None:
        self._model, self._design = posterior, posterior.data.design
        self._predictors = predictors or list(average_coefficients(posterior))
        self._values, self._levels = self._design.typical, sum(each.levels for each in posterior.model.penalties)
        self.names = list(
            dict.fromkeys(name for formula in posterior.data.design.formulas for name in formula.covariates)
        )

    def _rows(self, outcome: int, values: dict[str, Array]) -> sparse.csr_array:
        """Return an outcome's terms, and then a column for each group that is not among them."""
        formula, count = self._design.formulas[outcome], len(next(iter(values.values())))
        fixed, groups = formula.design(values, count), formula.groups(values, count)
        places = np.repeat(np.arange(count), groups.shape[1]), groups.ravel()
        listed = sparse.csr_array((np.ones(groups.size), places), (count, self._levels))
        return sparse.hstack([sparse.csr_array(fixed), listed], "csr")

    def _grid(self, name: str) -> Array:
        levels = [each.class_levels[name] for each in self._design.formulas if name in each.class_levels]
        if levels or name not in self._design.spans:
            return np.array(levels[0] if levels else levels_of(self._values[name]), object)
        few, (low, high) = np.unique(self._values[name]), self._design.spans[name]
        return few if len(few) < 3 else np.linspace(low, high, _POINTS)

    def _cases(self, name: str) -> Iterator[tuple[int, dict[str, str], Array]]:
        """Yield each linear predictor that has this covariate: its outcome, its label, and its coefficients."""
        kind = "outcome" if len(self._design.formulas) > 1 else "part"
        for own, beta in self._predictors:
            if name in self._design.formulas[own.outcome].covariates:
                yield own.outcome, {kind: own.label} if own.label else {}, beta

    def find(self, term: Any) -> str:
        """Find a covariate, by its name or by that of a term which has no other."""
        meanings = {name: name for name in self.names}
        for formula in self._design.formulas:
            meanings = {own: name for name in formula.covariates for own in formula.terms_of(name)} | meanings
            inputs = {each.label: formula.inputs_of(each) for each in formula.special}
            meanings = {label: names[0] for label, names in inputs.items() if len(names) == 1} | meanings
        return meanings[match_name(term, meanings, "covariate")]

    def curve(self, name: str) -> pd.DataFrame:
        """Return the change of the trend, from its mean over the plots, if all of them had each value."""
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

    def greatest_importance(self) -> "pd.Series[float]":
        """Return each covariate's greatest `importance`, over all the outcomes or parts."""
        return self.importance()["importance"].astype(float).groupby(level=0).max()

    def importance(self) -> pd.DataFrame:
        """Return the sd of the trend that each covariate accounts for, from shuffling it among the plots."""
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
