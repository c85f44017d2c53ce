"""What each covariate does to the trend, on the model's scale, averaged over the plots."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geonngp._errors import match_name
from geonngp._types import Array
from geonngp.inference._posterior import Posterior
from geonngp.model.formula._classes import levels_of
from geonngp.model.structures._structure import Snapshot

EFFECT_QUANTILES = {"effect": 0.5, "lower": 0.025, "upper": 0.975}
_POINTS, _MOST_ROWS = 41, 200_000


def _average_parts(posterior: Posterior, now: Snapshot) -> Array:
    """Return each varying term's local part, averaged over the fitted rows: (parts · terms, kept draws)."""
    rows, design = posterior.rows, posterior.data.design
    widths = np.ones(len(rows.site)) if now.spread is None else np.exp(rows.spread @ np.median(now.spread, axis=1))
    found = np.zeros((len(now.loading), len(posterior.draws.kept)))
    for outcome in range(len(design.formulas)):
        own = rows.outcome == outcome
        weights = (np.bincount(rows.site[own], widths[own], len(posterior.data.sites)) / own.sum()).astype(np.float32)
        for k, surface in enumerate(now.surfaces):
            terms = np.resize(design.owners[design.varying] == outcome, len(found))
            found[terms] += (
                0
                if surface.field is None
                else now.loading[terms, k] * (weights @ posterior.draws.fields[surface.field])
            )
    return found


def average_coefficients(posterior: Posterior) -> Iterator[tuple[str, Array]]:
    """Yield each part's name, and its coefficients at an average plot as (terms, kept draws).

    With periods, in the last.

    The effects of any groups that are not columns follow.
    """
    names = posterior.structure.part_names or ("",)
    now = posterior.structure.snapshot(posterior.kept, int(posterior.rows.period.max()))
    beta, averages = now.beta.copy(), _average_parts(posterior, now)
    groups = beta[:0] if now.groups is None else now.groups
    for name, own, local, listed in zip(names, *(np.split(each, len(names)) for each in (beta, averages, groups))):
        own[posterior.data.design.varying] += local
        yield name, np.vstack([own, listed])


def summarised(posterior: Posterior, draws: Array) -> dict[str, Array]:
    """Give each row's median and interval. A trend that was fitted first has no interval that would hold."""
    found = dict(zip(EFFECT_QUANTILES, np.quantile(draws, list(EFFECT_QUANTILES.values()), axis=1)))
    return found | dict.fromkeys(("lower", "upper") * (posterior.options.trend == "first"), np.full(len(draws), np.nan))


def mean_effects(posterior: Posterior) -> pd.DataFrame:
    """Return each varying coefficient but the intercept, averaged over the plots."""
    columns = [k for k in posterior.data.design.varying if not posterior.model.intercepts[k]]
    terms = [posterior.data.design.terms[k] for k in columns]
    tables = [
        pd.DataFrame(summarised(posterior, beta[columns]), [f"{part}:{term}" if part else term for term in terms])
        for part, beta in (average_coefficients(posterior) if columns else ())
    ]
    return (
        pd.concat(tables).rename_axis("term") if tables else pd.DataFrame(columns=list(EFFECT_QUANTILES), dtype=float)
    )


def mean_effect_lines(effects: pd.DataFrame) -> list[str]:
    return [
        f"Mean effect of {term} over the plots: {row['effect']:.4g}"
        + f" (95% interval {row['lower']:.4g} to {row['upper']:.4g})" * bool(np.isfinite(row["lower"]))
        for term, row in effects.iterrows()
    ]


class Effects:
    """``parts`` are named coefficients of the same terms, in place of the posterior's own."""

    def __init__(self, posterior: Posterior, parts: list[tuple[str, Array]] | None = None) -> None:
        self._model, self._design, self._parts = (
            posterior,
            posterior.data.design,
            parts or list(average_coefficients(posterior)),
        )
        self._values = posterior.data.design.typical
        self.names = list(
            dict.fromkeys(name for formula in posterior.data.design.formulas for name in formula.covariates)
        )

    def _rows(self, outcome: int, values: dict[str, Array]) -> sparse.csr_array:
        """Return rows of X, and then a column for each group that is not in it."""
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
        """Yield each outcome and part that has this covariate: its number, its labels, and its coefficients."""
        for k, formula in enumerate(self._design.formulas):
            for part, beta in self._parts if name in formula.covariates else ():
                labels = {"outcome": formula.outcome} if len(self._design.formulas) > 1 else {}
                yield k, labels | ({"part": part} if part else {}), beta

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
