"""The rows to which heavy-tailed noise gave almost no weight."""

import numpy as np

from geonngp.design._checks import RowNamer
from geonngp.fitting._fitted import Model
from geonngp.model.observations._student_t import StudentT

_NOISE_SDS, _RESIDUAL_SDS = 8.0, 3.0  # a row is named if it is this far off, by the noise and by all the residuals
_MOST_NAMED = 50


def note_set_aside(model: Model, namer: RowNamer) -> None:
    """``namer`` has the rows in the model's order."""
    family, rows, kept = model.spec.families[0], model.rows, model.kept
    if not isinstance(family, StudentT):
        return
    now, theta = model.structure.snapshot(kept, 0), model.structure.theta(kept, 0, 0)
    theta = {name: np.median(values)[None] for name, values in theta.items()}
    effects = np.zeros((len(model.sites), len(now.loading)))
    for field, loading in zip(model.draws.fields, now.loading.transpose(1, 2, 0)):
        effects += field @ loading.astype(np.float32) / len(loading)
    eta = rows.fixed @ now.beta.mean(axis=1) + (rows.varying * effects[rows.site]).sum(axis=1)
    eta += 0 if now.groups is None else now.groups.mean(axis=1)[rows.groups].sum(axis=1)
    errors = family.warp(rows, theta) - eta
    sizes = np.where(rows.censoring, rows.censoring * errors, np.abs(errors))
    if (
        far := sizes > max(_NOISE_SDS * np.sqrt(theta["noise"][0]), _RESIDUAL_SDS * family.scale(model.spec.plain_rows))
    ).any():
        worst = far & (sizes >= np.sort(sizes[far])[-_MOST_NAMED:][0])
        named = namer.each(worst, family.in_units(rows.response), _MOST_NAMED)
        some = ", the furthest being" if far.sum() > _MOST_NAMED else ""
        model.notes.note(
            f"{far.sum():,} values of {model.design.outcomes[0]!r} are far from what the other rows suggest, and were "
            f"given almost no weight{some}: {named}. Check them for a "
            "slip, such as a lost decimal point. Means and totals include them."
        )
