"""A fit in plain words: what it is, and what the data cannot tell."""

import numpy as np

from geonngp._types import Array
from geonngp.gis._crs import crs_name
from geonngp.model._model import Model

_NEGLIGIBLE = 0.02  # of the unexplained variance
_PAIRS = 64  # of sites, over which a surface's correlation is averaged


def description(model: Model) -> list[str]:
    settings, design, draws = model.settings, model.design, model.draws
    if design.periods is not None:
        kind = f"{settings.dynamics.replace('_', ' ')} over {design.periods.count} periods of {settings.time}"
    elif any(term.rpartition(":")[2] != "Intercept" for term in design.varying_terms):
        kind = f"spatially varying coefficients (SVC) of {', '.join(design.varying_terms)}"
    else:
        kind = "spatially varying intercept (SVI)" if design.varying else "non-spatial"
    process = f"; {model.kernel.name} kernel, {settings.neighbors} neighbours" if design.varying else ""
    return [
        f"Formula: {'; '.join(formula.text for formula in design.formulas)}",
        f"Model: {settings.family}, {kind}{process}",
        f"Data: {len(model.rows.site):,} observations at {len(np.unique(model.rows.site)):,} sites",
        f"CRS: {crs_name(model.projection.crs)}; ranges in {'metres' if model.projection.crs else 'its own unit'}",
        f"Draws: {draws.chains} × {len(draws.parameters['beta']) // draws.chains:,}, {settings.sampler} sampler, "
        f"seed {settings.seed}",
    ]


def centering(model: Model) -> Array:
    """Takes varying coefficients to themselves, but each intercept to the level at the covariates' means."""
    design, rows = model.design, model.rows
    matrix = np.eye(len(design.varying))
    for b, (owner, term) in enumerate(zip(design.owners[design.varying], design.varying_terms)):
        if term.rpartition(":")[2] == "Intercept":
            matrix[b] = rows.varying[rows.outcome == owner].mean(axis=0)
    return matrix


def _surface_variances(model: Model) -> Array:
    """Per draw, the variance among the sites that each varying term's local part adds to the linear predictor.

    A surface with a very long range is nearly level there, however large its own variance.
    """
    rows, owners, raw = model.rows, model.design.owners[model.design.varying], model.draws.parameters
    spreads = [rows.varying[rows.outcome == owner, b].var() or 1.0 for b, owner in enumerate(owners)]
    first, second = model.sites[np.random.default_rng(0).choice(rows.site, (2, _PAIRS))]
    scaled = raw["rate"][..., None] * np.linalg.norm(first - second, axis=1)
    seen = 1 - model.kernel.correlation(scaled, raw["shape"][..., None]).mean(axis=2)
    return ((centering(model) @ model.to_user @ raw["loading"]) ** 2 * seen[:, None]).sum(axis=2) * spreads


def limits_of_the_data(model: Model) -> list[str]:
    design, raw = model.design, model.draws.parameters
    notes: list[str] = []
    if design.periods is not None or not design.varying:
        return notes
    variances, owners = _surface_variances(model), design.owners[design.varying]
    noise = raw["noise"] if raw["noise"].size else np.ones((len(variances), 1))
    totals = noise + variances @ (owners[:, None] == np.arange(noise.shape[1]))
    ranges = model.kernel.reach(raw["shape"]) / raw["rate"]
    for b, term in enumerate(design.varying_terms):
        share = variances[:, b] / totals[:, owners[b]]
        if (
            np.quantile(share, 0.1) < _NEGLIGIBLE / 2
            and np.ptp(share) > 0
            or np.median(ranges[:, b]) < 2 * model.spacing
        ):
            notes.append(f"The data show little spatial signal in {term}, so they cannot tell its range.")
        elif np.quantile(ranges[:, b], 0.9) > model.extent:
            notes.append(
                f"The range of {term} may be longer than the study area, so the data cannot tell it, or its variance, "
                "apart from the overall level. Maps within the area are not harmed."
            )
    for k, outcome in enumerate(design.outcomes if raw["noise"].size else []):
        if np.quantile(noise[:, k] / totals[:, k], 0.1) < _NEGLIGIBLE / 10:
            notes.append(f"The data cannot tell the nugget of {outcome} from zero: the surface may pass through them.")
    if model.kernel.name == "gaussian":
        notes.append(
            f"The Gaussian kernel is singular on dense points, so {model.kernel.jitter:g} of its variance is added as "
            "noise. The data cannot tell a smaller nugget."
        )
    return notes
