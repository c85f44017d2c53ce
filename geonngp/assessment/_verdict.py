"""A fit in plain words: what it is, and whether its means can be believed."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.assessment._held_out import by_group
from geonngp.design._formula import Formula
from geonngp.fitting._fitted import Model
from geonngp.gis._crs import crs_name
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import Family
from geonngp.model.observations._student_t import StudentT
from geonngp.prediction._surfaces import Surfaces

_MEAN_ROWS, _MEAN_DRAWS, _MEAN_NEIGHBORS = 2000, 60, 10
_MEAN_RATIO, _MEAN_ERRORS = 1.15, 2.0  # a mean is off if it is so by this factor, and by this many standard errors


def description(model: Model) -> list[str]:
    settings, design, draws = model.settings, model.design, model.draws
    process = f"; {model.spec.kernel.name} kernel, {settings.neighbors} neighbours" if design.varying else ""
    crs = "the sphere" if model.projection.sphere else crs_name(model.projection.crs)
    return [
        f"Formula: {'; '.join(formula.text for formula in design.formulas)}",
        f"Model: {settings.family}, {model.structure.describe(settings.time)}{process}",
        f"Data: {len(model.rows.site):,} observations at {len(np.unique(model.rows.site)):,} sites",
        f"CRS: {crs}; ranges in {'metres' if model.projection.crs else 'its own unit'}",
        f"Draws: {draws.chains} × {len(draws.parameters['beta']) // draws.chains:,}, {settings.sampler} sampler, "
        f"seed {settings.seed}",
    ]


def doubt_means(model: Model) -> None:
    """A mean that comes back through a transform rests on the normal's tail, which real data seldom have."""
    model = replace(model, draws=model.draws.thinned(_MEAN_DRAWS))
    surfaces = Surfaces(model, _MEAN_NEIGHBORS, fill=False)
    for k, (formula, family) in enumerate(zip(model.design.formulas, model.spec.families)):
        rows = model.rows.take(model.rows.outcome == k)
        if isinstance(family, Counts) or (family.normal and formula.transform == "identity") or rows.censoring.any():
            continue
        rows = rows.take(np.sort(model.generator(None, 8).permutation(len(rows.site))[:_MEAN_ROWS]))
        observed, total = family.in_units(rows.response), 0.0
        for period, _, data in by_group(model, rows, model.sites[rows.site]):
            for _, _, theta, means, variances in data.walk(replace(surfaces.at(period), leave_out=True)):
                with np.errstate(over="ignore", invalid="ignore"):
                    total += family.mean(means, variances, theta).mean(axis=1).sum()
        predicted, size = total / len(observed), np.abs(observed).mean()
        allowed = max((_MEAN_RATIO - 1) * size, _MEAN_ERRORS * observed.std() / np.sqrt(len(observed)))
        if not abs(predicted - observed.mean()) <= allowed:
            model.notes.doubt(
                f"At the plots, the predicted mean of {formula.outcome!r} is {predicted:.4g}, but the observed is "
                f"{observed.mean():.4g}. So the mean layer, and means and totals over areas, are not to be trusted. "
                + _advice(formula, family, observed)
            )


def _advice(formula: Formula, family: Family, observed: Array) -> str:
    if isinstance(family, StudentT):
        return "That is, unless the values that student_t gave little weight are slips. If they are real, try boxcox."
    others = ["family='hurdle'", "family='tweedie'"] if observed.min() == 0 else ["boxcox", "family='gamma'"]
    others = ["boxcox", *others] if family.part_names else others
    others = [each for each in others if family.name not in each and formula.transform not in each]
    model = formula.response_text + (f" with family={family.name!r}" if not family.normal else "")
    return f"{model} does not suit these data. Try {', '.join(others)} or sqrt."
