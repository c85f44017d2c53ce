"""A fit in plain words: what it is, and whether its means can be believed."""

from dataclasses import replace

import numpy as np

from geonngp.assessment._held_out import by_group
from geonngp.fitting._fitted import Model
from geonngp.gis._crs import crs_name
from geonngp.prediction._surfaces import Surfaces

_MEAN_ROWS, _MEAN_NEIGHBORS = 2000, 10
_MEAN_RATIO, _MEAN_ERRORS = 1.15, 2.0  # a mean is off if it is so by this factor, and by this many standard errors


def description(model: Model) -> list[str]:
    settings, design, draws = model.settings, model.design, model.draws
    process = f"; {model.spec.kernel.name} kernel, {settings.neighbors} neighbours" if design.varying else ""
    return [
        f"Formula: {'; '.join(formula.text for formula in design.formulas)}",
        f"Model: {settings.family}, {model.structure.describe(settings.time)}{process}",
        f"Data: {len(model.rows.site):,} observations at {len(np.unique(model.rows.site)):,} sites",
        f"CRS: {crs_name(model.projection.crs)}; ranges in {'metres' if model.projection.crs else 'its own unit'}",
        f"Draws: {draws.chains} × {len(draws.parameters['beta']) // draws.chains:,}, {settings.sampler} sampler, "
        f"seed {settings.seed}",
    ]


def doubt_means(model: Model) -> None:
    """A mean that comes back through a transform rests on the normal's tail, which real data seldom have."""
    surfaces = Surfaces(model, _MEAN_NEIGHBORS, fill=False)
    for k in (k for k, formula in enumerate(model.design.formulas) if formula.transform != "identity"):
        rows, family = model.rows.take(model.rows.outcome == k), model.spec.families[k]
        rows = rows.take(np.sort(model.generator(None, 8).permutation(len(rows.site))[:_MEAN_ROWS]))
        observed, total = family.transform.backward(rows.response), 0.0
        for period, _, data in by_group(model, rows, model.sites[rows.site]):
            for _, _, means, variances in data.walk(replace(surfaces.at(period), leave_out=True)):
                with np.errstate(over="ignore", invalid="ignore"):
                    total += family.mean(means, variances, data.theta).mean(axis=1).sum()
        predicted, size = total / len(observed), np.abs(observed).mean()
        allowed = max((_MEAN_RATIO - 1) * size, _MEAN_ERRORS * observed.std() / np.sqrt(len(observed)))
        if not abs(predicted - observed.mean()) <= allowed:
            model.notes.doubt(
                f"At the plots, the predicted mean of {model.design.outcomes[k]!r} is {predicted:.4g}, but the "
                f"observed is {observed.mean():.4g}. So {model.design.formulas[k].response_text} does not suit these "
                "data, as is usual with many zeros: the mean layer, and means and totals over areas, are not to be "
                "trusted. Try sqrt, or no transform."
            )
