"""The coefficients at an average plot, with the local part of those that vary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.model.structures._structure import Snapshot

EFFECT_QUANTILES = {"effect": 0.5, "lower": 0.025, "upper": 0.975}


def _average_parts(model: Model, now: Snapshot) -> Array:
    """Each varying term's local part, averaged over the fitted rows: (parts · terms, kept draws)."""
    rows, design = model.rows, model.design
    widths = np.ones(len(rows.site)) if now.spread is None else np.exp(rows.spread @ np.median(now.spread, axis=1))
    found = np.zeros((len(now.loading), len(model.draws.kept)))
    for outcome in range(len(design.formulas)):
        own = rows.outcome == outcome
        weights = (np.bincount(rows.site[own], widths[own], len(model.sites)) / own.sum()).astype(np.float32)
        for k, surface in enumerate(now.surfaces):
            terms = np.resize(design.owners[design.varying] == outcome, len(found))
            found[terms] += (
                0 if surface.field is None else now.loading[terms, k] * (weights @ model.draws.fields[surface.field])
            )
    return found


def average_coefficients(model: Model) -> Iterator[tuple[str, Array]]:
    """Each part's name, and its coefficients at an average plot as (terms, kept draws). With periods, in the last.

    The effects of any groups that are not columns follow.
    """
    names = model.structure.part_names or ("",)
    now = model.structure.snapshot(model.kept, int(model.rows.period.max()))
    beta, averages = now.beta.copy(), _average_parts(model, now)
    groups = beta[:0] if now.groups is None else now.groups
    for name, own, local, listed in zip(names, *(np.split(each, len(names)) for each in (beta, averages, groups))):
        own[model.design.varying] += local
        yield name, np.vstack([own, listed])


def summarised(model: Model, draws: Array) -> dict[str, Array]:
    """Give each row's median and interval. A trend that was fitted first has no interval that would hold."""
    found = dict(zip(EFFECT_QUANTILES, np.quantile(draws, list(EFFECT_QUANTILES.values()), axis=1)))
    return found | dict.fromkeys(("lower", "upper") * (model.settings.trend == "first"), np.full(len(draws), np.nan))


def mean_effects(model: Model) -> pd.DataFrame:
    """Each varying coefficient but the intercept, averaged over the plots."""
    columns = [k for k in model.design.varying if not model.spec.intercepts[k]]
    terms = [model.design.terms[k] for k in columns]
    tables = [
        pd.DataFrame(summarised(model, beta[columns]), [f"{part}:{term}" if part else term for term in terms])
        for part, beta in (average_coefficients(model) if columns else ())
    ]
    return (
        pd.concat(tables).rename_axis("term") if tables else pd.DataFrame(columns=list(EFFECT_QUANTILES), dtype=float)
    )


def mean_effect_lines(model: Model) -> list[str]:
    return [
        f"Mean effect of {term} over the plots: {row['effect']:.4g}"
        + f" (95% interval {row['lower']:.4g} to {row['upper']:.4g})" * bool(np.isfinite(row["lower"]))
        for term, row in mean_effects(model).iterrows()
    ]
