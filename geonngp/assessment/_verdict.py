"""A fit in plain words."""

import numpy as np

from geonngp.fitting._fitted import Model
from geonngp.gis._crs import crs_name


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
